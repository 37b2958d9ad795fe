"""The race keeps the cheapest plan that finds all the probability, and the planner never gives up
while a simple plan works.
"""

import dataclasses
import math
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rmslit as rl
from benchmarks import hard_cases, shapes, timed, zoo
from rmslit._planning import axes, ladder, markov, race, search
from rmslit._sample import Mean
from rmslit.testing import assert_agrees


def finished(value, rel_error, steps, handicap=1.0):
    trial = race.Trial(None, handicap, replicas=[None] * 32, steps=steps)
    trial.mean = Mean(math.log(value), rel_error, 31)
    return trial


def leader(*trials):
    return trials.index(race._standings(list(trials))[0])


def test_the_cheapest_leads_unless_it_has_found_clearly_less():
    assert leader(finished(1e-7, 0.2, 1e6), finished(1e-7, 0.2, 1e5)) == 1
    assert leader(finished(1e-7, 0.2, 1e6), finished(1e-8, 0.2, 1e3)) == 0
    assert leader(finished(1e-8, 0.2, 1e3), finished(1e-7, 0.2, 1e6)) == 1


def test_a_close_race_goes_to_the_simpler_and_a_handicap_counts():
    assert leader(finished(1e-7, 0.2, 1.2e5), finished(1e-7, 0.2, 1e5)) == 0
    assert leader(finished(1e-7, 0.2, 1e4, handicap=100), finished(1e-7, 0.2, 1e5)) == 1


def test_one_lucky_particle_does_not_win_a_race():
    assert leader(finished(3.6e-8, 0.22, 4.7e4), finished(2.4e-6, 1.0, 3.2e4)) == 0


@given(st.integers(0, 99), st.floats(0.3, 3))
def test_levels_are_where_the_stake_doubles(seed, rate):
    heights = np.random.default_rng(seed).uniform(0, 12, 4000)
    levels = ladder._levels(heights, np.exp(-rate * heights), np.exp(rate * heights), 0.0)
    assert len(levels) == pytest.approx(12 * rate / math.log(2), abs=1.5)
    assert np.diff(levels) == pytest.approx(math.log(2) / rate, rel=0.05)


@given(st.integers(0, 99), st.integers(2, 8))
def test_a_markov_state_model_of_exact_chances_has_the_stationary_law(seed, n):
    moves = np.random.default_rng(seed).dirichlet(np.ones(n), n)
    start, end = np.divmod(np.arange(n * n), n)
    rare = (end == n - 1).astype(np.int64)
    hops = markov.Hops(start, end, rare, rare, np.tile(moves.ravel(), (7, 1)))
    model = markov.solve(hops, np.full(n, 1 / n), True, None, None)
    assert model.mass @ moves == pytest.approx(model.mass, rel=1e-6)
    assert model.probability == pytest.approx(model.mass[-1], rel=1e-6)


SOLVED = [case for case in hard_cases.PLANS if case is not hard_cases.downhill]


@pytest.mark.parametrize("family", [*SOLVED, *shapes.SHAPES], ids=lambda family: family.__name__)
def test_the_defaults_solve_it(family):
    _, call, exact = zoo.case(family, 100)
    estimate = call(seed=100, max_steps=1e8)
    assert estimate.converged
    assert family is shapes.routes or not estimate.warnings  # A rough fit to many routes says so.
    assert_agrees(estimate, exact, max_rel_error=0.05)


def test_a_trap_is_hidden_even_if_one_plain_path_has_strayed_into_it():
    mass, origin, cells = np.array([0.1, 0.9]), np.array([0.99, 0.01]), np.arange(2)
    model = markov.StateModel(mass, None, None, None, 0, 0, None, cells, origin)
    assert model.hidden_time() == model.hidden_time(np.array([5.0, 0.0])) == 0.9
    assert model.hidden_time(np.array([0.0, 5.0])) == 0


@pytest.mark.parametrize("seed", [0, 1, 2, 12003])  # In the last, a plain path enters the trap.
def test_a_trap_that_splitting_cannot_weigh_is_never_passed_over_in_silence(seed):
    _, call, exact = hard_cases.downhill(None)
    estimate = call(seed=seed, max_steps=3e7)
    low, high = estimate.interval(0.9999)
    assert any("A well that holds the time" in w for w in estimate.warnings) or low < exact < high


def downhill(bottom):
    """The case of that name, with a well whose stays double with each step down to its bottom."""
    rates = lambda x: (3.0 * (x[0] < 60), 1.0) if x[0] >= 40 else (1.0, 2.0 * (x[0] > bottom))
    return hard_cases.ask("passage", rates, hard_cases.UP_DOWN, [47], 60)[1:]


@pytest.mark.parametrize("seed", range(3))
def test_a_plan_that_enters_a_trap_beats_a_far_cheaper_one_that_does_not(seed):
    call, exact = downhill(25)  # Without the well, the mean time is under half as long.
    estimate = call(seed=seed, rel_error=0.1)
    assert estimate.converged and not any("stable state" in text for text in estimate.warnings)
    assert_agrees(estimate, exact, max_rel_error=0.1)


def test_a_user_s_importance_that_leads_into_a_trap_is_not_blamed_for_the_score():
    _, call, exact = hard_cases.epidemic(None)
    estimate = call(seed=1, importance=lambda x: abs(x[0] - 41), max_steps=1e8)
    assert estimate.converged and not estimate.warnings
    assert_agrees(estimate, exact)


def test_a_trap_that_no_budget_can_pay_for_does_not_get_it_all():
    call, _ = downhill(0)
    estimate = call(seed=1, max_steps=1e9)
    assert estimate.steps < 1e8
    assert any("A well that holds the time" in warning for warning in estimate.warnings)


def test_a_precise_trial_of_a_few_large_replicas_is_believed():
    # Exploration underrates the event, so the score's levels are dense and its replicas large.
    _, call, exact = hard_cases.reset(None)
    estimate = call(seed=18001, max_steps=2e7)
    assert estimate.converged and not estimate.warnings
    assert_agrees(estimate, exact)


@pytest.mark.parametrize("seed", range(8))
def test_a_leader_that_is_cheap_because_it_misses_a_route_still_meets_its_rivals(seed):
    # The forecast goes first. It sees the four disks, and overlooks the two controllers.
    rates = lambda x: ((4 - x[0]) * 1e-3, (2 - x[1]) * 5e-6, 1.0 * (x[0] > 0), 1.0 * (x[1] > 0))
    server = rl.Jumps(rates, [[1, 0], [0, 1], [-1, 0], [0, -1]], [0, 0])
    estimate = rl.steady_state(server, 1, score=lambda x: max(x[0] / 4, x[1] / 2), seed=seed)
    laws = [np.cumprod([1, *(r * np.arange(n, 0, -1))]) for n, r in [(4, 1e-3), (2, 5e-6)]]
    assert estimate.steps < 2e6 and not estimate.warnings
    assert_agrees(estimate, sum(law[-1] / law.sum() for law in laws), max_rel_error=0.05)


def test_plain_simulation_wins_where_copies_part_too_slowly():
    model, score, threshold = hard_cases.lorenz_96()
    options = {"score": score, "rel_error": 0.15, "max_steps": 2e7}
    plain = rl.steady_state(model, threshold - 0.8, method="monte_carlo", seed=1, **options)
    estimate = rl.steady_state(model, threshold - 0.8, seed=2, **options)
    assert plain.converged and estimate.converged
    assert_agrees(estimate, plain.value, exact_rel_error=plain.rel_error, max_rel_error=0.22)


@pytest.mark.parametrize(("threshold", "method"), [(2.5, "monte_carlo"), (4.2, "restart")])
def test_a_race_that_finds_nothing_is_not_the_end(threshold, method, coarse_ou, monkeypatch):
    monkeypatch.setattr(race, "run", lambda engine, trials, *more: trials[0])
    estimate = rl.steady_state(coarse_ou, threshold, seed=1, max_steps=1e9)
    assert estimate.method == method and not estimate.warnings
    assert_agrees(estimate, rl.analytic.ou_tail(threshold, dt=0.2), max_rel_error=0.05)


def test_the_score_is_warned_about_if_it_leads_away_from_a_trap(monkeypatch):
    def only_the_score(field, guess):
        return [race.Trial(partial(field.by_model, lambda: None))]

    monkeypatch.setattr(search._Field, "trials", only_the_score)
    _, call, _ = zoo.case(shapes.traps, 400)
    runs = [call(seed=seed, max_steps=1e7) for seed in range(3)]
    assert all(any("second stable state" in text for text in run.warnings) for run in runs)


def test_a_rough_run_does_not_miss_a_state_that_holds_much_time_in_few_steps():
    # The epidemic dies out once in some 1e5 steps, so a short trial of the score looks cheap.
    _, call, exact = zoo.case(shapes.traps, 801)
    runs = [call(seed=seed, max_steps=7e5, rel_error=0.3) for seed in range(16)]
    assert_agrees([1 / run.value for run in runs], 1 / exact, max_rel_error=0.1)


@pytest.mark.parametrize("seed", [18001, 18003, 18008])
def test_the_other_phases_of_a_periodic_chain_are_no_trap(seed):
    # A customer takes three steps through two queues, and the warm-up may keep one step in three.
    case = timed.tandem()
    estimate = case.ask(seed=seed, max_steps=case.budget)
    assert estimate.converged and not estimate.warnings
    assert_agrees(estimate, case.exact())


def test_a_brief_exploration_still_finds_a_trap():
    _, call, _ = zoo.case(hard_cases.downhill, 0)
    runs = [call(seed=seed, max_steps=9e4, rel_error=0.3) for seed in range(40)]
    assert all(run.warnings for run in runs)


def test_the_score_is_still_tried_if_exploration_fails(coarse_ou, monkeypatch):
    monkeypatch.setattr(axes, "search", lambda *arguments: None)
    estimate = rl.steady_state(coarse_ou, 3.5, seed=1)
    assert_agrees(estimate, rl.analytic.ou_tail(3.5, dt=0.2), max_rel_error=0.05)


def test_a_pilot_takes_over_from_levels_that_lead_nowhere(coarse_ou, monkeypatch):
    def useless(*arguments, plan=ladder.plan):
        found = plan(*arguments)
        scheme = dataclasses.replace(found.scheme, levels=found.scheme.levels + 100)
        return dataclasses.replace(found, scheme=scheme)

    monkeypatch.setattr(ladder, "plan", useless)
    estimate = rl.steady_state(coarse_ou, 3.5, seed=1, max_steps=3e7)
    assert estimate.converged and estimate.levels[0] < 3
    assert_agrees(estimate, rl.analytic.ou_tail(3.5, dt=0.2), max_rel_error=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_a_leap_that_reaches_the_score_only_later_is_followed(seed):
    # The few leaps that get there at once are a twentieth of the answer, and are found first.
    _, call, exact = zoo.case(shapes.floods, seed)
    assert_agrees(call(seed=seed, max_steps=5e7), exact, max_rel_error=0.05)
