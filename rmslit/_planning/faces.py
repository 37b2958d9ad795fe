"""The faces of a rare set: planes that touch it where it is nearest to the ordinary states.

A score such as ``abs(x[0])`` or ``max(x[0], x[1])`` has no linear forecast, but each face of its
rare set has. They are found from the score alone, as design points are in structural reliability:
follow a ray out from the centre, and turn it towards the normal of the boundary where it arrives.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._engine.engine import Engine
from .._engine.particles import Particles
from .._types import Floats
from .bulk import Bulk

RAYS, EXPLORED = 96, 32
"""The rays in random directions, and those through the best states that exploration found."""
TURNS = (1, 1 / 2, 1 / 4, 1, 1 / 2, 1 / 2, 1 / 2)
"""How far each turn goes. Whole turns alone would swing to and fro about a curved face."""
RADII = np.geomspace(0.5, 16, 24)
"""The multiples of a ray at which the score is tried."""
HALVINGS, NUDGE = 10, 1e-3
"""The bisections that find the boundary, and the step that measures the slope of the score."""
SAME, SETTLED = 0.95, 0.999
"""The cosines above which two directions count as one, and a ray turns no more."""
NEGLIGIBLE = 6.0
"""A face whose chance is so many factors of e below the nearest's is left out."""
MOST = 8
"""With more faces than this the boundary is round, and a forecast has too few planes for it."""
SHARE = 1 / 10
"""The part of the remaining budget that this may take. A score counts as a step."""

Scores = Callable[[Floats], Floats]


class Faces(NamedTuple):
    """The rare set is about where ``z @ normal >= distance`` for any of these."""

    normals: Floats
    distances: Floats


def faces(engine: Engine, bulk: Bulk, explored: Particles) -> Faces | None:
    """Return the faces, if a few of them describe the rare set.

    The score is tried where no path has been, so the model should be able to go anywhere.
    """
    size, thresholds = bulk.whiten.shape[1], engine.problem.thresholds
    some = np.unique(thresholds[[0, len(thresholds) // 2, -1]])
    most = len(some) * (RAYS + EXPLORED) * (len(TURNS) + 1) * (size + len(RADII) + HALVINGS)
    if most > SHARE * engine.meter.remaining:
        return None
    best = explored[explored.score >= min(thresholds[-1], np.quantile(explored.score, 0.99))]
    through = _unit(bulk.z(best.resample(EXPLORED, engine.rng).x))
    rays = np.vstack([engine.rng.standard_normal((RAYS, size)), through])
    scores = functools.partial(_scores, engine, bulk)
    try:
        with np.errstate(all="ignore"):
            rare = some[some > scores(np.zeros((1, size)))[0]]
            found = [_nearest(scores, threshold, rays) for threshold in rare]
    except Exception:  # The user's score has no meaning there, whatever it raised.
        return None
    if not found or not 0 < len(found[-1].normals) <= MOST:
        return None
    # A lower threshold may have a route of its own, which the faces of the highest would hide.
    cosines = np.vstack([each.normals for each in found]) @ found[-1].normals.T
    return found[-1] if cosines.max(axis=1).min() > SAME else None


def _scores(engine: Engine, bulk: Bulk, z: Floats) -> Floats:
    engine.meter.spend(len(z))
    return engine.place(bulk.centre + z @ bulk.unwhiten).score if len(z) else np.zeros(0)


def _nearest(scores: Scores, threshold: float, rays: Floats) -> Faces:
    """Return the faces that some rays lead to; none at all if one ends at a corner or a cliff."""
    lengths = _reach(scores, threshold, rays) * np.linalg.norm(rays, axis=1)
    rays, lengths = _unit(rays[lengths < np.inf]), lengths[lengths < np.inf]
    normals = _normals(scores, rays * lengths[:, None])
    for turn in TURNS:
        askew = np.flatnonzero(np.sum(rays * normals, axis=1) < SETTLED)
        turned = _unit((1 - turn) * rays[askew] + turn * normals[askew])
        reach = _reach(scores, threshold, turned)
        nearer = reach < lengths[askew]
        moved = askew[nearer]
        rays[moved], lengths[moved] = turned[nearer], reach[nearer]
        normals[moved] = _normals(scores, rays[moved] * lengths[moved, None])
    cosines = np.sum(rays * normals, axis=1)
    kept: list[int] = []
    for i in np.argsort(lengths) if np.all(cosines > SAME) else []:
        matters = lengths[i] ** 2 / 2 < lengths.min() ** 2 / 2 + NEGLIGIBLE
        if matters and not np.any(normals[kept] @ normals[i] > SAME):
            kept.append(i)
    return Faces(normals[kept], lengths[kept] * cosines[kept])


def _reach(scores: Scores, threshold: float, rays: Floats) -> Floats:
    """Return the multiple of each ray at which it enters the rare set, or infinity."""
    below, above = np.zeros(len(rays)), np.full(len(rays), np.inf)
    for radius in RADII:
        going = np.flatnonzero(above == np.inf)
        inside = scores(radius * rays[going]) >= threshold
        above[going[inside]], below[going[~inside]] = radius, radius
    arrived = np.flatnonzero(above < np.inf)
    for _ in range(HALVINGS):
        middle = (below[arrived] + above[arrived]) / 2
        inside = scores(middle[:, None] * rays[arrived]) >= threshold
        above[arrived[inside]], below[arrived[~inside]] = middle[inside], middle[~inside]
    return above


def _normals(scores: Scores, points: Floats) -> Floats:
    """Return the direction in which the score rises fastest at each point."""
    nudges = NUDGE * np.eye(points.shape[1] + 1, points.shape[1])  # The last row is none.
    nearby = np.reshape([scores(point + nudges) for point in points], (len(points), len(nudges)))
    return _unit(nearby[:, :-1] - nearby[:, -1:])


def _unit(vectors: Floats) -> Floats:
    """Return the directions of some rows, or zero for one that has none."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    valid = np.isfinite(lengths) & (lengths > 0)
    return np.divide(vectors, lengths, out=np.zeros_like(vectors), where=valid)
