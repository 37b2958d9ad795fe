"""Slips, hopeless questions and failing models end quickly, with the cause named."""

import concurrent.futures
import math
import random
from functools import partial

import numpy as np
import pytest

import rmslit as rl

pytestmark = pytest.mark.filterwarnings("ignore:numba cannot compile")
OWN_GENERATOR = np.random.default_rng(0)


def step(x, rng):
    x[0] = 0.8 * x[0] + 0.5 * rng.standard_normal()


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"threshold": math.nan}, ValueError, "threshold"),
        ({"threshold": "3"}, TypeError, "threshold"),
        ({"threshold": [1, 2]}, TypeError, "threshold"),
        ({"model": step}, TypeError, "model"),
        ({"rel_error": 0}, ValueError, "rel_error"),
        ({"rel_error": 5}, ValueError, "rel_error"),
        ({"method": "best"}, ValueError, "method"),
        ({"seed": -1}, ValueError, "seed"),
        ({"seed": 1.5}, TypeError, "seed"),
        ({"workers": 0}, ValueError, "workers"),
        ({"executor": 4}, TypeError, "executor"),
        ({"workers": 2, "executor": concurrent.futures.Executor()}, ValueError, "not both"),
        ({"max_steps": 0.5}, ValueError, "max_steps"),
        ({"progress": "yes"}, TypeError, "progress"),
        ({"checkpoint": 3}, TypeError, "checkpoint"),
        ({"score": 3}, TypeError, "score"),
        ({"importance": "guess"}, ValueError, "importance"),
        ({"importance": lambda x, t: x[0]}, TypeError, "horizon"),
        ({"recurrence": math.inf}, ValueError, "recurrence"),
        ({"levels": [2, 1]}, ValueError, "levels"),
        ({"levels": [1, 9]}, ValueError, "levels"),
        ({"levels": np.linspace(0, 1, 10**5)}, ValueError, "levels"),
        ({"levels": np.linspace(1, 3, 60), "method": "restart"}, ValueError, "too close"),
        ({"particles": 10**9}, ValueError, "particles"),
        ({"paths": -1}, ValueError, "paths"),
        ({"method": "ams", "particles": 1}, ValueError, "particles"),
        ({"method": "ams", "particles": 10, "kill": 10}, ValueError, "kill"),
        # No option is silently ignored.
        ({"kill": 3}, ValueError, "kill"),
        ({"method": "ams", "levels": [1]}, ValueError, "levels"),
        ({"method": "monte_carlo", "particles": 10}, ValueError, "particles"),
        ({"method": "monte_carlo", "importance": "learn"}, ValueError, "learn"),
        ({"importance": "learn", "recurrence": 0}, ValueError, "recurrence"),
        ({"horizon": 10}, TypeError, "horizon"),
    ],
)
def test_bad_arguments_are_named(coarse_ou, options, error, text):
    with pytest.raises(error, match=text):
        rl.steady_state(**{"model": coarse_ou, "threshold": 3} | options)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda m: rl.hitting_probability(m, 5, 5), "lower .* less than upper"),
        (lambda m: rl.hitting_probability(m, None, 5), "horizon"),
        (lambda m: rl.hitting_probability(m, 0, 5, horizon=0), "horizon"),
        (
            lambda m: rl.hitting_probability(m, 0, 5, method="monte_carlo", importance=abs),
            "importance",
        ),
        (lambda m: rl.tail_curve(m, []), "thresholds"),
        (lambda m: rl.tail_curve(m, [1, 2], method="ams"), "one threshold"),
        (lambda m: rl.Chain(step, []), "x0"),
        (lambda m: rl.Chain(step, [[1, 2], [3, 4]]), "x0"),
        (lambda m: rl.Chain(step, [math.nan]), "x0"),
        (lambda m: rl.Chain(step, np.zeros(10**6)), "x0"),
        (lambda m: rl.SDE(abs, 1, 0, dt=0), "dt"),
        (lambda m: rl.SDE(abs, [1, 2], 0, dt=1), "diffusion"),
        (lambda m: rl.SDE(abs, 0, 0, dt=1), "deterministic"),
        (lambda m: rl.SDE(abs, 1, 0, dt=1, substeps=0.5), "substeps"),
        (lambda m: rl.models.ornstein_uhlenbeck([1, 2]), "square"),
        (lambda m: rl.models.ornstein_uhlenbeck(-1), "steady state"),
        (lambda m: rl.models.tandem_decay_rate(1, 1, 2, 10), "unstable"),
    ],
)
def test_bad_questions_and_models_are_named(walk, call, text):
    with pytest.raises(ValueError, match=text):
        call(walk)


def global_rarely(x, rng):
    x[0] = 0.8 * x[0] + (rng.standard_normal() if x[0] < 2 else np.random.normal())  # noqa: NPY002


def global_from_python(x, rng):
    x[0] = 0.8 * x[0] + random.gauss(0, 1)


def own_generator(x, rng):
    x[0] = 0.8 * x[0] + rng.standard_normal() + OWN_GENERATOR.standard_normal()


def deterministic(x, rng):
    x[0] = 3.9 * x[0] * (1 - x[0])


def shared_noise(x, rng):
    x[:] = 0.8 * x + rng.standard_normal()


def meddling(x):
    x[0] += 1
    return x[0]


@pytest.mark.parametrize(
    ("model", "score", "error", "text"),
    [
        (rl.Chain(lambda x, rng: x + rng.standard_normal(), 0), None, TypeError, "in place"),
        (rl.Chain(lambda x: None, 0), None, TypeError, r"step\(x, rng\)"),
        (rl.Chain(global_rarely, 0), None, ValueError, "np.random"),
        (rl.Chain(global_from_python, 0), None, ValueError, "from its rng"),
        (rl.Chain(own_generator, 0), None, ValueError, "from its rng"),
        (rl.Chain(shared_noise, 0, batch=True), None, ValueError, "same noise"),
        (rl.Chain(deterministic, 0.3), None, ValueError, "deterministic"),
        (rl.Chain(step, 0), lambda x: x[1], rl.SimulationError, "past the end"),
        (rl.Chain(step, 0), lambda x: x, TypeError, "score must return one number, not an array"),
        (rl.Chain(step, 0), meddling, ValueError, "score changes the state"),
        (rl.Chain(step, {"a": 1}), None, TypeError, "give a score"),
        (rl.SDE(lambda x: (-x[0],), 1, [0, 0], 0.1), None, ValueError, "drift .* 2 coordinates"),
        (rl.SDE(lambda x: -x[0], 1, [0, 0], 0.1), None, ValueError, "drift .* 2 coordinates"),
        (rl.SDE(lambda x: -x, lambda x: (1, 1, 1), [0, 0], 0.1), None, ValueError, "diffusion"),
        (rl.SDE(lambda x: -(x[0] ** 3), 2, 0, 0.5), None, rl.SimulationError, "smaller dt"),
    ],
)
def test_slips_in_a_model_are_named(model, score, error, text):
    with pytest.raises(error, match=text):
        rl.steady_state(model, 3, score=score, seed=1)


def fails_high_up(x, rng):
    step(x, rng)
    if x[0] > 4:
        if x[1] == 0:
            x[2] = math.nan
        elif x[1] == 1:
            raise ZeroDivisionError("the solver diverged")
        else:
            x[3] = 0.0


@pytest.mark.parametrize(
    ("kind", "text"), [(0, "state became nan"), (1, "step raised .* diverged"), (2, "past the end")]
)
def test_a_failure_deep_in_a_run_gives_the_cause_and_the_last_good_state(kind, text):
    with pytest.raises(rl.SimulationError, match=text) as failure:
        rl.steady_state(rl.Chain(fails_high_up, [0, kind, 0]), 5, seed=1)
    assert 2 < failure.value.state[0] <= 4 and np.isfinite(failure.value.state).all()


def test_a_score_that_fails_deep_in_a_run(coarse_ou):
    def picky(x):
        if x[0] > 3:
            raise ValueError("out of range")
        return x[0]

    with pytest.raises(rl.SimulationError, match=r"score raised .* out of range"):
        rl.steady_state(coarse_ou, 4, score=picky, seed=1)
    with pytest.raises(rl.SimulationError, match="importance became nan"):
        rl.steady_state(coarse_ou, 4, importance=lambda x: -math.sqrt(3.5 - x[0]), seed=1)


def rebinds(x, rng):
    x = x + rng.standard_normal()


def constant(x):
    return 1.0


def capped(x):
    return min(x[0], 3.0)


BUDGET = {"max_steps": 10**9, "seed": 1}


@pytest.mark.parametrize(
    ("ask", "text"),
    [
        (
            lambda ou: rl.steady_state(rl.models.brownian_motion(0, 0, 1), 50, **BUDGET),
            "no steady state",
        ),
        (
            lambda ou: rl.steady_state(rl.models.brownian_motion(1, 0, 1), 50, **BUDGET),
            "no steady state",
        ),
        (lambda ou: rl.steady_state(ou, 2, score=constant, **BUDGET), "constant"),
        (lambda ou: rl.steady_state(rl.Chain(rebinds, 0), 2, **BUDGET), "in place"),
        (lambda ou: rl.steady_state(ou, 4, score=capped, **BUDGET), "unreachable"),
        (lambda ou: rl.steady_state(ou, 1e6, **BUDGET), "unreachable"),
        (lambda ou: rl.steady_state(ou, 3, recurrence=-20, **BUDGET), "recurrence"),
        (lambda ou: rl.steady_state(ou, 6, importance=lambda x: -x[0], **BUDGET), "importance"),
        (lambda ou: rl.hitting_probability(ou, 0, 2, score=constant, **BUDGET), "constant"),
        (
            lambda ou: rl.hitting_probability(ou, -1, 4, score=capped, method="ams", **BUDGET),
            "unreachable",
        ),
        (lambda ou: rl.hitting_probability(ou, 20, 30, **BUDGET), "unreachable"),
        (lambda ou: rl.hitting_probability(ou, -1, 7, levels=[0.5], **BUDGET), "add levels"),
    ],
)
def test_a_hopeless_question_ends_early_with_a_reason(coarse_ou, ask, text):
    estimate = ask(coarse_ou)
    assert not estimate.converged and estimate.interval() == (0, 1)
    assert text in estimate.warnings[0] and estimate.steps < BUDGET["max_steps"] / 5


def test_a_trap_that_the_pilot_misses_is_named(monkeypatch):
    monkeypatch.setattr("rmslit._running.workers.RUNAWAY", 50)  # Give up sooner.

    def trapped(x, rng):
        if not x[1]:
            x[0] += 1 if rng.random() < 0.3 else -1
            x[1] = rng.random() < 1e-6

    ask = partial(rl.hitting_probability, rl.Chain(trapped, [1, 0]), 0, 8, rel_error=1e-3, **BUDGET)
    estimate = ask(workers=1)
    assert not estimate.converged and " stop" in estimate.warnings[0]
    # The replicas before that one give a value, whoever ran them, but no error bar.
    assert estimate == ask(workers=2) and estimate.interval() == (0, 1)
    values = np.exp(estimate.replica_log_values)
    error = np.linalg.norm((values - estimate.value) * estimate.replica_sizes)
    error /= estimate.replica_sizes.sum()
    assert estimate.value == pytest.approx(rl.analytic.gamblers_ruin(1, 8, 0.3), abs=4 * error)
    assert error < 0.1 * estimate.value


def test_a_constant_score_in_the_rare_set_is_certain(coarse_ou):
    assert rl.steady_state(coarse_ou, 0.5, score=constant, **BUDGET).value == pytest.approx(1)


@pytest.mark.parametrize("max_steps", [1, 1000, 10**5, 3 * 10**5, 10**6, 10**7])
@pytest.mark.parametrize("method", ["auto", "fixed", "ams", "monte_carlo"])
def test_max_steps_is_kept_and_reported(coarse_ou, method, max_steps):
    estimate = rl.steady_state(
        coarse_ou, 4.5, method=method, rel_error=1e-4, max_steps=max_steps, seed=1
    )
    assert estimate.steps <= max_steps and not estimate.converged
    assert "max_steps" in estimate.warnings[0] and "NO" in repr(estimate)
    low, high = estimate.interval(0.9999)
    assert low <= rl.analytic.ou_tail(4.5, dt=0.2) <= high
