"""A Gaussian copula, and the level that a score passes with a given chance."""

import math
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rmslit as rl
from benchmarks.questions import PRODUCT, copula, value_at_risk
from rmslit._static.inputs import check_inputs
from rmslit.testing import assert_agrees

NORMALS = [stats.norm()] * 2
total = lambda x: x.sum(axis=1)


def assert_covers(estimate, exact, widest):
    low, high = estimate.interval(0.9999)
    assert estimate.converged and not estimate.warnings
    assert low <= exact <= high and high - low <= widest


@pytest.mark.parametrize("rho", [-0.7, 0.6, 1.0])
def test_the_product_of_dependent_lognormals_is_lognormal(rho):
    level, inputs = stats.lognorm(math.sqrt(2 + 2 * rho)).isf(1e-8), [stats.lognorm(1)] * 2
    options = {"correlation": [[1, rho], [rho, 1]], "rel_error": 0.02, "seed": 1}
    assert_agrees(rl.static_probability(lambda x: x[0] * x[1], inputs, level, **options), 1e-8)


def test_margins_share_the_copula():
    margins, matrix = [lambda x: x[0] - 4, lambda x: x[1] - 4], [[1, 0.95], [0.95, 1]]
    both = stats.norm.expect(lambda z: stats.norm.sf((4 - 0.95 * z) / math.sqrt(0.0975)), lb=4)
    estimate = rl.static_probability(
        margins, NORMALS, 0, correlation=matrix, rel_error=0.02, seed=2
    )
    assert_agrees(estimate, 2 * stats.norm.sf(4) - both)


@given(st.integers(2, 6), st.integers(0, 2**32))
def test_the_normals_are_mixed_to_the_given_correlation(count, seed):
    matrix = np.corrcoef(np.random.default_rng(seed).normal(size=(count, 4)))
    mixed = check_inputs([stats.norm()] * count, matrix)(np.eye(count))
    assert mixed.T @ mixed == pytest.approx(matrix, abs=1e-6)


@pytest.mark.parametrize("p", [0.9, 0.05, 1e-4, 1e-14])
def test_value_at_risk(p):
    assert_covers(value_at_risk(p).ask(seed=3), PRODUCT.isf(p), PRODUCT.isf(p / 2) - PRODUCT.isf(p))


def test_its_intervals_cover():
    case = value_at_risk()
    intervals = [case.ask(seed=seed).interval() for seed in range(60)]
    assert np.mean([low <= case.exact() <= high for low, high in intervals]) > 0.85


def test_a_level_with_several_modes():
    estimate = rl.static_quantile(lambda x: abs(x).max(axis=1), NORMALS, 4e-7, batch=True, seed=4)
    assert_covers(estimate, stats.norm.isf(1e-7), 0.1)


@pytest.mark.parametrize("unit", [1.0, 0.25])
def test_a_count_gives_the_lowest_value_that_is_rare_enough(unit):
    law = stats.poisson(6)
    p, score = math.sqrt(law.sf(19) * law.sf(20)), lambda x: unit * total(x)
    estimate = rl.static_quantile(score, [stats.poisson(2)] * 3, p, batch=True, seed=5)
    assert estimate.value == 21 * unit
    assert_covers(estimate, 21 * unit, 0)


def test_a_bounded_score_says_so():
    with pytest.warns(rl.EstimateWarning, match="bounded"):
        rl.static_quantile(lambda x: np.minimum(total(x), 3), NORMALS, 1e-9, batch=True, seed=6)


def test_a_confidence_level_in_place_of_a_tail_gets_a_hint():
    with pytest.warns(rl.EstimateWarning) as caught:
        value_at_risk(0.9999).ask(seed=1)
    assert any("did you mean 0.0001" in str(warning.message) for warning in caught)


def test_a_level_is_saved_and_resumed(tmp_path):
    ask = partial(value_at_risk().ask, seed=7, checkpoint=tmp_path / "run.json")
    (first := ask()).save(path := tmp_path / "level.json")
    loaded = rl.Estimate.load(path)
    assert loaded == first == ask() and loaded.interval() == first.interval()
    assert ask(rel_error=0.02).rel_error < 0.02
    with pytest.raises(ValueError, match="another problem"):
        ask(correlation=np.eye(2))
    with pytest.raises(ValueError, match="another problem"):
        copula().ask(seed=7, checkpoint=tmp_path / "run.json")


def test_workers_give_the_same_level():
    ask = partial(value_at_risk().ask, seed=8)
    assert ask(workers=2) == ask()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"correlation": 0.5}, "a row and a column for each of the 2"),
        ({"correlation": [[1, 0.5], [0.4, 1]]}, "symmetric"),
        ({"correlation": [[2, 0.5], [0.5, 2]]}, "ones on its diagonal"),
        ({"correlation": [[1, 1.5], [1.5, 1]]}, "negative eigenvalue"),
        ({"correlation": [[1, math.nan], [math.nan, 1]]}, "correlation"),
        ({"correlation": np.eye(2), "inputs": stats.multivariate_normal([0, 0])}, "leave out"),
        ({"probability": 0}, "probability"),
        ({"probability": 1}, "probability"),
        ({"score": [sum, max]}, "one function"),
    ],
)
def test_bad_arguments_are_named_at_once(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rl.static_quantile(**{"score": sum, "inputs": NORMALS, "probability": 1e-3} | changes)
