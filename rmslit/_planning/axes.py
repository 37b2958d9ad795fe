"""Explore with one grid after another, until the cells lie along the directions that matter.

A grid in many coordinates would have far too many cells. So the first is cut along the forecast,
and along the distance from the centre. If the event turns up where the forecast did not foresee it,
or the rare set has several faces, the next grid is cut along those directions too. Every finished
exploration is kept, and with it every route.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._checks import SimulationError
from .._engine.engine import Engine
from .._engine.meter import OutOfSteps
from .._types import Floats
from ..learned import Forecast, LearnedImportance
from .bulk import AXES, Bulk
from .exploration import TooFine, explore
from .forecast import main_directions
from .grid import Grid, grid
from .markov import StateModel

ATTEMPTS, COARSER = 6, 1.5
"""Explorations with other cells, each so many times wider if the last were too many."""
ALIGNED = 0.95
"""The cosine above which a direction counts as one of those that cells are cut along."""
DISPLACED = 2.5
"""A direction matters if its mean square on the way to the event is so many times the usual."""
A_ROUTE = 0.02
"""An importance that neglects this part of the way to the event lacks a route."""
BLUR = 10
"""Cells that lump times together, with no forecast to sort them, overstate by up to this factor."""


class Explored(NamedTuple):
    """A Markov state model, its cells, and the directions of ``z`` that matter, latest first."""

    msm: StateModel
    grid: Grid
    directions: Floats
    earlier: tuple[StateModel, ...]
    """Those of other grids that were explored to the end. Unfinished ones have wild values."""

    def neglect(self, importance: LearnedImportance | None) -> float:
        """Return the most that an importance, or the score, neglects by any of the models."""
        return max(msm.neglect(importance) for msm in (self.msm, *self.earlier))

    @property
    def rough(self) -> float:
        """The answer, so roughly that an estimate should not be far lower; or zero if unknown."""
        blurs = self.grid.slab < math.inf and not self.grid.guide
        return (self.msm.rel_error < 1) * self.msm.probability / (BLUR if blurs else 1)


def search(
    engine: Engine, bulk: Bulk, guess: Forecast | None, faces: Floats, allowance: float
) -> Explored | None:
    """Explore, with wider cells or other directions until they suit. None means that it failed."""
    normals = (faces[:, 1:] / np.linalg.norm(faces[:, 1:], axis=1, keepdims=True)).T
    normals = normals[:, bulk.lasts(normals) & (1 < len(faces) <= 2 * ATTEMPTS)]  # Or it is round.
    leads = bulk.omen if guess is None else normals[:, :0]
    coarseness, end, used = 1.0, engine.steps + allowance, main_directions(bulk, guess)
    guide = guess if bulk.wide or engine.problem.horizon < math.inf else None
    best: tuple[StateModel, Grid] | None = None
    complete: list[StateModel] = []
    for _ in range(ATTEMPTS):
        if (left := end - engine.steps) < allowance / COARSER**ATTEMPTS:
            break
        cells, finished = grid(engine, bulk, leads, coarseness, guide), True
        try:
            msm = explore(engine, cells, left / 2 if bulk.wide else left)
        except TooFine as stopped:
            msm, finished = stopped.msm, False
        except (SimulationError, OutOfSteps):  # The model may fail far from the way to the event.
            break
        displaced = _displaced(msm, cells)
        # Of those that did not finish, the one with the widest cells has got the furthest.
        is_better = msm.probability and (finished or not complete)
        if best is None or not best[0].probability or is_better:
            best, used = (msm, cells), _spanning(displaced, cells.directions, used)
        if not finished:
            coarseness *= COARSER
            continue
        if msm.probability:
            complete.append(msm)
        if cells.counted or not bulk.wide:
            break
        new = displaced[:, bulk.lasts(displaced)][:, : 1 if leads.shape[1] == AXES - 1 else None]
        foreseen = guess is not None and Explored(msm, cells, used, ()).neglect(guess) < A_ROUTE
        new = _outside(new, leads)[:, : 0 if foreseen else 1]
        normals = _outside(normals, cells.directions)
        if not (new.size or normals.size):
            break
        leads = _spanning(new, normals[:, :1], leads)[:, : AXES - 1]
    return Explored(*best, used, tuple(complete[:-1])) if best else None


def _outside(directions: Floats, basis: Floats) -> Floats:
    """Return those directions that do not nearly lie in the span of an orthonormal basis."""
    return directions[:, np.linalg.norm(basis.T @ directions, axis=0) < ALIGNED]


def _spanning(*groups: Floats) -> Floats:
    """Return orthonormal directions, leaving out each that nearly lies among those before it."""
    kept = groups[0][:, :0]
    for direction in np.hstack(groups).T:
        rest = direction - kept @ (kept.T @ direction)
        if (size := np.linalg.norm(rest)) > math.sqrt(1 - ALIGNED**2):
            kept = np.column_stack([kept, rest / size])
    return kept


def _displaced(msm: StateModel, cells: Grid) -> Floats:
    """Return the directions in which states on the way to the event are far from ordinary."""
    states = msm.states
    if msm.value.any():
        values, average = msm.value[msm.cells], msm.mass @ msm.value / msm.mass.sum()
        high = values >= np.minimum(10 * average, values.max())
        weights = np.sqrt(msm.weights * values) * high
    else:
        weights = 1.0 * (states.score >= np.quantile(states.score, 0.95))
    z = cells.centred(states)
    squares, directions = np.linalg.eigh((z.T * weights) @ z / weights.sum())
    # Among many directions, some stand out by chance, and exploration spreads along them all.
    chance = (1 + math.sqrt(z.shape[1] * np.sum(weights**2)) / weights.sum()) ** 2
    usual = max(chance, np.median(squares)) if len(squares) > AXES else 1
    return directions[:, squares > DISPLACED * usual][:, ::-1][:, : AXES + 1]
