"""Doubt is said aloud, and only when there is some."""

import math

import numpy as np
import pytest

import rmslit as rl
from rmslit._reporting import doubts
from rmslit._sample import Mean, Replica, Sample
from rmslit.testing import assert_agrees


def test_a_lucky_replica_is_diagnosed():
    logs = np.append(np.zeros(63), math.log(40))
    sample = Sample([Replica(1, 1, np.array([v]), None) for v in logs])
    assert "Two of the 64 replicas" in doubts.heavy_replicas(sample, logs)[0]


def test_exploration_that_disagrees_is_reported():
    mean = Mean(math.log(1e-9), 0.05, 30)
    assert "at about 3e-07" in doubts.route_missed(mean, 3e-7, 1.0)[0]
    assert "rates low" in doubts.route_missed(mean, 1e-9, 100.0)[0]
    assert doubts.route_missed(mean, 3e-9, 1.5) == []


@pytest.mark.parametrize(
    "ask",
    [
        lambda ou: rl.steady_state(ou, 3, max_steps=500),
        lambda ou: rl.tail_curve(ou, [4, 5], max_steps=500)[0],
        lambda ou: rl.hitting_probability(ou, -1, 3, max_steps=500),
        lambda ou: rl.exact.hitting_probability(rl.exact.BrownianMotion(1), 0, 99, max_steps=500),
    ],
)
def test_a_failed_run_warns_at_the_callers_line(coarse_ou, ask):
    with pytest.warns(rl.EstimateWarning, match="max_steps") as raised:
        estimate = ask(coarse_ou)
    assert [str(warning.message) for warning in raised] == list(estimate.warnings)
    assert (raised[0].filename, raised[0].lineno) == (__file__, ask.__code__.co_firstlineno)


@pytest.mark.filterwarnings("error")
def test_a_good_run_is_silent(coarse_ou):
    assert rl.steady_state(coarse_ou, 3, seed=1).converged
    assert rl.tail_curve(coarse_ou, [-3, 3], seed=1)[0].value > 0.99


def test_a_nearly_certain_event_says_how_to_ask_for_the_other_side(coarse_ou):
    with pytest.warns(rl.EstimateWarning, match="lower tail, negate both"):
        rl.steady_state(coarse_ou, -3.69, seed=1)
    with pytest.warns(rl.EstimateWarning, match="lower tail, negate both"):
        rl.hitting_probability(coarse_ou, None, -3.69, horizon=50, seed=1)


@pytest.mark.parametrize("options", [{}, {"method": "fixed"}, {"score": lambda x: min(x[0], 3.5)}])
def test_an_unreachable_threshold_leaves_the_others(coarse_ou, options, tmp_path):
    options = options | {"max_steps": 1e9, "seed": 1, "checkpoint": tmp_path / "run.json"}
    curve = rl.tail_curve(coarse_ou, [2, 1e6, 3], **options)
    low, beyond, high = curve
    for estimate in (low, high):
        assert estimate.converged and estimate.warnings == ()
        assert_agrees(estimate, rl.analytic.ou_tail(estimate.threshold, dt=0.2))
    assert beyond.threshold == 1e6 and not beyond.converged and "No estimate" in beyond.warnings[0]
    assert rl.tail_curve(coarse_ou, [2, 1e6, 3], **options) == curve
