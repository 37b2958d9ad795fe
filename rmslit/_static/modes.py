"""Failure modes, each known by its design point: the failure that is nearest to the origin.

A design point ``a`` *covers* the half-space ``z @ a >= a @ a``. A normal centred on ``a`` gives
small weights there, so the search goes on until every known failure is covered.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._types import Floats, Ints
from .problem import NEGLIGIBLE, Limit

SCOUTS, MOST_PARTIES = 1000, 6
"""Points drawn far out at a time, to find modes that the score does not lead to, and how often."""
UNKNOWN_RADIUS = 6.0
"""Where to look for a limit whose distance is not known, in standard deviations."""
PATIENCE = 1500
"""Evaluations to spend on the search after it last found a mode."""
MOST_CENTRES = 128
"""A mixture with more components than this is slow, and too thinly sampled to fit."""
COVERED = 0.98
"""A failure that gets this part of the way to a half-space needs no descent."""
SLACK = 0.9
"""A point that gets this part of the way to a half-space needs no component of its own."""
NUDGE = 0.01
"""The step of a finite difference, in standard deviations: large enough to ignore rounding."""
PRECISION = 1e-4
"""How closely the limit is located, in standard deviations."""
ALIGNED = 0.005
"""The angle between a point and its gradient at which it counts as a design point."""
TURNS = (0.999, 1 / 2, 1 / 4, 1 / 16, 1 / 64, 1 / 256)
"""Parts of a turn to try. A whole one could make inputs exactly 0, where a score may be 0 / 0."""
MOST_TURNS = 15
"""Gradients in one descent. A flat limit needs two."""
RIDGE = 0.05
"""How far the limit must recede between two points, to make them separate modes."""


class Modes(NamedTuple):
    """Points on the limit, the nearest first, and the mode that each belongs to."""

    centres: Floats
    labels: Ints
    """The index of the first centre of the same mode, which is its design point."""

    def assign(self, z: Floats) -> Ints:
        """Return the label of the centre whose half-space each row is deepest in."""
        return self.labels[np.argmax(_depths(z, self.centres), axis=1)]


def find_modes(limit: Limit, failures: Floats, radius: float, rng: np.random.Generator) -> Modes:
    """Cover ``failures``, and then send out scouts until a party of them finds nothing new.

    The limit is thought to be ``radius`` from the origin. The result may have no centres.
    """
    origin = np.zeros((1, limit.dimension))
    beside = PRECISION * rng.standard_normal(limit.dimension)  # At 0 itself, it may be 0 / 0.
    if _fails(limit, origin[0]) and _fails(limit, beside):
        return Modes(origin, np.zeros(1, dtype=np.int64))
    centres: list[Floats] = []
    _cover(limit, failures, centres)
    for _ in range(MOST_PARTIES):
        if not _cover(limit, _scout(limit, radius, rng), centres):
            break
    return _group(limit, centres)


def _scout(limit: Limit, radius: float, rng: np.random.Generator) -> Floats:
    """Return failures among inputs so spread out that ``radius`` is two standard deviations."""
    z = max(radius / 2, 2) * rng.standard_normal((SCOUTS, limit.dimension))
    return z[limit.probe(z) >= limit.threshold]


def _cover(limit: Limit, failures: Floats, centres: list[Floats]) -> bool:
    """Add to ``centres``, by descending from the worst covered failure. Say if a mode was new."""
    explored, news = list(centres), False
    deadline = limit.meter.steps + PATIENCE
    while len(failures) and limit.meter.steps < deadline and len(centres) < MOST_CENTRES:
        cover = _depths(failures, np.array(explored)).max(axis=1) if explored else None
        if cover is not None and cover.min() >= COVERED:
            # A failure that is deep in one mode may be in another too. Draw it back, and see.
            failures = failures * (COVERED**2 / cover)[:, None]
            failures = failures[limit.probe(failures) >= limit.threshold]
            continue
        edge = _pull_in(limit, failures[0 if cover is None else np.argmin(cover)])
        point = _descend(limit, edge)
        for found in (point, edge):  # On a curved limit, the design point leaves a rim uncovered.
            explored.append(found)
            if _matters(found, centres) and not _covered(found, centres):
                if found is point and _joins(limit, found, centres) is None:
                    deadline, news = limit.meter.steps + PATIENCE, True
                centres[:] = [found, *(centre for centre in centres if _matters(centre, [found]))]
    return news


def _group(limit: Limit, centres: list[Floats]) -> Modes:
    centres = sorted(centres, key=lambda centre: centre @ centre)
    labels: list[int] = []
    for k, centre in enumerate(centres):
        neighbour = _joins(limit, centre, centres[:k])
        labels.append(k if neighbour is None else labels[neighbour])
    return Modes(np.array(centres), np.array(labels))


def _depths(z: Floats, centres: Floats) -> Floats:
    """Return how far each row has gone towards each half-space: 1 is on its edge."""
    return z @ centres.T / np.maximum(np.sum(centres**2, axis=1), NUDGE**2)


def _covered(point: Floats, centres: list[Floats]) -> bool:
    """Whether a centre that is no further out covers ``point`` already."""
    nearer = [centre for centre in centres if centre @ centre <= point @ point / SLACK]
    return any(point @ centre >= SLACK * (centre @ centre) for centre in nearer)


def _matters(point: Floats, centres: list[Floats]) -> bool:
    """Whether the normal density at ``point`` is more than negligible beside each centre's."""
    return all((centre @ centre - point @ point) / 2 > math.log(NEGLIGIBLE) for centre in centres)


def _joins(limit: Limit, point: Floats, centres: list[Floats]) -> int | None:
    """Return the closest centre, unless safe ground lies on the arc from it to ``point``."""
    if not centres:
        return None
    k = int(np.argmin([np.linalg.norm(centre - point) for centre in centres]))
    radius = max(np.linalg.norm(point), np.linalg.norm(centres[k]))
    if np.linalg.norm(centres[k] - point) < min(1, radius / 2):
        return k
    start, end = _unit(point), _unit(centres[k])
    cosine = np.clip(start @ end, -1, 1)
    angles = np.arccos(cosine) * np.array([1 / 2, 1 / 4, 3 / 4])
    arc = np.outer(np.cos(angles), start) + np.outer(np.sin(angles), _unit(end - cosine * start))
    return k if all(_fails(limit, (radius + RIDGE) * direction) for direction in arc) else None


def _fails(limit: Limit, point: Floats) -> bool:
    return bool(limit.probe(point[None])[0] >= limit.threshold)


def _pull_in(limit: Limit, failure: Floats) -> Floats:
    """Return a failure on the limit, by bisecting the line from the origin."""
    safe = np.zeros_like(failure)
    while np.linalg.norm(failure - safe) > PRECISION:
        middle = (safe + failure) / 2
        safe, failure = (safe, middle) if _fails(limit, middle) else (middle, failure)
    return failure


def _descend(limit: Limit, point: Floats) -> Floats:
    """Slide along the limit towards the origin, until the score's gradient points straight out.

    Every iterate is a failure, so a kink or a jump in the score can only stop it early.
    """
    for _ in range(MOST_TURNS):
        fine = np.full(len(point), NUDGE)
        coarse = -np.copysign(np.maximum(np.abs(point), 1), point)  # It sees a score with steps.
        for nudges in (fine, coarse):
            uphill = _uphill(limit, point, nudges)
            if np.linalg.norm(uphill - _unit(point)) < ALIGNED:
                return point
            if (nearer := _turn(limit, point, uphill)) is not None:
                point = nearer
                break
        else:
            break
    return point


def _uphill(limit: Limit, point: Floats, nudges: Floats) -> Floats:
    """Return the direction of the gradient by finite differences, or zeros if there is none."""
    scores = limit.probe(np.vstack([point, point + np.diag(nudges)]))
    with np.errstate(all="ignore"):
        return np.nan_to_num(_unit((scores[1:] - scores[0]) / nudges), posinf=0, neginf=0)


def _turn(limit: Limit, point: Floats, direction: Floats) -> Floats | None:
    """Turn ``point`` towards ``direction``, wholly or in part, to find a nearer failure."""
    if not direction.any():
        return None
    radius = np.linalg.norm(point) - PRECISION
    turned = radius * np.array([_unit((1 - t) * _unit(point) + t * direction) for t in TURNS])
    scores = limit.probe(turned)
    return _pull_in(limit, turned[np.argmax(scores)]) if scores.max() >= limit.threshold else None


def _unit(vector: Floats) -> Floats:
    return vector / (np.linalg.norm(vector) or 1)
