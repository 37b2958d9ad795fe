"""Plan for a quantile: plan for a threshold a little below it, and measure the tail above that.

A climb of subset simulation finds a level that is a few times likelier than was asked. A trial of
the usual plan for that level measures it better, and if the climb was too far out, the next one
allows for that. The scores of the trial's failures give the grid of thresholds.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from .._engine.meter import GaveUp
from .._sample import distinct, log_sum
from .._types import Floats
from ..methods.subset import find_levels
from .planning import CHAINS, StaticPlan, explained, failures, make_plan
from .problem import Limit

LIKELIER, LEAST, MOST = 5.0, 1.5, 25.0
"""How many times likelier than the quantile the plan's threshold should be; the least; the most."""
ATTEMPTS, TRIAL = 5, 32
"""The most climbs, and the size of the replica that tries each."""
POINTS, RETURNS = 41, 10
"""The thresholds of a grid. A score takes separate values if it comes to each so many times."""


def plan(limit: Limit, probability: float, rng: np.random.Generator) -> StaticPlan:
    """Return a plan whose ``grid`` spans the quantile, or else ends at the highest score."""
    aim, tried = LIKELIER * probability, set[float]()
    while len(tried) < ATTEMPTS:
        climb = find_levels(limit.score, limit.dimension, math.inf, CHAINS, rng, probability=aim)
        if not len(climb.z):
            reason = f"the score stopped rising at {climb.levels[-1]:.6g}, which it reaches with a "
            reason += f"chance of about {climb.chances[:-1].prod():.0e}. It may be bounded there"
            raise explained(reason, [limit])
        if (level := float(climb.levels[-1])) == math.inf:
            raise GaveUp("the score is infinite with more than that chance")
        if level in tried:  # The score takes separate values, and the next is far rarer.
            break
        tried.add(level)
        there = Limit(limit.problem._replace(threshold=level), limit.meter)
        found = make_plan(there, rng, climb)
        size = min(TRIAL, found.largest)
        z, log_weights, _ = failures(there, found, size * found.trials, found.log_floor, rng)
        tail = math.exp(log_sum(log_weights)) / (size * found.trials)
        found = _with_grid(found, level, there.probe(z), log_weights, probability / (tail or 1))
        if min(LEAST * probability, 0.99) < tail < MOST * probability:
            break
        aim *= LIKELIER * probability / max(tail, probability / MOST)
    return found


def _with_grid(
    found: StaticPlan, level: float, scores: Floats, log_weights: Floats, share: float
) -> StaticPlan:
    """Add thresholds from ``level`` to well past the score that this ``share`` of a trial pass."""
    order = np.argsort(-scores)[np.sum(scores == math.inf) :]
    scores, tails = scores[order], np.logaddexp.accumulate(log_weights[order])
    if not len(scores):
        return dataclasses.replace(found, grid=np.array([level]))
    values, thresholds = distinct(np.append(scores, level), scores[0] - level or 1.0)
    whole = bool(np.all(values % 1 == 0))
    if not whole and len(values) <= len(scores) / RETURNS:
        return dataclasses.replace(found, grid=np.maximum(thresholds, level), values=values)
    wanted = tails[-1] + np.linspace(0, math.log(min(share, 1) / MOST), POINTS)
    grid = np.append(level, np.interp(wanted[1:], tails, scores))
    grid = np.append(np.ceil(grid), np.floor(grid) + 1) if whole else grid
    return dataclasses.replace(found, grid=np.union1d(level, grid), whole_numbers=whole)
