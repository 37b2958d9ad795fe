"""Whether the linear model of ordinary paths still holds in the states that exploration reached."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from .._engine.engine import Engine
from .._engine.particles import Particles
from .._linear import regress
from .bulk import Bulk, Motion

STRAIGHT = 0.1
"""A linear score is never further from its plane than this part of its ordinary spread."""
TESTED, OUTLIER, INFLATED = 4000, 7, 2.0
"""A step is linear if, at so many states, none is so many deviations off, and no variance is so
many times the usual.
"""
RELAXED, LONGEST_TEST = 0.7, 4096
"""A long test lasts until this part of any displacement is left, or for so many steps."""
FEW_TESTED, TEST_SHARE = 400, 1 / 20
"""It takes so many states, and at most this part of the budget."""


@dataclasses.dataclass(frozen=True)
class Linearity:
    """Tests in the states ``seen``. Each runs once at most, when its verdict is first needed."""

    engine: Engine
    bulk: Bulk
    seen: Particles

    @functools.cached_property
    def holds(self) -> bool:
        """Whether the score and one step are both linear."""
        bulk, ordinary = self.bulk, self.bulk.states
        slope, intercept, _ = regress(bulk.z(ordinary.x), ordinary.score)
        errors = self.seen.score - bulk.z(self.seen.x) @ slope - intercept
        return abs(errors).max() < STRAIGHT * ordinary.score.std() and self.of_one_step

    @functools.cached_property
    def of_one_step(self) -> bool:
        """Whether one step is linear."""
        return self._obeys(self.bulk.fine, TESTED)

    @functools.cached_property
    def of_many_steps(self) -> bool:
        """Whether many steps are linear too. The noise of one small step would hide a drift."""
        motion, longest = self.bulk.coarse, min(self.engine.problem.horizon / 4, LONGEST_TEST)
        while np.linalg.norm(motion.gain, 2) > RELAXED and 2 * motion.lag <= longest:
            motion = motion.doubled()
        affordable = FEW_TESTED * motion.lag <= TEST_SHARE * self.engine.meter.remaining
        return affordable and self.of_one_step and self._obeys(motion, FEW_TESTED)

    def _obeys(self, motion: Motion, count: int) -> bool:
        """Tell whether so many of the states move as forecast, within its noise."""
        engine, z = self.engine, self.bulk.z
        states = self.seen.resample(min(len(self.seen), count), engine.rng)
        ends = engine.hop(states, np.full(len(states), motion.lag))
        variances, axes = np.linalg.eigh(motion.noise)
        errors = z(ends.x) - z(states.x) @ motion.gain - motion.shift
        errors = errors[ends.age - states.age == motion.lag] @ axes / np.sqrt(abs(variances) + 1e-8)
        if not len(errors):
            return False
        return bool(abs(errors).max() < OUTLIER and np.mean(errors**2, axis=0).max() < INFLATED)
