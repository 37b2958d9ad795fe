"""Cells that cut the state space along a few directions, for exploration to spread over."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from .._engine.engine import Engine
from .._engine.particles import Particles
from .._linear import regress
from .._types import Floats, Ints
from ..learned import Forecast
from .bulk import AXES, Bulk
from .forecast import main_directions

WIDTHS = (0.0, 0.3, 0.6, 1.0)
"""The width of a cell, in ordinary standard deviations, for each number of directions."""
SLABS = 16
"""The parts into which a horizon is cut."""
SHELL = 0.7
"""The width of a cell in the distance from the centre along all other directions."""
DESPAIR = 2
"""Cells of a forecast go down to so many errors below its usual value."""
EVEN = 16
"""With scouts, about so many cells on each side of the centre have the usual width."""
REACH, LONGEST_HOP = 0.5, 4096
"""A hop covers at most so many standard deviations, or it could not climb far out; and steps."""


@dataclasses.dataclass(frozen=True)
class Grid:
    """The cell of a state is the integer part of each of its `coordinates`."""

    bulk: Bulk
    trend: Floats
    """The ordinary change of ``z`` per step, which is taken out if there is a horizon."""
    directions: Floats
    """Unit columns in ``z``, at right angles."""
    widths: Floats
    slab: float
    """The steps in a cell if there is a horizon, or the time if there is a deadline."""
    score: Floats | None
    """A linear forecast of the score from ``z`` and 1, then the size of its error."""
    hops: Ints
    """The lengths of hop in which a state moves about one cell, along one direction or another."""
    scouted: bool
    """Whether scouts explore too. They go very far, so distant cells grow in proportion."""
    counted: bool
    """Whether the state is made of counts, and cells are cut along each. After a leap, a count may
    matter that is ordinarily zero, or is forgotten at once.
    """
    stride: float
    """The steps in a slab. A few hops are so long, or a long wait would take many rounds."""
    guide: Forecast | None
    """A forecast that cells are cut along too. It blends many directions into one number, and under
    a horizon it tells hopeless states from good ones, which fixed directions would lump together.
    """
    hopeless: float
    """The standard score of that forecast below which all are alike."""
    coarseness: float
    """How many times wider than usual the cells are, along everything but the time."""

    def centred(self, particles: Particles) -> Floats:
        """Return the coordinates ``z``, less their trend."""
        ages = self.bulk.times(particles) - self.bulk.times(self.bulk.states).mean()
        return self.bulk.z(particles.x) - np.outer(ages, self.trend)

    def coordinates(self, particles: Particles) -> Floats:
        """Return where particles are, in units of cells."""
        bulk, z = self.bulk, self.centred(particles)
        along = z @ self.directions
        times = bulk.times(particles) / self.slab
        if self.counted:
            return np.column_stack([_widening(self._counts(particles)) + 0.5, times])
        places = _widening(along / self.widths) if self.scouted else along / self.widths
        columns = list(places.T + self.coarseness / 2)
        if self.guide:
            standard = self.guide.standard_score(particles.x, particles.age)
            columns.append(np.clip(standard, self.hopeless, 1) / WIDTHS[1])
        if others := z.shape[1] - along.shape[1]:
            radius = np.sqrt(np.maximum(np.sum(z**2, axis=1) - np.sum(along**2, axis=1), 0))
            width = SHELL * (2 if self.guide and self.slab < math.inf else 1)  # Slabs are many.
            columns.append(_tail((radius - math.sqrt(others)) / width))
        if self.score is not None:  # A score that is higher than expected shows another route.
            surprise = particles.score - z @ self.score[:-2] - self.score[-2]
            columns.append(_tail(surprise / self.score[-1]))
        if bulk.still:  # Something may move that ordinarily never does.
            # Its scale is unknown, so cells grow in proportion. Two projections tell most apart.
            mixed = self.strays(particles) @ np.cos(np.outer(range(particles.x.shape[1]), [1, 2]))
            columns += list(2 * np.sign(mixed.T) * np.log2(1 + abs(mixed.T) / 1e-9))
        return np.column_stack([*(column / self.coarseness for column in columns), times])

    def stretch(self, particles: Particles) -> Floats:
        """Return how many times wider than usual the cell of each particle is, with scouts."""
        along = self.centred(particles) @ self.directions / self.widths
        along = self._counts(particles) if self.counted else along
        return np.hypot(1, abs(along).max(axis=1, initial=0) / EVEN)

    def _counts(self, particles: Particles) -> Floats:
        """Return how far each count is from an ordinary one."""
        return (particles.x - self.bulk.centre.round()) * self.bulk.watched

    def strays(self, particles: Particles) -> Floats:
        """Return how far each particle is from the subspace of the ordinary states."""
        bulk = self.bulk
        offset = bulk.u(particles.x) - bulk.centre
        outside = (offset - offset @ bulk.whiten @ bulk.unwhiten) * bulk.watched
        rounding = 1e-3 * bulk.spread + 1e-9 * abs(bulk.centre)
        return outside * np.any(abs(outside) > rounding, axis=1, keepdims=True)

    def keys(self, particles: Particles) -> Ints:
        """Return a number that names the cell of each particle."""
        cells = np.floor(self.coordinates(particles)).clip(-1e9, 1e9).astype(np.int64)
        return cells @ 1_000_003 ** np.arange(cells.shape[1])  # Overflow only scrambles it.


def _tail(x: Floats) -> Floats:
    """Put all ordinary values in one cell, and let cells widen far out."""
    return 4 * np.arcsinh(np.maximum(x - 0.5, 0) / 4)


def _widening(x: Floats) -> Floats:
    return EVEN * np.arcsinh(x / EVEN)


def grid(
    engine: Engine, bulk: Bulk, leads: Floats, coarseness: float, guide: Forecast | None
) -> Grid:
    """Return cells along all directions if there are few, and else along those of ``leads``."""
    horizon, states = engine.problem.horizon, bulk.states
    z = bulk.z(states.x)
    times = bulk.times(states)
    trend = regress(times[:, None], z)[0][0] * (horizon < math.inf or bulk.clocked)
    z = z - np.outer(times - times.mean(), trend)
    directions = _directions(bulk, z, leads)
    slab = stride = math.ceil(horizon / SLABS) if horizon < math.inf else math.inf
    if bulk.clocked:
        slab = engine.problem.deadline / SLABS
        stride = slab / states.tags["wait"].mean()
    persistence, spreads = bulk.persistence(directions), _spreads(z @ directions, times // slab)
    kept = bulk.lasts(directions) & (spreads > 1e-3)  # What is forgotten at once needs no cells.
    directions, count = directions[:, kept], int(kept.sum())
    width = WIDTHS[min(count + bool(bulk.wide or guide), AXES)]
    widths = width * spreads[kept] / np.minimum(2 * persistence[kept], 1)
    # If the forecast had nothing to say, the cells must show all of the score that they can.
    known = np.eye(z.shape[1]) if leads.size or guide else directions
    slope, intercept, residuals = regress(z @ known, states.score)
    error = max(residuals.std(), 0.5 * states.score.std())
    score = np.append(known @ slope, [intercept, error]) if np.ptp(states.score) else None
    paces = np.minimum(coarseness * widths, REACH * spreads[kept])
    paced, hopeless = directions, 0.0
    if guide:
        main = _directions(bulk, z, main_directions(bulk, guide))
        paced, paces = np.hstack([paced, main]), np.append(paces, REACH * (z @ main).std(axis=0))
        first = states[states.age == states.age.min()]
        hopeless = -abs(guide.standard_score(first.x, first.age).mean()) - DESPAIR
    hops = _hops(bulk, paced[:, paces > 1e-3], paces[paces > 1e-3], stride)
    scouted = engine.problem.scouted
    small_counts = np.all(states.x * bulk.watched % 1 == 0, axis=0) & (
        2 * bulk.spread * bulk.watched < EVEN
    )
    counted = bool(scouted and coarseness == 1 and small_counts.all())
    hops = hops[:1] if counted else hops  # A longer hop would pass over cells, and their leaps.
    cut = trend, directions, widths, slab, score
    return Grid(bulk, *cut, hops, scouted, counted, stride, guide, hopeless, coarseness)


def _spreads(places: Floats, slabs: Floats) -> Floats:
    """Return the standard deviations within a slab of time. What all paths do alike is left out."""
    groups = [places[slabs == slab] for slab in np.unique(slabs)]
    return np.vstack([group - group.mean(axis=0) for group in groups]).std(axis=0)


def _directions(bulk: Bulk, z: Floats, leads: Floats) -> Floats:
    basis = leads if bulk.wide else np.eye(z.shape[1])
    # Within their span, tell the slow directions from the fast or alternating, and from a clock.
    gain = basis.T @ bulk.coarse.gain @ basis
    spread = np.atleast_2d(np.cov(z @ basis, rowvar=False)) if basis.size else 0
    return basis @ np.linalg.eigh((gain + gain.T) / 2 + 3 * spread)[1]


def _hops(bulk: Bulk, directions: Floats, widths: Floats, stride: float) -> Ints:
    """Return the powers of two from the fastest direction's time per cell to the slowest's."""
    motion = bulk.fine
    change = (motion.gain - np.eye(len(motion.gain))) @ directions
    speed = np.sqrt(np.sum(change**2, axis=0) + (motion.shift @ directions) ** 2)
    diffusion = np.sum(directions.T @ motion.noise * directions.T, axis=1)
    # The time at which drift and diffusion together have covered one width.
    times = widths**2 / (diffusion + speed * widths + 1e-300)
    times = np.clip(times if len(times) else [1], 1, np.clip(stride, 1, LONGEST_HOP))
    first, last = np.log2([times.min(), times.max()]).round().astype(int)
    return 2 ** np.arange(first, last + 1)
