"""Explore with one grid after another, until the cells lie along the directions that matter."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._checks import SimulationError
from .._engine.engine import Engine
from .._engine.meter import OutOfSteps
from .._types import Floats
from ..learned import Forecast, LearnedImportance
from . import routes
from .atlas import Atlas
from .bulk import AXES, Bulk
from .exploration import TooFine, explore
from .forecast import main_directions
from .grid import Grid, grid

LEAST_SEARCH = 1e5
"""Exploration needs so many steps to be of use."""
ATTEMPTS, COARSER = 6, 1.5
"""Explorations with other cells, each so many times wider if the last were too many."""
ALIGNED = 0.95
"""The cosine above which a direction counts as one of those that cells are cut along."""
DISPLACED = 2.5
"""A direction matters if its mean square on the way to the event is so many times the usual."""
A_ROUTE = 0.02
"""An importance that neglects this part of the way to the event lacks a route."""
MOST_USED = 8
"""A chart keeps so many directions of the latest grids, beside those of the routes."""


class Chart(NamedTuple):
    """An atlas, its cells, and the directions of ``z`` that an importance should depend on."""

    atlas: Atlas
    grid: Grid
    directions: Floats
    earlier: tuple[Atlas, ...] = ()
    """Those of other grids that were explored to the end. Unfinished ones have wild values."""

    def neglect(self, importance: LearnedImportance | None) -> float:
        """Return the most that an importance, or the score, neglects by any of the atlases."""
        return max(atlas.neglect(importance) for atlas in (self.atlas, *self.earlier))


def make(
    engine: Engine, bulk: Bulk, guess: Forecast | None, allowance: float
) -> Chart | None:
    """Explore, with wider cells or other directions until they suit.

    Returns the chart, or None if nothing got to the rare set, and tests in the states seen.
    """
    leads = bulk.omen if guess is None else main_directions(bulk, guess)
    coarseness, end = 1.0, engine.steps + allowance
    best = None
    used = known = leads[:, :0]
    complete: list[Atlas] = []
    for _ in range(ATTEMPTS):
        if (left := end - engine.steps) < LEAST_SEARCH:
            break
        cells, finished = grid(engine, bulk, leads, coarseness), True
        try:
            atlas = explore(engine, cells, left / 2)
        except TooFine as stopped:
            atlas, finished = stopped.atlas, False
        except (SimulationError, OutOfSteps):  # The model may fail far from the way to the event.
            break
        displaced = _displaced(atlas, cells)
        if best is None or not best[0].probability or (atlas.probability and finished):
            best = atlas, cells
            used = _spanning(displaced, cells.directions, used)[:, :MOST_USED]
        if not finished:
            coarseness *= COARSER
            continue
        if atlas.probability:
            complete.append(atlas)
        if cells.counted or not bulk.wide or (guess and atlas.neglect(guess) < A_ROUTE):
            break
        if atlas.probability:
            known = routes.merged(routes.arrivals(engine.problem, atlas, cells), known)
        if (better := _better_leads(cells, leads, known, displaced)) is None:
            break
        leads = better
    if best is None:
        return None
    atlas, cells = best
    return Chart(atlas, cells, _directions(cells, used, known), tuple(complete[:-1]))


def _directions(cells: Grid, used: Floats, known: Floats) -> Floats:
    """Return the directions that any grid ``used``, and those of the ``known`` routes."""
    if cells.star:  # Its own directions come first, since the others are blends of them.
        used = _spanning(cells.directions, used)[:, :MOST_USED]
    return _spanning(used, known) if known.shape[1] <= routes.MOST else used


def _better_leads(cells: Grid, leads: Floats, known: Floats, displaced: Floats) -> Floats | None:
    """Return the directions for another grid, or None if this one has all that were found.

    The ``known`` routes form a star if no plane holds them. Otherwise the grid takes in the most
    ``displaced`` direction that it lacks.
    """
    if _spanning(known).shape[1] >= AXES and known.shape[1] <= routes.MOST:
        return None if cells.star and known.shape[1] <= leads.shape[1] else known
    new = displaced[:, cells.bulk.lasts(displaced)]
    new = new[:, :1] if leads.shape[1] == AXES - 1 else new[:, : AXES - 1]
    new = new[:, np.linalg.norm(leads.T @ new, axis=0) < ALIGNED][:, :1]
    if cells.star or not new.size:
        return None
    return _spanning(new, leads)[:, : AXES - 1]


def _spanning(*groups: Floats) -> Floats:
    """Return orthonormal directions, leaving out each that nearly lies among those before it."""
    kept = groups[0][:, :0]
    for direction in np.hstack(groups).T:
        rest = direction - kept @ (kept.T @ direction)
        if (size := np.linalg.norm(rest)) > math.sqrt(1 - ALIGNED**2):
            kept = np.column_stack([kept, rest / size])
    return kept


def _displaced(atlas: Atlas, cells: Grid) -> Floats:
    """Return the directions in which states on the way to the event are far from ordinary."""
    states = atlas.states
    if atlas.probability:
        values, average = atlas.value[atlas.cells], atlas.mass @ atlas.value / atlas.mass.sum()
        high = values >= np.minimum(10 * average, values.max())
        weights = np.sqrt(atlas.weights * values) * high
    else:
        weights = 1.0 * (states.score >= np.quantile(states.score, 0.95))
    z = cells.centred(states)
    squares, directions = np.linalg.eigh((z.T * weights) @ z / weights.sum())
    # Among many directions, some stand out by chance, and exploration spreads along them all.
    chance = (1 + math.sqrt(z.shape[1] * np.sum(weights**2)) / weights.sum()) ** 2
    usual = max(chance, np.median(squares)) if len(squares) > AXES else 1
    return directions[:, squares > DISPLACED * usual][:, ::-1][:, : AXES + 1]
