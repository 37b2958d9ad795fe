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
from .._sample import log, systematic
from .._types import Bools, Floats, Ints
from .grid import Grid
from .markov import ENDED, SHARES, Hops, StateModel, solve

CELLS = 1500
"""The most cells that hops start from. A grid that needs more is too fine."""
EACH, ROUND = 8, 3000
"""The least hops in a round: from each cell, and in all."""
NEGLIGIBLE = 1e-3
"""A cell with this part of the event's probability cannot lie on a route that matters."""
DEEPEST = 1e-6
"""A steady state is explored as if it were at least this rare, since a trap may hold the time."""
ROUGH = 0.25
"""The relative error at which the answer is known well enough."""
QUIET, ROUNDS, STUCK = 6, 250, 40
"""Rounds with no new route before it ends; the most rounds; rounds with no new cell at all."""
MOST_HOPS, GROWTH = 100_000, 1.5
"""While the answer is too uncertain, rounds grow by this factor, up to so many hops."""
FRONTIER, CALM = 1 / 50, 3
"""A round is calm if at most this part of the cells still wait for their first hop, and the answer
has hardly moved. Exploration has settled after so many such rounds in a row.
"""
AMPLE, LEAST_AMPLE = 400, 3e5
"""It takes at most so many times the ideal cost, as a run to 5% does, or else so many steps."""
CROSSING = 8
"""A hop in a wide cell goes on until it leaves, or is so many times as long as that should take."""


class TooFine(Exception):
    """The grid has too many cells on the way to the rare set."""

    def __init__(self, msm: StateModel) -> None:
        self.msm = msm


def explore(engine: Engine, grid: Grid, allowance: float) -> StateModel:
    """Return what about ``allowance`` steps, or fewer, show of the way to the rare set."""
    start, ledger = engine.steps, _Ledger(engine, grid, grid.bulk.states)
    msm, size = ledger.msm, min(ROUND, allowance / STUCK / 2)
    calm, quiet, stuck = 0, 0.0, 0
    for _ in range(ROUNDS):
        before, known = msm.probability, len(msm.mass)
        wanted = _allocation(msm, ledger.matter(), size)
        if np.count_nonzero(wanted) > CELLS * (2 if grid.slab < np.inf else 1):
            raise TooFine(msm)
        try:
            msm = ledger.hop(wanted)
        except SimulationError as error:  # Scouts go further than the model may be meant for.
            state = np.asarray(error.state)
            if not grid.scouted or state.ndim != 1:
                raise
            ledger.shun(state)
            continue
        engine.meter.findings.note(log(ledger.answers()))
        frontier = ledger.matter() & (msm.steps == 0)
        closed = _is_closed(msm, frontier, engine.problem.thresholds[-1])
        closed &= ledger.depth <= msm.probability
        stable = before / 2 < msm.probability < 2 * before
        calm = calm + 1 if stable and closed and frontier.mean() < FRONTIER else 0
        quiet = quiet + min(size / ROUND, 1) if calm else 0  # A small round shows less.
        stuck = stuck + 1 if len(msm.mass) == known else 0
        # Sampling has more use for the steps once it has settled, or if they are too few for that.
        ample = allowance / 2 if calm >= CALM or allowance < CALM * ROUND else allowance
        ample = min(ample, max(AMPLE * msm.cost, LEAST_AMPLE))
        ample = ample if closed and msm.probability else allowance
        if engine.steps - start > ample or (stuck > STUCK and not msm.probability):
            break
        if quiet >= QUIET and msm.rel_error < ROUGH:
            break
        if quiet >= QUIET or (stuck and not msm.probability):
            size = min(GROWTH * size, MOST_HOPS, engine.capacity)
    return dataclasses.replace(msm, cut_short=calm < CALM and engine.steps - start > allowance / 2)


def _is_closed(msm: StateModel, frontier: Bools, threshold: float) -> bool:
    """Tell whether the cells that no hop has left hold little of the time, and of the answer.

    Otherwise a way out is still being followed, and the cells behind it look like a trap.
    """
    waiting = msm.weights * frontier[msm.cells]
    rare = waiting[msm.states.score >= threshold].sum()
    return waiting.sum() < NEGLIGIBLE * msm.mass.sum() and rare <= FRONTIER * msm.probability


def _least_mass(msm: StateModel) -> float:
    """Return the mass with which a cell would hold all the answer, if it were of the best kind."""
    return msm.probability / max(msm.value.max(), 1)


def _allocation(msm: StateModel, matter: Bools, total: float) -> Ints:
    """Return the hops from each cell: some from all, and more from the common and the risky."""
    shares = [matter / matter.sum(), msm.mass / msm.mass.sum() / 2]
    if (risk := msm.mass * msm.risk).any():
        shares.append(risk / risk.sum())
    share = np.sum(shares, axis=0)
    return (matter * np.maximum(total * share / share.sum(), EACH)).astype(np.int64)


class _Ledger:
    """The cells and hops so far."""

    def __init__(self, engine: Engine, grid: Grid, ordinary: Particles) -> None:
        self.engine, self.grid = engine, grid
        self.numbers: dict[int, int] = {}
        self.shunned: list[int] = []
        self.depth = float(grid.scouted)
        """New cells that are far rarer than both this and the answer must wait."""
        empty = np.zeros(0, np.int64)
        self.hops = Hops(empty, empty, empty, empty, np.zeros((4 + len(SHARES), 0)))
        cells = self._cells(ordinary)
        mass = np.bincount(cells) / len(cells)
        none = np.zeros(len(mass))
        self.msm = StateModel(mass, none, none, none, 0.0, 0.0, ordinary, cells, mass)
        self.origin = mass
        if not engine.problem.steady:  # The start is a cell of its own, which no hop ends in.
            self.start = engine.measured(engine.start(EACH))
            self.numbers[np.iinfo(np.int64).min] = home = len(mass)
            self.origin, none = np.eye(1, home + 1, home)[0], np.zeros(home + 1)
            states = Particles.join([ordinary, self.start])
            cells = np.append(cells, np.full(EACH, home))
            self.msm = StateModel(
                np.append(mass, 0.2), none, none, none, 0.0, 0.0, states, cells, self.origin
            )

    def _cells(self, particles: Particles) -> Ints:
        keys, inverse = np.unique(self.grid.keys(particles), return_inverse=True)
        numbers = [self.numbers.setdefault(key, len(self.numbers)) for key in keys.tolist()]
        return np.array(numbers, np.int64)[inverse]

    def shun(self, state: Floats) -> None:
        """Start no more hops in the cell that is nearest to a state where the model has failed."""
        msm, spread = self.msm, self.grid.bulk.states.x[:, : len(state)].std(axis=0)
        gaps = abs(msm.states.x[:, : len(state)] - state) / np.where(spread > 0, spread, 1)
        rows = np.flatnonzero(self.matter()[msm.cells])
        self.shunned.append(msm.cells[rows[gaps[rows].sum(axis=1).argmin()]])
        if not self.matter().any():
            raise SimulationError("the model fails in every cell", state)

    def matter(self) -> Bools:
        """Tell which cells are worth hops."""
        msm = self.msm
        reached = np.bincount(msm.cells, minlength=len(msm.mass)) > 0
        reached[self.shunned] = False
        useful = msm.mass * msm.value > NEGLIGIBLE * msm.probability
        depth = min(msm.probability, DEEPEST if self.engine.problem.steady else 1)
        matter = reached & ((msm.mass >= NEGLIGIBLE * depth) | useful)
        if not self.grid.scouted:
            return matter
        # Scouts reach more cells than can be tried. Take the likeliest, if they may be worth much.
        new = reached & (msm.steps == 0)
        depth = min(msm.mass[new].max(initial=0), max(self.depth, msm.probability))
        return np.where(new, msm.mass >= NEGLIGIBLE * max(depth, _least_mass(msm)), matter)

    def answers(self) -> Floats:
        """Return the rough probability of each threshold, with steps weighted by their time.

        A cell's mass over the steps of its hops is the rate at which each of those hops occurs.
        The answer is the sum of their rewards at those rates, per unit of time in a steady state.
        """
        problem, msm, hops = self.engine.problem, self.msm, self.hops
        count, steps, time, *_ = hops.sums
        rate = (msm.mass / np.maximum(msm.steps, 1))[hops.start]
        rewards = hops.dwell * count * (time / steps if problem.weighs else 1)
        lower = [time * (hops.rank > k) for k in range(len(problem.thresholds) - 1)]
        return np.array([*lower, rewards]) @ rate / (rate @ time or 1)

    def hop(self, wanted: Ints) -> StateModel:
        """Hop ``wanted[i]`` times from cell ``i``, and return the model that includes these."""
        engine, old, rng = self.engine, self.msm, self.engine.rng
        chosen = _draw(old.cells, np.ones(len(old.cells)), wanted, rng)
        starts, start = old.states[chosen], old.cells[chosen]
        ends, share = self._across(starts, self._lengths(len(starts))), np.ones(len(starts))
        if self.grid.scouted:
            ends, rows, share = self._with_scouts(starts, ends, old.mass[start] / wanted[start])
            starts, start = starts[rows], start[rows]
        alive, end = ~ends.ended, np.full(len(ends), ENDED)
        arrived = ends[alive]
        end[alive] = self._cells(arrived)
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
        mass = np.where(new.mass > 0, new.mass, np.pad(old.mass, (0, n - len(old.mass))))
        new = dataclasses.replace(new, mass=mass)
        # A cell's states are half from before, and half from those that have just arrived.
        weights = np.append(new.weights, (share * mass[start] / wanted[start])[alive])
        cells = np.append(old.cells, end[alive])
        kept = np.clip(np.pad(wanted, (0, n - len(wanted))), 2 * EACH, 16 * EACH)
        kept = _draw(cells, weights, kept * (np.bincount(cells, minlength=n) > 0), rng)
        states = Particles.join([old.states, arrived])[kept]
        states.tags["age"] *= engine.problem.horizon < np.inf  # Otherwise time does not matter.
        self.msm = dataclasses.replace(new, states=states, cells=cells[kept])
        # Likely new cells keep turning up, and must not hold back the rare ones for ever.
        likeliest = self.msm.mass[self.msm.steps == 0].max(initial=0)
        self.depth = min(self.depth / 2, likeliest or self.depth)
        return self.msm

    def _lengths(self, count: int) -> Ints:
        """Draw the lengths of some hops. If strides are far longer, they take half of the steps."""
        grid, rng = self.grid, self.engine.rng
        lengths = rng.choice(grid.hops, count)
        chance = lengths / grid.stride
        strides = (rng.random(count) < chance) & (chance < 1 / 32)
        lengths = np.where(strides, grid.stride, lengths).astype(np.int64)
        return rng.integers(lengths - lengths // 2, lengths + lengths // 2 + 1)  # No rhythm.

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
        counts = share * masses[rows] > NEGLIGIBLE**2 * _least_mass(self.msm)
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
