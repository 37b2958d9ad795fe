"""The families of the `zoo` whose shape makes an importance hard to find."""

import math
from functools import partial

import numpy as np
from scipy import stats

import rmslit as rl

from .families import between, linear_step, linear_system
from .hard_cases import UP_DOWN, ask


def relax(keep, x, rng):
    """Move independent standard normals, each of which keeps its own part of itself."""
    for i in range(len(x)):
        x[i] = keep[i] * x[i] + math.sqrt(1 - keep[i] ** 2) * rng.standard_normal()


def curved_step(keep, bend, y, rng):
    """Move the same normals, where the state holds ``sinh(bend * x) / bend``."""
    for i in range(len(y)):
        y[i] = math.asinh(bend * y[i]) / bend
    relax(keep, y, rng)
    for i in range(len(y)):
        y[i] = math.sinh(bend * y[i]) / bend


def alarm(limits, steepness, y):
    """Show the first load. The others count only when they are near their limits."""
    worst = y[0] - limits[0]
    for i in range(1, len(limits)):
        worst = max(worst, steepness * (y[i] - limits[i]))
    return worst


def routes(rng):
    """Any of several loads may trip an alarm, which hides all but the first."""
    count, idle, bend = rng.integers(2, 6), rng.integers(0, 6), between(rng, 0.02, 0.4)
    keep = np.exp(-1 / between(rng, 4, 30, count + idle))
    limits = stats.norm.isf(between(rng, 1e-9, 1e-7) * between(rng, 0.2, 5, count))
    model = rl.Chain(partial(curved_step, keep, bend), np.zeros(count + idle))
    score = partial(alarm, np.sinh(bend * limits) / bend, rng.uniform(2, 8))
    truth = -math.expm1(stats.norm.logcdf(limits).sum())
    return f"{count} of d={count + idle}", partial(rl.steady_state, model, 0, score=score), truth


def size_of_first(x):
    """Return how far the first coordinate is from zero."""
    return abs(x[0])


def wide(rng):
    """One tail, or both, of a coordinate of a large linear system."""
    size, sides, p = rng.integers(13, 31), rng.integers(1, 3), between(rng, 1e-9, 1e-6)
    model = rl.Chain(partial(linear_step, *linear_system(rng, size)), np.zeros(size))
    score = size_of_first if sides == 2 else None
    call = partial(rl.steady_state, model, stats.norm.isf(p / sides), score=score)
    return f"d={size}, {sides} sides", call, p


def energy(count, x):
    """Return the sum of the squares of the first coordinates."""
    total = 0.0
    for i in range(count):
        total += x[i] ** 2
    return total


def norms(rng):
    """The energy of several modes, each with a time scale of its own."""
    count, idle, p = rng.integers(2, 13), rng.integers(0, 4), between(rng, 1e-9, 1e-6)
    keep = np.exp(-1 / between(rng, 4, 30, count + idle))
    model = rl.Chain(partial(relax, keep), np.zeros(count + idle))
    call = partial(rl.steady_state, model, stats.chi2.isf(p, count), score=partial(energy, count))
    return f"{count} of d={count + idle}", call, p


def seasonal_step(keep, forcing, x, rng):
    """Move an autoregression whose input depends on the phase ``x[1]``."""
    x[0] = keep * x[0] + forcing[int(x[1])] + math.sqrt(1 - keep**2) * rng.standard_normal()
    x[1] = (x[1] + 1) % len(forcing)


def seasons(rng):
    """An autoregression with a periodic mean, whose phase is part of the state."""
    period, keep = int(between(rng, 12, 365)), math.exp(-1 / between(rng, 3, 30))
    phases = 2 * np.pi * np.arange(period) / period + rng.uniform(0, 2 * np.pi)
    means = rng.uniform(0.5, 3) * np.sin(phases)
    model = rl.Chain(partial(seasonal_step, keep, np.roll(means, -1) - keep * means), [0.0, 0.0])
    level = means.max() + stats.norm.isf(between(rng, 1e-8, 1e-6))
    truth = stats.norm.sf(level - means).mean()
    return f"period {period}", partial(rl.steady_state, model, level), truth


def server_rates(arrival, servers, room, x):
    """Return the rates of arrival and of departure for a queue with several servers."""
    return arrival * (x[0] < room), min(x[0], servers)


def deadlines(rng):
    """A queue overflows before a deadline that is very many events away."""
    servers, load = float(rng.integers(1, 30)), rng.uniform(0.3, 0.6)
    room = servers + math.ceil(math.log(between(rng, 1e-10, 1e-8)) / math.log(load))
    rates, events = partial(server_rates, load * servers, servers, room), between(rng, 1e3, 1e4)
    _, call, truth = ask("until", rates, UP_DOWN, [0], room, until=events / (2 * load * servers))
    return f"{events:.0f} events", call, truth


def infection_rates(spread, people, imported, x):
    """Return the rates of infection and of recovery."""
    return (spread * x[0] * (1 - x[0] / people) + imported) * (x[0] < people), x[0]


def traps(rng):
    """An epidemic that seldom dies out, and then stays out for very long."""
    spread, people = rng.uniform(1.5, 2), float(rng.integers(60, 110))
    usual, barrier = people * (1 - 1 / spread), people * (math.log(spread) + 1 / spread - 1)
    imported = between(rng, 0.3, 10) * math.exp(-barrier)
    level = round(usual + rng.uniform(3.5, 4.2) * math.sqrt(people / spread))
    rates = partial(infection_rates, spread, people, imported)
    question = rng.choice(["steady", "passage"])
    return ask(question, rates, UP_DOWN, [round(usual)], level)


SHAPES = (routes, wide, norms, seasons, deadlines, traps)
