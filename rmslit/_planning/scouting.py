"""A short trial that tells whether scouts are needed, before any importance is known.

From each of a few states, take some ordinary steps and send some scouts. The model *leaps* if the
scouts find outcomes that lie well beyond those of all the ordinary steps, and that are rare. Steps
of a fixed size have none. Normal noise has some, but its tail is so short that several ordinary
steps are a likelier way to get as far, so it counts only if the model stretches it.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from .._checks import SimulationError
from .._engine.engine import Engine
from .._engine.meter import GaveUp
from .._engine.particles import Particles, new_tags
from .._engine.scouts import hazard_for
from .._engine.tails import NORMAL
from .._types import Floats, States
from ..models.chains import SDE, Jumps

STATES, TRIES = 12, 200
"""The states that are tried, and the ordinary steps from each. Scouts get as many for each draw."""
BEYOND, BEYOND_NORMAL = 1.5, 10.0
"""A leap goes so many times as far as the longest ordinary step. Normal noise reaches about 4."""
RARE = 1e-3
"""Splitting copes unaided with leaps that are likelier than this."""
SHARE = 1 / 20
"""The trial takes at most this part of the steps that are left."""


def trial(engine: Engine, states: Particles) -> tuple[bool, float]:
    """Tell whether the model leaps from any of some states, and return the hazard that suits it.

    The hazard is the chance that a scout takes any given draw from a tail, and zero rules scouts
    out. It is returned even if no leap was found, since exploration may find one later. A batch
    step is the exception: scouts make it take one row at a time, so only a leap found here counts.
    """
    problem, rng, meter = engine.problem, engine.rng, engine.meter
    if isinstance(problem.model, SDE):  # Its step is normal.
        return False, hazard_for(problem.program.matrix or problem.program.size)
    allowance = min(SHARE * meter.remaining, engine.capacity)
    count = int(np.clip(allowance / (2 * TRIES), 0, min(STATES, len(states))))
    if count == 0:
        return False, 0.0
    states, plain = states[rng.permutation(len(states))[:count]], watching(engine, 0.5)
    try:
        ordinary = _readings(plain, _stepped(plain, states, TRIES, False), count)
        draws = plain.draws / (count * TRIES)
        if not (draws or isinstance(problem.model, Jumps)):
            return False, 0.0
        hazard = hazard_for(draws)
        tries = int(min(TRIES * max(draws, 1), allowance / count - TRIES))
        scouts = _stepped(watching(engine, hazard), states, tries, True)
    except (GaveUp, SimulationError):  # The model cannot go on from there.
        return False, 0.0
    centre = np.median(ordinary, axis=1, keepdims=True)
    either_way = lambda readings: np.concatenate([readings - centre, centre - readings], axis=2)
    by_state = lambda values: values.reshape(count, tries, 1)
    usual = either_way(ordinary).max(axis=1, keepdims=True) + 1e-9 * np.tile(abs(centre), 2)
    moves, odds = either_way(_readings(plain, scouts, count)), by_state(scouts.tags["odds"])
    moves *= odds < np.inf
    times = by_state(np.where(scouts.tags["forced"] == NORMAL, BEYOND_NORMAL, BEYOND))
    # Only the longest moves count, lest a shorter and likelier one hide them.
    leapt = moves > times * usual
    leapt &= BEYOND * moves > np.max(moves * leapt, axis=1, keepdims=True)
    chances = np.mean(leapt / odds, axis=1)
    leaps = bool(np.any((chances > 0) & (chances < RARE)))
    return leaps, hazard if leaps or not problem.program.batch else 0.0


def watching(engine: Engine, hazard: float) -> Engine:
    """Return the engine whose scouts have this hazard."""
    return Engine(dataclasses.replace(engine.problem, hazard=hazard), engine.rng, engine.meter)


def ordinary_states(engine: Engine) -> Particles:
    """Return the start of a path, and some states that it comes to sooner or later."""
    start = engine.drawn(engine.start(STATES // 2))
    ends = engine.hop(start, 2 ** np.arange(len(start)))
    return Particles.join([start[:1], ends[~ends.ended]])


def on_the_way(engine: Engine, probes: States) -> Particles:
    """Return particles at those of a plan's probes from which a path would go on."""
    problem, states = engine.problem, engine.measured(Particles(probes, new_tags(len(probes))))
    goes_on = (states.score > problem.lower) & (states.score < problem.thresholds[-1])
    return states[goes_on | problem.steady]


def _stepped(engine: Engine, states: Particles, tries: int, as_scouts: bool) -> Particles:
    return engine.hop(states.split(tries), np.ones(len(states) * tries, np.int64), as_scouts)


def _readings(engine: Engine, ends: Particles, count: int) -> Floats:
    """Return where some steps led: by state, try and coordinate. An object shows only its score."""
    program = engine.problem.program
    seen = np.column_stack([ends.score, ends.importance])
    readings = seen if program.objects else ends.x[:, : program.size].copy()
    if engine.problem.final and program.timing.interrupts:  # A long wait may be the leap.
        readings = np.column_stack([readings, ends.tags["time"]])
    else:
        readings[ends.tags["time"] >= program.timing.until] = 0  # The step never took place.
    return np.nan_to_num(readings, posinf=1e300, neginf=-1e300).reshape(
        count, len(ends) // count, -1
    )
