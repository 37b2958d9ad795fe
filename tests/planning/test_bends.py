"""Coordinates whose noise grows with their size are straightened, and no others."""

import math
import pathlib
import shutil
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import rmslit as rl
from benchmarks import families, zoo
from rmslit._planning.bends import bends, curved
from rmslit.learned import straightened
from rmslit.testing import assert_agrees

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures" / "version-3"


@given(st.floats(-1e6, 1e6), st.sampled_from([0, 1e-3, 1, 30]))
def test_a_bend_can_be_undone(x, bend):
    state, each = np.array([x, x]), np.array([bend, 0.0])
    assert curved(straightened(state, each), each) == pytest.approx(state, rel=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_only_multiplicative_noise_is_straightened(seed):
    rng, n = np.random.default_rng(seed), 20_000
    relaxed = partial(signal.lfilter, [0.6], [1, -0.8])
    z, walk = relaxed(rng.standard_normal(n)), np.cumsum(rng.normal(-0.2, 1, n))
    paths = {
        "lognormal": np.exp(z),
        "a tiny negative lognormal": -1e-9 * np.exp(z),
        "normal": z,
        "far from zero": 1e6 + z,
        "a queue": walk - np.minimum.accumulate(walk),
        "a count": np.round(np.exp(2 * z)),
        "a constant": np.ones(n),
        "a clock": np.arange(n) / 7,
    }
    x = np.column_stack(list(paths.values()))
    bent = [name for name, bend in zip(paths, bends(x[:-1], x[1:]), strict=True) if bend]
    assert bent == ["lognormal", "a tiny negative lognormal"]


@pytest.mark.parametrize("seed", [17005, 17006])  # In even cells, these cost over 1e7.
def test_a_state_in_curved_coordinates(seed):
    _, call, exact = zoo.case(families.warped, seed)
    estimate = call(seed=1, max_steps=5e7)
    assert estimate.converged and not estimate.warnings
    assert_agrees(estimate, exact, max_rel_error=0.05)


def grow(x, rng):
    """A population whose rate of growth is the velocity of a damped oscillator."""
    x[1] += -0.2 * math.log(x[0]) - 0.1 * x[1] + 0.2 * rng.standard_normal()
    x[0] *= math.exp(0.2 * x[1])


def population(threshold=12.0):
    """Return the call for its tail, and the exact answer."""
    move, kick = np.array([[0.96, 0.18], [-0.2, 0.9]]), np.array([0.04, 0.2])
    responses = [(np.linalg.matrix_power(move, k) @ kick)[0] for k in range(1000)]
    exact = stats.norm.sf(math.log(threshold) / np.linalg.norm(responses))
    return partial(rl.steady_state, rl.Chain(grow, [1.0, 0.0]), threshold), exact


def test_files_of_version_3_open_whole_with_their_bends(tmp_path):
    saved, (ask, exact) = rl.Estimate.load(FIXTURES / "population-estimate.json"), population()
    assert_agrees(saved, exact, max_rel_error=0.15)
    assert saved.importance.keywords["bends"][0] > 0
    path = shutil.copy(FIXTURES / "population-finished.json", tmp_path)
    assert ask(rel_error=0.15, checkpoint=path).value == pytest.approx(saved.value)
    assert_agrees(ask(checkpoint=path), exact, max_rel_error=0.05)
    assert_agrees(ask(importance=saved.importance, seed=2), exact, max_rel_error=0.05)
