"""Error bars are results too: over many seeds, 95% intervals must cover the truth.

`benchmarks/test_coverage.py` has the methods and models that take longer.
"""

import numpy as np
import pytest

import rmslit as rl
from benchmarks.intervals import assert_covered, assert_honest, over_seeds
from rmslit import analytic

ROTATION = np.array([[1.0, 3.0], [-3.0, 1.0]])


def test_steady_state():
    model, u = rl.models.ornstein_uhlenbeck(dt=0.1), analytic.ou_threshold(1e-5, dt=0.1)
    assert_honest(over_seeds(rl.steady_state, model, u, rel_error=0.1), 1e-5, 0.1)


@pytest.mark.parametrize("method", ["restart", "fixed", "fixed_effort", "monte_carlo"])
def test_hitting_probability(walk, method):
    seeds = 400 if method == "monte_carlo" else 120  # Its runs are the cheapest.
    options = {"method": method, "rel_error": 0.1, "seeds": seeds}
    estimates = over_seeds(rl.hitting_probability, walk, 0, 6, **options)
    assert_honest(estimates, analytic.gamblers_ruin(1, 6, 0.3), 0.1)


def test_every_point_of_a_tail_curve(coarse_ou):
    curves = over_seeds(rl.tail_curve, coarse_ou, [1, 2, 3], rel_error=0.1)
    for estimates in zip(*curves, strict=True):
        assert_covered(estimates, analytic.ou_tail(estimates[0].threshold, dt=0.2))


def test_rotation_with_a_fitted_importance():
    """The fit is frozen before the main run, so one fit stands for all."""
    model = rl.models.ornstein_uhlenbeck(ROTATION, dt=0.05)
    u = analytic.ou_threshold(1e-5, ROTATION, 0.05)
    fitted = rl.steady_state(model, u, importance="learn", rel_error=0.2, seed=0).importance
    assert isinstance(fitted, rl.LearnedImportance)
    estimates = over_seeds(rl.steady_state, model, u, importance=fitted, rel_error=0.1, seeds=150)
    assert_honest(estimates, 1e-5, 0.1)
