"""Any budget gets an honest answer, and advice that works when it is followed."""

import json
import math
import re
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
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
    assert at_least(0.9, [not run.warnings for run in runs])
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


def ruin(x, rng):
    x[0] += 1 if rng.random() < 0.45 else -1


def cells(threshold, question=rl.steady_state):
    return partial(question, rl.Jumps(lambda x: (3.0, x[0]), [[1], [-1]], [3]), threshold)


RUIN = (11 / 9 - 1) / ((11 / 9) ** 4 - 1)
IN_SIGHT = {
    "ruin": (partial(rl.hitting_probability, rl.Chain(ruin, [1.0]), 0, 4), 600, RUIN),
    "tail": (partial(rl.steady_state, ask.args[0], 1.5), 2e4, stats.norm.sf(1.5)),
    "holding times": (cells(6), 1.5e4, stats.poisson.sf(5, 3)),
}


@pytest.mark.parametrize("name", IN_SIGHT)
def test_the_least_of_budgets_buys_an_interval_for_an_event_in_sight(name):
    call, budget, exact = IN_SIGHT[name]
    runs = [call(seed=seed, max_steps=budget, rel_error=0.01, workers=1) for seed in range(150)]
    assert all(run.steps <= budget for run in runs)
    assert at_least(0.97, [run.rel_error < 1 for run in runs])
    assert at_least(0.93, [low <= exact <= high for low, high in (r.interval() for r in runs)])
    assert_agrees([run.value for run in runs], exact, max_rel_error=0.03)


@pytest.mark.parametrize("name", ["tail", "holding times"])
def test_a_warm_up_that_has_seen_the_event_gives_a_value_with_no_error_bar(name):
    call, _, exact = IN_SIGHT[name]
    runs = [call(seed=seed, max_steps=3000, workers=1) for seed in range(60)]
    assert all(run.interval() == (0, 1) and not run.converged for run in runs)
    assert all("what planning saw" in run.warnings[0] for run in runs)
    assert_agrees([run.value for run in runs], exact, max_rel_error=0.04)


def test_a_warm_up_answers_each_question_in_its_own_terms():
    common, rare = rl.tail_curve(ask.args[0], [1.0, 8.0], seed=1, max_steps=3000)
    assert 0.05 < common.value < 0.4 and "No estimate" in rare.warnings[0]
    assert math.isnan(rl.quantile(ask.args[0], 1e-6, seed=1, max_steps=3000).value)
    levels = [rl.quantile(ask.args[0], 0.1, seed=seed, max_steps=3000) for seed in range(60)]
    assert all(level.interval() == (-math.inf, math.inf) for level in levels)
    assert_agrees([level.value for level in levels], stats.norm.isf(0.1), max_rel_error=0.03)
    rates = [1 / cells(6, rl.passage_time)(seed=seed, max_steps=3000).value for seed in range(30)]
    assert_agrees(rates, 1 / mean_time(6), max_rel_error=0.03)


def mean_time(top):
    """The mean time from each count to the next is its lower tail over its rate of going up."""
    return sum(stats.poisson.cdf(n, 3) / (3 * stats.poisson.pmf(n, 3)) for n in range(3, top))


def slow_cells(threshold, question):
    """A step of these takes about 200 units of time, which a count of steps would not show."""
    return partial(question, rl.Jumps(lambda x: (3e-3, x[0] / 1e3), [[1], [-1]], [3]), threshold)


FAR_RUIN = partial(rl.hitting_probability, rl.Chain(ruin, [1.0]), 0, 30)
PLANNING_ALONE = {
    "exploration, tail": (slow_cells(16, rl.steady_state), 8e3, stats.poisson.sf(15, 3)),
    "exploration, time": (slow_cells(16, rl.passage_time), 8e3, 1e3 * mean_time(16)),
    "pilot, hitting": (FAR_RUIN, 3e4, (11 / 9 - 1) / ((11 / 9) ** 30 - 1)),
    "pilot, tail": (
        partial(slow_cells(16, rl.steady_state), importance="score"),
        2e4,
        stats.poisson.sf(15, 3),
    ),
    "pilot, time": (
        partial(slow_cells(16, rl.passage_time), importance="score"),
        2e4,
        1e3 * mean_time(16),
    ),
}


def from_planning(call, budget):
    """Return the values of those of many runs that were left with what planning saw."""
    runs = [call(seed=seed, max_steps=budget, workers=1) for seed in range(60)]
    rough = [run for run in runs if "what planning saw" in run.warnings[0]]
    assert len(rough) >= 20
    assert all(run.rel_error == math.inf and not run.converged for run in rough)
    return np.array([run.value for run in rough])


@pytest.mark.parametrize("name", PLANNING_ALONE)
def test_planning_that_has_reached_the_event_gives_its_order_of_magnitude(name):
    call, budget, exact = PLANNING_ALONE[name]
    assert 1 / 5 < np.median(from_planning(call, budget)) / exact < 5


def test_a_pilot_gives_a_rare_quantile_roughly():
    levels = from_planning(partial(rl.quantile, ask.args[0], 1e-5), 3e4)
    assert 1e-6 < np.median(stats.norm.sf(levels)) < 1e-4


def test_exploration_gives_each_threshold_of_a_curve():
    thresholds = [10, 13, 16]
    call = slow_cells(thresholds, rl.tail_curve)
    for seed in range(5):
        for point, top in zip(call(seed=seed, max_steps=2e4, workers=1), thresholds, strict=True):
            assert 1 / 100 < point.value / stats.poisson.sf(top - 1, 3) < 100


def test_plain_paths_speak_for_the_thresholds_that_they_reach():
    # A pilot starts where the recurrency set is left, and so does not see the time inside it.
    call = partial(rl.tail_curve, ask.args[0], [-2, 0, 5], importance="score", workers=1)
    curves = [call(seed=seed, max_steps=budget) for seed in range(30) for budget in (8e3, 1.5e4)]
    rough = [curve[0].value for curve in curves if "planning saw" in str(curve[0].warnings)]
    assert len(rough) >= 10
    assert_agrees(rough, stats.norm.sf(-2), max_rel_error=0.01)


def test_replicas_that_all_miss_the_event_do_not_hide_what_planning_saw():
    call = partial(rl.hitting_probability, ask.args[0], None, 2.0, horizon=5, method="monte_carlo")
    runs = [call(seed=seed, max_steps=1000, workers=1) for seed in range(100)]
    rough = [run for run in runs if "what planning saw" in run.warnings[0] and run.details]
    assert rough and all(run.value > 0 and run.interval() == (0, 1) for run in rough)
    with pytest.raises(ValueError, match="no replica"):
        rl.plots.diagnostics(rough[0])


def test_a_chain_with_no_steady_state_is_still_called_so_when_it_has_met_the_event():
    def walk(x, rng):
        x[0] += rng.standard_normal()

    found = rl.steady_state(rl.Chain(walk, [0.0]), 3, seed=1, max_steps=1e7)
    assert 0 < found.value < 1 and found.interval() == (0, 1) and not found.converged
    assert "no steady state" in found.warnings[0]


def test_a_checkpoint_keeps_what_planning_saw(tmp_path):
    call = partial(ask, importance="score", seed=1, checkpoint=tmp_path / "run.json")
    planned = partial(call, checkpoint=None)(max_steps=1e5)
    call(max_steps=1e5)
    spent = json.loads((tmp_path / "run.json").read_text())["content"]["steps"]
    resumed = call(max_steps=spent + 1)  # It has room for the plan, but for no replica.
    assert "what planning saw" in resumed.warnings[0]
    assert 1e-9 < resumed.value < 1e-5 and call(max_steps=1e5) == planned


def cut_short(estimate):
    return [warning for warning in estimate.warnings if "cut exploration short" in warning]


@pytest.mark.parametrize("budget", [1.2e4, 2e4, 6e5])
def test_a_budget_that_hides_a_trap_is_never_quiet_about_it(budget):
    _, call, _ = zoo.case(hard_cases.downhill, 0)
    for seed in range(10):
        found = call(seed=seed, max_steps=budget, rel_error=0.3, workers=1)
        warned = any("second stable state" in warning for warning in found.warnings)
        assert warned or found.rel_error == math.inf


def test_an_exploration_that_is_cut_short_names_a_budget_that_lets_it_finish():
    _, call, exact = zoo.case(shapes.norms, 700)
    call = partial(call, rel_error=0.3, workers=1)
    advice = [cut_short(call(seed=seed, max_steps=1.5e5)) for seed in range(20)]
    [budget] = {float(re.search(r"up to (\w+)", text)[1]) for texts in advice for text in texts}
    runs = [call(seed=seed, max_steps=budget) for seed in range(10)]
    assert not any(run.warnings for run in runs)
    assert_agrees([run.value for run in runs], exact, max_rel_error=0.1)


def draw(rng):
    return [rng.standard_normal()]


QUESTIONS = (
    ask,
    partial(rl.hitting_probability, ask.args[0], None, 4.0, horizon=20),
    partial(rl.hitting_probability, ask.args[0], None, 2.0, horizon=20, start=draw),
    partial(rl.transient_probability, ask.args[0], 3.0, until=10),
    partial(rl.quantile, ask.args[0], 1e-3),
    cells(12, rl.passage_time),
)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.sampled_from(QUESTIONS), st.floats(0, 4.5), st.integers(0, 1000))
def test_wherever_a_budget_ends_the_call_returns_and_says_so(call, decades, seed):
    estimate = call(seed=seed, max_steps=int(10**decades), rel_error=0.01, workers=1)
    assert not estimate.converged and "max_steps" in estimate.warnings[0]
