"""Means given the event, against exact ones."""

import math
import pathlib
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rmslit as rl
from benchmarks.questions import MEANS, autoregression, immigration, mean_excess
from rmslit._engine.reservoir import Reservoir

RELEASE = pathlib.Path(__file__).parents[1] / "fixtures" / "release-3f8a4ea"
CHAIN = autoregression()


def assert_near(found, exact, most):
    assert found.std_error < most
    assert abs(found.value - exact) < 4 * found.std_error


@pytest.fixture(scope="module")
def tail():
    return rl.steady_state(CHAIN, 5.0, rel_error=0.03, seed=1)


@pytest.mark.parametrize("name", MEANS)
def test_each_question_gives_its_own_kind_of_mean(name):
    ask, f, exact = MEANS[name]
    assert_near(ask(seed=2).conditional_mean(f), exact, most=0.03)


@pytest.mark.parametrize("method", ["fixed", "fixed_effort", "fixed_successes", "ams"])
def test_every_method_counts_all_the_time_in_the_set_and_not_just_the_entry(method):
    estimate = rl.steady_state(CHAIN, 2.5, method=method, rel_error=0.015, seed=3)
    assert_near(estimate.conditional_mean(lambda x: x[0] - 2.5), mean_excess(2.5), most=0.008)


@pytest.mark.parametrize("method", ["restart", "monte_carlo"])
def test_rare_states_inside_the_recurrency_set_count_once(method):
    options = {"recurrence": 1.0, "method": method, "rel_error": 0.005, "seed": 4}
    estimate = rl.steady_state(CHAIN, 0.5, **options)
    assert_near(estimate.conditional_mean(lambda x: x[0] - 0.5), mean_excess(0.5), most=0.012)


def test_a_state_counts_for_as_long_as_it_is_held():
    # The top state has a third of the visits to the set, and nearly all of its time.
    def rates(x):
        return (0.1 * (x[0] < 6), 0.001 if x[0] == 6 else 1.0 * (x[0] > 0))

    estimate = rl.steady_state(rl.Jumps(rates, [[1], [-1]], [0]), 4, rel_error=0.02, seed=5)
    law = np.array([1, 0.1, 10])
    assert_near(estimate.conditional_mean(lambda x: x[0]), law @ [4, 5, 6] / law.sum(), most=0.02)


def test_a_transient_mean_is_of_the_state_that_is_held_at_the_deadline():
    estimate = rl.transient_probability(immigration(0), 12, until=3.0, seed=6)
    counts = np.arange(12, 60)
    exact = np.average(counts, weights=stats.poisson(10 * -math.expm1(-0.3)).pmf(counts))
    assert estimate.rare_states.min() == 12 and estimate.rare_states.shape[1] == 1
    assert_near(estimate.conditional_mean(lambda x: x[0]), exact, most=0.03)


def test_each_threshold_of_a_curve_has_its_own():
    for estimate in rl.tail_curve(CHAIN, [4.0, 1.0, 2.5], seed=7):
        u = estimate.threshold
        assert_near(estimate.conditional_mean(lambda x, u=u: x[0] - u), mean_excess(u), most=0.025)


def test_the_error_bars_cover():
    ask = partial(rl.steady_state, CHAIN, 3.0, importance="score", rel_error=0.1, workers=1)
    runs = [ask(seed=seed).conditional_mean(lambda x: x[0] - 3) for seed in range(100)]
    misses = [(run.value - mean_excess(3.0)) / run.std_error for run in runs]
    assert np.mean(np.abs(misses) < 2) > 0.86 and 0.7 < np.std(misses) < 1.3


def test_an_array_has_the_means_and_errors_of_its_entries(tail):
    matrix = tail.conditional_mean(lambda x: [[x[0], 1.0, x[0] > 5.1], [x[0] ** 2, 0.0, 0.0]])
    assert matrix.value.shape == matrix.std_error.shape == (2, 3)
    assert matrix.value[0, 1] == pytest.approx(1) and matrix.std_error[0, 1] < 1e-12
    for entry, f in [((0, 2), lambda x: x[0] > 5.1), ((1, 0), lambda x: x[0] ** 2)]:
        alone = tail.conditional_mean(f)
        assert (matrix.value[entry], matrix.std_error[entry]) == pytest.approx(alone)


def test_a_part_of_the_event_that_was_never_seen_is_not_called_impossible(tail):
    found = tail.conditional_mean(lambda x: x[0] > 8)
    assert found.value == 0 and stats.norm.sf(8) / stats.norm.sf(5) < found.std_error < 0.01


def test_a_loaded_estimate_gives_the_same_and_the_sample_is_bounded(tail, tmp_path):
    tail.save(path := tmp_path / "tail.json")
    assert rl.Estimate.load(path).conditional_mean(sum) == tail.conditional_mean(sum)
    precise = rl.steady_state(CHAIN, 2.0, rel_error=0.002, seed=8)
    assert len(precise.rare_states) < 8192 + precise.replicas
    assert precise.rare_weights.sum() == pytest.approx(1)


def test_a_resumed_run_has_the_same_sample(tmp_path):
    ask = partial(rl.steady_state, CHAIN, 3.0, seed=9, checkpoint=tmp_path / "run.json")
    assert ask().conditional_mean(sum) == ask().conditional_mean(sum)


def test_an_older_file_says_that_it_has_no_sample():
    with pytest.raises(ValueError, match=r"no sample.*earlier release"):
        rl.Estimate.load(RELEASE / "steady-score-estimate.json").conditional_mean(sum)


def test_an_older_static_estimate_has_its_failures():
    estimate = rl.Estimate.load(RELEASE / "static-estimate.json")
    found = estimate.conditional_mean(lambda x: x)
    assert found.value == pytest.approx(estimate.failure_weights @ estimate.failures)
    assert np.all((found.std_error > 0) & (found.std_error < 0.2 * estimate.failures.std(axis=0)))


@pytest.mark.parametrize(
    ("f", "error", "message"),
    [
        (3.0, TypeError, "f must be"),
        (lambda x: math.nan, ValueError, "finite numbers"),
        (lambda x: np.ones(1 + (x[0] > 5.1)), ValueError, "same shape"),
        (lambda x: None, ValueError, "finite numbers"),
    ],
)
def test_a_bad_function_is_named(tail, f, error, message):
    with pytest.raises(error, match=message):
        tail.conditional_mean(f)


def test_a_quantile_and_a_failed_run_say_why_they_have_none():
    with pytest.raises(ValueError, match="steady_state"):
        rl.Estimate.load(RELEASE / "quantile-estimate.json").conditional_mean(sum)
    with pytest.raises(ValueError, match="never reached"):
        rl.Estimate(-math.inf, math.inf, 10).conditional_mean(sum)


@given(st.lists(st.floats(-20, 20), min_size=1, max_size=6), st.integers(0, 2**32))
def test_merged_reservoirs_have_their_fair_shares_of_the_places(log_weights, seed):
    reservoir = Reservoir(64)
    for label, log_weight in enumerate(log_weights):
        reservoir.add(np.full((1, 64, 1), float(label)), np.ones((1, 3, 1)), log_weight)
    labels = reservoir.drawn(np.random.default_rng(seed)).ravel().astype(int)
    fair = 64 * np.exp(log_weights) / np.exp(log_weights).sum()
    assert np.all(abs(np.bincount(labels, minlength=len(fair)) - fair) < 1 + 1e-9)
