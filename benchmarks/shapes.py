"""The families of the `zoo` whose shape makes an importance hard to find."""

import math
from functools import partial

import numpy as np
from scipy import signal, stats

import rmslit as rl

from . import ordinary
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


def largest_size(x):
    """Return how far the furthest coordinate is from zero."""
    return max(x.max(), -x.min())


def peaks(rng):
    """Any of dozens of loads passes a limit, in either direction."""
    count, level = rng.integers(20, 41), rng.uniform(5.3, 6)
    model = rl.Chain(partial(relax, np.exp(-1 / between(rng, 5, 15, count))), np.zeros(count))
    truth = -math.expm1(count * math.log1p(-2 * stats.norm.sf(level)))
    return f"d={count}", partial(rl.steady_state, model, level, score=largest_size), truth


def volatile(rng):
    """A score with no memory, whose spread follows one of many mixed coordinates."""
    idle, spread = int(rng.integers(10, 25)), rng.uniform(0.45, 0.6)
    plain = ordinary.volatility(math.exp(-1 / between(rng, 20, 60)), spread, 45 * spread)
    case = ordinary.disguised(plain, idle, seed=rng)
    return f"d={idle + 2}", case.ask, case.exact()


def spill_step(up, room, drain, x, rng):
    """Move a tank ``x[0]``, and a basin ``x[1]`` of the same size that takes what it spills."""
    if rng.random() >= up:
        x[0] = max(x[0] - 1, 0)
    elif x[0] < room:
        x[0] += 1
    else:
        x[1] = min(x[1] + 1, room)
    if rng.random() < drain:
        x[1] = max(x[1] - 1, 0)


def spills(rng):
    """A basin, which ordinarily never moves, fills with what a tank spills."""
    up, room, drain = rng.uniform(0.25, 0.33), int(rng.integers(12, 18)), rng.uniform(0.1, 0.3)
    level, same = int(rng.integers(4, 7)), np.eye(room + 1)
    rises, falls = same[np.minimum(np.arange(room + 1) + 1, room)], same[[0, *range(room)]]
    full = np.diag(same[-1])
    moves = np.kron(up * (rises - full) + (1 - up) * falls, same) + up * np.kron(full, rises)
    moves = moves @ np.kron(same, drain * falls + (1 - drain) * same)
    visits = np.linalg.solve(np.eye(len(moves) - 1) - moves[1:, 1:].T, moves[0, 1:])
    visits = np.append(1.0, visits).reshape(same.shape)  # Between those to the empty state.
    model = rl.Chain(partial(spill_step, up, float(room), drain), [0, 0])
    call = partial(rl.steady_state, model, level, score=lambda x: x[1])
    return f"room {room}", call, visits[:, level:].sum() / visits.sum()


def lingering(rng):
    """On the way lies a well, which holds a few of the first paths for a long time."""
    start, length = int(rng.integers(11, 14)), int(rng.integers(8, 11))
    case = ordinary.second_well(start, start + length, start + length + int(rng.integers(8, 14)))
    return f"from {start} to {start + length}", case.ask, case.exact()


def run_off(first, second, index, x, rng):
    """Let a heavy-tailed rain fill one store, which drains into another."""
    x[1] = first * x[1] + rng.pareto(index)
    x[0] = second * x[0] + (1 - second) * x[1]


def floods(rng):
    """A heavy-tailed leap reaches the score only some steps later."""
    first, second, index = rng.uniform(0.5, 0.8), rng.uniform(0.8, 0.95), rng.uniform(2.2, 3)
    level = between(rng, 500, 2000)
    parts = signal.lfilter([1 - second], np.poly([first, second]), np.eye(1, 2000)[0])
    # One rain does it, while the others have their mean. The error is below 0.1% at such levels.
    others = (parts.sum() - parts) / (index - 1)
    truth = np.sum((parts / (parts + level - others)) ** index)
    model = rl.Chain(partial(run_off, first, second, index), [1.0, 1.0])
    return f"index {index:.1f}", partial(rl.steady_state, model, level), truth


SHAPES = (
    *(routes, wide, norms, seasons, deadlines, traps),
    *(peaks, volatile, spills, lingering, floods),
)
