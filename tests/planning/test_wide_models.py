"""The one call where cells are coarse: many coordinates, or several and a horizon."""

import math
from functools import partial

import numpy as np
import pytest
from scipy import stats

import rmslit as rl
from benchmarks.ordinary import delay_line, oscillator
from rmslit.testing import assert_agrees


def relax(a, x, rng):
    for i in range(len(x)):
        x[i] = a[i] * x[i] + math.sqrt(1 - a[i] ** 2) * rng.standard_normal()


def loads(*a):
    """Independent standard normals, each of which keeps its own part of itself in a step."""
    return rl.Chain(partial(relax, np.array(a)), np.zeros(len(a)))


def energy(x):
    return np.sum(x * x)


def size(x):
    return abs(x[0])


def solved(estimate, exact):
    assert estimate.converged and estimate.warnings == ()
    assert_agrees(estimate, exact)


@pytest.mark.parametrize(
    ("count", "importance", "kind"),
    [(4, None, "score"), (4, "learn", "fit"), (24, "learn", "score")],
)
def test_a_round_rare_set(count, importance, kind):
    model, threshold = loads(*[0.9] * count), stats.chi2.isf(1e-7, count)
    estimate = rl.steady_state(model, threshold, score=energy, importance=importance, seed=1)
    assert estimate.importance_kind == kind
    solved(estimate, 1e-7)


def test_a_norm_by_a_horizon_is_fitted_on_every_direction():
    def wander(x, rng):
        for i in range(5):
            x[i] += rng.standard_normal()

    nodes, weights = np.polynomial.legendre.leggauss(120)
    radii, weights = 15 * (nodes + 1), 15 * weights
    moves = stats.ncx2.pdf(radii**2, 5, radii[:, None] ** 2) * 2 * radii * weights
    chances, exact = stats.chi.pdf(radii, 5) * weights, 0.0
    for _ in range(19):
        exact, chances = exact + chances @ stats.ncx2.sf(900, 5, radii**2), chances @ moves
    model = rl.Chain(wander, np.zeros(5))
    solved(rl.hitting_probability(model, None, 900, horizon=20, score=energy, seed=2), exact)


def test_each_of_three_routes_is_kept():
    def alarm(x):
        return max(x[0] + 1.5, 7 + 5 * (x[1] - 5.4), 7 - 3 * (x[2] + 5.3))

    estimate = rl.steady_state(loads(0.9, 0.95, 0.8, *[0.9] * 5), 7, score=alarm, seed=3)
    assert estimate.importance_kind != "score"
    solved(estimate, stats.norm.sf([5.5, 5.4, 5.3]).sum())


def test_a_route_through_a_corner_is_not_lost_to_a_face():
    def alarm(x):
        return max(x[0], 5.5 + 4 * (min(x[1], x[2]) - 3.6))

    estimate = rl.steady_state(loads(*[0.9] * 6), 5.5, score=alarm, seed=4)
    solved(estimate, stats.norm.sf(5.5) + stats.norm.sf(3.6) ** 2)


def test_a_score_that_fails_where_no_path_goes_is_no_error():
    def fragile(x):
        if abs(x[1]) > 15:
            raise ValueError("out of range")
        return abs(x[0])

    estimate = rl.steady_state(loads(*[0.9] * 4), 5, score=fragile, seed=5)
    solved(estimate, 2 * stats.norm.sf(5))


@pytest.mark.parametrize(("score", "sides"), [(None, 1), (size, 2)])
def test_a_tail_curve_counts_the_pulses_that_peak_lower(score, sides):
    model, top = delay_line().ask.args
    thresholds = top * np.array([0.25, 0.5, 0.75, 1])
    ask = partial(rl.tail_curve, model, thresholds, score=score, max_steps=5e7)
    for runs in zip(*(ask(seed=seed) for seed in range(6, 10)), strict=True):
        assert all(run.converged and run.warnings == () for run in runs)
        error = math.hypot(*(run.rel_error for run in runs)) / len(runs)
        exact = sides * delay_line(threshold=runs[0].threshold).exact()
        assert np.mean([run.value for run in runs]) / exact == pytest.approx(1, abs=4 * error)


def first_excursion(threshold, horizon, rng, draws=20_000):
    """Return the chance that the oscillator's size reaches a threshold, and its relative error.

    Draw paths that are over it at a chosen step, and weigh each by one over its steps there.
    """
    move = np.array([[1 - 0.05**2, 0.05 * 0.995], [-0.05, 0.995]])
    kick = math.sqrt(0.05) * np.array([0.05, 1])
    response = [(np.linalg.matrix_power(move, k) @ kick)[0] for k in range(horizon)]
    rows = np.array([response[k::-1] + [0] * (horizon - k - 1) for k in range(horizon)])
    spreads = np.linalg.norm(rows, axis=1)
    chances = stats.norm.sf(threshold / spreads)
    chosen = rng.choice(horizon, draws, p=chances / chances.sum())
    units, z = rows[chosen] / spreads[chosen, None], rng.standard_normal((draws, horizon))
    beyond = stats.norm.isf(rng.random(draws) * chances[chosen])
    z += units * (beyond - np.sum(z * units, axis=1))[:, None]
    values = 2 * chances.sum() / np.sum(abs(z @ rows.T) >= threshold, axis=1)
    return values.mean(), values.std() / values.mean() / math.sqrt(draws)


@pytest.mark.parametrize("seed", [7, 8])
def test_an_oscillator_that_starts_at_rest_has_little_time(seed):
    exact, error = first_excursion(12.0, 300, np.random.default_rng(0))
    model = oscillator().ask.args[0]
    options = {"horizon": 300, "score": size, "max_steps": 2e8}
    estimate = rl.hitting_probability(model, None, 12, seed=seed, **options)
    assert estimate.converged
    assert_agrees(estimate, exact, exact_rel_error=error)
