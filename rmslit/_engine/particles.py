"""Batches of particles, the log of where they have been, and what became of them.

A particle is a state ``x`` with a weight ``w``. A batch of them stands for the measure
``Σ w δ_x``, and whatever is done to a batch keeps the mean of that measure as it is.

Weights can be far smaller than any float, so each is kept in three parts,

    w = exp(log_weight) * factor**-rung * weight.

``log_weight`` belongs to the batch. The ``rung`` counts how often a particle has been split by the
``factor``, and is 0 outside a run of RESTART. Its own ``weight`` is any positive number.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import _checks
from .._sample import systematic
from .._types import Bools, Floats, Ints, Records, States

TAG = np.dtype(
    [
        ("height", "f8"),  # the importance
        ("score", "f8"),
        ("best", "f8"),  # the highest importance so far; infinite once the rare set is reached
        ("wait", "f8"),  # the time that the last step took, up to any deadline
        ("age", "i8"),  # the steps taken
        ("due", "i8"),  # the age at which its step is next examined in full; 0 means the next step
        ("rung", "i4"),
        ("inside", "?"),  # it has not left the recurrency set yet
        ("fate", "i1"),
        ("failed", "?"),  # its path ended at the floor, in the stopping set or at the deadline
        ("shared", "?"),  # its state, if that is a Python object, may be another's too
        ("weight", "f8"),  # as a multiple of the weight that belongs to its rung
        ("last_score", "f8"),  # the score when a step was last examined in full
        ("time", "f8"),  # the model time since the start, if the model keeps it
        ("held", "f8"),  # the model time spent in the rare set; for an average, the total so far
        ("odds", "f8"),  # how many times as likely a scout is to take the step that it took
        ("depth", "f8"),  # for a scout: how far into a tail it goes, and on which side
        ("target", "i4"),  # for a scout: the number of the draw that it takes from there
        ("forced", "i4"),  # for a scout: the law of that draw
        ("dwell", "i8"),  # the steps spent in the rare set
        ("node", "i8"),  # the latest logged state of its path, or -1
        ("root", "i4"),  # its first ancestor
        ("slot", "i4"),  # the row that it is put in when it stops
        ("peak", "i4"),  # how many thresholds it has reached
        ("unseen", "?"),  # its present state is still to be counted
        ("entered", "?"),  # it has just reached the rare set for the first time
        ("undrawn", "?"),  # it is a random start, whose state is drawn whenever it sets out
        ("pauses", "?"),  # the horizon of this run is not the end of its path
    ],
    align=True,
)
"""What is known of a particle's path."""
ALIVE, UP, ENDED = range(3)
"""A particle's fate: it goes on, it has stopped at a level, or its path is over."""

Index = int | slice | Sequence[int] | Ints | Bools
RESAMPLING = ("systematic", "multinomial")
_RAW = np.dtype((np.void, TAG.itemsize))  # NumPy copies these much faster than named fields.


def new_tags(n: int) -> Records:
    """Return the tags of ``n`` paths that are about to begin."""
    tags = np.zeros(n, TAG)
    tags["weight"], tags["wait"], tags["node"], tags["root"] = 1, 1, -1, np.arange(n)
    return tags


def _tag(name: str, doc: str) -> property:
    return property(lambda self: self.tags[name], doc=doc)


class Particles:
    """A batch of particles. Index it as you would an array.

    Attributes
    ----------
    x : ndarray
        The states, one to a row. If what happens next depends on the model time, because of
        ``drift(x, t)`` or a deadline for holding times, that time is one more coordinate. Before it
        comes the running total of an average.
    log_weight : float
        The logarithm of the weight of each, if their weights are equal.
    """

    importance = _tag("height", "The importance of each state.")
    score = _tag("score", "The score of each state.")
    best = _tag("best", "After a run with no level, the highest importance, or infinity for a hit.")
    age = _tag("age", "The steps since the start of each path.")
    time_in_B = _tag("dwell", "The steps that each path has spent in the rare set.")
    root = _tag("root", "The index of each particle's first ancestor.")

    def __init__(self, x: States, tags: Records, log_weight: float = 0.0) -> None:
        self.x, self.tags, self.log_weight = x, tags, log_weight

    @property
    def ended(self) -> Bools:
        """Whether each path is over."""
        return self.tags["fate"] == ENDED

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: Index) -> Particles:
        if isinstance(index, slice):
            return Particles(self.x[index], self.tags[index], self.log_weight)
        rows = np.atleast_1d(index)
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.intp)
        tags = self.tags.view(_RAW).take(rows).view(TAG)
        return Particles(self.x.take(rows, axis=0), tags, self.log_weight)

    def __setitem__(self, index: Index, other: Particles) -> None:
        self.x[index], self.tags.view(_RAW)[index] = other.x, other.tags.view(_RAW)

    def __repr__(self) -> str:
        return f"<{len(self):,} particles of weight exp({self.log_weight:.4g})>"

    @staticmethod
    def join(batches: Sequence[Particles]) -> Particles:
        """Return several batches, of the same weight, as one."""
        tags = np.concatenate([batch.tags.view(_RAW) for batch in batches]).view(TAG)
        return Particles(np.concatenate([b.x for b in batches]), tags, batches[0].log_weight)

    def scaled(self, factor: float) -> Particles:
        """Return the same particles with their weight multiplied by ``factor``."""
        change = math.log(factor) if factor else -math.inf
        return Particles(self.x, self.tags, self.log_weight + change)

    def split(self, factor: int) -> Particles:
        """Return ``factor`` copies of each particle, which share its weight."""
        factor = _checks.whole("factor", factor, most=_checks.MAX_PARTICLES)
        self._room_for(len(self) * factor)
        return self[np.repeat(np.arange(len(self)), factor)].scaled(1 / factor)

    def resample(self, n: int, rng: np.random.Generator, scheme: str = "systematic") -> Particles:
        """Return ``n`` copies, drawn evenly from the batch, that have its total weight.

        ``"multinomial"`` draws them independently. ``"systematic"`` gives each particle its fair
        share of copies, rounded up or down at random, which has less variance.
        """
        n = _checks.whole("particles", n, most=_checks.MAX_PARTICLES)
        scheme = _checks.choice("resampling", scheme, RESAMPLING)
        if not len(self):
            return self
        self._room_for(n)
        weights = self.tags["weight"]
        if scheme == "multinomial":
            copies = self[rng.choice(len(self), n, p=weights / weights.sum())]
        else:
            copies = self[systematic(weights, n, rng)]
        copies.tags["weight"] = 1
        return copies.scaled(weights.sum() / n)

    def as_roots(self) -> Particles:
        """Return the same states as the starts of new paths, numbered from zero."""
        tags = new_tags(len(self))
        for name in ("height", "score", "weight", "inside", "peak", "unseen", "undrawn"):
            tags[name] = self.tags[name]
        tags["best"] = self.importance
        return Particles(self.x, tags, self.log_weight)

    def _room_for(self, count: int) -> None:
        _checks.fits_in_memory("particles", count, self.x[:1].nbytes + TAG.itemsize)


class Log:
    """Logged states, as a forest: each knows the one before it on its path."""

    def __init__(self, empty: Particles) -> None:
        self._rows, self.size, self._kept = empty, 0, 0

    @property
    def states(self) -> Particles:
        """Every logged state."""
        return self._rows[: self.size]

    @property
    def previous(self) -> Ints:
        """For each logged state, the index of the one before it, or -1."""
        return self.states.tags["node"]

    def append(self, batch: Particles) -> None:
        """Add states at the end."""
        if self._rows.x.shape[1:] == (0,):  # It keeps tags alone.
            batch = Particles(np.empty((len(batch), 0)), batch.tags)
        end = self.size + len(batch)
        if end >= len(self._rows):
            _checks.fits_in_memory("logged states", end, batch.x[:1].nbytes + TAG.itemsize)
            room = 2 * end + len(batch)  # Memory is only taken as the rows are written.
            x, old = np.empty((room, *batch.x.shape[1:]), batch.x.dtype), self.states
            self._rows = Particles(x, np.empty(room, TAG), old.log_weight)
            self._rows[: self.size] = old
        self._rows[self.size : end], self.size = batch, end

    def first_above(self, particles: Particles, level: float) -> Particles:
        """Return each particle as it was when its importance first exceeded ``level``."""
        nodes, best, previous = particles.tags["node"].copy(), self.states.best, self.previous
        moving = np.arange(len(nodes))
        while moving.size:
            before = previous[nodes[moving]]
            back = (before >= 0) & (best[before] > level)
            moving = moving[back]
            nodes[moving] = before[back]
        found = self._rows[nodes]
        found.tags["node"], found.log_weight = nodes, particles.log_weight
        return found

    def prune(self, particles: Particles, level: float) -> None:
        """Forget the states at or below ``level``, if the log has doubled since last time."""
        if self.size > 2 * self._kept + 256:
            keep = self.states.best > level
            renamed = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)
            self._rows, self.size = self.states[keep], int(keep.sum())
            self._kept = self.size
            for tags in (self._rows.tags, particles.tags):
                tags["node"] = renamed[tags["node"]]

    def path(self, node: int) -> States:
        """Return the logged states that lead to ``node``, in order."""
        return self.lineage(node).x

    def lineage(self, node: int) -> Particles:
        """Return the same states with their tags."""
        nodes, previous = [node], self.previous
        while previous[nodes[-1]] >= 0:
            nodes.append(previous[nodes[-1]])
        return self._rows[nodes[::-1]]


class Arrival(NamedTuple):
    """The logged state at which a path reached the rare set."""

    node: int
    log_weight: float


@dataclasses.dataclass(frozen=True)
class Stage:
    """What happened in one call of the engine. Sums are weighted, and given as logarithms.

    Attributes
    ----------
    particles : Particles
        Each particle where it stopped. `Engine.branch` keeps none.
    log_hits, log_time : ndarray
        For each threshold, the weight that reached it for the first time, and the weighted
        number of steps at or above it.
    log_length : float
        The weighted number of steps. For a steady state with holding times, this and
        ``log_time`` are in model time.
    steps, exits : ndarray
        For each rung, the steps taken and the number of times that its window was left.
    """

    particles: Particles
    log_hits: Floats
    log_time: Floats
    log_length: float
    steps: Floats
    exits: Floats
    log_credit: Floats
    """For each root, the weighted time of its descendants in the rare set."""
    arrivals: list[Arrival]
    """Empty unless paths are logged."""
    leaps: Ints = dataclasses.field(default_factory=lambda: np.zeros(0, np.int64))
    """For each number of rungs, how many steps rose by so many at once."""

    @property
    def reached(self) -> Bools:
        """Which of the particles stopped because they reached the level."""
        return self.particles.tags["fate"] == UP

    @property
    def survivors(self) -> Particles:
        """The particles that reached the level, in their first state at or above it."""
        return self.particles[self.reached]
