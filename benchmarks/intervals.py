"""Checks of error bars over many seeds, which the tests and the longer studies share."""

from collections.abc import Callable

import numpy as np
from scipy import stats

import rmslit as rl


def assert_covered(estimates: list[rl.Estimate], exact: float) -> None:
    """No more misses than honest intervals would have in all but one study of a thousand."""
    misses = sum(not low <= exact <= high for low, high in (e.interval(0.95) for e in estimates))
    assert misses <= stats.binom.isf(1e-3, len(estimates), 0.05)


def assert_honest(estimates: list[rl.Estimate], exact: float, target: float) -> None:
    """Coverage, errors near the target, and few false alarms."""
    assert_covered(estimates, exact)
    errors = np.array([e.rel_error for e in estimates])
    assert errors.max() <= target and np.median(errors) > 0.7 * target
    assert 0.7 < np.std([e.value / exact for e in estimates]) / np.median(errors) < 1.3
    assert np.mean([bool(e.warnings) for e in estimates]) <= 0.05


def over_seeds(function: Callable, *args: object, seeds: int = 120, **options: object) -> list:
    """Return the results of one call for each of so many seeds."""
    return [function(*args, seed=seed, workers=1, **options) for seed in range(seeds)]
