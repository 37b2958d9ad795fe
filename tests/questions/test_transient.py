"""The chance of being in a set at a time, or on average; and rates that depend on the time."""

import dataclasses
import math
import pathlib
import shutil
from functools import partial

import numpy as np
import pytest
from scipy import stats

import rmslit as rl
from benchmarks import questions, zoo
from benchmarks.questions import autoregression, immigration
from rmslit.testing import assert_agrees

CHAIN, CELLS = autoregression(), immigration(0)
DYNAMIC = [name for name, case in questions.CASES.items() if "static" not in repr(case.ask.func)]


def arrivals(x, t):
    return (3 + 2 * math.sin(t),)


def coin(x, rng):
    x[0] = rng.random() < 0.3


@pytest.mark.parametrize("name", DYNAMIC)
def test_it_agrees_with_the_exact_answer_cheaply(name):
    case = questions.CASES[name]
    estimate = case.ask(seed=1)
    assert_agrees(estimate, case.exact())
    assert estimate.steps * estimate.rel_error**2 < 20_000


def test_the_mean_of_a_wide_state_needs_no_clock_of_its_own():
    _, call, exact = zoo.case(questions.heat_wave, 1)
    estimate = call(seed=1)
    assert_agrees(estimate, exact)
    assert estimate.importance_kind == "forecast" and estimate.steps < 8e6


@pytest.mark.parametrize("method", ["auto", "restart", "fixed", "ams", "monte_carlo"])
def test_a_visit_before_the_end_does_not_count(method):
    # The chance of a visit is many times as large.
    estimate = rl.transient_probability(CHAIN, 2.5, horizon=60, method=method, seed=2)
    assert_agrees(estimate, stats.norm.sf(2.5))


@pytest.mark.parametrize("method", ["fixed_effort", "fixed_successes", "ams"])
def test_other_methods_count_the_state_that_is_held_at_a_deadline(method):
    estimate = rl.transient_probability(CELLS, 8, until=3.0, method=method, seed=3)
    assert_agrees(estimate, stats.poisson(10 * -math.expm1(-0.3)).sf(7))


def test_a_mean_is_over_steps_one_to_the_horizon_and_may_equal_the_threshold():
    model = rl.Chain(coin, [1.0])
    estimate = rl.transient_probability(model, 0.7, horizon=10, average=True, seed=4)
    assert_agrees(estimate, stats.binom(10, 0.3).sf(6))


def test_a_horizon_counts_the_events_of_jumps():
    model = rl.Jumps(lambda x: (0.3, 0.7), [[1], [0]], [0])
    estimate = rl.transient_probability(model, 16, horizon=20, seed=5)
    assert_agrees(estimate, stats.binom(20, 0.3).sf(15))


@pytest.mark.parametrize(("stages", "average"), [(1, True), (3, False)])
def test_a_long_wait_is_a_rare_event_too(stages, average):
    model = rl.Jumps(lambda x: (1.0 * (x[0] > 0),), [[-1]], [stages])
    estimate = rl.transient_probability(model, 1, until=20.0, average=average, seed=6)
    assert_agrees(estimate, stats.gamma(stages).sf(20))


def test_so_is_a_long_holding_time_of_a_chain():
    def wear(x, rng):
        x[0] -= 1
        return rng.exponential(1.0)

    estimate = rl.transient_probability(rl.Chain(wear, [2.0], holding=True), 1, until=20.0, seed=7)
    assert_agrees(estimate, stats.gamma(2).sf(20))


def test_a_state_that_is_never_left_is_held_to_the_end():
    model = rl.Jumps(lambda x: (1.0 * (x[0] < 1),), [[1]], [0])
    estimate = rl.transient_probability(model, 0.99, until=2.0, average=True, seed=8)
    assert_agrees(estimate, -math.expm1(-0.02))


def test_a_forced_diffusion_has_its_mean_in_model_time():
    model, times = rl.SDE(lambda x, t: (math.cos(t),), 1.0, [0.0], 0.1), np.arange(30) * 0.1
    mean = np.cumsum(0.1 * np.cos(times)).mean()
    spread = math.sqrt(0.1) * np.linalg.norm(np.arange(1, 31) / 30)
    estimate = rl.transient_probability(model, mean + 5 * spread, until=3.0, average=True, seed=9)
    assert_agrees(estimate, stats.norm.sf(5))


def test_a_random_start_in_the_set_must_still_be_there_at_the_end():
    start = lambda rng: [rng.standard_normal()]
    estimate = rl.transient_probability(CHAIN, 4.5, horizon=3, start=start, seed=10)
    assert_agrees(estimate, stats.norm.sf(4.5))


@pytest.mark.filterwarnings("ignore:numba cannot compile")
def test_a_state_may_be_an_object():
    def arrive(x, rng):
        x["count"] += 1
        return rng.exponential(1.0)

    model, score = rl.Chain(arrive, {"count": 0}, holding=True), lambda x: x["count"]
    options = {"score": score, "method": "monte_carlo", "rel_error": 0.04, "seed": 11}
    estimate = rl.transient_probability(model, 3, until=2.0, **options)
    assert_agrees(estimate, stats.poisson(2).sf(2))
    with pytest.raises(ValueError, match="Python objects"):
        estimate.conditional_mean(score)


def test_paths_end_in_the_set_at_the_end():
    by_steps = rl.transient_probability(CHAIN, 3.0, horizon=20, paths=5, seed=12)
    assert all(len(path) == 21 and path[-1, 0] >= 3 for path in by_steps.paths)
    by_time = rl.transient_probability(CELLS, 8, until=3.0, paths=5, seed=12)
    assert all(path[-1, 0] >= 8 for path in by_time.paths)
    assert all(times[-1] == 3 for times in by_time.path_times)


def test_a_mean_is_saved_resumed_and_steered_again(tmp_path):
    case, path = questions.season(), tmp_path / "run.json"
    first = case.ask(seed=13, checkpoint=path, rel_error=0.1)
    assert case.ask(seed=13, checkpoint=path, rel_error=0.1) == first
    first.save(saved := tmp_path / "estimate.json")
    loaded = rl.Estimate.load(saved)
    assert loaded == first
    assert_agrees(case.ask(seed=14, importance=loaded.importance), case.exact())
    for other in ({"average": False}, {"horizon": 61}):
        with pytest.raises(ValueError, match="another problem"):
            case.ask(seed=13, checkpoint=path, **other)
    with pytest.raises(ValueError, match="question differs"):
        rl.hitting_probability(CHAIN, None, case.ask.args[1], horizon=60, checkpoint=path)


def test_stored_files_with_rare_states_and_an_ending_open_whole(tmp_path):
    folder = pathlib.Path(__file__).parents[1] / "fixtures" / "with-rare-states"
    saved, case = rl.Estimate.load(folder / "average-estimate.json"), questions.season()
    assert_agrees(saved, case.exact())
    assert saved.importance_kind == "forecast"
    assert saved.importance([0.0, 0.0], 59) < saved.importance([0.0, 0.0], 1)
    path = shutil.copy(folder / "average-finished.json", tmp_path)
    resumed = case.ask(seed=1, rel_error=0.1, checkpoint=path)
    assert resumed.value == pytest.approx(saved.value)
    assert resumed.conditional_mean(sum) == pytest.approx(saved.conditional_mean(sum))


def test_thinning_lets_scouts_try_a_very_slow_event():
    rates = lambda x, t: (1e-9 * t, 1.0)
    model = rl.Jumps(rates, [[1, 0], [0, 1]], [0, 0], bound=2.0)
    assert_agrees(rl.hitting_probability(model, None, 1, until=3.0, seed=15), 4.5e-9)


def test_a_rate_above_its_bound_is_named_with_its_time():
    model = rl.Jumps(arrivals, [[1]], [0], bound=lambda x: 4.0)
    with pytest.raises(rl.SimulationError, match=r"total rate is 4\.\d+ .* time [0-2]\..* gives 4"):
        rl.hitting_probability(model, None, 40, until=4.0, seed=16)


def test_a_checkpoint_knows_its_bound(tmp_path):
    model, path = rl.Jumps(arrivals, [[1]], [0], bound=5.0), tmp_path / "run.json"
    ask = partial(rl.hitting_probability, lower=None, upper=20, until=4.0, seed=17, checkpoint=path)
    assert ask(model) == ask(model)
    with pytest.raises(ValueError, match="another problem"):
        ask(dataclasses.replace(model, bound=6.0))


VARYING = rl.Jumps(arrivals, [[1]], [0], bound=5.0)
hit = partial(rl.hitting_probability, lower=None, upper=9, until=1.0)
BAD = {
    "give horizon, in steps, or until": lambda: rl.transient_probability(CHAIN, 3),
    "not both": lambda: rl.transient_probability(CHAIN, 3, horizon=5, until=5),
    "horizon must be": lambda: rl.transient_probability(CHAIN, 3, horizon=0),
    "until must be": lambda: rl.transient_probability(CELLS, 3, until=-1),
    "average must be True": lambda: rl.transient_probability(CHAIN, 3, horizon=5, average=5),
    "A target that is a set": lambda: rl.transient_probability(CHAIN, {3, 4}, horizon=5),
    "needs a bound.*bound=": lambda: hit(rl.Jumps(arrivals, [[1]], [0])),
    "only if rates takes the time": lambda: hit(rl.Jumps(lambda x: (1.0,), [[1]], [0], bound=1)),
    "bound must be": lambda: rl.Jumps(arrivals, [[1]], [0], bound=0),
    "bound must return one number": lambda: hit(rl.Jumps(arrivals, [[1]], [0], bound=lambda x: x)),
    "as until=": lambda: hit(VARYING, until=None, horizon=5),
    "A seasonal steady state": lambda: rl.steady_state(VARYING, 9),
    "rates takes the time": lambda: rl.passage_time(VARYING, 9),
    "A burst of random size": lambda: rl.Jumps(arrivals, lambda rng: [[1]], [0]),
    "Ruin": lambda: rl.hitting_probability(CHAIN, None, 3),
    "Deterministic chaos": lambda: rl.SDE(lambda x: (1.0,), 0.0, [0.0], 0.1),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_arguments_are_named_at_once(message):
    with pytest.raises((TypeError, ValueError), match=message):
        BAD[message]()
