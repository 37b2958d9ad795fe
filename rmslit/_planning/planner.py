"""The way from a problem to its plan: which pilots run, and how much they may spend."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from .._engine.engine import Engine
from .._engine.meter import GaveUp, Meter, OutOfSteps
from .._engine.problem import Problem
from .._running.plan import SplittingPlan
from ..methods.scheme import Request
from . import design, few_paths, scouting
from .warm_up import WarmUp, warm_up

MOST_COORDINATES = 500
"""The widest state that an importance is sought for."""
FULL_ERROR, FULL_BUDGET = 0.2, 300_000
"""A rougher answer than this, or a smaller budget, gets smaller pilots."""
PILOT_MEMORIES = 50_000
"""A budget of fewer memories than this gets smaller pilots too."""
ATTEMPT = 1 / 3
"""With several thresholds, the part of the budget that planning for the highest may take."""


def effort(rel_error: float, budget: int) -> float:
    """Return the size of the pilots, as a fraction of the usual."""
    return (min(FULL_ERROR / rel_error, 1) * min(budget / FULL_BUDGET, 1)) ** 2


def plan(engine: Engine, request: Request) -> SplittingPlan:
    """Plan for as many of the thresholds as can be reached. The engine itself runs any warm-up."""
    problem, rng, meter = engine.problem, engine.rng, engine.meter
    request, warm = request._replace(effort=effort(request.rel_error, meter.budget)), None
    if problem.steady:
        warm = warm_up(engine, request.effort, request.restarts)
        affordable = meter.remaining / (PILOT_MEMORIES * warm.memory)
        request = request._replace(effort=min(request.effort, affordable))
    elif request.allows_monte_carlo and (plain := few_paths.plan(engine, request)):
        return plain
    asked, failure = len(problem.thresholds), ""
    while len(problem.thresholds) > 1:
        try:
            found = _plan(problem, request, warm, rng, meter.part(ATTEMPT * meter.remaining))
            break
        except GaveUp as reason:
            highest = max(reason.highest_score, warm.highest_score if warm else -math.inf)
            reached = problem.thresholds[:-1][problem.thresholds[:-1] <= highest]
            if not len(reached):
                raise
            problem = dataclasses.replace(problem, thresholds=reached)
            failure = failure or str(reason)
    else:
        found = _plan(problem, request, warm, rng, meter)
    beyond = asked - len(problem.thresholds)
    return dataclasses.replace(found, unreached=beyond, failure=failure)


def _plan(
    problem: Problem, request: Request, warm: WarmUp | None, rng: np.random.Generator, meter: Meter
) -> SplittingPlan:
    """Plan by a pilot alone if the importance is known, and there is no leap or obstacle."""
    program, engine = problem.program, Engine(problem, rng, meter)
    leaps, hazard = False, 0.0
    if request.restarts and program.can_scout:
        ordinary = warm.states if warm else scouting.ordinary_states(engine)
        leaps, hazard = scouting.trial(engine, ordinary)
    numeric = not program.objects and program.width <= MOST_COORDINATES
    free = request.levels is None and problem.recurrence == -math.inf and not request.particles
    explores = numeric and free and request.restarts
    if not (numeric and request.search) and not (explores and (leaps or program.starts)):
        watched = scouting.watching(engine, hazard * leaps)
        try:
            found = design.plan(watched, request, warm, design.LINGERING if explores else math.inf)
        except GaveUp as reason:
            if not explores or isinstance(reason, OutOfSteps):
                raise
        else:
            if found.traits.merges and program.can_scout and not leaps:
                leaps, hazard = scouting.trial(engine, scouting.on_the_way(engine, found.probes))
            if not (explores and leaps):
                return design.with_scouts(found, engine, hazard * leaps, problem.scouts)
    from . import search  # It loads parts of SciPy that an easy problem should not wait for.

    engine = scouting.watching(engine, hazard * leaps)
    try:
        return search.plan(engine, request._replace(hazard=hazard), warm)
    except np.linalg.LinAlgError:  # The states are too wild for linear algebra.
        found = design.plan(engine, request, warm)
        return design.with_scouts(found, engine, hazard * leaps, problem.scouts)
