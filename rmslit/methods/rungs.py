"""Place RESTART's levels: a pilot spaces them evenly in rarity, and trial runs correct them.

Suppose that rung ``k`` took ``W_k`` steps, and that its window was left ``e_k`` times. Each exit is
one random outcome, so the rung adds a variance in proportion to ``1 / e_k``. Work times variance is
least when ``e_k W_k`` is the same on every rung. To double the population above some height, put
one more level below it.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._engine.engine import Engine
from .._engine.particles import Particles
from .._types import Floats
from .pilots import LEAP, Pilot
from .run import Run
from .scheme import Method, Request, Scheme
from .windows import branch, restart

FACTOR = 2
"""The splitting factor that the one-call functions use."""
LARGEST_GROWTH = 1e4
"""Given levels that would multiply the population by more than this are refused."""
CROWDED = 100
"""The top rung is corrected too if its exits times steps are so many times any other's."""
DIP = 2
"""A dip in the counts of the rungs is filled in if it is at most twice as wide as this."""
AMPLE = 20
"""A run that takes this many times its expected steps may be thinned."""
TRIALS, LEAST_TRIAL, ROOTS_PER_LEVEL = 6, 10**5, 50
"""The most trial runs, the steps that each may take at least, and the roots that it needs."""


def rebalance(levels: Floats, factor: int, exits: Floats, steps: Floats) -> Floats:
    """Return better levels, given the ``exits`` and ``steps`` of each rung in a trial run.

    A rung adds variance in proportion to ``1 / exits`` and costs ``steps``. Their product is
    least when its population is multiplied by ``1 / sqrt(exits * steps)``. The top rung has no
    upper edge, so it follows the one below, unless it is far the busiest.
    """
    rungs = np.flatnonzero((exits[:-1] >= 10) & (steps[:-1] > 0))
    if len(rungs) < 2:
        return levels
    if exits[-1] * steps[-1] > CROWDED * np.max(exits[rungs] * steps[rungs]):
        rungs = np.append(rungs, len(levels))
    change = -0.5 * np.log(busiest(exits[rungs] * steps[rungs])) / math.log(factor)
    every = np.arange(1, len(levels) + 1)
    wanted = every + np.interp(every, rungs, change - change[0])
    wanted = np.maximum.accumulate(
        np.minimum(wanted, wanted[-1]) if len(levels) in rungs else wanted
    )
    return np.interp(np.arange(1, round(wanted[-1]) + 1), wanted, levels)


def busiest(counts: Floats) -> Floats:
    """Return the counts of some rungs with narrow dips filled in.

    With a whole-numbered importance, particles rest on some rungs and only pass through others.
    """
    nearby = lambda values: sliding_window_view(np.pad(values, DIP, "edge"), 2 * DIP + 1)
    return nearby(nearby(counts).max(axis=1)).min(axis=1) if len(counts) else counts


def scheme(levels: Floats, cost: float, variance: float) -> Scheme:
    """Return the scheme for some levels, each of which halves the weight."""
    chances, factors = np.full(len(levels), 1 / FACTOR), np.append(1, np.full(len(levels), FACTOR))
    return Scheme("restart", cost, variance, levels, chances, factors, inherent=variance)


def _design(engine: Engine, roots: Particles, found: Pilot, request: Request) -> Scheme:
    """Place levels from the pilot, and correct them by the costs of trial runs.

    Levels that the user gave are only measured.
    """
    gap, levels = math.log(FACTOR), request.levels
    if levels is None:
        count = int(-found.log_p[-1] / gap)
        levels = found.snap(found.levels_at(-gap * np.arange(1, count + 1)))
    growth = gap * np.arange(1, len(levels) + 1) + found.log_p_at(levels)
    if request.levels is not None and growth.max(initial=0) > math.log(LARGEST_GROWTH):
        raise ValueError(
            f"these levels are too close: RESTART splits by {FACTOR} at each, so the population "
            f'would explode. Space them so that 1/{FACTOR} get through, or use "fixed_effort"'
        )
    budget = max(found.steps // 2, int(LEAST_TRIAL * request.effort))
    last = round((TRIALS - 1) * request.effort)  # A small trial is too noisy to correct by.
    for attempt in range(TRIALS):
        n, exits, steps = _trial(engine, roots, levels, budget, request.effort)
        settled = attempt >= 2 and exits[-2:].max() >= 30
        exploded = steps.sum() >= budget / 2 and n < len(levels) * 4
        done = attempt == TRIALS - 1 or (attempt >= last and not exploded)
        if settled or done or request.levels is not None or len(levels) < 2:
            break
        levels = found.snap(rebalance(levels, FACTOR, exits, steps))
    # Leaving a window changes a particle's worth by the factor, up or down, as in a fair game.
    variance = (FACTOR + 1) ** 2 / FACTOR * np.sum(n / busiest(exits[exits > 0]))
    # A level that few paths leap to adds variance which those exits, being copies, do not show.
    copies = gap * np.searchsorted(levels, found.levels[:-1], "right")
    leaps = np.sum(np.exp(-found.log_p[1:] - copies), where=np.diff(found.log_p) < LEAP)
    factors = np.append(1, np.full(len(levels), FACTOR))
    cost, chances = steps.sum() / n, found.chances(levels)
    return Scheme("restart", cost, variance + leaps, levels, chances, factors, inherent=leaps)


def _trial(
    engine: Engine, roots: Particles, levels: Floats, budget: int, effort: float
) -> tuple[int, Floats, Floats]:
    """Return the roots, exits and steps of a trial, which stops early if it proves costly."""
    n, exits, steps = 0, np.zeros(1), np.zeros(1)
    while n < ROOTS_PER_LEVEL * math.sqrt(effort) * (len(levels) + 2) and steps.sum() < budget:
        batch = min(max(n, 16), engine.capacity)
        stage = branch(engine, _drawn(roots, batch, engine.rng), levels, FACTOR, limit=budget)
        n, exits, steps = n + batch, exits + stage.exits, steps + stage.steps
    return n, exits, steps


def _drawn(roots: Particles, n: int, rng: np.random.Generator) -> Particles:
    """Return roots that weigh about ``n`` in all: draws from the full ones, and every light one.

    A light root, which a scout may have found, would seldom be drawn, though it may be worth the
    most. The windows can tell.
    """
    weights = roots.tags["weight"]
    is_light = weights < min(weights.max(initial=0), 1)
    if is_light.any():
        n = max(round(n * (1 - weights[is_light].sum() / weights.sum())), 1)
    full, light = roots[~is_light].resample(n, rng), roots[is_light]
    light.tags["weight"] *= math.exp(roots.log_weight - full.log_weight)
    return Particles.join([full, light])


def _run(engine: Engine, roots: Particles, scheme: Scheme, n: int) -> Run:
    ample = AMPLE * scheme.cost * max(n, scheme.variance)
    return restart(engine, _drawn(roots, n, engine.rng), scheme.levels, FACTOR, ample=ample)


RESTART = Method(_design, _run, merges=True)
