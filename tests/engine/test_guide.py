"""The loop reads a learned importance as data, and gets what its formula gives."""

import pickle

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rmslit as rl
from rmslit import _storage
from rmslit._engine.problem import transient
from rmslit._engine.program import Sources
from rmslit.learned import UNITS, Forecast, LearnedImportance

HORIZON = 9


def step(x, rng):
    x[0] = 0.9 * x[0] + rng.standard_normal()
    x[1] = 0.5 * x[1] + x[0]


MODEL = rl.Chain(step, [0.0, 0.0])


def bends(rng, d):
    return rng.choice([0, 0.5, 8], d)


def fit(rng, d):
    hidden, output = rng.normal(size=(d + 2, UNITS)), rng.normal(size=UNITS + 1)
    return LearnedImportance(hidden, output, bends(rng, d))


def forecast(rng, d):
    planes, latest = rng.normal(size=(d + 1, UNITS)), rng.uniform(0, 2 * HORIZON, UNITS)
    return Forecast(planes, latest, rng.normal(size=UNITS) / HORIZON, bends=bends(rng, d))


def with_ending(rng, d):
    ending = 3 * rng.normal(size=(4, 2, d + 2))
    ending[..., -1] = np.array([[1], [3], [4], [HORIZON]])
    return Forecast(*forecast(rng, d).args, ending, bends(rng, d))


KINDS = st.sampled_from([fit, forecast, with_ending])


def assert_reads(problem, importance):
    engine = rl.Engine(problem, seed=1)
    moved = engine.sample(engine.start(2), HORIZON - 1, 1)
    expected = importance(moved.x, moved.age)
    assert moved.importance == pytest.approx(expected)
    assert np.array_equal(engine.measured(moved).importance, moved.importance)


@given(KINDS, st.integers(0, 99))
def test_after_a_step_and_in_place(kind, seed):
    importance = kind(np.random.default_rng(seed), 2)
    problem = rl.Problem.hitting(MODEL, None, 1e3, horizon=HORIZON, importance=importance)
    assert problem.program.compiled
    assert_reads(problem, importance)


@given(KINDS, st.integers(0, 99))
def test_with_the_total_of_an_average(kind, seed):
    importance = kind(np.random.default_rng(seed), 3)
    problem = transient(Sources(MODEL, importance=importance), 1e3, HORIZON, None, True)
    assert_reads(problem, importance)


@given(KINDS, st.integers(0, 99))
def test_it_is_the_same_after_a_file_or_a_pickle(kind, seed):
    importance, x = kind(rng := np.random.default_rng(seed), 2), rng.normal(size=(5, 2))
    for copy in (
        _storage.decode(_storage.encode(importance)),
        pickle.loads(pickle.dumps(importance)),
    ):
        assert type(copy) is type(importance) and np.array_equal(copy(x, 2), importance(x, 2))


@pytest.mark.parametrize("wrong", [[1.0], [1.0, -1.0]])
def test_bends_that_do_not_suit_it_are_refused(wrong):
    with pytest.raises(ValueError, match="bends must have 2 entries"):
        LearnedImportance(np.ones((4, UNITS)), np.ones(UNITS + 1), wrong)


@pytest.mark.parametrize("kind", [fit, with_ending])
def test_a_function_that_calls_one_is_compiled_too(kind):
    learned = kind(np.random.default_rng(1), 2)
    doubled = lambda x, t: 2 * learned(x, t)
    problem = rl.Problem.hitting(MODEL, None, 1e3, horizon=HORIZON, importance=doubled)
    assert problem.program.compiled
    assert_reads(problem, doubled)


def test_another_one_compiles_nothing():
    def run(importance):
        problem = rl.Problem.hitting(MODEL, None, 1e3, horizon=HORIZON, importance=importance)
        engine = rl.Engine(problem, seed=1)
        engine.hop(engine.start(2), np.array([1, 2]))

    rng = np.random.default_rng(1)
    run(fit(rng, 2))
    with numba.core.event.install_recorder("numba:compile") as compilations:
        run(None)
        run(fit(rng, 2))
    assert not compilations.buffer


def test_one_for_another_model_is_refused():
    with pytest.raises(Exception, match="learned for a state of another length"):
        rl.hitting_probability(
            MODEL, None, 9, horizon=HORIZON, importance=fit(np.random.default_rng(1), 3)
        )
