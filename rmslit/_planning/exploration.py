"""Exploration that does not follow the score: short hops from every cell that has been reached.

However rare a cell is, it gets its share of hops, so the explored region grows in all directions,
as in a weighted ensemble (Huber and Kim, 1996). It stops growing where cells are much rarer than
the event. Hops then go where the answer is least certain, until that is roughly known.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from .._checks import SimulationError
from .._engine import scouts
from .._engine.engine import Engine
from .._engine.particles import Particles
from .._sample import systematic
from .._types import Bools, Floats, Ints
from .atlas import ENDED, SHARES, Atlas, Hops, solve
from .grid import Grid

CELLS = 1500
"""The most cells that hops start from. A grid that needs more is too fine."""
EACH, ROUND = 8, 3000
"""The least hops in a round: from each cell, and in all."""
NEGLIGIBLE = 1e-3
"""A cell with this part of the event's probability cannot lie on a route that matters."""
DEEPEST = 1e-6
ROUGH, MANY_HOPS = 0.25, 3e6
"""The relative error at which the answer is known well enough; twice that after so many hops."""
QUIET, ROUNDS, STUCK = 6, 250, 40
"""Rounds with no new route before it ends; the most rounds; rounds with no new cell at all."""
MOST_HOPS, GROWTH = 100_000, 1.5
"""While the answer is too uncertain, rounds grow by this factor, up to so many hops."""
FRONTIER = 1 / 50
"""Exploration has settled when at most this part of the cells still wait for their first hop."""
FADING = 1 / 16
"""What a round leaves of the mass of a cell that no hop has yet led to from the start."""
UNCONNECTED = 1e-10
"""A cell that a plain path has visited cannot really have less mass than this."""
PRECIOUS = 1e7
"""A way into such a cell is hunted for if its value is so many times the answer."""
CROSSING = 8
"""A hop in a wide cell goes on until it leaves, or is so many times as long as that should take."""


class TooFine(Exception):
    """The grid has too many cells on the way to the rare set."""

    def __init__(self, atlas: Atlas) -> None:
        self.atlas = atlas


def explore(engine: Engine, grid: Grid, allowance: float) -> Atlas:
    """Return what about ``allowance`` steps, or fewer, show of the way to the rare set."""
    start, ordinary = engine.steps, grid.bulk.states
    ledger = _Ledger(engine, grid, ordinary)
    atlas, size, quiet, stuck, hunting = ledger.atlas, float(ROUND), 0, 0, False
    seen = len(atlas.mass)
    for turn in range(ROUNDS):
        before, known = atlas.probability, len(atlas.mass)
        wanted = _allocation(atlas, ledger.matter(), hunting, size)
        if np.count_nonzero(wanted) > CELLS * (2 if grid.slab < np.inf else 1):
            raise TooFine(atlas)
        try:
            atlas = ledger.hop(wanted)
        except SimulationError as error:  # Scouts go further than the model may be meant for.
            state = np.asarray(error.state)
            if not grid.scouted or state.ndim != 1:
                raise
            ledger.shun(state)
            continue
        # Plain paths came to these cells. Until hops do too, a way in is still to be found.
        lost = atlas.mass[:seen] < UNCONNECTED
        hunting = bool(np.any(lost & (atlas.value[:seen] > atlas.reward * PRECIOUS)))
        waiting = lost.any() and turn < STUCK  # Their value may not be known yet.
        frontier = np.count_nonzero(ledger.matter() & (atlas.steps == 0))
        settled = before / 2 < atlas.probability < 2 * before and frontier < FRONTIER * len(atlas.mass)
        quiet = quiet + 1 if settled else 0
        stuck = stuck + 1 if len(atlas.mass) == known else 0
        ample = min(allowance, max(400 * atlas.cost, 3e5))
        if engine.steps - start > ample or (stuck > STUCK and not atlas.probability):
            break
        rough = ROUGH if ledger.hops.sums[0].sum() < MANY_HOPS else 2 * ROUGH
        certain = atlas.rel_error < rough and not hunting
        if quiet >= QUIET and certain and not waiting:
            break
        if (quiet >= QUIET and not certain) or (stuck and not atlas.probability):
            size = min(GROWTH * size, MOST_HOPS, engine.capacity)
    return atlas


def _least_mass(atlas: Atlas) -> float:
    """Return the mass with which a cell would hold all the answer, if it were of the best kind."""
    return atlas.probability / max(atlas.value.max(), 1)


def _allocation(atlas: Atlas, matter: Bools, hunting: bool, total: float) -> Ints:
    """Return the hops from each cell: some from all, and more from the common and the risky."""
    shares = [matter / matter.sum(), atlas.mass / atlas.mass.sum() * (2 if hunting else 0.5)]
    if (risk := atlas.mass * atlas.risk).any():
        shares.append(risk / risk.sum())
    share = np.sum(shares, axis=0)
    return (matter * np.maximum(total * share / share.sum(), EACH)).astype(np.int64)


class _Ledger:
    """The cells and hops so far."""

    def __init__(self, engine: Engine, grid: Grid, ordinary: Particles) -> None:
        self.engine, self.grid = engine, grid
        self.numbers: dict[int, int] = {}
        self.shunned: list[int] = []
        self.hops = Hops(*np.zeros((4, 0), np.int64), np.zeros((4 + len(SHARES), 0)))
        cells = self._cells(ordinary)
        mass = np.bincount(cells) / len(cells)
        none = np.zeros(len(mass))
        self.atlas = Atlas(mass, none, none, none, 0.0, 0.0, ordinary, cells, mass)
        self.origin = mass
        if not engine.problem.steady:  # The start is a cell of its own, which no hop ends in.
            self.start = engine.measured(engine.start(EACH))
            self.numbers[np.iinfo(np.int64).min] = home = len(mass)
            self.origin, none = np.eye(1, home + 1, home)[0], np.zeros(home + 1)
            states = Particles.join([ordinary, self.start])
            cells = np.append(cells, np.full(EACH, home))
            self.atlas = Atlas(np.append(mass, 0.2), none, none, none, 0.0, 0.0, states, cells, self.origin)

    def _cells(self, particles: Particles) -> Ints:
        keys, inverse = np.unique(self.grid.keys(particles), return_inverse=True)
        numbers = [self.numbers.setdefault(key, len(self.numbers)) for key in keys.tolist()]
        return np.array(numbers, np.int64)[inverse]

    def shun(self, state: Floats) -> None:
        """Start no more hops in the cell that is nearest to a state where the model has failed."""
        atlas, spread = self.atlas, self.grid.bulk.spread[: len(state)]
        gaps = abs(atlas.states.x[:, : len(state)] - state) / np.where(spread > 0, spread, 1)
        rows = np.flatnonzero(self.matter()[atlas.cells])
        self.shunned.append(atlas.cells[rows[gaps[rows].sum(axis=1).argmin()]])
        if not self.matter().any():
            raise SimulationError("the model fails in every cell", state)

    def matter(self) -> Bools:
        """Tell which cells are worth hops."""
        atlas = self.atlas
        reached = np.bincount(atlas.cells, minlength=len(atlas.mass)) > 0
        reached[self.shunned] = False
        useful = atlas.mass * atlas.value > NEGLIGIBLE * atlas.probability
        matter = reached & ((atlas.mass >= NEGLIGIBLE * min(atlas.probability, DEEPEST if self.engine.problem.steady else 1)) | useful)
        if not self.grid.scouted:
            return matter
        # Scouts reach more cells than can be tried. Take the likeliest, if they may be worth much.
        new = reached & (atlas.steps == 0)
        least = NEGLIGIBLE * max(atlas.mass[new].max(initial=0), _least_mass(atlas))
        return np.where(new, atlas.mass >= least, matter)

    def hop(self, wanted: Ints) -> Atlas:
        """Hop ``wanted[i]`` times from cell ``i``, and return the atlas that includes these."""
        engine, old, rng = self.engine, self.atlas, self.engine.rng
        chosen = _draw(old.cells, np.ones(len(old.cells)), wanted, rng)
        starts, start = old.states[chosen], old.cells[chosen]
        lengths = rng.choice(self.grid.hops, len(starts))
        chance = lengths / self.grid.stride
        lengths = np.where((rng.random(len(starts)) < chance) & (chance < 1 / 32), self.grid.stride, lengths).astype(np.int64)
        lengths = rng.integers(lengths - lengths // 2, lengths + lengths // 2 + 1)  # No rhythm.
        ends, share = self._across(starts, lengths), np.ones(len(starts))
        if self.grid.scouted:
            ends, rows, share = self._with_scouts(starts, ends, old.mass[start] / wanted[start])
            starts, start = starts[rows], start[rows]
        alive, end = ~ends.ended, np.full(len(ends), ENDED)
        end[alive] = self._cells(ends[alive])
        rank = engine.problem.thresholds.searchsorted(ends.score, "right")
        steps = _steps(starts, ends)
        time = ends.tags["time"] if engine.problem.program.timing.holding else steps
        time = np.minimum(time, 1e100) * engine.problem.steady
        shares = np.where(starts.tags["undrawn"], 1.0, SHARES[:, None])
        kept = 1 / (1 + shares * np.minimum(ends.tags["odds"], 1e300))
        sums = share * np.vstack([np.ones(len(steps)), steps, time, time**2, kept])
        self.hops = self.hops.joined(Hops(start, end, ends.time_in_B, rank, sums))
        n = len(self.numbers)
        origin = np.pad(self.origin, (0, n - len(self.origin)))
        new = solve(self.hops, origin, engine.problem.steady, old.states, old.cells)
        # A cell that the hops do not yet connect with the start keeps what was known of it.
        mass = np.where(new.mass > 0, new.mass, np.pad(old.mass, (0, n - len(old.mass))) * FADING)
        new = dataclasses.replace(new, mass=mass)
        # A cell's states are half from before, and half from those that have just arrived.
        weights = np.append(new.weights, (share * mass[start] / wanted[start])[alive])
        cells = np.append(old.cells, end[alive])
        kept = np.clip(np.pad(wanted, (0, n - len(wanted))), 2 * EACH, 16 * EACH)
        kept = _draw(cells, weights, kept * (np.bincount(cells, minlength=n) > 0), rng)
        states = Particles.join([old.states, ends[alive]])[kept]
        states.tags["age"] *= engine.problem.horizon < np.inf  # Otherwise time does not matter.
        self.atlas = dataclasses.replace(new, states=states, cells=cells[kept])
        return self.atlas

    def _across(self, starts: Particles, lengths: Ints) -> Particles:
        """Return where some hops end. They go on while they are in a wide cell that they began in.

        The draw of a random start is a hop of its own.
        """
        engine, grid = self.engine, self.grid
        ends = engine.drawn(starts[np.arange(len(starts))])
        rows = np.flatnonzero(~starts.tags["undrawn"])
        ends[rows] = engine.hop(starts[rows], lengths[rows])
        if not grid.scouted:
            return ends
        home, longest = grid.keys(starts), CROSSING * lengths * (grid.stretch(starts) - 1)
        while len(rows := rows[~ends.ended[rows] & (lengths[rows] < longest[rows])]):
            rows = rows[grid.keys(ends[rows]) == home[rows]]
            further = engine.hop(ends[rows], lengths[rows])
            for name in ("odds", "dwell", "time"):
                further.tags[name] += ends.tags[name][rows]
            ends[rows], lengths[rows] = further, 2 * lengths[rows]
        return ends

    def _with_scouts(
        self, starts: Particles, ends: Particles, masses: Floats
    ) -> tuple[Particles, Ints, Floats]:
        """Add a scout to each hop, where it serves all the steps. ``masses`` are those of the hops.

        Returns where they all end, the row of each one's start, and the part of a hop that it is.
        """
        engine, is_random = self.engine, starts.tags["undrawn"]
        drawing = np.flatnonzero(is_random)
        stepping = np.flatnonzero(~is_random & (engine.problem.hazard > 0))
        drawn = engine.drawn(starts[drawing], as_scouts=True)
        stepped = engine.hop(starts[stepping], np.ones_like(stepping), as_scouts=True)
        rows = np.concatenate([np.arange(len(starts)), drawing, stepping])
        served, ends = _steps(starts, ends)[rows], Particles.join([ends, drawn, stepped])
        share = scouts.credit(ends.tags["odds"], 1 / served)
        counts = share * masses[rows] > NEGLIGIBLE**2 * _least_mass(self.atlas)
        counts[: len(starts)] = True
        return ends[counts], rows[counts], share[counts]


def _steps(starts: Particles, ends: Particles) -> Ints:
    """Return the length of each hop. The draw of a start counts as a step."""
    return np.maximum(ends.age - starts.age, 1)


def _draw(cells: Ints, weights: Floats, counts: Ints, rng: np.random.Generator) -> Ints:
    """Return ``counts[i]`` indices from cell ``i``, by systematic resampling within each."""
    order = np.argsort(cells, kind="stable")
    cells, weights = cells[order], weights[order] + np.finfo(float).tiny
    shares = counts[cells] * weights / np.bincount(cells, weights)[cells]
    return order[systematic(shares, counts.sum(), rng)]
