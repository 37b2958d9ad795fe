"""Any budget gets an honest answer, and advice that works when it is followed."""

import math
import re
from functools import partial

import pytest
from scipy import stats

import rmslit as rl
from benchmarks import families, hard_cases, shapes, zoo
from rmslit.testing import assert_agrees


def autoregression(x, rng):
    x[0] = 0.9 * x[0] + math.sqrt(0.19) * rng.standard_normal()


ask = partial(rl.steady_state, rl.Chain(autoregression, [0.0]), stats.norm.isf(1e-7), workers=1)


def at_least(share, outcomes):
    """Tell whether so few of the outcomes are true that their chance cannot be ``share``."""
    return sum(outcomes) >= stats.binom.ppf(1e-4, len(outcomes), share)


def cover(estimates):
    return [low <= 1e-7 <= high for low, high in (estimate.interval() for estimate in estimates)]


def test_a_tiny_budget_buys_an_interval():
    runs = [ask(seed=seed, max_steps=3e4) for seed in range(60)]
    finite = [run for run in runs if run.rel_error < math.inf]
    assert at_least(0.9, [run.rel_error < math.inf for run in runs])
    assert at_least(0.9, cover(finite))
    assert all(run.steps <= 3e4 and not run.converged for run in runs)
    assert all("Reaching 0.05 would take about" in run.warnings[0] for run in finite)


def test_a_small_budget_is_enough_for_a_rough_answer():
    runs = [ask(seed=seed, max_steps=1.5e5, rel_error=0.3) for seed in range(60)]
    assert at_least(0.97, [run.converged for run in runs])
    assert at_least(0.92, cover([run for run in runs if run.converged]))


def test_the_budget_that_a_warning_names_is_right_within_a_factor_of_two():
    advice = [ask(seed=seed, max_steps=2e5).warnings[0] for seed in range(10)]
    budgets = [float(re.search(r"about (\S+) steps", text)[1]) for text in advice]
    runs = [ask(seed=seed, max_steps=2 * budget) for seed, budget in enumerate(budgets)]
    assert sum(run.converged for run in runs) >= 7
    assert sum(run.steps for run in runs) > sum(budgets) / 2
    assert_agrees([run.value for run in runs], 1e-7, max_rel_error=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_a_budget_that_ends_in_planning_says_what_to_try(seed):
    assert "try ten times as many" in ask(seed=seed, max_steps=4000).warnings[0]
    assert ask(seed=seed, max_steps=40_000).value > 0


@pytest.mark.parametrize(
    "family",
    [families.average, shapes.spills, shapes.seasons, hard_cases.epidemic, hard_cases.double_well],
    ids=lambda family: family.__name__,
)
def test_a_quarter_of_the_steps_that_a_model_needs_buys_a_rough_answer(family):
    _, call, exact = zoo.case(family, 700)
    estimate = call(seed=700, max_steps=2e6)
    assert_agrees(estimate, exact, max_rel_error=0.4)


def test_a_counter_is_not_watched_until_the_budget_is_gone():
    def counted(x, rng):
        autoregression(x, rng)
        x[1] += 1

    model = rl.Chain(counted, [0.0, 0.0])
    estimate = rl.steady_state(model, stats.norm.isf(1e-7), seed=1, max_steps=1e6)
    assert_agrees(estimate, 1e-7, max_rel_error=0.15)
