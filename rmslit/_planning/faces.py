"""The faces of a score: the planes that touch it at its highest states.

A linear score has one face, ``abs(x[0])`` has two, and ``max(x[0], x[1], x[2])`` has three.
"""

from __future__ import annotations

import contextlib

import numpy as np

from .._checks import SimulationError
from .._engine.engine import Engine
from .._engine.particles import Particles
from .._types import Floats
from .bends import curved
from .bulk import PEAKS, Bulk

NUDGE = 1e-3
"""The part of its ordinary spread by which a coordinate is moved to find a slope."""
STRETCHES = (2, 3)
"""Normal states that are stretched by these factors reach tails of about 1e-7 and 1e-14."""
SAME = 0.9
"""The cosine above which two faces count as one."""


def faces(engine: Engine, bulk: Bulk) -> Floats:
    """Return a row for each face: its score where ``z = 0``, and then its slopes in ``z``."""
    found = np.zeros((0, 1 + bulk.whiten.shape[1]))
    for row in range(len(bulk.peaks)):
        found = _with_face(found, engine, bulk, bulk.peaks[row])
    far = _far_out(engine, bulk) if bulk.wide else bulk.peaks[:0]
    z, scores = bulk.z(far.x), far.score.copy()
    for _ in range(min(len(far), 2 * PEAKS)):  # Take the one that the faces so far explain worst.
        explained = np.max(z @ found[:, 1:].T + found[:, 0], axis=1) if len(found) else 0
        row = int(np.argmax(scores - explained))
        found, scores[row] = _with_face(found, engine, bulk, far[row]), -np.inf
    return found


def _with_face(found: Floats, engine: Engine, bulk: Bulk, state: Particles) -> Floats:
    """Add the face that a state lies on, if it is a new one."""
    try:
        slopes = bulk.unwhiten @ _gradient(engine, bulk, bulk.u(state.x[0]))
    except SimulationError:  # The score is not defined there.
        return found
    sizes = np.linalg.norm(found[:, 1:], axis=1) * np.linalg.norm(slopes)
    if not slopes.any() or np.any(found[:, 1:] @ slopes >= SAME * sizes):
        return found
    return np.vstack([found, np.append(state.score - bulk.z(state.x) @ slopes, slopes)])


def _far_out(engine: Engine, bulk: Bulk) -> Particles:
    """Stretch the ordinary states, and return those that come to lie in the rare set.

    They show faces that ordinary states do not, which coarse cells could miss too.
    """
    rare, u = [bulk.peaks[:0]], bulk.u(bulk.states.x)
    offsets = (u - bulk.centre) * bulk.watched
    with contextlib.suppress(SimulationError):  # The score is not defined there.
        for stretch in STRETCHES:
            far = engine.place(curved(u + (stretch - 1) * offsets, bulk.bends))
            rare.append(far[far.score >= engine.problem.thresholds[-1]])
    return Particles.join(rare)


def _gradient(engine: Engine, bulk: Bulk, u: Floats) -> Floats:
    """Return the gentler of the slopes on the two sides of ``u``, or zero if their signs differ.

    This is the *minmod* limiter, which ignores a jump of the score, as at a last step.
    """
    nudges = NUDGE * bulk.spread
    nearby = np.vstack([u, u + np.diag(nudges), u - np.diag(nudges)])
    scores = engine.place(curved(nearby, bulk.bends)).score
    ahead, behind = (scores[1:] - scores[0]).reshape(2, -1)
    rise = np.median([ahead, -behind, np.zeros(len(u))], axis=0)
    return np.divide(rise, nudges, out=np.zeros(len(u)), where=nudges > 0)
