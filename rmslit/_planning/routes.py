"""The routes to the rare set that an atlas shows, each as the direction in which it arrives."""

from __future__ import annotations

import numpy as np

from .._engine.problem import Problem
from .._types import Floats
from .atlas import Atlas
from .grid import Grid

NEAR = 0.1
"""A state with this value is about to arrive."""
MINOR = 0.02
"""The search ends when only this part of the arrivals belongs to no route."""
ON_THE_WAY = 0.5
"""A state belongs to a route if it has gone this part of the usual way along it."""
SHARPENINGS, SAME = 8, 0.8
"""The turns that take a direction from a blend of routes to one; the cosine of two that are one."""
MOST = 8
"""With more routes than this the rare set is round."""


def arrivals(problem: Problem, atlas: Atlas, cells: Grid) -> Floats:
    """Return a unit column of ``z`` for each route, the busiest first."""
    worth = atlas.value[atlas.cells] + (atlas.states.score >= problem.thresholds[-1])
    near = worth >= min(NEAR, worth.max() / 2)
    shares = (atlas.weights * worth)[near]
    z = cells.centred(atlas.states[near]) @ cells.bulk.fine.gain  # Less what is forgotten at once.
    routes, least = np.zeros((z.shape[1], 0)), MINOR * shares.sum()
    while shares.sum() > least and routes.shape[1] <= MOST and z.any():
        route = _busiest(z, shares)
        progress = np.maximum(z @ route, 0)
        usual = shares @ progress**2 / (shares @ progress)
        routes = np.column_stack([routes, route])
        z, shares = z[progress < ON_THE_WAY * usual], shares[progress < ON_THE_WAY * usual]
    return routes[:, cells.bulk.lasts(routes)]


def merged(routes: Floats, more: Floats) -> Floats:
    """Return ``routes``, and those of ``more`` that are not among them."""
    return np.hstack([routes, more[:, np.all(routes.T @ more < SAME, axis=0)]])


def _busiest(z: Floats, shares: Floats) -> Floats:
    """Return the direction in which most of some states are far out.

    Their main axis may lie between two routes. Favouring the furthest along it turns it to one.
    """
    route = np.linalg.eigh((z.T * shares) @ z)[1][:, -1]
    route = route * np.copysign(1, shares @ (z @ route) ** 3)
    for _ in range(SHARPENINGS):
        route = (shares * np.maximum(z @ route, 0) ** 3) @ z
        route /= np.linalg.norm(route)
    return route
