"""Learning an importance function, and the diagnostics that call for one."""

import dataclasses
import math

import numpy as np
import pytest

import rmslit as rl
from benchmarks import ordinary
from rmslit import analytic
from rmslit._engine.guide import GRAIN
from rmslit._planning import search, warm_up
from rmslit.learned import Forecast
from rmslit.testing import assert_agrees

ROTATION = np.array([[1.0, 3.0], [-3.0, 1.0]])


def cost(estimate):
    return estimate.steps * estimate.rel_error**2


def warned(estimate, text):
    return any(text in warning for warning in estimate.warnings)


@pytest.fixture(scope="module")
def rotating():
    return rl.models.ornstein_uhlenbeck(ROTATION), analytic.ou_threshold(1e-6, ROTATION)


def test_learning_repairs_the_rotating_case_without_bias(rotating):
    learned = rl.steady_state(*rotating, rel_error=0.01, seed=1)
    assert_agrees(learned, 1e-6, max_rel_error=0.01)
    assert learned.warnings == () and rl.methods.efficiency(learned, 1.091e7) > 1500
    # The drift turns anticlockwise, so states below the axis are on their way to the target.
    ahead, behind = learned.importance([[2.0, -2.5], [2.0, 2.5]])
    assert ahead > behind + 1
    engine = rl.Engine(rl.Problem.cycles(*rotating, importance=learned.importance), seed=2)
    states = engine.rng.normal(size=(300, 2))
    assert engine.place(states).importance == pytest.approx(learned.importance(states))
    again = rl.steady_state(*rotating, importance=learned.importance, method="fixed", seed=3)
    assert_agrees(again, 1e-6)


def test_learning_helps_a_nonlinear_oscillator():
    # This scheme has no closed form, so a hand-made importance, the energy, gives the reference.
    model = rl.SDE(lambda x: (x[1], -x[0] - x[0] ** 3 - x[1]), [0, 1], [0, 0], dt=0.05, substeps=5)
    energy = lambda x: x[0] ** 2 / 2 + x[0] ** 4 / 4 + x[1] ** 2 / 2
    reference = rl.steady_state(model, 1.8, importance=energy, rel_error=0.02, seed=4)
    learned = rl.steady_state(model, 1.8, importance="learn", rel_error=0.02, seed=5)
    assert_agrees(learned, reference.value, exact_rel_error=reference.rel_error)
    plain = rl.steady_state(model, 1.8, importance="score", rel_error=0.02, max_steps=2e8, seed=6)
    assert learned.importance is not None and cost(learned) < cost(plain) / 2


def test_learning_helps_the_tandem_queue():
    rates, start = (0.1, 0.55, 0.35), (18, 0)
    ask = lambda **options: rl.hitting_probability(
        rl.models.tandem_queue(*rates, x0=start),
        None,
        30,
        score=lambda x: x[1],
        stop=lambda x: x[0] + x[1] == 0,
        rel_error=0.01,
        seed=7,
        **options,
    )
    learned, plain = ask(importance="learn"), ask(importance="score", max_steps=2e8)
    assert_agrees(learned, analytic.tandem_hitting(rates, 30, start), max_rel_error=0.01)
    assert learned.importance is not None and cost(learned) < cost(plain) / 2


def test_learning_with_a_horizon_is_unbiased():
    model = rl.models.random_walk(0.5, x0=0)
    estimate = rl.hitting_probability(
        model, None, 30, horizon=50, importance="learn", rel_error=0.01, seed=8
    )
    exact = sum(math.comb(50, k) * (1 + (k > 40)) for k in range(40, 51)) / 2**50  # By reflection.
    assert_agrees(estimate, exact)
    assert estimate.importance([20.0], 25) > estimate.importance([20.0], 38) + 0.5


@pytest.mark.parametrize("u", [0.5, 3.0])
def test_the_score_stays_where_nothing_is_better(coarse_ou, u):
    estimate = rl.steady_state(coarse_ou, u, importance="learn", seed=9)
    assert estimate.importance is None
    assert_agrees(estimate, analytic.ou_tail(u, dt=0.2))


def test_a_poor_importance_is_diagnosed(rotating):
    estimate = rl.steady_state(*rotating, method="fixed", rel_error=0.1, seed=10)
    assert warned(estimate, "Quantile validation failed") and warned(estimate, "x[1]")
    assert warned(estimate, "origins carry") and warned(estimate, "Try")


@pytest.fixture
def left_with_the_score(monkeypatch):
    """A default call whose search finds nothing better than a score that hides the slow part."""
    monkeypatch.setattr(search, "forecast", lambda *args: None)
    monkeypatch.setattr(search.relu, "fit", lambda *args: None)
    return lambda seed: ordinary.fast_and_slow().ask(seed=seed, rel_error=0.1, max_steps=6e7)


def test_a_poor_winner_of_the_default_search_is_diagnosed(left_with_the_score):
    runs = [left_with_the_score(seed) for seed in range(6)]
    assert sum(warned(run, "origins carry") for run in runs) >= 4
    assert any(warned(run, "Quantile validation failed") for run in runs)
    # This user gave no levels, and has had what "learn" would give.
    assert not any(warned(run, text) for run in runs for text in ("level", "learn"))


def test_the_default_call_notices_cycles_that_vary_more_than_planned(
    left_with_the_score, monkeypatch
):
    trunk = warm_up.WarmUp.trunk
    understated = lambda *args: dataclasses.replace(trunk(*args), variance=1.0)
    monkeypatch.setattr(warm_up.WarmUp, "trunk", understated)
    assert all(warned(left_with_the_score(seed), "mixes slowly") for seed in range(2))


def test_uneven_levels_are_diagnosed(walk):
    estimate = rl.hitting_probability(walk, 0, 10, levels=[2, 8], seed=11)
    assert warned(estimate, "uneven") and warned(estimate, "level 8")
    assert_agrees(estimate, analytic.gamblers_ruin(1, 10, 0.3))


def test_a_second_stable_state_is_diagnosed():
    well = rl.SDE(lambda x: x[0] - x[0] ** 3, 0.2, -1.0, dt=0.1)
    estimate = rl.steady_state(well, 1.2, method="fixed", max_steps=3e8, seed=12)
    assert warned(estimate, "second stable state") and estimate.steps < 3e7


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("kind", ["fit", "forecast"])
def test_a_learned_importance_compiles_to_what_it_gives_in_numpy(kind, timed):
    rng = np.random.default_rng(0)
    if kind == "fit":
        hidden = rng.normal(size=(4, 32)) * np.array([[1], [1], [timed], [1]])
        importance = rl.LearnedImportance(hidden, rng.normal(size=33))
    else:
        latest = rng.uniform(-1, 9, 32) if timed else np.full(32, np.finfo(float).max)
        importance = Forecast(rng.normal(size=(3, 32)) - [[0], [0], [3]], latest, 0.1 * timed)
    model = rl.models.ornstein_uhlenbeck(np.eye(2), dt=0.5)
    engine = rl.Engine(rl.Problem.hitting(model, None, 9, horizon=9, importance=importance), 1)
    assert engine.problem.program.compiled
    heights, _ = engine.series(particles := engine.start(200), 5)
    assert heights[:, -1] == pytest.approx(importance(particles.x, 5), rel=1e-12, abs=2 * GRAIN)
    # A state must be on the same side of a level, whichever others share its sweep.
    alone = [engine.measured(particles[[row]]).importance[0] for row in range(0, 200, 7)]
    assert alone == engine.measured(particles).importance[::7].tolist()
