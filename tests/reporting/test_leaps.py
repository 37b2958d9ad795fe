"""A run that is too short to meet the longest jumps says so, and no other does."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rmslit as rl
from benchmarks import jumps
from rmslit._reporting import leaps

RUNGS = 30
NOISES = {
    "exponential": (lambda rng, n: rng.exponential(size=n), True),
    "a queue's": (
        lambda rng, n: np.maximum(rng.exponential(1, n) - rng.exponential(4, n), -3),
        True,
    ),
    "normal": (lambda rng, n: rng.normal(size=n), False),
    "a coin": (lambda rng, n: 1.0 * (rng.random(n) < 0.3), False),
    "a rare switch": (lambda rng, n: 30.0 * (rng.random(n) < 0.002) + rng.normal(size=n), False),
}


def test_restart_counts_its_leaps_by_their_size():
    def double(x, rng):
        x[0] = 2 * x[0] + 1 + 1e-6 * rng.random()

    engine = rl.Engine(rl.Problem.hitting(rl.Chain(double, [0.0]), -1, 15), seed=0)
    stage = engine.branch(engine.start(5), np.arange(1, 8), 2)
    # To 1, 3 and 7. Each leap is made by all the copies of the one before.
    assert stage.leaps.tolist() == [0, 5, 5 * 2, 0, 5 * 8, 0, 0, 0]


@given(st.floats(1.1, 2.3))
def test_the_index_allows_for_leaps_that_the_top_rung_cuts_short(index):
    exits, sizes = np.full(RUNGS + 1, 1e6), np.arange(RUNGS + 1)
    at_least = 1e6 * (RUNGS + 1 - sizes) * 2.0 ** (-index * sizes)
    assert leaps.tail_index(-np.diff(at_least, append=0), exits) == pytest.approx(index)


@pytest.mark.parametrize(
    "counts", [[0] * 9, [0, 0, 0, 0, 0, 3000, 3000, 0, 0], [0, 9000, 4000, 2000, 900, 400, 200]]
)
def test_no_leaps_or_those_of_one_size_or_of_every_size_have_no_tail(counts):
    assert leaps.tail_index(np.array(counts), np.full(len(counts), 1e4)) == math.inf


@pytest.mark.parametrize("name", NOISES)
def test_a_long_tail_is_told_from_others_in_any_coordinates(name):
    (draw, long), rng, lengths = NOISES[name], np.random.default_rng(0), []
    for _ in range(leaps.STATES):
        others = rng.normal(size=(leaps.TRIES, 3))
        points = np.column_stack([draw(rng, leaps.TRIES), others])
        lengths.append(leaps.tail_length(points @ rng.normal(size=(4, 6)) + 100))
    assert (np.median(lengths) > leaps.LONG) == long


def test_normal_noise_has_no_long_tail_however_many_directions_there_are_to_choose_from():
    rng = np.random.default_rng(0)
    lengths = [leaps.tail_length(rng.normal(size=(4000, 200))) for _ in range(leaps.STATES)]
    assert np.median(lengths) < leaps.LONG


@pytest.mark.parametrize(("load", "warns"), [(0.25, True), (0.5, False)])
def test_a_lightly_loaded_queue_is_warned_about(load, warns):
    ask = jumps.waiting_time(load, 1e-7).ask
    for seed in range(4):
        estimate = ask(rel_error=0.07, seed=seed)
        assert any("a few long jumps" in warning for warning in estimate.warnings) == warns


def test_a_coordinate_may_be_infinite():
    def wait(x, rng):
        x[0] = max(0.0, x[0] + rng.exponential(1.0) - rng.exponential(4.0))
        x[1] = math.inf if x[0] > 0 else 0.0

    model = rl.Chain(wait, [0.0, 0.0])
    estimate = rl.hitting_probability(model, 0, 20, method="restart", rel_error=0.07, seed=0)
    assert any("a few long jumps" in warning for warning in estimate.warnings)


def test_a_short_run_is_not_made_much_longer(coarse_ou):
    engine = rl.Engine(rl.Problem.hitting(coarse_ou, -1, 3), seed=0)
    before = engine.steps
    assert not leaps.long_tailed(engine, np.zeros((1, 1))) and engine.steps == before
