"""Every route to the rare set stays in the importance, also where no linear forecast helps."""

import dataclasses
import math
from functools import partial

import numpy as np
import pytest
from scipy import linalg, stats

import rmslit as rl
from rmslit._engine.engine import Engine
from rmslit._planning import axes, faces, relu
from rmslit.testing import assert_agrees

UP, FULL = np.array([0.3, 0.2, 0.25, 0.35]), np.array([20, 12, 15, 26])
RATIOS = UP / (1 - UP)
AXIS = np.arange(1, 9) / np.linalg.norm(np.arange(1, 9))


def mirrored(x):
    """Mix all eight coordinates, or take them apart again."""
    return x - 2 * np.sum(x * AXIS) * AXIS


def four_queues(x, rng):
    y = mirrored(x)
    for i in range(4):
        y[i] = np.rint(y[i]) + 1 if rng.random() < UP[i] else max(np.rint(y[i]) - 1, 0)
        y[4 + i] = 0.9 * y[4 + i] + rng.standard_normal()
    x[:] = mirrored(y)


def alarm(x):
    """Show the first queue. The others count only when they are nearly full."""
    y = mirrored(x)
    return max(y[0] - FULL[0], 7 * np.max(y[1:4] - FULL[1:]))


def alarm_of_three(x):
    y = mirrored(x)
    return max(y[0] - FULL[0], 7 * np.max(y[1:3] - FULL[1:3]))


def first_queue(x):
    return mirrored(x)[0] - FULL[0]


QUEUES = rl.Chain(four_queues, np.zeros(8))


def test_four_routes_of_a_nonlinear_model_are_each_rewarded_from_the_start():
    estimate = rl.steady_state(QUEUES, -0.5, score=alarm, rel_error=0.03, seed=1)
    assert estimate.converged and estimate.warnings == ()
    assert_agrees(estimate, np.sum(RATIOS**FULL))
    for i, full in enumerate(FULL):
        half, most = (mirrored(part * full * np.eye(8)[i]) for part in (0.5, 0.8))
        gain = estimate.importance(most) - estimate.importance(half)
        assert gain > -0.3 * full * math.log(RATIOS[i]) / 2, i  # A forecast has a steeper scale.


@pytest.fixture
def forgetful(monkeypatch):
    """Let the first exploration alone see that any queue but the first sets off the alarm."""
    explore, meters = axes.explore, []
    blind = rl.Problem.cycles(QUEUES, -0.5, score=first_queue, recurrence=-10).program

    def forgetting(engine, *args):
        meters.append(engine.meter)
        if meters.count(engine.meter) > 1:
            problem = dataclasses.replace(engine.problem, program=blind)
            engine = Engine(problem, engine.rng, engine.meter)
        return explore(engine, *args)

    monkeypatch.setattr(axes, "explore", forgetting)
    monkeypatch.setattr(faces, "STRETCHES", ())


def test_a_route_that_only_an_earlier_exploration_found_stays(forgetful):
    estimate = rl.steady_state(QUEUES, -0.5, score=alarm_of_three, seed=1)
    assert estimate.converged and estimate.warnings == ()
    assert_agrees(estimate, np.sum(RATIOS[:3] ** FULL[:3]))


def test_a_fit_that_still_lacks_such_a_route_is_warned_about(forgetful, monkeypatch):
    # A fit that may use the other queues sometimes rises along them by chance, with no data there.
    fit, first = relu.fit, mirrored(np.eye(8)[0])[:, None]
    monkeypatch.setattr(relu, "_basis", lambda *arguments: first)
    monkeypatch.setattr(relu, "fit", lambda explored, rng: fit(explored._replace(earlier=()), rng))
    ask = partial(rl.steady_state, QUEUES, -0.5, score=alarm_of_three, rel_error=0.2)
    runs = [ask(seed=seed) for seed in range(1, 5)]  # The check misses about one such fit in ten.
    assert sum(any("may miss a route" in text for text in run.warnings) for run in runs) >= 3


def test_four_routes_by_a_horizon():
    exact = 0.0
    for up, full in zip(UP, FULL, strict=True):
        moves = up * np.eye(full, k=1) + (1 - up) * np.eye(full, k=-1)
        moves[0, 0] = 1 - up
        exact += 1 - np.linalg.matrix_power(moves, 100)[0].sum()
    estimate = rl.hitting_probability(QUEUES, None, -0.5, horizon=100, score=alarm, seed=2)
    assert estimate.converged and estimate.warnings == ()
    assert_agrees(estimate, exact)


def stiff_tail(rate, threshold, dt):
    """Return the time above a threshold for the Euler chain of ``-rate * (x + x**3)``."""
    x = np.linspace(-4, 4, 801)
    moves = stats.norm.pdf(x, (x - dt * rate * (x + x**3))[:, None], math.sqrt(dt * rate))
    law = np.linalg.matrix_power(moves / moves.sum(axis=1, keepdims=True), 256)[400]
    return law @ np.clip((x - threshold) / (x[1] - x[0]) + 0.5, 0, 1)


def test_a_hidden_route_that_ends_in_a_leap_is_found_and_not_left_to_the_score():
    drift = lambda x: (-(x[0] + x[0] ** 3), -2 * (x[1] + x[1] ** 3))
    model = rl.SDE(drift, [1, math.sqrt(2)], [0, 0], dt=0.05)
    score = lambda x: max(x[0] - 2.1, 4 * (x[1] - 2.1))
    runs = [rl.steady_state(model, 0, score=score, rel_error=0.08, seed=seed) for seed in range(6)]
    for run in runs:
        assert run.converged and run.importance_kind != "score"
        assert_agrees(run, stiff_tail(1, 2.1, 0.05) + stiff_tail(2, 2.1, 0.05))


def test_a_ring_is_not_taken_for_a_few_flat_faces():
    def whirl(x, rng):
        for i in range(2):
            x[2 + i] += -0.1 * x[i] - 0.03 * x[2 + i] + math.sqrt(0.1) * rng.standard_normal()
            x[i] += 0.1 * x[2 + i]

    kick = math.sqrt(0.1) * np.array([0.1, 1])
    variance = linalg.solve_discrete_lyapunov([[0.99, 0.097], [-0.1, 0.97]], np.outer(kick, kick))
    radius = math.sqrt(variance[0, 0] * stats.chi2.isf(1e-8, 2))
    model, score = rl.Chain(whirl, np.zeros(4)), lambda x: math.hypot(x[0], x[1])
    estimate = rl.steady_state(model, radius, score=score, rel_error=0.1, seed=0)
    assert estimate.steps < 1e7 and estimate.warnings == ()
    assert_agrees(estimate, 1e-8)
