"""Scouts weigh what they should, in both tails of every law, and so add no bias."""

import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rmslit as rl
from rmslit._engine import runner, scouts, tails
from rmslit._engine.draws import Watched
from rmslit._engine.particles import Log
from rmslit.methods import windows
from rmslit.testing import assert_agrees

LAWS = [
    stats.uniform(),
    stats.uniform(1, 2),
    stats.norm(1, 2),
    stats.norm(),
    stats.expon(scale=2),
    stats.gamma(0.3, scale=2),
    stats.gamma(50),
    stats.lognorm(1),
    stats.lomax(3),
    stats.weibull_min(0.5),
    stats.t(1.5),
    stats.poisson(1e-3),
    stats.poisson(100),
    stats.binom(80, 0.6),
    stats.geom(0.5),
    stats.geom(0.05),
]


def draw_one(x, rng):
    law = x[1]
    if law < 4:
        x[0] = (
            rng.random() if law == 0
            else rng.uniform(1, 3) if law == 1
            else rng.normal(1.0, scale=2.0) if law == 2
            else rng.standard_normal(2)[1]
        )  # fmt: skip
    elif law < 11:
        x[0] = (
            rng.exponential(2) if law == 4
            else rng.gamma(0.3, 2.0) if law == 5
            else rng.gamma(50, size=(1, 2))[0, 1] if law == 6
            else rng.lognormal() if law == 7
            else rng.pareto(3) if law == 8
            else rng.weibull(0.5) if law == 9
            else rng.standard_t(1.5)
        )  # fmt: skip
    else:
        x[0] = (
            rng.poisson(1e-3) if law == 11
            else rng.poisson(100, 1)[0] if law == 12
            else rng.binomial(80, 0.6) if law == 13
            else rng.geometric(0.5) if law == 14
            else rng.geometric(0.05, size=2)[0]
        )  # fmt: skip


def in_python(x, rng):
    draw_one(x, rng if object() else None)


def scouting(problem, hazard=0.5, seed=1):
    return rl.Engine(dataclasses.replace(problem, hazard=hazard), seed=seed)


@pytest.fixture(
    scope="module", params=[(draw_one, 600_000), (in_python, 30_000)], ids=["numba", "python"]
)
def drawing(request):
    step, count = request.param
    engine = scouting(rl.Problem.cycles(rl.Chain(step, [0.0, 0.0]), 1e300))
    assert engine.problem.program.compiled == (step is draw_one)
    return engine, count


def beyond(law, x, chance):
    """Yield, for each tail that the law has, which of ``x`` are in it and its exact chance."""
    high, low = law.isf(chance), law.ppf(chance)
    yield x > high, law.sf(high)
    if low > law.support()[0]:
        yield x <= low, law.cdf(low)


@pytest.mark.parametrize("index", range(len(LAWS)))
def test_both_tails_of_a_law_are_weighed_rightly(drawing, index):
    (engine, count), law = drawing, LAWS[index]
    starts = engine.place([[0.0, index]]).split(count)
    plain, sent = (engine.hop(starts, np.ones(count, int), scout) for scout in (False, True))
    x = np.stack([plain.x[:, 0], sent.x[:, 0]])
    weights = scouts.credit(np.stack([plain.tags["odds"], sent.tags["odds"]]), 1.0)
    for chance in (0.2, 3e-3, 1e-9):  # Ordinary steps see the first, and scouts the last.
        for inside, exact in beyond(law, x, chance):
            error = 0.06 * math.sqrt(600_000 / count)
            assert_agrees(np.sum(inside * weights, axis=0), exact, max_rel_error=error)


@pytest.mark.parametrize("index", range(len(LAWS)))
def test_a_compiled_draw_is_the_one_that_numpy_makes(drawing, index):
    found, expected = np.array([[0.0, index]] * 2)
    drawing[0].problem.program.movers[0](found, np.random.default_rng(index))
    draw_one(expected, np.random.default_rng(index))
    assert found == pytest.approx(expected, rel=1e-12)


@given(st.sampled_from([tails.POISSON, tails.BINOMIAL]), st.integers(1, 300), st.floats(1e-3, 0.9))
def test_the_odds_of_a_count_are_those_with_which_scouts_draw_it(law, n, p):
    a, exact = (n, stats.binom(n, p)) if law == tails.BINOMIAL else (n * p, stats.poisson(n * p))
    depths = stats.laplace.ppf((np.arange(4000) + 0.5) / 4000)
    drawn = np.array([tails._from_a_tail(law, depth, a, p) for depth in depths])
    for count in np.unique(drawn):
        if ratio := tails._ratio(law, count, a, p):
            assert ratio * exact.pmf(count) == pytest.approx(np.mean(drawn == count), abs=1 / 2000)


def test_a_watched_generator_behaves_as_numpy_does():
    rng = Watched(np.random.PCG64(0))
    assert rng.normal([0, 1e6], 1).round(-3).tolist() == [0, 1e6]
    assert len(set(rng.exponential(np.ones(5)))) == 5
    assert rng.poisson([[1], [2]], (2, 3)).dtype == rng.geometric([0.5]).dtype == np.int64
    assert isinstance(rng.binomial(3, 0.5), int) and isinstance(rng.random(), float)
    assert rng.random(2, np.float32).dtype == np.float32
    assert rng.standard_normal(out=np.zeros(3)).all() and rng.spawn(1)[0].random() < 1
    assert stats.gamma(2).rvs(3, random_state=rng).shape == (3,)
    with pytest.raises(ValueError, match="scale < 0"):
        rng.normal(0, -1)


def test_a_compiled_step_does_not_share_one_draw_among_several_means():
    def step(x, rng):
        x[:] = rng.normal(0 * x, 1.0)

    x = rl.Engine(rl.Problem.cycles(rl.Chain(step, [0.0, 0.0]), 9), seed=1).path(3)[1:]
    assert np.all(x[:, 0] != x[:, 1])


@pytest.fixture(scope="module")
def tiny():
    return scouting(rl.Problem.hitting(rl.models.random_walk(0.4), -1, 9))


def weight_after(engine, rates, heights, event, depth):
    """Return the event that an ordinary step or a scout takes, and the weight that it is left."""
    start, settings = engine.place([[0.0]]), engine._settings(**engine.scouting)
    job = runner.Job(start, windows.weight_windows, windows._windows([1.0], 2), settings)
    work = runner.Runner(engine.problem.program, job, Log(start[:0])).work
    work = work._replace(tags=work.tags.view(np.recarray), rungs=work.rungs.view(np.recarray))
    work = work._replace(run=np.array([work.run]).view(np.recarray)[0])
    work.run.end, particle = 1, work.tags[0]
    particle.target, particle.depth = depth is not None, depth or 0.0
    event = scouts.rare_event(rates, rates.sum(), event, 1.0, work.run, particle)
    particle.height = heights[event]
    scouts.weigh(work)
    return event, particle.weight * work.run.top


@given(st.lists(st.tuples(st.floats(-30, 0), st.floats(-3, 3)), min_size=2, max_size=5))
def test_every_outcome_of_a_step_keeps_its_chance_exactly_whatever_the_importance(tiny, events):
    """Enumerate the ordinary steps and the scouts. The importance has nothing to do with them."""
    log_rates, heights = np.transpose(events)
    rates, found, darts = np.exp(log_rates), np.zeros(len(events)), 12
    for event, chance in enumerate(rates / rates.sum()):
        found[event] += chance * weight_after(tiny, rates, heights, event, None)[1]
    for dart in (np.arange(darts) + 0.5) / darts:  # They divide evenly among up to four events.
        event, weight = weight_after(tiny, rates, heights, 0, -math.log(dart))
        found[event] += scouts.SHARE * weight / darts
    assert found == pytest.approx(rates / rates.sum(), rel=1e-9, abs=0)


def stumble(x, rng):
    """It takes one, two or three draws."""
    if rng.random() < 2e-3:
        x[0] += 2
    elif rng.exponential() > 1.5:
        x[0] += 1 + (rng.normal() > 2.8)
    else:
        x[0] -= 1


@pytest.mark.parametrize(
    "importance", [None, lambda x: -x[0], lambda x: 3 * (x[0] % 2)], ids=["good", "reversed", "odd"]
)
def test_restart_with_scouts_is_unbiased_with_any_importance(importance):
    up, far = (1 - 2e-3) * math.exp(-1.5), stats.norm.sf(2.8)
    moves = {2: 2e-3 + up * far, 1: up * (1 - far), -1: 1 - 2e-3 - up}
    kernel = sum(chance * np.eye(7, k=move) for move, chance in moves.items())
    exact = np.linalg.solve(np.eye(4) - kernel[1:5, 1:5], kernel[1:5, 5:].sum(axis=1))[0]
    engine = scouting(rl.Problem.hitting(rl.Chain(stumble, [1.0]), 0, 5, importance=importance))
    run = lambda: rl.methods.restart(engine, engine.start(60_000), [-2.5, 2, 3, 4])
    assert_agrees(rl.methods.replicate(run, 100), exact, max_rel_error=0.006)


@pytest.mark.filterwarnings("ignore:numba cannot compile")
@pytest.mark.parametrize("drift", [lambda x: (0.0, 0.0), lambda x: (0.0, 0.0 * id(object()))])
def test_the_noise_of_an_sde_has_scouts(drift):
    model = rl.SDE(drift, [[0.6, 0.8], [0.0, 1.0]], [0.0, 0.0], 1.0)
    engine = scouting(rl.Problem.hitting(model, None, 4.5, horizon=1))
    count = 100_000 if engine.problem.program.compiled else 5000
    run = lambda: rl.methods.restart(engine, engine.start(count), [])
    assert_agrees(rl.methods.replicate(run, 20), stats.norm.sf(4.5), max_rel_error=20 / count**0.5)


def raising(x, rng):
    z = rng.normal()
    if z > 7:
        raise ValueError("out of range")
    x[0] += z if z > -7 else math.nan


class Walker:
    x = 0.0


def raising_on_an_object(walker, rng):
    x = [walker.x]
    walker.x = math.inf
    raising(x, rng)
    walker.x = x[0]


@pytest.mark.parametrize(
    ("model", "score", "count"),
    [
        (rl.Chain(raising, [0.0]), None, 30_000),
        (rl.Chain(raising_on_an_object, Walker()), lambda w: w.x, 1500),
    ],
    ids=["numba", "object"],
)
def test_a_scout_that_breaks_the_model_is_dropped_and_the_others_count(model, score, count):
    engine = scouting(rl.Problem.hitting(model, None, 5, horizon=1, score=score))
    run = lambda: rl.methods.restart(engine, engine.start(count), [])
    assert_agrees(rl.methods.replicate(run, 20), stats.norm.sf(5), max_rel_error=5 / count**0.5)
