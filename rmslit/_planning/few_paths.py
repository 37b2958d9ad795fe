"""Leave a budget to plain simulation if it is too small for pilots, and the event is in sight.

Pilots take up to a thousand paths, however common the event is. So a budget of less than that is
better spent on the event itself, if the first few paths have met it. This does not hold for a
steady state, since plain simulation may miss the states that hold most of the time.
"""

from __future__ import annotations

import contextlib
import math

import numpy as np

from .._engine.engine import Engine
from .._engine.meter import GaveUp
from .._running.plan import SplittingPlan
from ..methods.scheme import Request, Scheme
from . import design

FEW = 1000
"""A tight budget holds fewer paths than this, each counted as `design.SHORTEST` steps or more."""
HITS = 4
"""The first paths are followed until so many of them have reached the rare set."""
SHARE, LONGEST = 1 / 8, 1e5
"""They take at most this part of the budget, and so many steps."""


def plan(engine: Engine, request: Request) -> SplittingPlan | None:
    """Return the plan of plain simulation, or None if splitting is to be tried."""
    meter, hits, paths = engine.meter, 0, 0
    allowance = meter.part(min(SHARE * meter.remaining, LONGEST))
    first = Engine(engine.problem, engine.rng.spawn(1)[0], allowance)
    with contextlib.suppress(GaveUp):
        while hits < HITS:
            ends = first.advance(first.start(paths // 4 + 2)).particles
            hits, paths = hits + int(np.sum(ends.best == math.inf)), paths + len(ends)
            cost = max(first.steps / paths, 1)
            if meter.remaining > FEW * max(cost, design.SHORTEST):  # Brief paths need pilots too.
                return None
    if not hits:
        return None
    meter.findings.note([math.log(hits / paths)])
    scheme = Scheme("monte_carlo", cost, paths / hits)
    return design.sized(engine, request, scheme, engine.start().x, None)
