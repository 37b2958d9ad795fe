"""Find the values that a score takes in a range, if it takes only a few.

The tail of such a score is a staircase, and a quantile is one of those values. They need not be
evenly spaced. Short paths start equally often from each value that is known, so they work their way
up to rare ones, and the search ends when they have long found nothing new. It estimates nothing, so
the paths need no weights.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from .._engine.engine import Engine
from .._engine.particles import Particles
from .._sample import distinct
from .._types import Floats, States

MOST_VALUES, RETURNS = 5000, 10
"""A score counts as continuous if it takes more values, or comes to each fewer times on average."""
LENGTHS = (1, 4, 16, 64)
"""The steps of the paths in successive rounds. Short ones suit a steep tail, long ones a flat."""
PATIENCE = 16
"""The search takes at most so many silences, and one part in so many of the budget."""


class Seen(NamedTuple):
    """The values that a score was seen to take, in increasing order."""

    values: Floats
    thresholds: Floats
    """Just below each of them, so that it is reached however it was rounded."""
    discrete: bool
    """Whether the score keeps coming back to them."""
    complete: bool
    """Whether no new ones were still turning up."""


def search(
    engine: Engine, states: States, low: float, high: float, reached: float, silence: float
) -> Seen:
    """Find the values from the last below ``low`` to the first past ``high``, given some states.

    It stops once they go up to ``reached``, and ``silence`` steps have added nothing to them.
    """
    size = max(min(int(silence / len(LENGTHS)), engine.capacity // 4, 4 * MOST_VALUES), 256)
    silence, start, arrivals = max(silence, size * len(LENGTHS)), engine.steps, 0
    deadline = start + min(PATIENCE * silence, engine.meter.remaining / PATIENCE)
    known = engine.place(states)
    pool, chances, news = known, np.ones(len(known)), start
    for length in itertools.cycle(LENGTHS):
        starts = pool[engine.rng.choice(len(pool), size // length, p=chances / chances.sum())]
        before = starts.score[:, None].copy()
        moved = engine.sample(starts, length, 1)
        pool = Particles.join([known, moved])
        values, thresholds = distinct(pool.score, high - low)
        which = values.searchsorted(pool.score, "right") - 1
        _, first, counts = np.unique(which, return_index=True, return_counts=True)
        bottom, top = max(values.searchsorted(low) - 1, 0), values.searchsorted(high)
        kept, inside = slice(bottom, top + 1), (bottom <= which) & (which <= top)
        changed = np.diff(moved.score.reshape(-1, length), prepend=before).ravel() != 0
        arrivals += int(np.sum(changed & inside[len(known) :]))
        if np.any(first[kept] >= len(known)):
            news = engine.steps
        known, chances = pool[first[kept]], inside / counts[which]
        spans = 2 * values[kept][-1] - thresholds[kept][-1] >= reached
        discrete = spans and 1 < len(known) <= min(arrivals / RETURNS, MOST_VALUES)
        complete = discrete and engine.steps - news >= silence
        if complete or len(known) > MOST_VALUES or engine.steps > deadline:
            break
    return Seen(values[kept], thresholds[kept], discrete, complete)
