"""The families of the `zoo` that stand for ordinary models: smooth ones, and ones that leap."""

import math
from functools import partial

import numpy as np
from scipy import integrate, linalg, stats

import rmslit as rl

from .solvers import Finite, stationary_law


def between(rng, low, high, size=None):
    """Return log-uniform numbers."""
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


# Gaussian systems


def linear_system(rng, size):
    """Return a stable system with time scales of 2 to 300 steps, some of them oscillating."""
    blocks = []
    while (left := size - sum(map(len, blocks))) > 0:
        decay, angle = math.exp(-1 / between(rng, 2, 300)), between(rng, 0.05, 1)
        turn = [[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]]
        blocks.append(decay * np.array(turn if left > 1 and rng.random() < 0.4 else [[1.0]]))
    core, mix = linalg.block_diag(*blocks), stats.ortho_group.rvs(size, random_state=rng)
    mix = mix * between(rng, 0.5, 2, size)
    noise = rng.standard_normal((size, rng.integers(1, min(size, 4) + 1)))
    noise *= np.sqrt(1 - (core**2).sum(axis=1))[:, None]
    A, B = mix @ core @ np.linalg.inv(mix), mix @ noise
    spread = np.sqrt(np.diag(linalg.solve_discrete_lyapunov(A, B @ B.T)))
    return A * spread / spread[:, None], B / spread[:, None]  # Each coordinate has variance 1.


def linear_step(A, B, x, rng):
    """Replace ``x`` by ``A x + B z``, where ``z`` is standard normal."""
    before = x.copy()
    for i in range(len(A)):
        x[i] = 0.0
        for j in range(len(A)):
            x[i] += A[i, j] * before[j]
    for j in range(B.shape[1]):
        z = rng.standard_normal()
        for i in range(len(A)):
            x[i] += B[i, j] * z


def linear(rng):
    """The tail of one coordinate of a linear system."""
    size, p = rng.integers(2, 13), between(rng, 1e-11, 1e-6)
    model = rl.Chain(partial(linear_step, *linear_system(rng, size)), np.zeros(size))
    return f"d={size}", partial(rl.steady_state, model, stats.norm.isf(p)), p


def warped_step(A, B, bend, y, rng):
    """Straighten the coordinates, take a linear step, and bend them again."""
    y[0] = math.log(y[0])
    for i in range(1, len(y)):
        y[i] = math.asinh(y[i] - bend[i] * y[i - 1] ** 2)
    linear_step(A, B, y, rng)
    for i in range(len(y) - 1, 0, -1):
        y[i] = math.sinh(y[i]) + bend[i] * y[i - 1] ** 2
    y[0] = math.exp(y[0])


def warped(rng):
    """The tail of a linear system whose state is kept in curved coordinates."""
    size, p = rng.integers(2, 6), between(rng, 1e-9, 1e-6)
    step = partial(warped_step, *linear_system(rng, size), rng.uniform(-0.5, 0.5, size))
    model = rl.Chain(step, np.eye(size)[0])
    return f"d={size}", partial(rl.steady_state, model, math.exp(stats.norm.isf(p))), p


def averaging_step(A, B, x, rng):
    """Take a linear step. The last two entries are the sum so far and the time."""
    linear_step(A, B, x[:-2], rng)
    x[-2] += x[0]
    x[-1] += 1


def final_average(steps, x):
    """Return the average at the last step, and a low score before it."""
    return x[-2] / steps if x[-1] == steps else -1e3


def average(rng):
    """The average of one coordinate over a window, as for a heat wave."""
    size, steps, p = rng.integers(2, 6), int(between(rng, 20, 200)), between(rng, 1e-9, 1e-6)
    A, B = linear_system(rng, size)
    response = np.cumsum([np.linalg.matrix_power(A, k)[0] @ B for k in range(steps)], axis=0)
    level = stats.norm.isf(p) * np.linalg.norm(response) / steps
    model = rl.Chain(partial(averaging_step, A, B), np.zeros(size + 2))
    score = partial(final_average, steps)
    call = partial(rl.hitting_probability, model, None, level, horizon=steps, score=score)
    return f"d={size} T={steps}", call, p


# Jump processes


def jump_case(
    rng, rates, changes, x0, score, threshold=None, questions=("steady", "passage", "until")
):
    """Ask one question of a jump process, by default at a level with a tail of 1e-7 to 1e-11."""
    chain, model = Finite(rates, changes, x0), rl.Jumps(rates, changes, x0)
    scores, law = chain.scores(score), chain.stationary()
    if threshold is None:
        wanted = between(rng, 1e-11, 1e-7)
        threshold = next(
            (u for u in np.unique(scores) if law[scores >= u].sum() < wanted), scores.max()
        )
    rare, question = scores >= threshold, rng.choice(questions)
    if question == "steady":
        return "steady", partial(rl.steady_state, model, threshold, score=score), law[rare].sum()
    if question == "passage":
        call = partial(rl.passage_time, model, threshold, score=score)
        return "passage", call, chain.mean_time(rare)
    deadline = between(rng, 50, 500) / (law @ chain.leaving)
    call = partial(rl.hitting_probability, model, None, threshold, score=score, until=deadline)
    return "until", call, chain.within(rare, deadline)


def network_rates(arrival, service, routing, room, x):
    """Return the rates of arrival at each queue, and then of each move out of one."""
    rates = np.zeros(3 + 12)
    for i in range(3):
        rates[i] = arrival[i] * (x[i] < room)
        for j in range(4):  # To queue j, or out. A full queue blocks.
            rates[3 + 4 * i + j] = service[i] * routing[i, j] * (x[i] > 0) * (j == 3 or x[j] < room)
    return rates


def weighted(weights, x):
    """Return a weighted sum of the three queues."""
    return weights[0] * x[0] + weights[1] * x[1] + weights[2] * x[2]


def network(rng):
    """Three queues with random routing: the last one, or all together, fill up."""
    arrival, routing = np.array([1.0, rng.uniform(0, 0.3), 0.0]), rng.dirichlet([1, 1, 1, 1.5], 3)
    routing[np.diag_indices(3)] = 0
    routing /= routing.sum(axis=1, keepdims=True)
    service = np.linalg.solve(np.eye(3) - routing[:, :3].T, arrival) / rng.uniform(0.2, 0.45, 3)
    unit = np.eye(4, 3, dtype=int)
    changes = [*unit[:3], *(unit[j] - unit[i] for i in range(3) for j in range(4))]
    score = partial(weighted, np.array([[0.0, 0, 1], [1, 1, 1]])[rng.integers(2)])
    return jump_case(
        rng, partial(network_rates, arrival, service, routing, 22), changes, [0, 0, 0], score
    )


def gene_rates(k, x):
    """Return the rates of switching on and off, and of making and losing RNA and protein."""
    protein, rna, on = x[0], x[1], x[2]
    return (
        k[0] * (1 - on),
        k[1] * on,
        k[2] * on * (rna < 25),
        k[3] * rna,
        k[4] * rna * (protein < 250),
        protein,
    )


def gene(rng):
    """A gene that switches on, makes RNA, and so protein."""
    k = between(rng, 1 / 2, 2, 5) * [0.3, 3, 15, 5, 5]
    changes = [[0, 0, 1], [0, 0, -1], [0, 1, 0], [0, -1, 0], [1, 0, 0], [-1, 0, 0]]
    return jump_case(rng, partial(gene_rates, k), changes, [0, 0, 0], lambda x: x[0])


def repair_rates(failure, mending, units, x):
    """Return each group's rate of failure, and then each one's rate of repair."""
    rates, busy = np.zeros(2 * len(x)), False
    for i in range(len(x)):
        rates[i] = failure[i] * (units[i] - x[i])
        if x[i] > 0 and not busy:  # One crew, which takes the groups in order.
            rates[len(x) + i], busy = mending[i], True
    return rates


def worst_group(needed, x):
    """Return the largest part that any group has of the failures that bring it down."""
    return (x / needed).max()


def repair(rng):
    """A highly reliable system, which is down when any group has too many failed units."""
    groups = rng.integers(2, 6)
    needed, scale = rng.integers(3, 5, groups), between(rng, 1e-6, 1e-3)
    rates = partial(
        repair_rates, scale * between(rng, 0.5, 2, groups), between(rng, 0.3, 2, groups), needed + 1
    )
    unit = np.eye(groups, dtype=int)
    return jump_case(
        rng,
        rates,
        [*unit, *-unit],
        [0] * groups,
        partial(worst_group, needed),
        1.0,
        ("steady", "passage"),
    )


# Chains that leap


def waiting_step(kind, a, b, gap, x, rng):
    """Take a step of Lindley's recursion, with a gamma, lognormal or Pareto service."""
    if kind == 0:
        service = rng.gamma(a, b)
    elif kind == 1:
        service = rng.lognormal(b, a)
    else:
        service = b * rng.pareto(a)
    x[0] = max(0.0, x[0] + service - rng.exponential(gap))


def waiting(rng):
    """The tail of the wait in an M/G/1 queue, which is also an insurer's chance of ruin."""
    kind, load = rng.integers(3), rng.uniform(0.1, 0.6)
    a = [between(rng, 0.3, 3), rng.uniform(0.5, 1), rng.uniform(3, 5)][kind]
    b = [1 / a, -a * a / 2, a - 1][kind]  # The mean service is 1.
    service = [
        stats.gamma(a, scale=b),
        stats.lognorm(a, scale=math.exp(b)),
        stats.lomax(a, scale=b),
    ][kind]
    wanted = between(rng, 1e-9, 1e-6)
    level = min(max(service.isf(wanted), 5.0), 500.0)

    def tail(level, n):
        """Solve the renewal equation of Pollaczek and Khinchine by the trapezoid rule."""
        u, h = np.linspace(0, level, n + 1), level / n
        density = service.sf(u)
        pieces = h / 6 * (density[1:] + density[:-1] + 4 * service.sf(u[1:] - h / 2))
        rest = np.append(np.cumsum(pieces[::-1])[::-1], 0)
        rest += integrate.quad(service.sf, level, np.inf, epsabs=0)[0]
        mass = -np.diff(rest) / 2  # Half of each interval's mass goes to each of its ends.
        found = np.full(n + 1, load)
        for i in range(1, n + 1):
            earlier = mass[:i] @ found[i - 1 :: -1] + mass[1:i] @ found[i - 1 : 0 : -1]
            found[i] = load * (rest[i] + earlier) / (1 - load * mass[0])
        return found[-1]

    while level < 1000 and tail(level, 2000) > wanted:
        level *= 1.3
    model = rl.Chain(partial(waiting_step, kind, a, b, 1 / load), [0.0])
    name = f"{service.dist.name} load {load:.2f}"
    truth = (4 * tail(level, 16000) - tail(level, 8000)) / 3  # Richardson's extrapolation.
    return name, partial(rl.steady_state, model, level), truth


def shock_step(a, chance, size, x, rng):
    """Take a step of the autoregression, and perhaps add a kick."""
    x[0] = a * x[0] + math.sqrt(1 - a * a) * rng.standard_normal()
    if rng.random() < chance:
        x[0] += size


def shocks(rng):
    """An autoregression that now and then gets a kick. Two kicks at once are allowed for."""
    a, chance, size = (
        math.exp(-1 / between(rng, 2, 30)),
        between(rng, 1e-9, 1e-4),
        rng.uniform(3, 6),
    )
    level, echoes = size + rng.uniform(1, 2.5), size * a ** np.arange(int(-12 / math.log(a)))
    none = stats.norm.sf(level)
    one = stats.norm.sf(level - echoes) - none
    two = np.triu(stats.norm.sf(level - echoes - echoes[:, None]) - none - one - one[:, None], 1)
    model = rl.Chain(partial(shock_step, a, chance, size), [0.0])
    truth = none + chance * one.sum() + chance**2 * two.sum()
    return f"chance {chance:.0e}", partial(rl.steady_state, model, level), truth


def regime_step(up, starts, ends, x, rng):
    """Move the queue ``x[0]``, and perhaps switch the regime ``x[1]``."""
    x[0] = min(x[0] + 1, 150.0) if rng.random() < up[int(x[1])] else max(x[0] - 1, 0.0)
    if rng.random() < (ends if x[1] else starts):
        x[1] = 1 - x[1]


def regimes(rng):
    """A queue that is overloaded during rare bursts."""
    up = np.array([rng.uniform(0.15, 0.35), rng.uniform(0.6, 0.9)])
    starts, ends, level = between(rng, 1e-8, 1e-4), between(rng, 0.01, 0.1), rng.integers(40, 90)
    kernel = np.zeros((151, 2, 151, 2))
    for length in range(151):
        for burst, switch in enumerate((starts, ends)):
            for after, chance in (
                (min(length + 1, 150), up[burst]),
                (max(length - 1, 0), 1 - up[burst]),
            ):
                kernel[length, burst, after, [burst, 1 - burst]] += chance * np.array(
                    [1 - switch, switch]
                )
    law = stationary_law(kernel.reshape(302, 302)).reshape(151, 2)
    model = rl.Chain(partial(regime_step, up, starts, ends), [0.0, 0.0])
    return f"starts {starts:.0e}", partial(rl.steady_state, model, level), law[level:].sum()


def ridge_drift(turn, tilt, ripple, pull, x):
    """Return the drift of a double well in the direction ``turn``, with a pull across it."""
    u, v = turn[0] * x[0] + turn[1] * x[1], turn[0] * x[1] - turn[1] * x[0]
    along, across = u - u**3 + tilt + ripple * math.sin(6 * u), -pull * v
    return turn[0] * along - turn[1] * across, turn[1] * along + turn[0] * across


def along_ridge(turn, x):
    """Return the position along the line through both wells."""
    return turn[0] * x[0] + turn[1] * x[1]


def wells(rng):
    """The mean time to cross a rough double well, which lies at an angle in the plane."""
    angle, tilt, ripple, dt = (
        rng.uniform(0, math.pi),
        rng.uniform(-0.05, 0.05),
        rng.uniform(0, 0.3),
        0.02,
    )
    turn, sigma = np.array([math.cos(angle), math.sin(angle)]), math.sqrt(0.5 / rng.uniform(10, 20))
    width = sigma * math.sqrt(dt)
    edges = np.arange(0.8, -1.8, -width / 3)[::-1]
    u = (edges[1:] + edges[:-1]) / 2
    mean = u + dt * (u - u**3 + tilt + ripple * np.sin(6 * u))
    kernel = stats.norm.pdf(u, mean[:, None], width)
    arrive = stats.norm.sf(0.8, mean, width)
    kernel *= ((1 - arrive) / kernel.sum(axis=1))[:, None]
    home = np.argmin(abs(u + 1))
    kernel[:, home] += arrive  # Start again on arrival: the mean time is one over the flux.
    model = rl.SDE(
        partial(ridge_drift, turn, tilt, ripple, between(rng, 0.3, 5)), sigma, u[home] * turn, dt
    )
    call = partial(rl.passage_time, model, 0.8, score=partial(along_ridge, turn))
    return f"ripple {ripple:.2f}", call, dt / (stationary_law(kernel) @ arrive)


SMOOTH = (linear, warped, average, network, gene, wells)
LEAPING = (repair, waiting, shocks, regimes)
