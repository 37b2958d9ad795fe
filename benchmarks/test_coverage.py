"""Studies of error bars that take too long for `make test`. `make bench` runs them with pytest."""

import math

import numpy as np
import pytest

import rmslit as rl
from rmslit import analytic
from rmslit.testing import assert_agrees

from .intervals import assert_honest, over_seeds

SEEDS = 200
ROTATION = np.array([[1.0, 3.0], [-3.0, 1.0]])


def test_fixed_splitting_in_a_steady_state():
    model, u = rl.models.ornstein_uhlenbeck(dt=0.1), analytic.ou_threshold(1e-5, dt=0.1)
    estimates = over_seeds(rl.steady_state, model, u, method="fixed", rel_error=0.1, seeds=SEEDS)
    assert_honest(estimates, 1e-5, 0.1)


@pytest.mark.parametrize(("method", "target"), [("fixed_successes", 0.06), ("ams", 0.1)])
def test_hitting_probability(method, target):
    walk, options = rl.models.random_walk(0.3), {"method": method, "rel_error": target}
    estimates = over_seeds(rl.hitting_probability, walk, 0, 6, seeds=SEEDS, **options)
    assert_honest(estimates, analytic.gamblers_ruin(1, 6, 0.3), target)


def test_rotation_with_the_radius_as_importance():
    model = rl.models.ornstein_uhlenbeck(ROTATION, dt=0.05)
    u, radius = analytic.ou_threshold(1e-5, ROTATION, 0.05), lambda x: math.hypot(x[0], x[1])
    estimates = over_seeds(rl.steady_state, model, u, importance=radius, rel_error=0.1, seeds=SEEDS)
    assert_honest(estimates, 1e-5, 0.1)


def test_franzke_despite_its_slow_switching():
    """The shortest runs, started in the rarer mode, against a long run from the main one.

    Twenty substeps make another chain, five times cheaper, with the same two modes.
    """

    def run(x0, rel_error, seed):
        model = rl.models.franzke(substeps=20, x0=x0)
        return rl.steady_state(model, 15, recurrence=7.9, rel_error=rel_error, seed=seed)

    reference = run([8, 0, -2, 1], 0.03, seed=1000)
    runs = [run([-1, 3, 0, 0], 0.2, seed) for seed in range(40)]
    assert np.median([e.memory for e in runs]) > 4 / reference.alpha_A  # Many cycles long.

    # At a true coverage of 93%, fewer than 32 of 40 has a chance of 0.2%.
    assert sum(low <= reference.value <= high for low, high in (e.interval() for e in runs)) >= 32
    for name, error in [("value", "rel_error"), ("alpha_A", "alpha_A_rel_error")]:
        values, errors = np.array([(getattr(e, name), getattr(e, error)) for e in runs]).T
        spread = values.std(ddof=1) / values.mean()
        assert 0.6 < spread / np.sqrt(np.mean(errors**2)) < 1.5, name
        known, known_error = getattr(reference, name), getattr(reference, error)
        assert_agrees(values, known, exact_rel_error=known_error, name=name)
