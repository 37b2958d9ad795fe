"""Find the importance, spending in stages, and stop as soon as one is known to be good.

1. If the score is the whole state, there is nothing to find.
2. Plain paths give a linear `forecast`.
3. Exploration gives an atlas, which follows neither that nor the score. It shows whether either
   has every route in it, and the first that does is taken.
4. Otherwise an importance is fitted to the atlas.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._checks import SimulationError
from .._engine.engine import Engine, SharedEngine
from .._engine.meter import GaveUp, Meter, OutOfSteps
from .._engine.particles import Particles
from .._engine.problem import Problem
from .._running.plan import SplittingPlan
from .._running.replica import replica
from .._running.waves import FIRST
from .._types import Floats
from ..learned import Forecast, LearnedImportance
from ..methods.scheme import Request
from . import design, hinges, ladder
from .atlas import Atlas
from .bulk import Bulk, observe, regress
from .exploration import TooFine, explore
from .forecast import forecast
from .grid import AXES, Grid, grid
from .warm_up import WarmUp

SHARE, LONGEST_SEARCH = 1 / 3, 1 / 800
"""The search takes at most this part of the budget, and this part of the default budget."""
LEAST_SEARCH, LEAST_LONGEST = 1e5, 1e7
"""Exploration needs so many steps to be of use, and may take so many on any model."""
GOOD, FAIR = 2.0, 6.0
"""Mismatches that pass: by an atlas of all directions, and by one that leaves some out."""
GOOD_IN_TIME = 1.4
"""Cells blur the time that is left, which flatters an importance that takes no account of it."""
BOOKKEEPING, MOVING, STEERING = 15.0, 3.0, 1.5
"""Rough nanoseconds: for any step, for moving a coordinate, and for its part in an importance."""
PRECISE = 0.02
"""A run to a smaller relative error than this is long enough to pay for a pilot."""
PILOT = 500
"""A pilot is stopped at so many times the least cost of a relative error of one."""
ATTEMPTS, COARSER = 6, 1.5
"""Explorations with other cells, each so many times wider if the last were too many."""
LEAPING, EXTRA, ROUGH_ERROR = 0.2, 1.7, 0.05
"""If leaps are this part of the cost, a run to this error does so much more work; a finer, less."""
GREAT = 15
"""A leap is great where the risk of a step is so many times the value."""
ASSUMED = 0.6
"""The part of a forecast's planned variance that its ordinary replicas seldom exceed."""
PROMISE = 30
"""Levels from an atlas are dropped if they find so many times less than it did."""
TESTED, OUTLIER = 4000, 7
"""A model is linear if, at so many explored states, no step is so many deviations off."""
ALIGNED = 0.95
"""The cosine above which a direction counts as one of those that cells are cut along."""
DISPLACED = 2.5
"""A direction matters if its mean square on the way to the event is so many times the usual."""


class Chart(NamedTuple):
    """An atlas, its cells, and the directions of ``z`` that an importance should depend on."""

    atlas: Atlas
    grid: Grid
    directions: Floats


def plan(
    problem: Problem, request: Request, warm: WarmUp | None, rng: np.random.Generator, meter: Meter
) -> SplittingPlan:
    """Plan with the best importance that can be found; if ``request.insist``, not the score."""
    start = meter.steps
    allowance = max(LONGEST_SEARCH * problem.default_steps, LEAST_LONGEST)
    allowance = min(allowance * math.sqrt(request.effort), SHARE * meter.remaining)
    engine = SharedEngine(problem.steered_by(None) if problem.steered else problem, rng, meter)
    meter.announce("exploring")
    bulk = observe(engine, warm, allowance / 4 * request.effort)
    guess = forecast(problem, bulk)
    chart, seen = _chart(engine, bulk, guess, allowance, request.rel_error)
    importance = problem.program.sources.importance
    if request.search:
        importance = _choose(engine, bulk, guess, chart, seen, request.insist)
        problem = problem.steered_by(importance)
    spent = meter.steps - start
    found = _levels(SharedEngine(problem, rng, meter), request, warm, chart, importance)
    fitted = importance if request.search and isinstance(importance, LearnedImportance) else None
    rough = chart.atlas.probability if chart and chart.atlas.rel_error < 1 else 0.0
    margin = 1.0
    if chart and chart.atlas.share(chart.atlas.leaps) > LEAPING:
        margin += EXTRA * min(request.rel_error / ROUGH_ERROR, 1)
        if isinstance(fitted, Forecast):
            found = dataclasses.replace(found, assumed_variance=ASSUMED * margin * found.variance)
    found = dataclasses.replace(found, importance=fitted, search_steps=spent)
    if chart and fitted is not None and not isinstance(fitted, Forecast):
        states = chart.atlas.states
        found = dataclasses.replace(
            found, mismatch=chart.atlas.mismatch(fitted(states.x, states.age))
        )
    return dataclasses.replace(found, rough=rough, margin=margin)


def _choose(
    engine: Engine,
    bulk: Bulk,
    guess: Forecast | None,
    chart: Chart | None,
    seen: Particles,
    insist: bool,
) -> LearnedImportance | None:
    """Return the simplest importance that is good enough; None is the score."""
    if chart is None:
        wanted = insist or _leads(bulk, guess).shape[1] > 1
        return guess if wanted and _linear(engine, bulk, guess, seen) else None
    atlas, states = chart.atlas, chart.atlas.states
    if atlas.common:
        return None
    plain = atlas.mismatch(states.score)
    ahead = math.inf if guess is None else atlas.mismatch(guess(states.x, states.age))
    wide = bulk.whiten.shape[1] > AXES
    enough = GOOD if chart.grid.slab == math.inf else GOOD_IN_TIME
    # Cells that leave out directions may hide what is wrong with the score. The forecast does not.
    good = plain < min(enough, _slowdown(engine.problem) * ahead)
    good &= not wide or _leads(bulk, guess).shape[1] == 1
    if not insist and good:
        return None
    if ahead < (FAIR if wide and _smooth(atlas) else enough) or (
        wide and _linear(engine, bulk, guess, states)
    ):
        return guess
    engine.meter.announce("fitting an importance")
    return hinges.fit(atlas, _basis(bulk, chart), engine.rng)


def _smooth(atlas: Atlas) -> bool:
    """Tell whether the event needs no great leap, which a forecast and a pilot would both miss."""
    return atlas.share(atlas.risk > GREAT * atlas.value) < LEAPING


def _slowdown(problem: Problem) -> float:
    """Return how many times longer a step takes if a forecast must be evaluated after it.

    This counts operations and reads no clock, so that a seed gives the same choice every time.
    """
    size, substeps = problem.program.size, getattr(problem.model, "substeps", 1)
    return 1 + STEERING * (size + 2) / (BOOKKEEPING + MOVING * size * substeps)


def _levels(
    engine: Engine, request: Request, warm: WarmUp | None, chart: Chart | None, importance: object
) -> SplittingPlan:
    """Take the levels from a pilot where that is safe, and otherwise from the atlas."""
    problem, rng, meter = engine.problem, engine.rng, engine.meter
    common = request.search and chart is not None and chart.atlas.common
    if chart is None or common or not request.restarts or request.particles:
        return design.plan(problem, request._replace(wary=False), warm, rng, meter)
    # Where the forecast uses directions that the cells leave out, the atlas gives poor levels.
    # Otherwise it gives fair ones for nothing, and a pilot's slightly better ones pay in long runs.
    ahead = isinstance(importance, Forecast)
    blurred = ahead and chart.grid.bulk.whiten.shape[1] > AXES and _smooth(chart.atlas)
    precise = (ahead or importance is None) and request.rel_error < PRECISE
    if request.search and (blurred or precise):
        steps = math.inf if blurred else PILOT * chart.atlas.cost + LEAST_SEARCH
        with contextlib.suppress(GaveUp):
            part = meter.part(min(steps, meter.remaining / 2))
            found = design.plan(problem, request, warm, rng, part)
            missed_a_leap = found.cost * found.variance < chart.atlas.cost / 4
            if blurred or not missed_a_leap:
                return found
    found = ladder.plan(engine, chart.atlas, warm, request)
    if FIRST / 2 * found.cost > meter.remaining:
        needed = found.cost * max(found.variance / request.rel_error**2, FIRST)
        raise OutOfSteps(
            "paths linger in a second stable state, or the event needs a very rare leap. "
            f"Reaching rel_error would take about {needed:.0e} steps; raise max_steps"
        )
    if _arrives(engine, found, chart.atlas):
        return found
    return design.plan(problem, request._replace(wary=False), warm, rng, meter)


def _arrives(engine: Engine, found: SplittingPlan, atlas: Atlas) -> bool:
    """Tell whether any of a few replicas finds a fair part of what the atlas promised."""
    problem, least = found.applied_to(engine.problem), math.log(atlas.probability / PROMISE)
    trials = (replica(problem, found, engine.rng, 1, engine.meter) for _ in range(FIRST // 2))
    return any(trial.log_values[-1] - trial.log_total > least for trial in trials)


def _chart(
    engine: Engine, bulk: Bulk, guess: Forecast | None, allowance: float, target: float
) -> tuple[Chart | None, Particles]:
    """Explore, with wider cells or other directions until they suit.

    Returns the chart, or None if nothing got to the rare set, and the states that were seen last.
    """
    leads = bulk.omen if guess is None else _leads(bulk, guess)
    coarseness, end = 1.0, engine.steps + allowance
    chart, used, seen = None, leads[:, :0], bulk.states
    for _ in range(ATTEMPTS):
        if (left := end - engine.steps) < LEAST_SEARCH:
            break
        cells, finished = grid(engine, bulk, leads, coarseness), True
        try:
            atlas = explore(engine, cells, left / 2, target)
        except TooFine as stopped:
            atlas, finished = stopped.atlas, False
        except (SimulationError, OutOfSteps):  # The model may fail far from the way to the event.
            break
        displaced, seen = _displaced(atlas, cells), atlas.states
        if atlas.probability and (finished or chart is None):
            # A route that an earlier grid found keeps its direction in the fit.
            used = _spanning(np.hstack([displaced, cells.directions, used]))
            chart = Chart(atlas, cells, used)
        if not finished:
            coarseness *= COARSER
            continue
        new = displaced[:, bulk.lasts(displaced)]
        new = new[:, :1] if leads.shape[1] == AXES - 1 else new[:, : AXES - 1]
        new = new[:, np.linalg.norm(leads.T @ new, axis=0) < ALIGNED][:, :1]
        if bulk.whiten.shape[1] <= AXES or not new.size or _linear(engine, bulk, guess, seen):
            break
        leads = _spanning(np.hstack([new, leads]))[:, : AXES - 1]
    return chart, seen


def _spanning(directions: Floats) -> Floats:
    """Return orthonormal directions, leaving out each that nearly lies among those before it."""
    kept = directions[:, :0]
    for direction in directions.T:
        rest = direction - kept @ (kept.T @ direction)
        if (size := np.linalg.norm(rest)) > math.sqrt(1 - ALIGNED**2):
            kept = np.column_stack([kept, rest / size])
    return kept[:, : 2 * AXES]


def _linear(engine: Engine, bulk: Bulk, guess: Forecast | None, seen: Particles) -> bool:
    """Tell whether the score and the step are as linear in the states ``seen`` as in the bulk."""
    if guess is None:
        return False
    states = seen.resample(min(len(seen), TESTED), engine.rng)
    z, motion = bulk.z(states.x), bulk.fine
    slope, intercept, _ = regress(bulk.z(bulk.states.x), bulk.states.score)
    if np.abs(states.score - z @ slope - intercept).max() > 0.1 * bulk.states.score.std():
        return False
    after = bulk.z(engine.hop(states, np.ones(len(states), np.int64)).x)
    variances, axes = np.linalg.eigh(motion.noise)
    errors = (after - z @ motion.gain - motion.shift) @ axes / np.sqrt(abs(variances) + 1e-8)
    return bool(abs(errors).max() < OUTLIER and np.mean(errors**2, axis=0).max() < GOOD)


def _leads(bulk: Bulk, guess: Forecast | None) -> Floats:
    """Return the one or two directions of ``z`` that the forecast depends on most."""
    if guess is None:
        return np.zeros((bulk.whiten.shape[1], 0))
    slopes = bulk.unwhiten @ guess.args[0][:-1]
    directions, sizes, _ = np.linalg.svd(slopes / np.sqrt(1 + np.sum(slopes**2, axis=0)), False)
    return directions[:, sizes > 0.15 * sizes[0]][:, : AXES - 1]


def _displaced(atlas: Atlas, cells: Grid) -> Floats:
    """Return the directions in which states on the way to the event are far from ordinary."""
    states = atlas.states
    if atlas.probability:
        values, average = atlas.value[atlas.cells], atlas.mass @ atlas.value / atlas.mass.sum()
        weights = np.sqrt(atlas.weights * values) * (values >= min(10 * average, values.max()))
    else:
        weights = 1.0 * (states.score >= np.quantile(states.score, 0.95))
    z = cells.centred(states)
    squares, directions = np.linalg.eigh((z.T * weights) @ z / weights.sum())
    # Among many directions, some stand out by chance, and exploration spreads along them all.
    chance = (1 + math.sqrt(z.shape[1] * np.sum(weights**2)) / weights.sum()) ** 2
    usual = max(chance, np.median(squares)) if len(squares) > AXES else 1
    return directions[:, squares > DISPLACED * usual][:, ::-1][:, : AXES + 1]


def _basis(bulk: Bulk, chart: Chart) -> Floats:
    """Return the directions of the state that the fit may use, those of any strays included."""
    strays = chart.grid.strays(chart.atlas.states)
    _, sizes, unusual = np.linalg.svd(strays.T @ strays)
    unusual = unusual[sizes > 1e-6 * sizes[0]][:AXES].T
    clock = np.eye(len(bulk.centre))[:, -1:][:, : int(bulk.clocked)]
    return np.hstack(
        [bulk.whiten @ chart.directions, unusual - bulk.whiten @ bulk.unwhiten @ unusual, clock]
    )
