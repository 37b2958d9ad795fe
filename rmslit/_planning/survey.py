"""Find the recurrency cycles of a steady state: their level, their frequency and their starts."""

from __future__ import annotations

import math

import numpy as np

from .._engine.engine import Engine
from .._engine.meter import GaveUp
from .._engine.particles import Particles
from .._running.plan import Trunk
from ..methods import cycles
from .warm_up import CHAINS, LEAST_CHAINS, WarmUp

BATCHES, CROSSINGS = 8, 30
"""The variance of the count is measured from so many batches, of at least so many crossings."""
ROOTS = 4000
"""The crossings that are kept for the pilot to start from."""
FLAT = 0.25
"""Levels whose counts of crossings differ by less than this fraction are equally good."""


def most_crossed(engine: Engine, warm: WarmUp, effort: float) -> float:
    """Return the recurrence level, or ``-inf`` if the importance never falls."""
    start, every = engine.steps, math.ceil(warm.memory / 1000)
    chains = warm.states.resample(max(round(128 * effort), CHAINS), engine.rng)
    while (spent := engine.steps - start) < engine.patience / 20:
        samples = min(max(2 * math.ceil(warm.memory / every), 32 + spent), 2048)
        importance, _ = engine.series(chains, samples * every, every)
        if np.any(np.diff(importance) < 0):
            return cycles.recurrence_level(importance, FLAT)
    return -math.inf


def survey(engine: Engine, warm: WarmUp, exits: bool, effort: float) -> tuple[Trunk, Particles]:
    """Measure the frequency of cycles and its variance, and collect roots for the pilot.

    The total weight of the roots is the number of cycles in a unit of time.
    """
    start, count = engine.steps, max(round(CHAINS * effort), LEAST_CHAINS)
    chains = engine.measured(warm.states.resample(count, engine.rng))
    length = math.ceil(2 * warm.memory)
    while (
        count := cycles.cross(engine, chains, length, keep=0).count
    ) < CROSSINGS * effort**0.5 + 1:
        if engine.steps - start > engine.patience:
            raise GaveUp(
                f"the chain hardly ever crosses recurrence={engine.problem.recurrence:g}. If you "
                "chose that level, leave it out; if the chain mostly stands still, raise max_steps"
            )
        length *= 2
    keep = min(engine.capacity, ROOTS) / (BATCHES * count)
    batches = [cycles.cross(engine, chains, length, keep, exits) for _ in range(BATCHES)]
    roots = Particles.join([cycles.starts(batch, exits) for batch in batches])
    if not len(roots):
        raise GaveUp("the chain stopped crossing the recurrence level, so it has no steady state")
    roots.tags["peak"] = 0  # For the pilot, a hit before the exit does not hide a later one.
    counts, steps = np.array([batch.count for batch in batches]), batches[0].steps
    time = sum(batch.inside + batch.outside for batch in batches) or 1
    roots.log_weight = math.log(max(counts.sum(), 1) / time / roots.tags["weight"].sum())
    frequency = counts.mean() / steps
    variance = steps * counts.var(ddof=1) / counts.mean() ** 2
    variance = max(variance, 0.5 / frequency)  # So few batches may agree by chance.
    return warm.trunk(engine.problem.recurrence, frequency, variance), roots
