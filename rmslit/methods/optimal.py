"""Variance, workload and the best parameters of fixed splitting, in closed form.

The formulas are those of Bisewski, Crommelin and Mandjes (2019), whose equation numbers are
given. They assume that the chance of the next level, and the time in the rare set, do not depend
on where a level was entered, and that every trial costs one unit.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from .. import _checks
from .._types import Floats, Ints, Numbers
from ..estimate import Estimate

_C = 1 / (2 + special.lambertw(-2 * math.exp(-2)).real)  # exp(1/c) = 2c / (2c - 1)
P_OPTIMAL = (2 * _C - 1) / (2 * _C)
"""The best chance of going from one level to the next, which is 0.2032."""


class Parameters(NamedTuple):
    """A design for fixed splitting."""

    m: int
    """The number of levels."""
    p: float
    """The chance of reaching each from the one before."""
    factors: Ints
    """The number of roots and the splitting factors, ``n_0 ... n_m``."""


def optimal_parameters(log_p_B: float, spread: float, rel_error: float) -> Parameters:
    """Return the cheapest parameters that give ``T_B`` to ``rel_error`` (B4).

    ``spread`` is the relative error of ``R_+``, the time in the rare set of a cycle that gets
    there. Factors are rounded so that their running product stays on course.
    """
    depth, root = _depth(log_p_B), math.sqrt(2 * _C - 1)
    m = max(round(_C * depth), 1)
    first = math.sqrt(optimal_workload(log_p_B, spread, rel_error)) / (rel_error * root)
    middle = balanced_factors(-depth * np.arange(1, m) / m)
    factors = [max(round(first), 1), *middle, max(round(spread * 2 * _C / root), 1)]
    return Parameters(m, math.exp(-depth / m), np.array(factors))


def optimal_workload(log_p_B: float, spread: float, rel_error: float) -> float:
    """Return the expected number of trials under the optimal parameters (25)."""
    spread = _checks.number("spread", spread, above=-1e-12)
    total = _C * _depth(log_p_B) / math.sqrt(2 * _C - 1) + spread
    return (total / _checks.number("rel_error", rel_error, above=0)) ** 2


def predicted_variance(probabilities: Numbers, factors: Numbers, spread: float = 0.0) -> float:
    """Return the squared relative error of ``T_B`` for ``p_1 ... p_m`` and ``n_0 ... n_m`` (24)."""
    p = np.asarray(probabilities, dtype=float)
    return float(np.sum(np.append((1 - p) / p, spread**2) / _trials(probabilities, factors)))


def predicted_workload(probabilities: Numbers, factors: Numbers) -> float:
    """Return the expected number of trials (B2)."""
    return float(_trials(probabilities, factors).sum())


def decay_rate_scheme(decay: float, factor: int) -> tuple[Floats, Ints]:
    """Return levels and factors for `fixed_splitting` from a large-deviations decay rate.

    The importance must be ``-u * I(x / u)``, which is zero on the rare set, and ``decay`` is
    ``u * I`` at the start. Levels lie ``log(factor)`` apart. Each has the same ``factor``,
    as has the start, except for the last, whose smaller one makes up the rest of the decay.
    """
    factor = _checks.whole("factor", factor, least=2)
    decay = _checks.number("decay", decay, above=0, below=_checks.MAX_LEVELS * math.log(factor))
    count, rest = divmod(decay, math.log(factor))
    levels = -decay + math.log(factor) * np.arange(1, count + 1)
    return levels, np.array([factor] * int(count) + [math.floor(math.exp(rest))])


def balanced_factors(log_p: Floats) -> Ints:
    """Return whole factors whose running product follows ``exp(-log_p)``: balanced growth."""
    factors, log_product = [], 0.0
    for log_chance in log_p:
        factors.append(max(round(math.exp(-log_chance - log_product)), 1))
        log_product += math.log(factors[-1])
    return np.array(factors, dtype=np.int64)


def efficiency(estimate: Estimate, monte_carlo: Estimate | float) -> float:
    """Return how many times more steps crude Monte Carlo needs for the same error (29).

    ``monte_carlo`` is its `Estimate`, or its steps times its squared relative error.
    """
    if isinstance(monte_carlo, Estimate):
        monte_carlo = monte_carlo.steps * monte_carlo.rel_error**2
    return float(monte_carlo) / (estimate.steps * estimate.rel_error**2)


def _depth(log_p_B: float) -> float:
    return max(-_checks.number("log_p_B", log_p_B, below=1e-9), 0.0)


def _trials(probabilities: Numbers, factors: Numbers) -> Floats:
    p = _checks.vector("probabilities", probabilities, least=0)
    factors = _checks.vector("factors", factors, least=len(p) + 1, most=len(p) + 1)
    if np.any((p <= 0) | (p > 1)) or np.any(factors <= 0):
        raise ValueError("probabilities must be in (0, 1], and factors positive")
    return np.cumprod(factors * np.append(1.0, p))
