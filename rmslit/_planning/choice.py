"""Choose the simplest importance that is good enough: the score, a forecast, or else a fit.

An atlas judges them. Coarse cells flatter the score and wrong a forecast, so with those a forecast
is taken whenever the model is seen to be linear.
"""

from __future__ import annotations

import math

import numpy as np

from .._engine.engine import Engine
from .._engine.particles import Particles
from .._engine.problem import Problem
from .._types import Floats
from ..learned import Forecast, LearnedImportance
from . import forecast, hinges
from .atlas import Atlas
from .bulk import AXES, Bulk
from .charts import Chart
from .faces import faces

GOOD, FAIR = 2.0, 6.0
"""Mismatches that pass: by an atlas of all directions, and by one that leaves some out."""
GOOD_IF_BLURRED = 1.4
"""Cells blur the time that is left, and the directions of a score that has no forecast. That
flatters an importance that takes no account of them.
"""
HOPELESS = 100
"""A fit with this mismatch may give way to the score even if a fit was asked for."""
BOOKKEEPING, MOVING, STEERING = 15.0, 3.0, 1.5
"""Rough nanoseconds: for any step, for moving a coordinate, and for its part in an importance."""
WIDEST_FIT = 16
"""The most directions that a fit may take all of. Its time grows with their square."""


def choose(
    engine: Engine,
    bulk: Bulk,
    guess: Forecast | None,
    chart: Chart | None,
    seen: Particles,
    insist: bool,
) -> LearnedImportance | None:
    """Return the importance, or None for the score. If it ``insist``s, that is the last resort."""
    one_way = forecast.main_directions(bulk, guess).shape[1] <= 1
    if chart is None:
        if guess and bulk.is_linear(engine, seen):
            return guess if insist or not one_way else None
        return _by_faces(engine, bulk, seen) if bulk.wide else None
    atlas = chart.atlas
    if atlas.common:
        return None
    coarse = chart.grid.coarse
    linear = coarse and guess and bulk.is_linear(engine, atlas.states)
    linear = linear and (bulk.wide or bulk.stays_linear(engine, atlas.states))
    if coarse and not linear and (several := _by_faces(engine, bulk, atlas.states)):
        return _expiring_or_not(several, atlas)
    if linear and guess:
        guess = _expiring_or_not(guess, atlas)
    plain = math.inf if insist else atlas.mismatch(atlas.states.score)
    ahead = atlas.judge(guess) if guess else math.inf
    blurred = chart.grid.slab < math.inf or (bulk.wide and not guess)
    enough = GOOD_IF_BLURRED if blurred else GOOD
    if plain < min(enough, _slowdown(engine.problem) * ahead) and (one_way or not bulk.wide):
        return None
    if linear or ahead < (FAIR if bulk.wide and atlas.smooth else enough):
        return guess
    engine.meter.announce("fitting an importance")
    fitted = _fit(engine, bulk, chart)
    if insist and atlas.judge(fitted) > HOPELESS:
        plain = atlas.mismatch(atlas.states.score)
    if atlas.judge(fitted) > FAIR * min(ahead, plain):  # It could not follow the atlas.
        return guess if ahead < plain else None
    return fitted


def _by_faces(engine: Engine, bulk: Bulk, seen: Particles) -> Forecast | None:
    """Return a forecast of each face of the rare set, if the model can go anywhere."""
    whole = np.all(seen.x == np.rint(seen.x), axis=0) & (bulk.spread * bulk.watched > 0)
    explored = seen is not bulk.states
    if whole.any() or not explored or not bulk.stays_linear(engine, seen):
        return None
    found = faces(engine, bulk, seen)
    return found and forecast.of_faces(engine.problem, bulk, *found)


def _expiring_or_not(guess: Forecast, atlas: Atlas) -> Forecast:
    """Let the planes of a forecast outlive their lead times, if it is then much better.

    Those of an oscillator take turns as its phase goes round, and none can be spared.
    """
    planes, latest, _ = guess.args
    lasting = Forecast(planes, np.full_like(latest, np.finfo(float).max))
    return lasting if GOOD * atlas.judge(lasting) < atlas.judge(guess) else guess


def _fit(engine: Engine, bulk: Bulk, chart: Chart) -> LearnedImportance:
    """Fit on the directions that stood out. If they are too few, as for a norm, fit on all."""
    atlas, size = chart.atlas, bulk.whiten.shape[1]
    fits = [hinges.fit(atlas, _basis(bulk, chart, chart.directions), engine.rng)]
    if bulk.wide and size <= WIDEST_FIT and atlas.judge(fits[0]) > GOOD:
        fits.append(hinges.fit(atlas, _basis(bulk, chart, np.eye(size)), engine.rng))
    return min(fits, key=atlas.judge)


def _basis(bulk: Bulk, chart: Chart, directions: Floats) -> Floats:
    """Return the directions of the state that the fit may use, those of any strays included."""
    strays = chart.grid.strays(chart.atlas.states)
    _, sizes, unusual = np.linalg.svd(strays.T @ strays)
    unusual = unusual[sizes > 1e-6 * sizes[0]][:AXES].T
    clock = np.eye(len(bulk.centre))[:, -1:][:, : int(bulk.clocked)]
    return np.hstack(
        [bulk.whiten @ directions, unusual - bulk.whiten @ bulk.unwhiten @ unusual, clock]
    )


def _slowdown(problem: Problem) -> float:
    """Return how many times longer a step takes if a forecast must be evaluated after it.

    This counts operations and reads no clock, so that a seed gives the same choice every time.
    """
    size, substeps = problem.program.size, getattr(problem.model, "substeps", 1)
    return 1 + STEERING * (size + 2) / (BOOKKEEPING + MOVING * size * substeps)
