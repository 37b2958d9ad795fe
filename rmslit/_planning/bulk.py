"""What a chain ordinarily does: a sample of its plain paths, and a linear model of them."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from .._engine.engine import Engine
from .._engine.particles import Particles
from .._linear import regress, whitening
from .._types import Bools, Floats
from ..learned import straightened
from .bends import bends
from .warm_up import WarmUp

PAIRS, PAIRS_PER_COORDINATE = 8000, 200
"""The pairs of states that a linear model is fitted to: so many, and so many more for each."""
CHAINS, PEAKS = 64, 24
LAGS_PER_MEMORY = 16
"""Slow motion is measured over this part of the memory, where it stands out from the noise."""
FORGETFUL = 0.1
"""A direction with less persistence than this is forgotten within a step."""
HIGH, CLEAR = 0.05, 4.0
"""This part of the scores counts as high. A direction must exceed chance by so many errors."""
AXES = 3
"""The most directions that cells are cut along. More would need too many cells."""


class Autoregression(NamedTuple):
    """The best linear forecast ``lag`` steps ahead: ``z @ gain + shift``, ± some ``noise``."""

    lag: int
    gain: Floats
    shift: Floats
    noise: Floats
    """The covariance of its error."""


@dataclasses.dataclass(frozen=True)
class Bulk:
    """Ordinary states, and how they move in coordinates ``z`` that have unit covariance."""

    states: Particles
    bends: Floats
    centre: Floats
    whiten: Floats
    """``z = (u(x) - centre) @ whiten``. Directions that never moved are left out."""
    watched: Floats
    """Zero for a coordinate that is ignored because it never settles, and otherwise one."""
    fine: Autoregression
    coarse: Autoregression
    heralds: Particles
    """The ordinary states that the highest scores came soon after, in order of those scores."""
    peaks: Particles
    """Those with the highest scores."""
    clocked: bool = False
    """Whether the last coordinate is a clock with a deadline. It is treated as the age is."""

    def times(self, particles: Particles) -> Floats:
        """Return how far each path has come: its clock if it has one, and else its age."""
        return particles.x[:, -1] if self.clocked else particles.age.astype(float)

    def u(self, x: Floats) -> Floats:
        """Return some states with their `bends` straightened."""
        return straightened(x, self.bends)

    def z(self, x: Floats) -> Floats:
        """Return the coordinates of some states."""
        return (self.u(x) - self.centre) @ self.whiten

    @property
    def still(self) -> bool:
        """Whether some direction never moved."""
        return self.whiten.shape[1] < self.watched.sum()

    @property
    def wide(self) -> bool:
        """Whether there are more directions than cells can be cut along."""
        return self.whiten.shape[1] > AXES

    def lasts(self, directions: Floats) -> Bools:
        """Tell which directions of ``z`` are remembered from one step to the next."""
        by_chance = 3 * math.sqrt(self.whiten.shape[1] / len(self.states))
        return self.persistence(directions) > FORGETFUL + by_chance

    def persistence(self, directions: Floats) -> Floats:
        """Return how much of a displacement in each direction is left after a step."""
        return np.linalg.norm(directions.T @ self.fine.gain, axis=1)

    @property
    def omen(self) -> Floats:
        """The direction of ``z`` that comes before the highest scores, as a column; or none.

        No linear forecast shows it if it widens the score's spread and leaves its mean alone.
        """
        trend, start, _ = regress(self.times(self.states)[:, None], self.z(self.states.x))
        z = self.z(self.heralds.x) - self.times(self.heralds)[:, None] * trend - start
        sums = [rows.sum(axis=0) / math.sqrt(len(rows) or 1) for rows in (z, z[: len(z) // 10])]
        best = max(sums, key=lambda total: float(total @ total))
        size = float(np.linalg.norm(best))
        return best[:, None] / size if size > math.sqrt(len(best)) + CLEAR else z.T[:, :0]

    @functools.cached_property
    def unwhiten(self) -> Floats:
        """The map back from ``z`` to ``u - centre``."""
        offsets = self.u(self.states.x) - self.centre
        return (offsets @ self.whiten).T @ offsets / len(offsets)

    @functools.cached_property
    def spread(self) -> Floats:
        """The standard deviation of each coordinate of ``u``."""
        return self.u(self.states.x).std(axis=0)


def observe(engine: Engine, warm: WarmUp | None, allowance: float) -> Bulk:
    """Run plain paths, from the steady state or else from ``x0``, for at most so many steps."""
    width = engine.problem.program.width
    pairs = min(PAIRS + PAIRS_PER_COORDINATE * width, 4 * engine.capacity, allowance / 2)
    pairs = max(pairs, 4 * CHAINS)
    if warm is None:
        before, heralds, peaks = _from_the_start(engine, int(pairs), allowance)
        watched, clocked = np.ones(width), engine.problem.deadline < math.inf
        watched[-1] = not clocked
        frame, fine, _ = _one_step(engine, before, watched)
        return Bulk(before, *frame, watched, fine, fine, heralds, peaks, clocked)
    lag = max(int(min(warm.memory / LAGS_PER_MEMORY, allowance / pairs - 1)), 1)
    chains, count = (
        engine.measured(warm.states.resample(CHAINS, engine.rng)),
        max(int(pairs) // CHAINS, 4),
    )
    states = engine.sample(chains, count * lag, lag)
    moving = np.ones(width)
    moving[warm.unsettled] = 0  # A counter would leave the range that the model was fitted on.
    states.tags["age"] = 0
    (bent, centre, whiten), fine, after = _one_step(engine, states, moving)
    paths = ((straightened(states.x, bent) - centre) @ whiten).reshape(CHAINS, count, -1)
    earlier, later = np.vstack(list(paths[:, :-1])), np.vstack(list(paths[:, 1:]))
    coarse = _autoregression(lag, regress(earlier, later)[0], earlier, later)
    highest = _heralds(states, after.score), _peaks(states)
    return Bulk(states, bent, centre, whiten, moving, fine, coarse, *highest)


def _from_the_start(engine: Engine, pairs: int, allowance: float) -> tuple[Particles, ...]:
    """Return states from all along some paths, their heralds, and their peaks."""
    end, horizon, length, weight = engine.steps + allowance / 4, engine.problem.horizon, 1, 1.0
    alive, scores, peaks = engine.place(engine.start(max(pairs // 8, 16)).x), [], []
    seen: list[tuple[Particles, float]] = []
    while len(alive) and ((left := end - engine.steps) > 0 or not seen):
        if horizon < math.inf and left < allowance / 8:  # Its end may be all that shows the score.
            kept = min(max(int(left / (horizon - alive.age[0])), 16), len(alive))
            alive, weight = alive[:kept], weight * len(alive) / kept
        # Each state stands for the steps until the next. Hops grow as the paths do.
        seen.append((alive, weight * length))
        ends = engine.hop(alive, np.full(len(alive), length))
        scores.append(ends.score)
        peaks.append(_peaks(ends[ends.ended] if engine.problem.final else ends))
        alive = ends[~ends.ended]
        length = math.ceil(min(len(seen) ** 2 / 64, horizon / 32))
    weights = np.concatenate([np.full(len(batch), steps) for batch, steps in seen])
    chosen = engine.rng.choice(len(weights), pairs, p=weights / weights.sum())
    states = Particles.join([batch for batch, _ in seen])
    states.tags["age"] *= engine.problem.horizon < math.inf
    return states[chosen], _heralds(states, np.concatenate(scores)), _peaks(Particles.join(peaks))


def _peaks(states: Particles) -> Particles:
    return states[np.argsort(-states.score)[:PEAKS]]


def _heralds(states: Particles, later: Floats) -> Particles:
    """Return the states whose ``later`` scores are high, from the highest down."""
    count = np.count_nonzero(later > np.quantile(later, 1 - HIGH, method="lower"))
    return states[np.argsort(-later, kind="stable")[:count]]


def _one_step(
    engine: Engine, states: Particles, watched: Floats
) -> tuple[tuple[Floats, Floats, Floats], Autoregression, Particles]:
    """Step from some states. Return bends, centre and whitening; a linear model; and the ends.

    An error in its gain would grow with each step of a long forecast. So the states are paired off
    at random, and each pair takes its step with *common random numbers*. If the noise is additive,
    the difference of a pair is then free of it, and the gain of a linear model comes out exact.
    """
    seed, ones = engine.rng.integers(2**63), np.ones(len(states), np.int64)
    twin = lambda: Engine(engine.problem, np.random.default_rng(seed), engine.meter)
    partners = states[engine.rng.permutation(len(states))]
    after, partners_after = twin().hop(states, ones), twin().hop(partners, ones)
    bent = bends(states.x, after.x) * watched
    centre, whiten = whitening(straightened(states.x, bent) * watched)
    z = lambda particles: (straightened(particles.x, bent) - centre) @ whiten
    gain = regress(z(states) - z(partners), z(after) - z(partners_after))[0]
    return (bent, centre, whiten), _autoregression(1, gain, z(states), z(after)), after


def _autoregression(lag: int, gain: Floats, before: Floats, after: Floats) -> Autoregression:
    """Return the linear model with a given gain. Its shift and noise come from what is left."""
    residuals = after - before @ gain
    shift = residuals.mean(axis=0)
    noise = (residuals - shift).T @ (residuals - shift) / len(after)
    return Autoregression(lag, gain, shift, noise)
