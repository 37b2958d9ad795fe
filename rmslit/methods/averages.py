"""Error bars for an average along one path, and the recurrence frequency as such an average.

Successive states are dependent, but the means of long batches of them nearly are not. The
intervals are too narrow when a batch is not much longer than the chain's memory.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from .. import _checks
from .._engine.engine import Engine
from .._types import Numbers, States
from .cycles import burnt_in, cross


class Average(NamedTuple):
    """A mean with an error bar."""

    value: float
    """The mean."""
    std_error: float
    """Its standard error."""
    dof: int
    """The degrees of freedom of that error."""

    @property
    def rel_error(self) -> float:
        """The standard error relative to the mean."""
        return self.std_error / abs(self.value) if self.value else math.inf

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return Student's confidence interval."""
        level = _checks.number("level", level, above=0, below=1)
        half = float(special.stdtrit(self.dof, (1 + level) / 2)) * self.std_error
        return self.value - half, self.value + half


def batch_means(values: Numbers, batches: int = 20) -> Average:
    """Average a series, with the error that the spread of its batch means implies.

    The first few values are dropped if that makes the batches equally long.
    """
    values = _checks.vector("values", values, least=2, most=2**40)
    batches = _checks.whole("batches", batches, least=2, most=len(values))
    means = values[len(values) % batches :].reshape(batches, -1).mean(axis=1)
    return Average(float(means.mean()), float(means.std(ddof=1)) / math.sqrt(batches), batches - 1)


def frequency_by_batches(
    engine: Engine, steps: int, batches: int = 20, burn_in: int = 0
) -> Average:
    """Estimate ``alpha_A`` by counting inward crossings in batches along one path."""
    batches = _checks.whole("batches", batches, least=2)
    length = _checks.whole("steps", steps, least=batches) // batches
    chain = burnt_in(engine, 1, burn_in)
    counts = [cross(engine, chain, length, keep=0).count for _ in range(batches)]
    return batch_means(np.array(counts) / length, batches)


def frequency_by_pairs(engine: Engine, states: States) -> Average:
    """Estimate ``alpha_A`` by taking one step from each of some independent stationary states."""
    particles = engine.place(states)
    n = _checks.whole("the number of states", len(particles), least=2)
    frequency = cross(engine, particles, 1, keep=0).count / n
    return Average(frequency, math.sqrt(frequency * (1 - frequency) / (n - 1)), n - 1)
