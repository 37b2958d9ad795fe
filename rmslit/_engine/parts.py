"""Cut a pilot's run of a slow simulator into parts that workers can share.

The cut depends on the number of particles alone, and each part has a generator of its own. So a
seed gives the same plan whoever runs the parts.
"""

from __future__ import annotations

import math

import numpy as np

from .meter import PARTS, Meter
from .particles import Log, Particles
from .program import Program
from .runner import Job, Outcome, Runner
from .work import RECORDS

LEAST = 4
"""The fewest particles in a part."""


def run_in_parts(
    program: Program, job: Job, log: Log, rng: np.random.Generator, meter: Meter
) -> Outcome | None:
    """Return the outcome of a job that was run in parts, or None if it is to be run whole."""
    count, setting = min(len(job.particles) // LEAST, PARTS), job.settings.get
    slow = not (program.compiled or program.batch or program.objects)  # Objects are dear to send.
    has_lineages = setting("log") == RECORDS or (setting("every") and not setting("renew"))
    if not (meter.crew and slow and count > 1) or has_lineages or job.control:
        return None
    # A run that splits may stop short. Any other must finish, or else is run again whole.
    limit, budget = (job.limit / count, math.inf) if job.splits else (math.inf, job.limit)
    batches = np.array_split(np.arange(len(job.particles)), count)
    jobs = [job._replace(particles=job.particles[rows], limit=limit) for rows in batches]
    pieces = [(part, Log(log.states[:0]), rng.integers(2**63)) for part in jobs]
    if not (done := meter.share(_run, program, pieces, budget)):
        return None
    outcomes, logs = zip(*done, strict=True)
    log.append(Particles.join(logs))
    ends, highest, finished, rungs, tallies, credits, draws, kept = zip(*outcomes, strict=True)
    for name in ("steps", "length", "exits", "leaps"):
        rungs[0][name] = sum(part[name] for part in rungs)
    credit = np.sum([np.pad(c, (0, max(map(len, credits)) - len(c))) for c in credits], axis=0)
    particles = Particles.join(ends), Particles.join(highest)
    sums = (
        rungs[0],
        np.sum(tallies, axis=0),
        credit,
        int(sum(draws)),
        kept[0],
    )  # A pilot keeps none.
    return Outcome(particles[0], particles[1], all(finished), *sums)


def _run(program: Program, piece: tuple[Job, Log, int], meter: Meter) -> tuple[Outcome, Particles]:
    job, log, seed = piece
    rng = np.random.default_rng(seed)
    draws = program.generator(rng, job.settings["hazard"] > 0)
    return Runner(program, job, log).run(rng, draws, meter), log.states
