"""A stage that cannot die out: it goes on until enough trials have succeeded."""

from __future__ import annotations

import math

import numpy as np

from .. import _checks
from .._engine.engine import Engine
from .._engine.meter import GaveUp
from .._engine.particles import Particles, Stage


class Obstacle(GaveUp):
    """Trials linger, or hardly ever pass a level. The rare set may still be within reach."""


def until_successes(engine: Engine, particles: Particles, level: float, successes: int) -> Stage:
    """Start trials from random particles. Return those before the last success, as a stage."""
    if not len(particles):
        return engine.advance(particles, level)
    starts, ends, found, batch = [], [], np.zeros(0, bool), 2 * successes
    while (count := found.sum()) < successes:
        if len(found):  # Aim a little past the count, but at most triple the trials.
            growth = 1.1 * (successes - count) / (count + 0.5)
            batch = int(len(found) * min(growth, 2)) + 8
        bytes_each = 2 * (particles.x[:1].nbytes + particles.tags.itemsize)  # A start and an end.
        fewest = len(found) * successes / (2 * count + 5)  # Even with better luck from now on.
        if max(len(found) + batch, fewest) * bytes_each > _checks.MAX_BYTES:
            raise Obstacle(
                f"only {count} of {len(found):,} trials reached the next level from a score of "
                f"{particles.score.max():g}. Leave out method and levels if you gave them, or give "
                "an importance that rises more evenly"
            )
        starts.append(particles.resample(batch, engine.rng, "multinomial"))
        stage = engine.advance(starts[-1], level)
        ends.append(stage.particles)
        absorbed = (stage.particles.best == math.inf) & (not engine.problem.steady)
        found = np.append(found, stage.reached | absorbed)
    n = np.flatnonzero(found)[successes - 1]
    trials = Particles.join(ends)[:n]
    trials.log_weight = particles.log_weight + math.log(particles.tags["weight"].sum() / n)
    return engine.tally(trials, Particles.join(starts)[:n])
