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
from .bulk import PEAKS, Bulk

NUDGE = 1e-3
"""The part of its ordinary spread by which a coordinate is moved to find a slope."""
STRETCHES = (2, 3)
"""Normal states that are stretched by these factors reach tails of about 1e-7 and 1e-14."""
SAME = 0.9
"""The cosine above which two faces count as one."""


def faces(engine: Engine, bulk: Bulk) -> Floats:
    """Return a row for each face: its score where ``z = 0``, and then its slopes in ``z``."""
    states = Particles.join([bulk.peaks, _far_out(engine, bulk)]) if bulk.wide else bulk.peaks
    found = np.zeros((0, 1 + bulk.whiten.shape[1]))
    for row in range(len(states)):
        try:
            slopes = bulk.unwhiten @ _gradient(engine, states.x[row], NUDGE * bulk.spread)
        except SimulationError:  # The score is not defined there.
            continue
        sizes = np.linalg.norm(found[:, 1:], axis=1) * np.linalg.norm(slopes)
        if slopes.any() and np.all(found[:, 1:] @ slopes < SAME * sizes):
            centre = states.score[row] - bulk.z(states.x[row]) @ slopes
            found = np.vstack([found, np.append(centre, slopes)])
    return found


def _far_out(engine: Engine, bulk: Bulk) -> Particles:
    """Stretch the ordinary states until some are in the rare set, and return a few of those.

    They show faces that ordinary states do not, which coarse cells could miss too.
    """
    rare = bulk.peaks[np.arange(0)]
    with contextlib.suppress(SimulationError):  # The score is not defined there.
        for stretch in STRETCHES:
            offsets = (bulk.states.x - bulk.centre) * bulk.watched
            far = engine.place(bulk.states.x + (stretch - 1) * offsets)
            if len(rare := far[far.score >= engine.problem.thresholds[-1]]) > 2 * PEAKS:
                break
    return rare[engine.rng.permutation(len(rare))[: 2 * PEAKS]]


def _gradient(engine: Engine, x: Floats, nudges: Floats) -> Floats:
    """Return the gentler of the slopes on the two sides of ``x``, or zero if their signs differ.

    This is the *minmod* limiter, which ignores a jump of the score, as at a last step.
    """
    scores = engine.place(np.vstack([x, x + np.diag(nudges), x - np.diag(nudges)])).score
    ahead, behind = (scores[1:] - scores[0]).reshape(2, -1)
    rise = np.median([ahead, -behind, np.zeros(len(x))], axis=0)
    return np.divide(rise, nudges, out=np.zeros(len(x)), where=nudges > 0)
