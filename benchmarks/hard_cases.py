"""Small fixed models that are hard for splitting, each with its exact answer.

Each is called like a family of `zoo`, which runs them, but makes no use of the generator.
"""

import math
from functools import partial

import numpy as np
from scipy import stats

import rmslit as rl

from .solvers import Finite, stationary_law

UP_DOWN, TWO_QUEUES = [[1], [-1]], [[1, 0], [-1, 0], [0, 1], [0, -1]]


def ask(question, rates, changes, x0, threshold, score=lambda x: x[0], until=None):
    """Return the case of a jump process. The question is "steady", "passage" or "until"."""
    chain, model = Finite(rates, changes, x0), rl.Jumps(rates, changes, x0)
    rare = chain.scores(score) >= threshold
    if question == "steady":
        call = partial(rl.steady_state, model, threshold, score=score)
        return question, call, chain.stationary()[rare].sum()
    if question == "passage":
        call = partial(rl.passage_time, model, threshold, score=score)
        return question, call, chain.mean_time(rare)
    call = partial(rl.hitting_probability, model, None, threshold, score=score, until=until)
    return question, call, chain.within(rare, until)


# One step can matter a great deal


def controllers(_):
    """A system that is down when nine disks have failed, or two far more reliable controllers."""
    rates = lambda x: ((9 - x[0]) * 1e-2, 1.0 * (x[0] > 0), (2 - x[1]) * 1e-6, 1.0 * (x[1] > 0))
    return ask("steady", rates, TWO_QUEUES, [0, 0], 1, lambda x: max(x[0] / 9, x[1] / 2))


def duplex(_):
    """The mean time until both of two very reliable units have failed."""
    return ask("passage", lambda x: ((2 - x[0]) * 1e-6, 1.0 * (x[0] > 0)), UP_DOWN, [0], 2)


def server(_):
    """A queue whose server breaks down, rarely and briefly."""
    rates = lambda x: (
        1.0 * (x[0] < 120),
        3.0 * (x[0] > 0) * (1 - x[1]),
        1e-5 * (1 - x[1]),
        0.5 * x[1],
    )
    return ask("steady", rates, TWO_QUEUES, [0, 0], 20)


def bursts(_):
    """A protein that is made in bursts of geometric size."""

    def step(x, rng):
        total = 2.0 + x[0]
        x[0] += rng.geometric(1 / 6) - 1 if rng.random() * total < 2.0 else -1
        return rng.exponential(1 / total)

    call = partial(rl.steady_state, rl.Chain(step, [0.0], holding=True), 130)
    return "steady", call, stats.nbinom.sf(129, 2, 1 / 6)


def kick(_):
    """A walk that is kicked past the threshold once in ten million steps."""

    def step(x, rng):
        if rng.random() < 1e-7:
            x[0] += 30
        else:
            x[0] = x[0] + 1 if rng.random() < 0.3 else max(x[0] - 1, 0.0)

    kernel = np.zeros((300, 300))
    for i in range(300):
        for j, chance in (
            (i + 30, 1e-7),
            (i + 1, 0.3 * (1 - 1e-7)),
            (max(i - 1, 0), 0.7 * (1 - 1e-7)),
        ):
            kernel[i, min(j, 299)] += chance
    call = partial(rl.steady_state, rl.Chain(step, [0.0]), 28)
    return "steady", call, stationary_law(kernel)[28:].sum()


def light_load(_):
    """The wait in an M/M/1 queue at load 0.1, which one long service can make large."""

    def step(x, rng):
        x[0] = max(0.0, x[0] + rng.exponential(1.0) - rng.exponential(10.0))

    call = partial(rl.steady_state, rl.Chain(step, [0.0]), 20)
    return "steady", call, 0.1 * math.exp(-18)


def twelve(_):
    """The sum of twelve exponentials, one to a step."""

    def step(x, rng):
        x[0] += rng.exponential(1.0)

    call = partial(rl.hitting_probability, rl.Chain(step, [0.0]), None, 42, horizon=12)
    return "horizon", call, stats.gamma(12).sf(42)


# The plan is hard to make


def long_wait(_):
    """Immigration and death, with a deadline of hundreds of relaxation times."""
    return ask("until", lambda x: (10.0 * (x[0] < 35), x[0]), UP_DOWN, [10], 35, until=300.0)


def downhill(_):
    """A passage that is usually quick, though one path in 6,500 first falls into a well."""
    rates = lambda x: (3.0 * (x[0] < 40), 1.0) if x[0] >= 20 else (1.0, 2.0 * (x[0] > 0))
    return ask("passage", rates, UP_DOWN, [27], 40)


def epidemic(_):
    """An epidemic whose empty state is seldom entered, and yet holds 65% of the time."""
    rates = lambda x: ((1.7 * x[0] * (1 - x[0] / 100) + 1e-5) * (x[0] < 100), x[0])
    return ask("steady", rates, UP_DOWN, [40], 72)


def reset(_):
    """A count that is set to 50 at time 25, and can hardly reach the threshold before that."""

    def step(x, rng):
        total, due = 1.0 + 0.1 * x[0], 25.0 if x[1] < 25 else math.inf
        wait = rng.exponential(1 / total)
        if x[1] + wait >= due:
            wait, x[0], x[1] = due - x[1], 50.0, due
        else:
            x[0] += 1.0 if rng.random() * total < 1.0 else -1.0
            x[1] += wait
        return wait

    _, _, exact = ask(
        "until", lambda x: (1.0 * (x[0] < 60), 0.1 * x[0]), UP_DOWN, [50], 60, until=25.0
    )
    call = partial(
        rl.hitting_probability, rl.Chain(step, [0.0, 0.0], holding=True), None, 60, until=50.0
    )
    return "until", call, exact


def double_well(_):
    """The chance of crossing a double well within a short horizon."""
    edges = np.linspace(-1.8, 0.5, 1001)
    x, width = (edges[1:] + edges[:-1]) / 2, 0.025
    mean, chance = x + 0.01 * (x - x**3), np.zeros(1000)
    kernel, arrive = (
        stats.norm.pdf(x, mean[:, None], width) * (x[1] - x[0]),
        stats.norm.sf(0.5, mean, width),
    )
    for _ in range(500):
        chance = kernel @ chance + arrive
    model = rl.SDE(lambda x: x[0] - x[0] ** 3, 0.25, [-1.0], 0.01)
    call = partial(rl.hitting_probability, model, None, 0.5, horizon=500)
    return "horizon", call, np.interp(-1, x, chance)


def bystanders(_):
    """An autoregression beside 99 coordinates that do not matter."""

    def step(x, rng):
        for i in range(100):
            x[i] = 0.9 * x[i] + 0.19**0.5 * rng.standard_normal()

    call = partial(rl.steady_state, rl.Chain(step, np.zeros(100)), stats.norm.isf(1e-7))
    return "steady", call, 1e-7


LEAPS = (controllers, duplex, server, bursts, kick, light_load, twelve)
PLANS = (long_wait, downhill, epidemic, reset, double_well, bystanders)


def _lorenz_drift(x):
    drift = np.empty(40)
    for i in range(40):
        drift[i] = (x[(i + 1) % 40] - x[i - 2]) * x[i - 1] - x[i] + 8
    return drift


def _lorenz_step(x, rng):
    dt = 0.05
    k1 = _lorenz_drift(x)
    k2 = _lorenz_drift(x + dt / 2 * k1)
    k3 = _lorenz_drift(x + dt / 2 * k2)
    k4 = _lorenz_drift(x + dt * k3)
    x += dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4) + 0.1 * math.sqrt(dt) * rng.standard_normal(40)


def lorenz_96():
    """Return a chaotic model with a little noise, its energy, and a level that is passed at 1e-5.

    It has no exact answer. Copies part more slowly than the event comes, so splitting is no help.
    """
    model = rl.Chain(_lorenz_step, 8 + np.sin(np.arange(40.0)))
    return model, lambda x: np.mean(x * x) / 2, 13.63
