"""Plan for a quantile: find a short grid of thresholds whose tails lie on both sides of it.

A small pilot climbs until it is as rare as was asked. The usual plan is made for that height, and
a few replicas of it measure the tail all around. If the guess was poor, as it is when the score is
a poor importance, that tail gives a better one. Last, if the score takes only a few values there,
they become the thresholds.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._engine.engine import Engine
from .._engine.meter import GaveUp, Meter, OutOfSteps
from .._engine.particles import Particles
from .._engine.problem import Problem
from .._running.plan import SplittingPlan
from .._running.replica import replica
from .._sample import Sample
from .._types import Floats
from ..estimate import crossing
from ..methods.pilots import pilot
from ..methods.scheme import Request
from . import design, lattice, planner
from .survey import most_crossed, survey
from .warm_up import warm_up

COMMON = 0.01
"""A tail above this can be read from the states of a warm-up."""
SUCCESSES = 30
"""The successes at each level of the first pilot. It has only to be right within a few e-folds."""
POINTS = 41
"""The thresholds of a grid. The logarithm of a tail is as good as straight between them."""
STAIRS = 200
"""The most thresholds of a grid that is made of the score's own values."""
TRIAL = 8
"""The replicas that measure the tail around a guess, to about 25%."""
NEAR = 2.5
"""Within so many factors of e in the tail, a plan serves. The last grid spans as many each way."""
ATTEMPTS, STRIDE = 8, 3
"""The most guesses, and the most widths of its grid by which one may differ from the last."""


class Guess(NamedTuple):
    """A threshold, and a distance over which the tail there changes by several factors of e."""

    level: float
    width: float


def plan(
    problem: Problem, probability: float, request: Request, rng: np.random.Generator, meter: Meter
) -> SplittingPlan:
    """Return a plan whose ``grid`` spans the quantile, or else ends at the highest score."""
    effort, log_p = planner.effort(request.rel_error, meter.budget), math.log(probability)
    unbounded = dataclasses.replace(problem.steered_by(None), thresholds=np.array([math.inf]))
    engine = Engine(unbounded, rng, meter)
    guess, best, tried = _first_guess(engine, probability, effort), None, set[float]()
    while len(tried) < ATTEMPTS and (aim := guess.level) not in tried:
        tried.add(aim)
        try:
            aimed = dataclasses.replace(problem, thresholds=np.array([float(aim)]))
            found = planner.plan(Engine(aimed, rng, meter), request)
        except GaveUp as reason:
            if best is None or isinstance(reason, OutOfSteps):
                raise
            break  # The score goes no higher than the last plan saw.
        grid = aim + guess.width * np.linspace(-1, 1, POINTS)
        found = dataclasses.replace(found, grid=grid, aim=aim, lowest=aim)
        tails = _log_tails(problem, found, rng, meter)
        best, there = (found, grid, tails), tails[POINTS // 2]
        # On a steep staircase no tail is near, and the quantile's own stair will do.
        near = abs(there - log_p) < NEAR or there in tails[tails <= log_p][:1]
        if math.isfinite(level := crossing(grid, tails, log_p, False)):
            meter.findings.level = level
            if near:
                break
        guess = _next_guess(grid, tails, log_p)
    assert best is not None
    return _narrowed(engine, *best, log_p)


def _first_guess(engine: Engine, probability: float, effort: float) -> Guess:
    """Guess with the score as the importance."""
    findings = engine.meter.findings

    def note(states: Particles) -> None:
        """Keep the sample quantile, if the sample should hold a state on either side of it."""
        if min(probability, 1 - probability) * len(states) >= 1:
            findings.level = float(np.quantile(states.score, 1 - probability, method="higher"))

    warm = warm_up(engine, effort / 4, forgiving=True, show=note)
    scores, level = warm.states.score, most_crossed(engine, warm, effort / 4)
    if level == -math.inf:
        raise GaveUp("the score never fell, so it is constant or has no steady state")
    plain = Guess(float(np.quantile(scores, 1 - probability)), float(np.ptp(scores)) or 1.0)
    if probability > COMMON:
        return plain
    engine = Engine(dataclasses.replace(engine.problem, recurrence=level), engine.rng, engine.meter)
    trunk, roots = survey(engine, warm, True, effort / 4)
    # A cycle that gets there stays for between one step and its whole length: take the middle.
    depth = max(math.log(trunk.frequency) / 2 - math.log(probability), NEAR)
    longest = design.LINGERING * max(warm.memory, 1 / trunk.frequency, design.SHORTEST)
    try:
        found = pilot(engine, roots, None, SUCCESSES, depth, longest=longest)
    except OutOfSteps:
        raise
    except GaveUp as reason:  # The score is bounded, or has a second well. Start from there.
        highest = max(reason.highest_score, plain.level)
        return Guess(highest, highest - level or plain.width)
    below, there = found.levels_at([2 * NEAR - depth, -depth])
    findings.level = there
    return Guess(there, 2 * (there - below) or plain.width)


def _log_tails(
    problem: Problem, found: SplittingPlan, rng: np.random.Generator, meter: Meter
) -> Floats:
    """Return the tail at each threshold of the plan's grid, roughly."""
    problem = found.applied_to(problem)
    sample = Sample([replica(problem, found, rng, 1, meter) for _ in range(TRIAL)])
    return sample.log_mean(sample.log_values)


def _narrowed(
    engine: Engine, found: SplittingPlan, grid: Floats, tails: Floats, log_p: float
) -> SplittingPlan:
    """Return the plan with a finer grid, on the part of the tail that is near ``log_p``."""
    first = max(int(np.sum(tails >= min(log_p + NEAR, tails[0] - 1e-9))) - 1, 0)
    reached = grid[tails > -math.inf].max(initial=-math.inf)
    stair = crossing(grid, tails, log_p, False, 1)  # Where the quantile's own stair ends.
    last = max(int(np.sum(tails > log_p - NEAR)) + 1, int(np.sum(grid < min(stair, reached))))
    last = min(last, len(grid) - 1)
    first = min(first, last - 1)
    rare = grid[min(max(int(np.sum(tails > math.log(COMMON))), first), last)]
    low, high = grid[first], grid[last]
    seen = lattice.search(engine, found.probes, low, high, min(reached, high), found.cost)
    finer, values, whole = np.linspace(low, high, POINTS), None, bool(np.all(seen.values % 1 == 0))
    if seen.discrete:
        values = seen.values
        finer = seen.thresholds[np.linspace(0, len(values) - 1, STAIRS).round().astype(int)]
        if not seen.complete:  # One that was missed may lie just above any of them.
            values = np.union1d(values, np.nextafter(values, math.inf))
    finer, lowest = np.unique(np.ceil(finer) if whole else finer), min(rare, found.aim)
    return dataclasses.replace(found, grid=finer, lowest=lowest, values=values, whole_numbers=whole)


def _next_guess(grid: Floats, tails: Floats, log_p: float) -> Guess:
    """Read the quantile from a rough tail, or else follow its slope beyond the grid."""
    span, seen = grid[-1] - grid[0], np.flatnonzero(tails > -math.inf)
    if not len(seen):
        return Guess(grid[0], span)
    if math.isfinite(level := crossing(grid, tails, log_p, False)):
        low, high = np.interp([-log_p - 2 * NEAR, -log_p + 2 * NEAR], -tails[seen], grid[seen])
        return Guess(level, max(high - low, span / POINTS))
    middle, end = seen[len(seen) // 2], seen[-1] if level > 0 else 0
    slope = (tails[middle] - tails[end]) / (grid[end] - grid[middle] or 1)
    step = np.clip((tails[end] - log_p) / max(slope, 1 / span), -STRIDE * span, STRIDE * span)
    return Guess(grid[end] + step, max(span / 2, abs(step)))
