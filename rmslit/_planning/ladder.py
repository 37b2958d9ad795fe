"""RESTART's levels from a Markov state model: a particle's weight halves where its stake doubles.

States of mass ``m`` and risk ``s`` whose particles weigh ``w`` cost ``m / w`` steps, and add a
variance of ``m s**2 w``. The product of the two totals is least when ``w`` is inversely as the root
mean square of ``s``, among the states that share a weight: those of equal importance.

A pilot places levels by the chance of reaching them instead. That goes wrong where paths linger, as
in a second well, and where they leap, as at the start of a rare regime.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from scipy.optimize import isotonic_regression

from .._engine.engine import Engine
from .._running.plan import SplittingPlan, Trunk
from .._types import Floats
from ..methods import cycles, rungs
from ..methods.rungs import FACTOR
from . import design
from .markov import StateModel, totals
from .warm_up import CHAINS, WarmUp

ORDINARY = 0.75
"""This part of the ordinary states is on rung 0, with no splitting."""
STEEPEST = 4
"""The most levels between the middle of a block of pooled states and its top."""
SHORTFALL = 2
"""Splitting with a good importance falls short of the ideal by about this factor."""


def plan(engine: Engine, msm: StateModel, warm: WarmUp | None) -> SplittingPlan:
    """Return the plan for RESTART on the importance that ``engine`` has."""
    ordinary = engine.measured(warm.states if warm else engine.start(CHAINS))
    base = float(np.quantile(ordinary.importance, ORDINARY))
    known = (msm.steps[msm.cells] > 0) & (msm.weights > 0)
    heights = engine.measured(msm.states[known]).importance
    mass, stake = msm.weights[known], msm.stake[msm.cells[known]]
    levels = _levels(heights, mass, stake, base)
    # The steps of all the copies, for each path from x0 or for each step of the trunk.
    cost = float(mass @ float(FACTOR) ** levels.searchsorted(heights, "right"))
    roots, trunk = 1, None
    if warm:
        recurrence = max((base + levels[0]) / 2, base) if len(levels) else base
        trunk = _trunk(engine, warm, recurrence)
        cost, roots = cost * trunk.length, math.ceil(trunk.frequency * trunk.length)
    variance = SHORTFALL * msm.cost / cost
    scheme = rungs.scheme(levels, cost / roots, variance * roots)
    room = min(engine.capacity, design.MOST_ROOTS)
    sizes = "restart", cost, roots, 1, scheme, variance, None, room
    return SplittingPlan(*sizes, design.probes(msm.states.x), trunk, hazard=0.0)


def _trunk(engine: Engine, warm: WarmUp, recurrence: float) -> Trunk:
    """Return the shortest trunk, every one of whose exits becomes a root."""
    problem = dataclasses.replace(engine.problem, recurrence=recurrence)
    engine = Engine(problem, engine.rng, engine.meter)
    chains = engine.measured(warm.states.resample(CHAINS, engine.rng))
    seen = cycles.cross(engine, chains, math.ceil(4 * warm.memory), keep=0)
    frequency = (seen.count + 1) / seen.steps
    trunk = warm.trunk(recurrence, frequency, 1 / frequency + warm.memory)
    trunk = dataclasses.replace(trunk, whole=True)
    return dataclasses.replace(trunk, length=trunk.shortest)


def _levels(heights: Floats, mass: Floats, stake: Floats, base: float) -> Floats:
    """Return the heights at which the root mean square stake doubles, from that at ``base``.

    Rungs may not fall as the height rises, so the mean comes from an isotonic regression. That
    pools the states into blocks, between whose middles the levels are spread. If a leap leads from
    one block to the next, most of the many levels between them belong in the gap.
    """
    heights, which = np.unique(np.append(np.maximum(heights, base), base), return_inverse=True)
    weights = totals(which, np.append(mass, mass.min()))
    squares = totals(which, np.append(mass * (stake / stake.max()) ** 2, 0))
    fitted = isotonic_regression(squares / weights, weights=weights)
    firsts, ends = fitted.blocks[:-1], fitted.blocks[1:]
    middles = np.add.reduceat(weights * heights, firsts) / fitted.weights
    middles = np.clip(middles, heights[firsts], heights[ends - 1])  # Despite rounding.
    stakes = np.sqrt(np.maximum(fitted.x[firsts], fitted.x[fitted.x > 0].min(initial=np.inf)))
    rises = np.log(stakes / stakes[0]) / math.log(FACTOR)
    tops = heights[ends - 1]
    at_tops = np.minimum(np.interp(tops, middles, rises), rises + STEEPEST)
    knots = np.column_stack([rises, at_tops]).ravel(), np.column_stack([middles, tops]).ravel()
    return np.interp(np.arange(1, int(rises[-1]) + 1), *knots)
