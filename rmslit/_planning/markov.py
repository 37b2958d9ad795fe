"""What exploration has found: a Markov state model, and what follows from it.

The hops from each cell give the chances ``P`` of the others. Linear algebra then gives the *mass*
of each cell, which is the time that a path spends there, and its *value* ``v = r + P v``, where the
reward ``r`` is the time in the rare set. For a hitting probability the value is the committor. A
steady state is a ratio, so each unit of time is also charged the answer, and the value solves the
Poisson equation. States that matter only for the time that they hold then have a value too.

The *risk* of a cell is the standard deviation of the value over one step. The least variance that
splitting can reach puts particles in proportion to mass times risk (Webber, Aristoff and Simpson,
2020).
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._engine import scouts
from .._engine.particles import Particles
from .._types import Floats, Ints
from ..learned import LearnedImportance

LEAK = 1e-9
"""The chance that a hop is lost, which keeps the equations solvable if some cells are a trap."""
SHARES = np.array([0, scouts.SHARE / 8, scouts.SHARE])
"""The chances of a scout for each step that are compared."""
LEAST_STAKE, MOST_STAKE = 0.01, 10.0
"""The least and the most that a cell's deviation counts for, in units of its value."""
SCOUTED = 3.0
"""Scouts begin to save time where a step's variance is so many times the squared value."""
UNDERRATED = 500
"""A cell is rated far too low if it has so many times the usual stake for its importance."""
HIDDEN, SLOW = 10, 1000
"""Plain paths hardly visit a cell that has so many times the mass that they gave it, or whose steps
last so many times longer than the average.
"""
PROBES = 12
ENDED = -1
"""The cell of a path that is over."""


class Hops(NamedTuple):
    """Short pieces of path. Those that did the same thing share an entry."""

    start: Ints
    end: Ints
    dwell: Ints
    """The steps in the rare set."""
    rank: Ints
    """How many thresholds the score at the end has reached."""
    sums: Floats
    """In rows: their number, their steps, their time and its square; and then their number as runs
    with each of the `SHARES` would count it, which leave only a part of a leap to ordinary steps.
    """

    def joined(self, other: Hops) -> Hops:
        """Return these hops and some others."""
        *labels, sums = (np.concatenate(both, axis=-1) for both in zip(self, other, strict=True))
        natural = [label - ENDED for label in labels]
        keys = np.ravel_multi_index(natural, [label.max() + 1 for label in natural])
        _, first, entry = np.unique(keys, return_index=True, return_inverse=True)
        start, end, dwell, rank = (label[first] for label in labels)
        return Hops(start, end, dwell, rank, np.array([totals(entry, row) for row in sums]))


@dataclasses.dataclass(frozen=True)
class StateModel:
    """For each cell: its ``mass``, ``value`` and ``risk``, and the ``steps`` of the hops from it.

    The mass is a fraction of the steps in a steady state, and otherwise the steps of a path.
    """

    mass: Floats
    value: Floats
    risk: Floats
    steps: Floats
    probability: float
    """The answer, roughly; zero if no hop reached the rare set."""
    reward: float
    """What the values add up to: the probability, once for each threshold."""
    states: Particles
    """A few from each cell, drawn as paths would visit it."""
    cells: Ints
    origin: Floats
    """The share of each cell in the states that paths start from."""
    scouts: float = 0.0
    """The one of the `SHARES` that costs least, for which the risks are."""
    prize: Floats | float = 0.0
    """The mean reward on arrival. With holding times, a particle must live on to collect it."""
    pace: Floats | float = 1.0
    """How many times longer than the average a step lasts, in a steady state with holding times."""
    nearby: Floats | float = 0.0
    """The higher of each cell's shares one and two hops after the `origin`, which may itself hold
    just one phase of a periodic chain.
    """
    cut_short: bool = True
    """Whether exploration was still finding new ways when its steps ran low."""

    @property
    def weights(self) -> Floats:
        """The mass that each of the `states` stands for."""
        return self.mass[self.cells] / np.bincount(self.cells)[self.cells]

    @property
    def probes(self) -> Floats:
        """A few of the states, evenly spaced in rarity from the commonest to the rarest."""
        order = np.argsort(self.states.score, kind="stable")
        depth = -np.log(np.cumsum(self.weights[order][::-1])[::-1] + 1e-300)
        chosen = depth.searchsorted(np.linspace(depth[0], depth[-1], PROBES))
        return self.states.x[order[np.minimum(chosen, len(order) - 1)]]

    @property
    def cost(self) -> float:
        """The least steps times squared relative error, if each cell could have its own weight."""
        return float(self.mass @ self.risk / self.reward) ** 2 if self.reward else math.inf

    @property
    def rel_error(self) -> float:
        """That of `probability`."""
        shares = self.mass * self.risk / (self.reward or math.nan)
        return math.sqrt(np.sum(shares**2 / np.maximum(self.steps, 1))) if self.reward else math.inf

    @property
    def stake(self) -> Floats:
        """The risk, kept within bounds that the value sets, since that is known far better."""
        return np.clip(self.risk, LEAST_STAKE * self.value, MOST_STAKE * (self.value + self.prize))

    @property
    def share_of_scouts(self) -> float:
        """The chance of a scout for each step of the run.

        Where one step may multiply the value several times, exploration has missed the longest
        steps. A few scouts insure against those, if they cost less than the work that is there.
        """
        work = self.mass * self.stake
        stormy = work @ (self.risk**2 > SCOUTED * self.value**2) > SHARES[1] * work.sum()
        return max(self.scouts, float(SHARES[1] * stormy))

    def readings(self, importance: LearnedImportance | None) -> Floats:
        """Return the importance of each of the `states`. None is the score."""
        return importance(self.states.x, self.states.age) if importance else self.states.score

    def hidden_time(self, readings: Floats | None = None) -> float:
        """Return the part of a steady state's time that is in cells which plain paths hardly visit.

        With ``readings``, count only the states that are rated no higher than the ordinary ones.
        """
        pace = np.broadcast_to(self.pace, len(self.mass))
        visited = np.maximum(self.origin, self.nearby)
        hidden = ((HIDDEN * visited < self.mass) | (pace > SLOW))[self.cells]
        if readings is not None:
            ordinary = self.origin[self.cells] / np.bincount(self.cells)[self.cells]
            hidden &= readings <= np.average(readings, weights=ordinary)
        return float((self.weights * pace[self.cells]) @ hidden)

    def neglect(self, importance: LearnedImportance | None) -> float:
        """Return the part of the way to the event that an importance rates far too low.

        A cell owes its value to its best states, so it is ranked by those.
        """
        heights = np.full(len(self.mass), -np.inf)
        np.maximum.at(heights, self.cells, self.readings(importance))
        known = np.flatnonzero((self.steps > 0) & (self.mass > 0) & (heights > -np.inf))
        order = known[np.argsort(heights[known], kind="stable")]
        mass, stake = self.mass[order], self.stake[order]
        edges = _bands(heights[order], mass)
        usual = np.add.reduceat(mass * stake, edges) / np.add.reduceat(mass, edges)
        usual = np.repeat(usual, np.diff(edges, append=len(order)))
        return float((mass * stake) @ (stake > UNDERRATED * usual) / (mass @ stake or 1))


def totals(labels: Ints, values: Floats, count: int = 0) -> Floats:
    """Return the sum of the values that have each label."""
    return np.bincount(labels, values, count).astype(float)


def _bands(heights: Floats, weights: Floats) -> Ints:
    """Return where, in sorted ``heights``, the weight that lies higher has halved once more."""
    above = np.cumsum(weights[::-1])[::-1]
    firsts = np.flatnonzero(np.diff(np.floor(np.log2(above[0] / above)), prepend=-1))
    return np.unique(np.searchsorted(heights, heights[firsts]))  # Ties stay together.


def solve(hops: Hops, origin: Floats, steady: bool, states: Particles, cells: Ints) -> StateModel:
    """Return the model of some hops. Paths start in the cells with chances ``origin``.

    A steady state is cut into cycles at its returns to the likeliest of those cells.
    """
    n, (count, steps, time, time_squared, *kept) = len(origin), hops.sums
    launched = totals(hops.start, count, n)
    chance = count / launched[hops.start]
    mean = lambda values: totals(hops.start, chance * values, n)
    # Nothing is known of a cell that no hop has left, so it counts as the one it was reached from.
    alive = hops.end != ENDED
    end = np.where(alive & (launched[hops.end] > 0), hops.end, hops.start)
    base = int(np.argmax(origin))
    goes_on = alive & ((end != base) | (not steady))
    moves = sparse.csc_array(((1 - LEAK) * chance * goes_on, (hops.start, end)), (n, n))
    # Without pivoting, terms of one sign never cancel, so the tiniest chances keep their digits.
    system = sparse.eye_array(n, format="csc") - moves
    factors = splu(system, "COLAMD", 0.0, options={"SymmetricMode": True})
    visits, length = np.maximum(factors.solve(np.eye(1, n, base)[0], "T"), 0), mean(steps / count)
    if steady:
        visits /= visits @ length
    flow = visits[hops.start] * chance
    probability, rewards = float(flow @ hops.dwell), hops.dwell.astype(float)
    if probability and hops.rank.max() > 1:
        rewards += probability * steps / count * _lower_thresholds(hops.rank, flow * steps / count)
    reward = float(flow @ rewards)
    # In a steady state each unit of time is charged the answer, so that the rewards sum to zero.
    tick = flow @ (time / count) or 1  # The time of an average step.
    price = reward / tick if steady else 0.0
    net = rewards - price * time / count
    value = factors.solve(mean(net))
    surprise = net + value[end] * goes_on - value[hops.start]
    waiting = price**2 * np.maximum(time_squared / count - (time / count) ** 2, 0)  # Its variance.
    # A trap is worth less than the ordinary states. It matters as much as if it were worth more.
    value = abs(value - steady * (origin @ value))
    # Scouts take the risk out of a leap. It returns where they land, and are merged by lot.
    arrives, won = alive * (end == hops.end), rewards * (hops.rank > 0)
    worth = (value[end] + won) * arrives
    prize = totals(end, flow * won * arrives, n) / np.where(visits > 0, visits, np.inf)
    leap, risks = np.minimum(abs(surprise), worth), []
    for scouted in (1 - np.array(kept) / count) * (worth + rewards > value[hops.start]):
        landed = totals(end, flow * scouted * leap**2, n) / np.where(visits > 0, visits, 1)
        variance = mean(np.maximum(1 - scouted, 0) * surprise**2 + waiting) + landed
        risks.append(np.sqrt(np.maximum(variance, 0) / np.maximum(length, 1)))
    arrivals = totals(np.maximum(hops.end, 0), flow * steps / count * alive, n)
    mass = np.where(launched > 0, visits * length, arrivals)
    best = int(np.argmin(np.sqrt(1 + SHARES) * (np.array(risks) @ mass)))
    found = mass, value, risks[best], length * launched, probability, reward
    pace = np.divide(mean(time / count), tick * length, out=np.ones(n), where=launched > 0)
    nearby = np.maximum(origin @ moves, origin @ moves @ moves)
    return StateModel(*found, states, cells, origin, float(SHARES[best]), prize, pace, nearby)


def _lower_thresholds(rank: Ints, time: Floats) -> Floats:
    """Return for each hop the sum of one over the chance of each lower threshold that it is at."""
    chances = np.cumsum(totals(rank, time)[::-1])[::-1][1:-1]
    worth = np.cumsum(np.divide(1, chances, out=np.zeros_like(chances), where=chances > 0))
    return np.concatenate([[0], worth, worth[-1:]])[rank]
