"""The faces of a rare set: planes that touch it where it is nearest to the ordinary states.

A score such as ``abs(x[0])`` or ``max(x[0], x[1])`` has no linear forecast, but each face of its
rare set has. Finding them needs no paths. It is a static problem whose inputs are the coordinates
``z``, and the design point of each of its failure modes is the foot of a face.
"""

from __future__ import annotations

import numpy as np

from .._engine.engine import Engine
from .._engine.meter import OutOfSteps
from .._engine.particles import Particles
from .._static.inputs import Inputs
from .._static.modes import UNKNOWN_RADIUS, find_modes
from .._static.problem import Limit, StaticProblem
from .._types import Floats
from .bulk import Bulk

EXPLORED = 32
"""The search starts from so many of the states in the rare set that exploration found."""
SAME = 0.95
"""The cosine above which two directions count as one."""
NEGLIGIBLE = 6.0
"""A face whose chance is so many factors of e below the nearest's is left out."""
MOST = 8
"""A forecast has too few planes for more faces than this."""
BESIDE, FLAT = 64, 0.05
"""A face is tried at so many places beside its foot. Most must be within this part of its plane."""
SHARE = 1 / 10
"""The part of the remaining budget that this may take. A score counts as a step."""


def faces(engine: Engine, bulk: Bulk, explored: Particles) -> Floats | None:
    """Return the foot of each face as a row, if a few flat faces describe the rare set.

    The score is tried where no path has been, so the model should be able to go anywhere.
    """
    size, thresholds = bulk.whiten.shape[1], engine.problem.thresholds
    inputs = Inputs(size, [(list(range(size)), np.asarray)])
    meter = engine.meter.part(SHARE * engine.meter.remaining)

    def score(z: Floats) -> Floats:
        return engine.place(bulk.centre + z @ bulk.unwhiten).score

    found = []
    for threshold in np.unique(thresholds[[0, len(thresholds) // 2, -1]]):
        limit = Limit(StaticProblem(score, inputs, threshold, batch=True), meter)
        inside = bulk.z(explored.x[explored.score >= threshold])
        try:
            found.append(_feet(limit, engine.rng.permutation(inside)[:EXPLORED], engine.rng))
        except OutOfSteps:
            return None
    if not 0 < len(found[-1]) <= MOST:
        return None
    # A lower threshold may have a route of its own, which the faces of the highest would hide.
    cosines = _normals(np.vstack(found)) @ _normals(found[-1]).T
    return found[-1] if cosines.max(axis=1).min() > SAME else None


def _feet(limit: Limit, inside: Floats, rng: np.random.Generator) -> Floats:
    """Return the design points that matter; none at all if one is at a corner or on a curve."""
    modes = find_modes(limit, inside, UNKNOWN_RADIUS, rng)
    feet = modes.centres.reshape(-1, limit.dimension)
    squares = np.sum(feet**2, axis=1)
    matter = (squares > 0) & (squares / 2 < squares.min(initial=np.inf) / 2 + NEGLIGIBLE)
    feet, labels = feet[matter], modes.labels[matter]
    apart = len(set(labels)) == len(labels)  # A mode that needs several planes is curved.
    return feet if apart and all(_is_flat(limit, foot, rng) for foot in feet) else feet[:0]


def _is_flat(limit: Limit, foot: Floats, rng: np.random.Generator) -> bool:
    """Tell whether the boundary keeps to the plane through ``foot``, as far as paths spread."""
    aside = rng.standard_normal((BESIDE, len(foot)))
    aside -= np.outer(aside @ foot, foot) / (foot @ foot)
    before, beyond = (limit.probe(part * foot + aside) for part in (1 - FLAT, 1 + FLAT))
    return bool(np.mean((before < limit.threshold) & (beyond >= limit.threshold)) > 1 / 2)


def _normals(feet: Floats) -> Floats:
    return feet / np.linalg.norm(feet, axis=1, keepdims=True)
