"""The one call finds by itself what one unlikely step contributes, and sends scouts only then."""

import math
from functools import partial

import numpy as np
import pytest
from scipy import stats

import rmslit as rl
from benchmarks import hard_cases, jumps, ordinary, timed, zoo
from rmslit import analytic
from rmslit.testing import assert_agrees


def solved(estimate, exact, max_rel_error=0.05):
    assert estimate.converged and not estimate.warnings and estimate.scouts
    assert_agrees(estimate, exact, max_rel_error=max_rel_error)


@pytest.mark.parametrize("case", hard_cases.LEAPS + zoo.LEAPING, ids=lambda case: case.__name__)
def test_a_model_that_leaps_is_solved_cheaply(case):
    _, call, exact = case(np.random.default_rng(100))
    estimate = call(rel_error=0.02, seed=100, max_steps=3e8)
    solved(estimate, exact, 0.02)
    assert estimate.steps * estimate.rel_error**2 < 100_000


@pytest.mark.parametrize("seed", [1001, 2096, 2121])
def test_the_lesser_of_two_routes_is_not_starved(seed):
    """The disks hold 15% of the answer. With these seeds the run is short, or the warm-up sees a
    controller fail, which makes that count look slow.
    """
    _, call, exact = hard_cases.controllers(None)
    solved(call(seed=seed), exact)


def burst_importance(x, t):
    left = max(60 - t, 0.5)
    needed, expected = max(50 - x[0], 0.0) + left, 0.9 * left
    return needed - expected - needed * math.log(needed / expected)


@pytest.mark.parametrize("seed", [1, 3, 5])
def test_scouts_do_not_spoil_a_good_importance_that_knows_the_time(seed):
    """Exploration lumps times together, so levels from it would cost ten times a pilot's."""
    before = np.arange(50)
    moves = stats.poisson.pmf(before - np.maximum(before - 1, 0)[:, None], 0.9)
    wins, chance = stats.poisson.sf(49 - np.maximum(before - 1, 0), 0.9), np.zeros(50)
    for _ in range(60):
        chance = wins + moves @ chance
    queue = rl.models.single_queue(0.9)
    options = {"importance": burst_importance, "horizon": 60, "max_steps": 1e8, "seed": seed}
    estimate = rl.hitting_probability(queue, None, 50, **options)
    solved(estimate, chance[0])
    assert estimate.steps * estimate.rel_error**2 < 20_000


def lomax_wait(x, rng):
    x[0] = max(0.0, x[0] + 2 * rng.pareto(3) - rng.exponential(2.0))


def test_a_scout_that_lands_far_inside_the_rare_set_is_not_lost():
    """The tail is that of the integrated service time, ``(1 + u / 2)**-2``, to about 8 / u."""
    estimate = rl.steady_state(rl.Chain(lomax_wait, [0.0]), 600, rel_error=0.04, seed=1)
    solved(estimate, 301.0**-2 * (1 + 8 / 600))


@pytest.mark.parametrize("load", [0.1, 0.3, 0.5])
def test_the_intervals_of_a_lightly_loaded_queue_cover(load):
    ask, seeds = jumps.waiting_time(load, 1e-7).ask, 60
    runs = [ask(rel_error=0.1, seed=seed, workers=1) for seed in range(seeds)]
    covered = sum(low < 1e-7 < high for low, high in (run.interval(0.95) for run in runs))
    assert covered >= stats.binom.ppf(1e-4, seeds, 0.94)
    assert sum(bool(run.warnings) for run in runs) <= stats.binom.isf(1e-4, seeds, 0.01)
    assert_agrees([run.value for run in runs], 1e-7, max_rel_error=0.02)


def test_a_smooth_model_has_few_scouts_or_none(walk):
    assert not rl.hitting_probability(walk, 0, 20, seed=1).scouts
    assert not rl.steady_state(rl.models.ornstein_uhlenbeck(), 3.5, seed=1).scouts
    assert rl.steady_state(timed.random_start().ask.args[0], 5, seed=1).scouts_per_step <= 1 / 16
    assert not rl.steady_state(timed.cells(), 30, seed=1).scouts


def test_scouts_serve_a_fast_coordinate_while_most_of_the_work_is_in_a_slow_one():
    """Exploration shows the need on about six seeds of seven."""
    case = ordinary.fast_and_slow()
    runs = [case.ask(rel_error=0.05, max_steps=3e8, seed=seed) for seed in range(10)]
    assert sum(run.scouts for run in runs) >= 5
    assert np.median([run.steps for run in runs]) < 5e7
    assert_agrees([run.value for run in runs], case.exact(), max_rel_error=0.04)


def test_a_smooth_batch_step_keeps_its_batches():
    rows = []

    def step(x, rng):
        rows.append(len(x))
        x[:] = 0.5 * x + math.sqrt(0.75) * rng.normal(size=x.shape)

    estimate = rl.steady_state(rl.Chain(step, [0.0], batch=True), 4, seed=1, workers=1)
    assert not estimate.scouts and np.average(rows, weights=rows) > 100
    assert_agrees(estimate, stats.norm.sf(4), max_rel_error=0.05)


def test_every_failure_is_tried_before_a_deadline_that_none_is_likely_to_meet():
    rates = lambda x: (1e-9 * (x[0] < 3), 1.0 * (x[0] > 0))
    model = rl.Jumps(rates, [[1], [-1]], [0])
    estimate = rl.hitting_probability(model, None, 2, until=3.0, rel_error=0.02, seed=2)
    solved(estimate, 1e-18 * (3 - 1 + math.exp(-3)), 0.02)


def gate(x, rng):
    up = rng.random() < (1e-10 if x[0] == 12 else 0.3)
    x[0] += 1 if up else -1


def gate_answer(top):
    odds = [(1 - p) / p for p in (1e-10 if x == 12 else 0.3 for x in range(1, top))]
    return 1 / (1 + np.cumprod(odds).sum())


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_leap_that_only_a_rare_state_allows(seed):
    estimate = rl.hitting_probability(rl.Chain(gate, [1.0]), 0, 16, max_steps=2e7, seed=seed)
    solved(estimate, gate_answer(16))


def kick_or_crash(crash, x, rng):
    u = rng.random()
    x[0] += 40 if u < 1e-9 else -50 if rng.random() < crash else 1 if u < 0.3 else -1


@pytest.mark.parametrize("crash", [0.05, 0.002])
def test_a_common_long_move_does_not_hide_a_rare_one(crash):
    kernel = (1 - crash) * (0.3 * np.eye(31, k=1) + 0.7 * np.eye(31, k=-1))
    arrival = 1e-9 + (1 - crash) * 0.3 * (np.arange(31) == 30)
    model = rl.Chain(partial(kick_or_crash, crash), [1.0])
    for seed in range(3):
        estimate = rl.hitting_probability(model, 0, 32, seed=seed)
        solved(estimate, np.linalg.solve(np.eye(31) - kernel, arrival)[0])


def compound(x, rng):
    for _ in range(rng.poisson(3.0)):
        x[0] += rng.exponential()


def test_a_step_may_take_any_number_of_draws():
    counts = np.arange(1, 200)
    exact = stats.poisson.pmf(counts, 30) @ stats.gamma.sf(85, counts)
    estimate = rl.hitting_probability(rl.Chain(compound, [0.0]), None, 85, horizon=10, seed=4)
    solved(estimate, exact)


def wait(x, rng):
    x[0] = max(0.0, x[0] + rng.exponential(1.0) - rng.exponential(10.0))


def wait_by_scipy(x, rng):
    service, gap = np.multiply(stats.expon.rvs(size=2, random_state=rng), [1, 10])
    x[0] = max(0.0, x[0] + service - gap)


def wait_together(x, rng):
    x[:, 0] += rng.exponential(1.0, len(x)) - rng.exponential(10.0, len(x))
    x[x < 0] = 0


class Queue:
    wait = 0.0

    def step(self, rng):
        self.wait = max(0.0, self.wait + rng.exponential(1.0) - rng.exponential(10.0))


QUEUE = rl.Chain(wait, [0.0])
tail = lambda level: 0.1 * np.exp(-0.9 * np.asarray(level))


@pytest.mark.filterwarnings("ignore:numba cannot compile")
@pytest.mark.parametrize(
    "ask",
    [
        partial(rl.steady_state, rl.Chain(wait_by_scipy, [0.0])),
        partial(rl.steady_state, rl.Chain(Queue.step, Queue()), score=lambda queue: queue.wait),
        partial(rl.steady_state, rl.Chain(wait_together, [0.0], batch=True)),
    ],
    ids=["python", "object", "batch"],
)
def test_a_model_need_not_be_compiled(ask):
    solved(ask(14, rel_error=0.15, seed=5, workers=1), tail(14), 0.15)


@pytest.mark.parametrize(
    "options",
    [{"importance": lambda x: math.sqrt(x[0])}, {"recurrence": 0.0}, {"particles": 500}],
    ids=["importance", "recurrence", "particles"],
)
def test_scouts_serve_a_call_with_choices_of_its_own(options):
    solved(rl.steady_state(QUEUE, 14, rel_error=0.03, seed=6, **options), tail(14), 0.03)


def test_a_tail_curve_a_quantile_and_paths():
    levels = [2.0, 9.0, 20.0]
    for estimate, exact in zip(rl.tail_curve(QUEUE, levels, seed=7), tail(levels), strict=True):
        solved(estimate, exact)
    assert_agrees(rl.quantile(QUEUE, tail(20).item(), seed=8), 20.0)
    paths = rl.hitting_probability(QUEUE, 0, 20, paths=20, seed=9).paths
    assert len(paths) == 20 and all(path[-1, 0] >= 20 > path[-2, 0] for path in paths)


def test_a_seed_gives_one_answer_through_a_checkpoint_and_with_any_workers(tmp_path):
    ask = partial(rl.steady_state, QUEUE, 20, seed=10)
    ask(checkpoint=tmp_path / "run.json", workers=1)
    resumed = ask(checkpoint=tmp_path / "run.json", rel_error=0.02, workers=2)
    solved(resumed, tail(20), 0.02)
    assert ask(workers=1) == ask(workers=2)


def fragile_start(rng):
    return [math.exp(math.exp(z := rng.normal())) * 0 + z]  # It overflows from z = 6.6 on.


def root(x):
    if x[0] < -1:
        raise ValueError("out of range")
    return np.sqrt(x[0])


STILL = rl.SDE(lambda x: 0.0, 1.0, [0.0], 0.01)
WALK = rl.models.random_walk(0.2)
STARTS = {
    "normal": (timed.random_start(7.0, 3, 0.99).ask, timed.random_start(7.0, 3, 0.99).exact),
    "exponential, for an SDE": (
        partial(
            rl.hitting_probability, STILL, None, 20, horizon=1, start=lambda rng: rng.exponential()
        ),
        lambda: math.exp(-20 + 0.01 / 2),
    ),
    "a rare branch": (
        partial(
            rl.hitting_probability, WALK, 0, 30, start=lambda rng: [1 + 28 * (rng.random() < 1e-9)]
        ),
        lambda: 1e-9 * analytic.gamblers_ruin(29, 30, 0.2),
    ),
    "one row of a table": (
        partial(
            rl.hitting_probability, STILL, None, 4, horizon=1, start=4.0 * (np.arange(10**5) == 7)
        ),
        lambda: 0.5e-5,
    ),
    "a score that scouts break": (
        partial(
            rl.hitting_probability,
            STILL,
            None,
            12**0.5,
            horizon=1,
            score=root,
            start=lambda rng: rng.normal(6, 0.8),
        ),
        lambda: stats.norm.sf(6 / math.sqrt(0.65)),
    ),
    "a function that scouts break": (
        partial(rl.hitting_probability, STILL, None, 5, horizon=1, start=fragile_start),
        lambda: stats.norm.sf(5 / math.sqrt(1.01)),
    ),
}


@pytest.mark.parametrize("name", STARTS)
def test_rare_starts_are_reached(name):
    ask, exact = STARTS[name]
    solved(ask(rel_error=0.02, seed=11, max_steps=1e8), exact(), 0.02)
