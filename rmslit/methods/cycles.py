"""Recurrency cycles: the pieces of a path between its entries into a set ``A``.

A cycle starts with a state inside ``A`` whose predecessor was outside, and lasts until just
before the next such state. Being in ``A`` does not end it. In the steady state the chance of a
set ``B`` is ``alpha_A * T_B``: the frequency of cycles times a cycle's mean time in ``B``
(Bisewski, Crommelin and Mandjes, 2019). Cycles are alike, but need not be independent.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from .. import _checks
from .._engine import scouts
from .._engine.engine import Engine
from .._engine.particles import Particles
from .._engine.work import EXITS, HITS, ORIGINS, TIME
from .._types import Floats, Ints, Numbers

INSIDE, OUTSIDE = 0, 1
"""The rows of a tally along an endless path."""


@dataclasses.dataclass(frozen=True)
class Cycles:
    """The complete cycles of some paths, in order of path and then of time.

    Attributes
    ----------
    origins : Particles
        The first state of each cycle, as particles of total weight one that are ready to split.
    lengths, time_in_B, max_importance : ndarray
        For each cycle: ``L``, ``R`` and the highest importance.
    frequency : float
        Inward crossings per step, ``alpha_A``.
    """

    origins: Particles
    lengths: Ints
    time_in_B: Ints
    max_importance: Floats
    frequency: float

    def __len__(self) -> int:
        return len(self.lengths)


@dataclasses.dataclass(frozen=True)
class Crossings:
    """What some paths did in ``steps`` steps, counted over all of them."""

    steps: int
    count: int
    states: Particles
    """Those that were kept, as they were logged."""
    times: Floats
    """For inside and outside ``A``, and for each threshold: the steps at or above it."""
    hits: Floats
    """Likewise, the number of cycles that first reached it there."""
    outside: float
    """The steps outside ``A``."""
    inside: float
    """The rest. With holding times, these two and ``times`` are in model time."""
    scouts: float = 0.0
    """The chance that a step had a scout."""


def cross(
    engine: Engine, chains: Particles, steps: int, keep: float = 1.0, exits: bool = False
) -> Crossings:
    """Move chains in place, count their crossings of ``A``, and log each with chance ``keep``.

    The crossings are inward, or with ``exits`` outward. The exits of scouts are all logged.
    """
    scouting = engine.scouting if exits and keep else {}
    kind = EXITS if exits else ORIGINS
    states, outcome = engine.walk(chains, steps, True, log=kind, keep=keep, **scouting)
    (inside, outside), count = outcome.rungs["length"], int(outcome.rungs["exits"][0])
    times, hits = outcome.tally[:, TIME], outcome.tally[:, HITS]
    share = scouting.get("scouts", 0.0)
    return Crossings(steps * len(chains), count, states, times, hits, outside, inside, share)


def starts(crossings: Crossings, exits: bool = False) -> Particles:
    """Return the logged crossings as new particles, whose total weight is their frequency."""
    particles = crossings.states.as_roots()
    particles.tags["unseen"] = True
    if not exits:  # The log describes the cycle that ended there.
        particles.tags["peak"] = 0
    tags = crossings.states.tags
    scouted = tags["target"] > 0
    # Every scout was logged, but an ordinary crossing in the log stands for so many.
    each = max(crossings.count, 1) / max(int(np.sum(~scouted)), 1)
    credit = scouts.credit(tags["odds"], crossings.scouts)
    particles.tags["weight"] *= credit / np.where(scouted, each, 1)
    particles.log_weight = math.log(each / crossings.steps)
    return particles


def burnt_in(engine: Engine, chains: int, burn_in: int) -> Particles:
    """Return ``chains`` particles that have taken ``burn_in`` steps from ``x0``, or one step."""
    if not engine.problem.steady or engine.problem.recurrence == -math.inf:
        raise ValueError("engine must be for a Problem.cycles that has a recurrence level")
    particles = engine.start(_checks.whole("chains", chains))
    cross(engine, particles, max(_checks.whole("burn_in", burn_in, least=0), 1), keep=0)
    return particles


def sample_cycles(engine: Engine, steps: int, chains: int = 1, burn_in: int = 0) -> Cycles:
    """Run ``chains`` paths for ``steps`` steps each, after a burn-in, and cut them into cycles."""
    return cut(cross(engine, burnt_in(engine, chains, burn_in), _checks.whole("steps", steps)))


def cut(crossings: Crossings) -> Cycles:
    """Return the cycles between consecutive inward crossings, all of which were logged."""
    log = crossings.states
    order = np.lexsort((log.age, log.root))
    same_path = np.diff(log.root[order]) == 0
    first, last = order[:-1][same_path], order[1:][same_path]
    origins = starts(dataclasses.replace(crossings, states=log[first]))
    origins.log_weight = -math.log(max(len(origins), 1))
    lengths, frequency = log.age[last] - log.age[first], crossings.count / crossings.steps
    return Cycles(origins, lengths, log.time_in_B[last], log.best[last], frequency)


def crossing_counts(importance: Numbers, levels: Numbers) -> Ints:
    """Count the steps that enter ``importance <= level``, along a series or each row of one."""
    series = np.atleast_2d(_checks.array("importance", importance))
    before, after = series[:, :-1], series[:, 1:]
    down = after < before
    below = [np.searchsorted(np.sort(end[down]), levels, "right") for end in (after, before)]
    return below[0] - below[1]


def recurrence_level(importance: Numbers, tolerance: float = 0.0) -> float:
    """Return the level that a series of importances crosses most often (27).

    The maximum is flat, so its position is noisy. With a ``tolerance``, return the middle of the
    stretch around it where the count is within that fraction of the highest.
    """
    tolerance = _checks.number("tolerance", tolerance, above=-1e-12, below=1)
    levels = np.unique(_checks.array("importance", importance))
    counts = crossing_counts(importance, levels)
    if not counts.any():
        raise ValueError("importance never falls, so no level is crossed")
    peak, low = np.argmax(counts), np.flatnonzero(counts < (1 - tolerance) * counts.max())
    first, last = low[low < peak].max(initial=-1) + 1, low[low > peak].min() - 1
    return float(levels[(first + last) // 2])


class Validation(NamedTuple):
    """How the origins of the highest cycles compare with those of the rest."""

    origins: Floats
    """The origins of the highest cycles."""
    coordinate: int
    """The coordinate in which they differ most."""
    distance: float
    """The Kolmogorov-Smirnov distance there."""
    p_value: float
    """Its significance, allowing for the number of coordinates but not for dependence."""


def quantile_validation(cycles: Cycles, q: float = 0.05) -> Validation:
    """Test whether the fraction ``q`` of cycles that rise highest start like the others (28).

    If they do not, a cycle's prospects depend on its origin and splitting will be less efficient
    than predicted: choose another recurrency set or importance.
    """
    n, x = len(cycles), cycles.origins.x
    top = round(_checks.number("q", q, above=0, below=1) * n)
    if not 0 < top < n or x.dtype == object:
        raise ValueError(f"q={q} of {n} cycles leaves no origins, as numbers, to compare")
    order = np.argsort(cycles.max_importance, kind="stable")
    high, rest = np.sort(x[order[-top:]], axis=0), np.sort(x[order[:-top]], axis=0)
    distances = [
        np.abs(a.searchsorted(at, "right") / top - b.searchsorted(at, "right") / (n - top)).max()
        for a, b, at in zip(high.T, rest.T, x.T, strict=True)
    ]
    j = int(np.argmax(distances))
    p_value = x.shape[1] * special.kolmogorov(distances[j] * math.sqrt(top * (n - top) / n))
    return Validation(x[order[-top:]], j, float(distances[j]), min(float(p_value), 1.0))
