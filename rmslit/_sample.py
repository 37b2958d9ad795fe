"""Finished replicas, and the error bars that come from their spread."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ._types import Floats, Ints, Numbers

Stats = TypeVar("Stats", covariant=True)
"""A record of what a replica counted on the way, from which the details are worked out."""
GRAIN = 1e-9
"""Scores that differ by a smaller part than this are one value, rounded in two ways."""


class Replica(NamedTuple, Generic[Stats]):
    """What one independent run found."""

    size: float
    """Its work, in units of the plan's smallest replica."""
    steps: int
    log_values: Floats
    """An unbiased estimate of each probability that was asked for, as a logarithm."""
    stats: Stats
    log_total: float = 0.0
    """If the probabilities are ratios: the logarithm of an unbiased estimate of their divisor."""


class Mean(NamedTuple):
    """A mean of replicas, as a logarithm, with its relative standard error."""

    log_value: float
    rel_error: float
    dof: float


def log_sum(log_values: ArrayLike, axis: int = 0) -> Floats:
    """Return the logarithm of a sum, given the logarithms of its terms."""
    return np.logaddexp.reduce(log_values, axis=axis)


def log(values: ArrayLike) -> Floats:
    """Return the natural logarithm, with ``-inf`` for zero and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def systematic(weights: Floats, count: float, rng: np.random.Generator) -> Ints:
    """Return ``count`` indices on average, each as often as its weight deserves, to within one.

    Lay the weights end to end, and put a comb of evenly spaced teeth down on them at random.
    """
    ends = np.cumsum(weights)
    teeth = np.arange(rng.random(), count) / count * ends[-1]
    return ends[:-1].searchsorted(teeth, "right")


def distinct(scores: Floats, span: float) -> tuple[Floats, Floats]:
    """Return the scores that differ by more than rounding, and a threshold just below each."""
    values = np.unique(scores)
    thresholds = values - GRAIN * np.minimum(1 + abs(values), span)
    apart = np.append(True, thresholds[1:] > values[:-1])
    return values[apart], thresholds[apart]


class Sample(Generic[Stats]):
    """Independent replicas. Each counts in proportion to its size."""

    def __init__(self, replicas: Sequence[Replica[Stats]]) -> None:
        self.replicas = replicas
        self.sizes = np.array([replica.size for replica in replicas])
        self.weights = self.sizes / self.sizes.sum()
        self.log_totals = np.array([replica.log_total for replica in replicas])
        self.log_divisor = float(self.log_mean(self.log_totals))
        self.log_totals -= self.log_divisor
        self.log_values = np.array([replica.log_values for replica in replicas]) - self.log_divisor

    def probability(self, j: int) -> Mean:
        """Return the estimate of probability ``j``."""
        return self.mean(self.log_values[:, j], self.log_totals)

    def column(self, pick: Callable[[Stats], Numbers]) -> Floats:
        """Return one of the replicas' statistics, with a row for each replica."""
        return np.array([pick(replica.stats) for replica in self.replicas], dtype=float)

    def summary(self, j: int) -> dict[str, object]:
        """Return the replicas' values of probability ``j``, as details of an estimate."""
        values = {"replica_log_values": self.log_values[:, j], "replica_sizes": self.sizes}
        return {"replicas": len(self.sizes), **values}

    def log_mean(self, log_values: Floats) -> Floats:
        """Return the logarithm of the weighted mean over the first axis."""
        return log_sum(log_values.T + np.log(self.weights), axis=-1).T

    def residuals(self, log_values: Floats) -> Floats:
        """Return each replica's part in the relative error of the mean."""
        return self.weights * np.expm1(log_values - self.log_mean(log_values))

    def mean(self, log_values: Floats, log_divisors: Floats | None = None) -> Mean:
        """Return the mean of one number per replica, or the ratio of two such means.

        A skewed sample pins its variance down less well than a normal one, so the degrees of
        freedom are Satterthwaite's, from the fourth moment.
        """
        log_value, n = float(self.log_mean(log_values)), len(log_values)
        if log_value == -math.inf:
            return Mean(log_value, math.inf, 0.0)
        residuals = self.residuals(log_values)
        if log_divisors is not None:
            log_value -= float(self.log_mean(log_divisors))
            residuals = residuals - self.residuals(log_divisors)
        if n < 2:
            return Mean(log_value, math.inf, 0.0)
        second, fourth = np.sum(residuals**2), np.sum(residuals**4)
        variance = second / (1 - np.sum(self.weights**2))
        dof = 2 * second**2 / (fourth - second**2 / n) if fourth > second**2 / n else n - 1
        return Mean(log_value, math.sqrt(variance), float(min(dof, n - 1)))
