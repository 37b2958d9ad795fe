"""Bring a chain to its steady state, and measure how long it takes to forget.

Some paths run from ``x0`` for twice as long each round, until a round is long compared with the
memory measured in it and the paths agree with each other. Every coordinate is watched, and so are
the score, the importance and their spreads, by rank. A slow variable shows in those even if it is
hidden in an object: means over longer and longer batches do not settle as fast as they should.
A regime that no path enters in that time cannot be seen.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._engine.engine import LEAST_PATIENCE, Engine
from .._engine.meter import GaveUp
from .._engine.particles import Particles
from .._running.plan import Trunk
from .._types import Bools, Floats

CHAINS, LEAST_CHAINS = 16, 4
BATCHES, SAMPLES = 8, 32
"""Each path of a round has so many batches, of so many evenly spaced samples."""
SCALES = np.array([1, 2, 4, 8, 16, SAMPLES])
"""The numbers of samples that means are taken over."""
SIGNALS = 4
"""The importance, the score and their spreads come before the coordinates."""
PLATEAU = 0.6
"""A batch of twice the relaxation time shows this part of the autocorrelation time."""
AGREEMENT = 6
"""Of ``n`` paths, the means may vary ``1 + 6 / sqrt(n)`` times more than their batches imply. That
is near the 99.5% point of the chi-squared law.
"""
SHARE = 1 / 8
"""A round has fewer paths, and confirms less, if it would take more of the steps that are left."""
CONFIRM, LONGEST_CONFIRM = 250, 30_000
"""A path lasts so many memories, up to so many steps, to give a slower variable time to show."""
TRAPPED = 5
"""A path that stays high this many times longer than others do has found a second well."""


class WarmUp(NamedTuple):
    """States from the steady state, and what was seen on the way. `Trunk` has the meanings."""

    states: Particles
    memory: float
    highest_score: float
    unsettled: list[int]
    effort: float

    def trunk(self, recurrence: float, frequency: float, variance: float) -> Trunk:
        """Return the trunk that starts from these states, and has such cycles."""
        unsettled = tuple(self.unsettled)
        trunk = Trunk(self.states.x, self.memory, unsettled, recurrence, frequency, variance)
        return dataclasses.replace(trunk, effort=self.effort)


def warm_up(
    engine: Engine,
    effort: float = 1.0,
    forgiving: bool = False,
    show: Callable[[Particles], None] = lambda states: None,
) -> WarmUp:
    """Run the chain until it has settled. Raises `GaveUp` if its score does not.

    If ``forgiving``, a few paths that are held in a second well are left out. That suits a method
    which measures the time that is spent there by splitting. Each round calls ``show`` with some
    of its states.
    """
    engine.meter.announce("warming up")
    count = max(round(CHAINS * math.sqrt(effort)), LEAST_CHAINS)
    chains, start, budget = engine.start(count), engine.steps, engine.meter.budget
    patience = max(engine.patience, min(budget / 10, 8 * LEAST_PATIENCE))
    every, longest = 1, np.zeros(1)
    while True:
        states, highest, times, between = _round(engine, chains, every, forgiving)
        show(states)
        within = np.maximum(times[-1], every / 2) * (times[0] > 0)
        relaxation = SCALES[np.argmax(times >= PLATEAU * times[-1], axis=0)]
        brief = (within <= every * SAMPLES / 4) & (relaxation <= SAMPLES / 4)
        agreed = (1 + AGREEMENT / math.sqrt(len(chains))) * np.max(within, where=brief, initial=0)
        settled = brief & (between <= agreed)
        # A memory of under two samples is only the thinning.
        measured = np.maximum(within, every * relaxation / math.sqrt(2) * (relaxation > 2))
        longest = np.maximum(longest, measured * (measured > 2 * every))
        spent, least = engine.steps - start, 0.0
        affordable = SHARE * engine.meter.remaining / (SAMPLES * BATCHES)
        if every > 1 and settled[:SIGNALS].all():
            memory = max(longest[settled].max(), min(within[settled].max(), 8), 1.0)
            least = min(CONFIRM * memory, LONGEST_CONFIRM) * effort / (SAMPLES * BATCHES)
            least = min(least, affordable / len(chains))
            confirmed = every >= least
            # A score that stands still, or a coordinate that drifts, is watched for longer.
            watch = patience / 2 if within[:SIGNALS].any() else engine.patience / 20
            watch = min(watch, SHARE * budget)
            if confirmed and ((settled.all() and within[:SIGNALS].any()) or spent > watch):
                unsettled = np.flatnonzero(~settled[SIGNALS:]).tolist()
                return WarmUp(states, memory, highest, unsettled, effort)
        if spent > patience:
            raise GaveUp(
                f"the chain seems to have no steady state: after {spent // count:,} steps its "
                "paths still drift or disagree. If it is just slow to mix, raise max_steps"
            )
        # It is odd, so as not to keep meeting a periodic chain in one phase.
        every = 2 * max(every, math.ceil(0.6 * least)) + 1
        chains = chains[np.arange(len(chains))[: max(int(2 * affordable / every), LEAST_CHAINS)]]


def _round(
    engine: Engine, chains: Particles, every: int, forgiving: bool
) -> tuple[Particles, float, Floats, Floats]:
    """Move the chains. Return some of their states, their highest score, and `_times`."""
    shape, numeric = (len(chains), SAMPLES), not engine.problem.program.objects
    origin = chains.x[0].copy() if numeric else 0
    states, series, coordinates = [], [], []
    for _ in range(BATCHES):
        seen = engine.sample(chains, SAMPLES * every, every)
        kept = min(128, max(engine.capacity // (4 * BATCHES), CHAINS), len(seen))
        states.append(seen[engine.rng.choice(len(seen), kept, replace=False)])
        series.append(np.stack([seen.importance, seen.score], axis=-1).reshape(*shape, 2))
        coordinates.append(
            _moments((seen.x - origin).reshape(*shape, -1) if numeric else np.zeros((*shape, 0)))
        )
    signals = np.concatenate(series, axis=1)
    free = ~_trapped(signals[..., 0]) if forgiving else np.ones(len(chains), bool)
    ranks = [_ranks(signals[free, :, j]) for j in range(2)]
    ranks += [_ranks(abs(rank - rank.size)) for rank in ranks]
    watched = [_moments(batch) for batch in np.split(np.stack(ranks, axis=-1), BATCHES, axis=1)]
    moments = np.concatenate([watched, np.array(coordinates)[:, :, free]], axis=-1)
    sample = Particles.join(states)
    return sample[free[sample.root]], signals[..., 1].max(), *_times(moments, every)


def _moments(batch: Floats) -> Floats:
    """Return each chain's mean square of the means at each scale, and last its plain mean."""
    means = [np.ascontiguousarray(batch.swapaxes(0, 1))]
    for _ in SCALES[1:]:  # Each scale is twice the last.
        means.append((means[-1][::2] + means[-1][1::2]) / 2)
    return np.array([*((mean**2).sum(axis=0) / len(mean) for mean in means), means[-1][0]])


def _times(moments: Floats, every: int) -> tuple[Floats, Floats]:
    """Return each signal's autocorrelation time as seen at each scale, and from whole paths."""
    paths = moments[:, -1].mean(axis=0)
    squares = moments[:, :-1].mean(axis=(0, 2))
    variances = np.maximum(squares - paths.mean(axis=0) ** 2, 0)
    moves = variances[0] > 1e-12 * squares[0]
    unit = np.divide(every, variances[0], out=np.zeros(len(moves)), where=moves)
    return SCALES[:, None] * variances * unit, SAMPLES * BATCHES * paths.var(axis=0, ddof=1) * unit


def _ranks(series: Floats) -> Floats:
    """Return twice the rank of each value, with ties in the middle of their range."""
    _, inverse, counts = np.unique(series, return_inverse=True, return_counts=True)
    return (2.0 * np.cumsum(counts) - counts)[inverse].reshape(series.shape)


def _trapped(heights: Floats) -> Bools:
    """Tell which chains stayed above the median for far longer than most ever did."""
    low = np.pad(heights <= np.median(heights), ((0, 0), (1, 1)), constant_values=True)
    stays = np.array([np.diff(np.flatnonzero(row)).max() for row in low])
    return stays > TRAPPED * max(np.median(stays), 4)
