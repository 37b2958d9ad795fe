"""``rng.choice`` compiles, draws as NumPy does, and lets scouts reach an unlikely option."""

import statistics

import numpy as np
import pytest

import rmslit as rl
from rmslit._engine.function import Function
from rmslit.testing import assert_agrees

SIZES, CHANCES = np.array([-1.0, 0.5, 2.0]), np.array([0.5, 0.2, 0.3])
ROWS = np.arange(6.0).reshape(3, 2)


def uniformly(x, rng):
    x[0] = rng.choice(5)
    x[1] = rng.choice([-1, 1])
    x[2] = rng.choice((1, 2.5, 4))
    x[3] = rng.choice(SIZES)
    x[4] = rng.choice(range(2, 20, 3))
    x[5:7] = rng.choice(ROWS)
    x[7:] = rng.choice(SIZES, 3)


def by_chances(x, rng):
    x[0] = rng.choice(3, p=CHANCES)
    x[1] = rng.choice([-1, 1], p=[0.7, 0.3])
    x[2] = rng.choice((1.0, 2.0), p=(0.25, 0.75))
    x[3] = rng.choice(SIZES, p=CHANCES[::-1] / CHANCES.sum())
    x[4:] = rng.choice(SIZES, size=(2, 3), p=CHANCES).ravel()


def thin_slice(x, rng):
    x[0] = rng.choice(3, p=[0.4, 1e-9, 0.6 - 1e-9]) == 1


@pytest.mark.parametrize("step", [uniformly, by_chances])
def test_the_ordinary_forms_compile_and_give_what_numpy_gives(step):
    compiled = Function("step", step, ("x", "rng"))
    assert compiled.compiled, compiled.reason
    for seed in range(50):
        step(expected := np.zeros(10), np.random.default_rng(seed))
        _, found = compiled.attempt(np.zeros(10), rng=np.random.default_rng(seed))
        assert found.tolist() == expected.tolist()


def test_an_unlikely_option_between_two_likely_ones_is_found():
    model = rl.Chain(thin_slice, [0.0])
    assert_agrees(rl.hitting_probability(model, None, 1, horizon=2, seed=1), 2e-9)


def test_it_is_found_by_a_step_that_runs_as_python_too():
    def step(x, rng):
        x[0] = statistics.fmean([rng.choice([0, 1, 0], p=[0.4, 1e-9, 0.6 - 1e-9])])

    with pytest.warns(RuntimeWarning, match="cannot compile"):
        estimate = rl.hitting_probability(
            rl.Chain(step, [0.0]), None, 1, horizon=2, rel_error=0.1, max_steps=1e5, seed=2
        )
    assert_agrees(estimate, 2e-9)


def test_chances_that_do_not_add_up_are_refused():
    def step(x, rng):
        x[0] = rng.choice(2, p=[0.5, 0.6])

    with pytest.raises(rl.SimulationError, match="add up to 1"):
        rl.steady_state(rl.Chain(step, [0.0]), 1)
