"""Ordinary models whose score does not show the way, each with its exact answer.

Every answer is worked out here by linear algebra or quadrature, with no simulation. The defaults
of each function give the standard case, and its arguments give others of the same kind.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, linalg, sparse, stats
from scipy.sparse.linalg import spsolve

import rmslit as rl


class Case(NamedTuple):
    """A question, which takes the shared keywords, and the function that gives its answer."""

    ask: Callable[..., rl.Estimate]
    exact: Callable[[], float]
    budget: float = 3e8


def _autoregress(x, i, a, rng):
    x[i] = a * x[i] + math.sqrt(1 - a * a) * rng.standard_normal()


def _gaussian_tail(move: Any, noise: Any, threshold: float) -> float:
    """Return the steady tail of ``x[0]`` when ``x = move @ x + noise * z``."""
    covariance = linalg.solve_discrete_lyapunov(np.array(move), np.outer(noise, noise))
    return stats.norm.sf(threshold / math.sqrt(covariance[0, 0]))


def _birth_death_tail(up: np.ndarray, down: np.ndarray, threshold: int) -> float:
    weights = np.cumprod(np.append(1.0, up[:-1] / down[1:]))
    return weights[threshold:].sum() / weights.sum()


def _oscillate(damping, x, rng):
    x[1] += -0.05 * x[0] - damping * x[1] + math.sqrt(0.05) * rng.standard_normal()
    x[0] += 0.05 * x[1]


def oscillator(damping: float = 0.005, threshold: float = 12.55275) -> Case:
    """The velocity decides what the position does next."""
    move = [[1 - 0.05**2, 0.05 * (1 - damping)], [-0.05, 1 - damping]]
    noise = math.sqrt(0.05) * np.array([0.05, 1])
    ask = partial(rl.steady_state, rl.Chain(partial(_oscillate, damping), [0, 0]), threshold)
    return Case(ask, partial(_gaussian_tail, move, noise, threshold))


def _delay(a, x, rng):
    for i in range(len(x) - 1):
        x[i] = a * x[i] + (1 - a) * x[i + 1]
    x[-1] = a * x[-1] + rng.standard_normal()


def delay_line(stages: int = 6, a: float = 0.8, threshold: float = 4.656042) -> Case:
    """The noise enters far upstream of the score."""
    move = a * np.eye(stages) + (1 - a) * np.eye(stages, k=1)
    ask = partial(rl.steady_state, rl.Chain(partial(_delay, a), np.zeros(stages)), threshold)
    return Case(ask, partial(_gaussian_tail, move, np.eye(stages)[-1], threshold))


def _fluctuate(a, spread, x, rng):
    x[1] = a * x[1] + spread * math.sqrt(1 - a * a) * rng.standard_normal()
    x[0] = math.exp(x[1]) * rng.standard_normal()


def volatility(a: float = 0.98, spread: float = 0.5, threshold: float = 22) -> Case:
    """The score has no memory, but its spread has."""
    density = lambda y: stats.norm.pdf(y) * stats.norm.sf(threshold * math.exp(-spread * y))
    ask = partial(rl.steady_state, rl.Chain(partial(_fluctuate, a, spread), [0, 0]), threshold)
    return Case(ask, lambda: integrate.quad(density, -5, 12, epsabs=0)[0])


def _two_speeds(first, second, x, rng):
    _autoregress(x, 0, first, rng)
    _autoregress(x, 1, second, rng)


def _total(x):
    return x[0] + x[1]


def fast_and_slow(fast: float = 0.5, slow: float = 0.998, threshold: float = 7.936568) -> Case:
    """The slow part must rise first, and the fast part hides it."""
    model = rl.Chain(partial(_two_speeds, fast, slow), [0, 0])
    ask = partial(rl.steady_state, model, threshold, score=_total)
    return Case(ask, lambda: stats.norm.sf(threshold / math.sqrt(2)))


def _either(near, steepness, x):
    return max(x[0], 6 + steepness * (x[1] - near))


def hidden_route(a: float = 0.9, near: float = 5.0, steepness: float = 4.0) -> Case:
    """The route that matters does not move the score until late."""
    model = rl.Chain(partial(_two_speeds, a, a), [0, 0])
    ask = partial(rl.steady_state, model, 6, score=partial(_either, near, steepness))
    return Case(ask, lambda: -math.expm1(stats.norm.logcdf(6) + stats.norm.logcdf(near)))


def _accumulate(x, rng):
    x[0] += rng.standard_normal()
    x[1] += 1


def _at_the_end(horizon, x):
    return x[0] if x[1] > horizon - 0.5 else -100.0


def terminal_sum(horizon: int = 50, deviations: float = 5.5) -> Case:
    """The score says nothing until the last step."""
    model, threshold = rl.Chain(_accumulate, [0, 0]), deviations * math.sqrt(horizon)
    score = partial(_at_the_end, horizon)
    ask = partial(rl.hitting_probability, model, None, threshold, horizon=horizon, score=score)
    return Case(ask, lambda: stats.norm.sf(deviations))


def three_holes(state):
    """Return the drift of two deep wells, joined directly and through a shallow third."""
    x, y = state[0], state[1]
    hill = 6 * np.exp(-(x**2) - (y - 1 / 3) ** 2)
    upper = 6 * np.exp(-(x**2) - (y - 5 / 3) ** 2)
    right, left = 10 * np.exp(-((x - 1) ** 2) - y**2), 10 * np.exp(-((x + 1) ** 2) - y**2)
    return (
        -0.8 * x**3 + x * (hill - upper) - (x - 1) * right - (x + 1) * left,
        -0.8 * (y - 1 / 3) ** 3 + (y - 1 / 3) * hill - (y - 5 / 3) * upper - y * (right + left),
    )


def _nearness(x):
    return -math.hypot(x[0] - 1, x[1])


def _back_home(x):
    return math.hypot(x[0] + 1, x[1]) <= 0.05


def _three_hole_committor(beta: float, dt: float) -> float:
    """Solve the first-step equation of the Euler chain by Nyström's method.

    The integral over the plane is a trapezoid rule, less a Gauss rule for each of the two discs.
    """
    sd = math.sqrt(2 * dt / beta)
    gap = 0.65 * sd
    grid = np.reshape(np.meshgrid(np.arange(-2.3, 2.3, gap), np.arange(-1.6, 2.9, gap)), (2, -1))
    radii, weights = np.polynomial.legendre.leggauss(5)
    radii, turns = 0.025 * (radii + 1), np.exp(2j * np.pi * np.arange(12) / 12)
    disc, areas = np.outer(radii, turns).ravel(), np.repeat(0.025 * weights * radii * np.pi / 6, 12)
    left, right = (np.array([centre + disc.real, disc.imag]) for centre in (-1, 1))
    nodes = np.hstack([grid, left, right, [[-0.9], [0]]])
    sizes = np.concatenate([np.full(grid.shape[1], gap**2), -areas, -areas, [0]])
    rows = []
    for means in np.array_split((nodes + dt * np.array(three_holes(nodes))).T, 40):
        squares = ((means[:, :, None] - nodes) ** 2).sum(axis=1) / (2 * sd**2)
        rows.append(sparse.csr_array(np.exp(-squares) * (squares < 30) * sizes))
    moves = sparse.vstack(rows).tocsc() / (2 * np.pi * sd**2)
    wins = -moves[:, -1 - len(disc) : -1].sum(axis=1)
    return spsolve(sparse.eye_array(len(sizes), format="csc") - moves, wins, "MMD_AT_PLUS_A")[-1]


def two_channels(beta: float = 8.67, dt: float = 0.05) -> Case:
    """The likelier channel begins by leading away from the goal."""
    model = rl.SDE(three_holes, math.sqrt(2 / beta), [-0.9, 0], dt)
    ask = partial(rl.hitting_probability, model, None, -0.05, score=_nearness, stop=_back_home)
    return Case(ask, partial(_three_hole_committor, beta, dt))


def _climb(start, end, x, rng):
    up = 0.7 if start <= x[0] < end else 0.3
    x[0] = min(x[0] + 1, 80) if rng.random() < up else max(x[0] - 1, 0)


def second_well(start: int = 16, end: int = 26, threshold: int = 34) -> Case:
    """On the way lies a well that is rarely entered and slowly left."""
    up = np.where((start <= np.arange(81)) & (np.arange(81) < end), 0.7, 0.3)
    ask = partial(rl.steady_state, rl.Chain(partial(_climb, start, end), 0), threshold)
    return Case(ask, partial(_birth_death_tail, up, 1 - up, threshold))


def _break_down(rate, parts, x, rng):
    u, up = rng.random(), rate * (parts - x[0])
    if u < up:
        x[0] += 1
    elif u < up + 0.5 and x[0] > 0:
        x[0] -= 1


def breakdowns(rate: float = 1e-4, parts: int = 5, threshold: int = 4) -> Case:
    """Each step of the way is itself rare."""
    up = rate * np.arange(parts, -1, -1)
    ask = partial(rl.steady_state, rl.Chain(partial(_break_down, rate, parts), 0), threshold)
    return Case(ask, partial(_birth_death_tail, up, np.full(parts + 1, 0.5), threshold))


def _burst(begins, ends, x, rng):
    up = 0.9 if x[1] > 0.5 else 0.25
    x[0] = min(x[0] + 1, 200) if rng.random() < up else max(x[0] - 1, 0)
    if rng.random() < (ends if x[1] > 0.5 else begins):
        x[1] = 1 - x[1]


def _bursty_tail(begins: float, ends: float, threshold: int) -> float:
    walks = [up * np.eye(201, k=1) + (1 - up) * np.eye(201, k=-1) for up in (0.25, 0.9)]
    for walk in walks:
        walk += np.diag(1 - walk.sum(axis=1))
    calm, burst = walks
    moves = np.block([[(1 - begins) * calm, begins * calm], [ends * burst, (1 - ends) * burst]])
    visits = linalg.solve(np.eye(401) - moves[1:, 1:].T, moves[0, 1:])  # Between those to zero.
    weights = np.append(1.0, visits).reshape(2, 201)
    return weights[:, threshold:].sum() / weights.sum()


def bursty_queue(begins: float = 2e-6, ends: float = 0.05, threshold: int = 60) -> Case:
    """The queue overflows only in a regime that hardly ever begins."""
    ask = partial(rl.steady_state, rl.Chain(partial(_burst, begins, ends), [0, 0]), threshold)
    return Case(ask, partial(_bursty_tail, begins, ends, threshold), 1.5e9)


CASES = {
    "Oscillator": oscillator(),
    "Delay line": delay_line(),
    "Volatility": volatility(),
    "Fast and slow": fast_and_slow(),
    "Hidden route": hidden_route(),
    "Terminal sum": terminal_sum(),
    "Two channels": two_channels(),
    "Second well": second_well(),
    "Breakdowns": breakdowns(),
    "Bursty queue": bursty_queue(),
}


def _reflect(normal, x):
    along = 0.0
    for i in range(len(x)):
        along += normal[i] * x[i]
    for i in range(len(x)):
        x[i] -= 2 * along * normal[i]


def _plain_coordinate(unmix, x, i):
    total = 0.0
    for j in range(len(x)):
        total += unmix[i, j] * x[j]
    return np.rint(total * 2**30) / 2**30  # Whole numbers stay whole.


def disguised(case: Case, extra: int = 0, a: float = 0.9, seed: int = 0) -> Case:
    """Return a case with ``extra`` idle AR(``a``) coordinates, all rescaled and then rotated.

    The rotation is two reflections, which need no memory. The score may use two coordinates.
    """
    model, *rest = case.ask.args
    own, rng = len(model.x0), np.random.default_rng(seed)
    size, second = own + extra, min(1, own - 1)
    scales = np.exp(rng.uniform(-2, 2, size))
    u, v = (normal / np.linalg.norm(normal) for normal in rng.normal(size=(2, size)))
    mix = (np.eye(size) - 2 * np.outer(v, v)) @ (np.eye(size) - 2 * np.outer(u, u)) * scales
    unmix = np.ascontiguousarray(linalg.inv(mix))
    if isinstance(model, rl.SDE):
        drift, dt, kick = model.drift, model.dt, float(model.diffusion) * math.sqrt(model.dt)

        def inner(y, rng):
            slope = drift(y)
            for i in range(own):
                y[i] += dt * slope[i] + kick * rng.standard_normal()
    else:
        inner = model.step

    def step(x, rng):
        _reflect(v, x)
        _reflect(u, x)
        for i in range(size):
            x[i] = np.rint(x[i] / scales[i] * 2**30) / 2**30
        inner(x[:own], rng)
        for i in range(own, size):
            _autoregress(x, i, a, rng)
        for i in range(size):
            x[i] *= scales[i]
        _reflect(u, x)
        _reflect(v, x)

    def seen(function):
        return lambda x: function(
            (_plain_coordinate(unmix, x, 0), _plain_coordinate(unmix, x, second))
        )

    keywords = {"score": lambda y: y[0]} | case.ask.keywords
    keywords |= {name: seen(keywords[name]) for name in ("score", "stop") if name in keywords}
    chain = rl.Chain(step, mix @ np.append(model.x0, np.zeros(extra)))
    return case._replace(ask=partial(case.ask.func, chain, *rest, **keywords))
