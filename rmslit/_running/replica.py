"""What one replica of a `SplittingPlan` does.

For a steady state it runs the chain itself, and splits from where that crossed the recurrency
set. Bisewski, Crommelin and Mandjes start from the entries into the set. RESTART starts from the
exits, and takes the time inside from the plain path, which saves following every copy through it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._checks import SimulationError
from .._engine.engine import Engine
from .._engine.meter import Meter
from .._engine.particles import Particles
from .._engine.problem import Problem
from .._sample import Mean, Replica, Sample, log, log_sum
from .._types import Floats, Ints
from ..methods import cycles
from .plan import SplittingPlan, Trunk

MOST_CHAINS, REGISTER = 64, 8
"""A trunk is shared among so many chains at most, in whole SIMD registers."""
KEPT, MOST_KEPT, MOST_NUMBERS = 16, 256, 4096
"""The rare states that a replica keeps for each unit of size; the most; and the most numbers."""


class Counts(NamedTuple):
    """What a replica counted. Logarithms are of weighted means, and the rest are totals."""

    log_hits: Floats
    log_time: Floats
    log_length: float = -math.inf
    log_squares: float = -math.inf
    """The sum over roots of the square of each one's part in the estimate."""
    runs: int = 0
    extinctions: int = 0
    rounds: int = 0
    trials: Ints = np.zeros(0, np.int64)
    successes: Ints = np.zeros(0, np.int64)
    log_alpha: float = 0.0
    log_expected_length: float = 0.0
    """What ``log_length`` should be, according to the trunk."""
    log_visits: float = -math.inf
    """The steps in the rare set that splitting found, however long each took."""
    states: Floats = np.zeros(0)
    """For each threshold, some states at or above it, drawn in proportion to their weights."""


def replica(
    problem: Problem, plan: SplittingPlan, rng: np.random.Generator, size: int, meter: Meter
) -> Replica[Counts]:
    """Return one independent estimate for each threshold."""
    engine, start = Engine(problem, rng, meter), meter.steps
    if plan.grid is None and not problem.program.objects:
        room = max(MOST_NUMBERS // (len(problem.thresholds) * problem.program.size), 1)
        engine.reservoir.size = min(KEPT * size, MOST_KEPT, room)
    if plan.trunk is None:
        counts = _split(engine, plan, engine.start(), size * plan.trials)
        counts = counts._replace(states=engine.reservoir.drawn(rng))
        return Replica(size, meter.steps - start, counts.log_hits, counts)
    seen = _cross(engine, plan, plan.trunk, size, 2 * size * plan.trials * plan.traits.splits)
    counts = _steady(engine, plan, plan.trunk, size, seen)
    counts = counts._replace(states=engine.reservoir.drawn(rng))
    # The divisor is the time per step, which is 1 on average unless there are holding times.
    log_total = float(log((seen.inside + seen.outside) / seen.steps))
    if log_total == -math.inf:
        raise SimulationError(f"no time passed in {seen.steps:,} steps: every holding time is zero")
    if plan.traits.merges:
        # The trunk may not have seen the longest cycles, so splitting says how long they last.
        log_total = float(np.logaddexp(log(seen.inside / seen.steps), counts.log_length))
    return Replica(size, meter.steps - start, counts.log_time, counts, log_total)


def per_step(problem: Problem, sample: Sample[Counts]) -> Mean:
    """Return the rarest probability as planning sees it, with every step as long as any other."""
    if problem.steady and problem.program.timing.holding:
        return sample.mean(sample.column(lambda c: c.log_visits))
    return sample.probability(-1)


def roots(engine: Engine, plan: SplittingPlan) -> Particles:
    """Return a weighted sample of the starts of paths."""
    if plan.trunk is None:
        return engine.start()
    seen = _cross(engine, plan, plan.trunk, 1, 2 * plan.trials)
    return cycles.starts(seen, plan.traits.merges)


def chains(engine: Engine, trunk: Trunk, count: int, length: int) -> Particles:
    """Return particles in the steady state, for paths of the given length.

    A burn-in parts them from the warm-up's states. It is random, so that the paths of a periodic
    chain start in every phase.
    """
    particles = engine.place(trunk.states[engine.rng.integers(len(trunk.states), size=count)])
    burn_in = max(trunk.memory, length / MOST_CHAINS) * engine.rng.uniform(1, 3)
    cycles.cross(engine, particles, math.ceil(burn_in), keep=0)
    return particles


def _steady(
    engine: Engine, plan: SplittingPlan, trunk: Trunk, size: int, seen: cycles.Crossings
) -> Counts:
    times, hits = log(seen.times / seen.steps), log(seen.hits / seen.steps)
    log_alpha = float(log(seen.count / seen.steps))
    if not plan.traits.splits:
        return Counts(log_sum(hits), log_sum(times), log_alpha=log_alpha)
    if not plan.traits.merges:  # Splitting follows whole cycles.
        engine.reservoir.runs.clear()
    starts = cycles.starts(seen, plan.traits.merges)
    weights = starts.tags["weight"]
    wanted = max(round(weights.sum()), 1) if trunk.whole else size * plan.trials
    counts = _split(engine, plan, starts, wanted)
    if plan.hazard:  # Scouts find exits that are too rare for the trunk.
        log_alpha = starts.log_weight + float(log(weights.sum()))
    if plan.traits.merges:
        counts = counts._replace(
            log_time=np.logaddexp(counts.log_time, times[cycles.INSIDE]),
            log_hits=np.logaddexp(counts.log_hits, hits[cycles.INSIDE]),
        )
    expected = seen.outside if plan.traits.merges else seen.inside + seen.outside
    return counts._replace(
        log_alpha=log_alpha, log_expected_length=float(log(expected / seen.steps))
    )


def _cross(
    engine: Engine, plan: SplittingPlan, trunk: Trunk, size: int, wanted: int
) -> cycles.Crossings:
    """Run the trunk, and keep about ``wanted`` of its crossings, or none."""
    steps = max(size * trunk.length, trunk.shortest)
    count = min(max(int(steps / (4 * trunk.shortest)), 1), MOST_CHAINS)
    if count > REGISTER:
        count -= count % REGISTER
    length = math.ceil(steps / count)
    wanted = wanted and min(max(wanted, MOST_CHAINS), 2 * plan.room)
    if trunk.whole:
        wanted = 4 * engine.capacity
    keep = wanted / max(trunk.frequency * steps, 1)
    particles = chains(engine, trunk, count, length)
    engine.reservoir.runs.clear()  # The burn-in does not count.
    return cycles.cross(engine, particles, length, keep, plan.traits.merges)


def _split(engine: Engine, plan: SplittingPlan, starts: Particles, wanted: int) -> Counts:
    """Run the scheme on so many roots, in several runs if need be, and add those up."""
    count = wanted // plan.population if plan.population else math.ceil(wanted / plan.room)
    share = starts.scaled(1 / count)
    runs = [plan.traits.run(engine, share, plan.scheme, wanted // count) for _ in range(count)]
    counts = Counts(
        log_hits=log_sum([run.log_hits for run in runs]),
        log_time=log_sum([run.log_time for run in runs]),
        log_length=float(log_sum([run.log_length for run in runs])),
        log_squares=float(log_sum([log_sum(2 * run.log_credit) for run in runs])),
        log_visits=float(log_sum([log_sum(run.log_credit) for run in runs])),
        runs=count,
        extinctions=sum(run.log_time[-1] == -math.inf for run in runs),
    )
    if plan.traits.adaptive:  # Each run has levels of its own.
        return counts._replace(rounds=sum(len(run.levels) for run in runs))
    return counts._replace(
        trials=np.sum([run.trials for run in runs], axis=0),
        successes=np.sum([run.successes for run in runs], axis=0),
    )
