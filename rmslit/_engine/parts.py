"""Cut a pilot's run into parts that workers can share.

The cut depends on the model and on the number of particles alone, and each part has a generator of
its own. So a seed gives the same plan whoever runs the parts.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._types import Floats
from .layout import RECORDS, Rules
from .loops import REGISTER
from .machine import Machine, Outcome
from .meter import PARTS, Meter
from .particles import Log, Particles
from .program import Program

PYTHON_GRAIN = 4
"""The fewest particles in a part, if the model runs as Python."""
GRAIN, LEAST_GRAIN = 2048, 2 * REGISTER
"""If it is compiled: the fewest coordinates times Euler steps in a part, and particles."""


class Part(NamedTuple):
    """The arguments of `Machine.run` for some of the particles."""

    seed: int
    particles: Particles
    thresholds: Floats
    windows: Floats
    rules: Rules
    log: Log
    limit: float


def run(
    machine: Machine,
    particles: Particles,
    thresholds: Floats,
    windows: Floats,
    rules: Rules,
    log: Log,
    limit: float = math.inf,
    ample: float = math.inf,
) -> Outcome:
    """Do what `Machine.run` does, in parts if that may pay."""
    program, meter = machine.program, machine.meter
    count = min(len(particles) // _grain(program), PARTS)
    lineages = rules.log == RECORDS or (rules.every and not rules.renew)
    if meter.crew and count > 1 and not lineages and ample == math.inf:
        seeds = machine.rng.integers(2**63, size=count)
        batches = np.array_split(np.arange(len(particles)), count)
        own_limit, budget = (limit / count, math.inf) if rules.factor else (math.inf, limit)
        pieces = [
            Part(seed, particles[rows], thresholds, windows, rules, Log(log.states[:0]), own_limit)
            for seed, rows in zip(seeds, batches, strict=True)
        ]
        if done := meter.share(_run_part, program, pieces, budget):
            outcome = _joined([outcome for outcome, _ in done])
            if len(states := Particles.join([logged for _, logged in done])):
                log.append(states)
            machine.show_the_guard(outcome.particles, rules.renew)
            return outcome
    return machine.run(particles, thresholds, windows, rules, log, limit, ample)


def _grain(program: Program) -> int:
    if program.objects or program.batch:  # They are dear to send, or best run all at once.
        return 2**62
    if not program.compiled:
        return PYTHON_GRAIN
    return max(GRAIN // (program.size * getattr(program.model, "substeps", 1)), LEAST_GRAIN)


def _run_part(program: Program, part: Part, meter: Meter) -> tuple[Outcome, Particles]:
    machine = Machine(program, np.random.default_rng(part.seed), meter)
    return machine.run(*part[1:]), part.log.states


def _joined(outcomes: list[Outcome]) -> Outcome:
    credit = np.zeros(max(len(outcome.credit) for outcome in outcomes))
    for outcome in outcomes:
        credit[: len(outcome.credit)] += outcome.credit
    ends = Particles.join([outcome.particles for outcome in outcomes])
    return Outcome(ends, np.sum([outcome.tally for outcome in outcomes], axis=0), credit)
