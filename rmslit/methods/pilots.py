"""A cheap first run that finds out how rare each level of the importance is.

It climbs with a fixed number of successes per level, so it cannot die out. Unless levels are
given, each is chosen from where a few probes got to, which assumes nothing about the scale or
sign of the importance. Its samples only set parameters, and are never part of an estimate.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import _checks
from .._engine.engine import Engine
from .._engine.meter import GaveUp, OutOfSteps
from .._engine.particles import Particles, Stage
from .._types import Floats, Numbers, States
from .run import Run
from .trials import Obstacle, until_successes

SHARE = 0.7
"""Splitting stops at the level below which this much of the answer has been found."""
HITS, BEYOND = 10, 3
"""After so many hits, a level that is rarer than the event by so many factors of e is the last."""
LEAP = -3
"""A stage with a log chance below this is a leap, and not a climb."""
MAX_STAGES = 3000
"""Each stage is about ``1/e``, so this limits probabilities to about 1e-1300."""
MOST_PROBES, PROBE_STEPS = 2**22, 2_000_000
"""A level that none of so many trials pass is out of reach. They run so many steps at a time."""


@dataclasses.dataclass(frozen=True)
class Pilot:
    """What a pilot found.

    Attributes
    ----------
    levels, log_p : ndarray
        Levels of the importance, and the logarithm of the chance that a path reaches each. The
        first is where paths start from.
    costs : ndarray
        The mean steps of a trial that starts at each level.
    log_p_B, log_T_B : float
        Rough logarithms of the chance of reaching the rare set and of the time spent in it.
    spread : float
        The relative error of the time in the rare set of one trial from the last level.
    steps : int
        What the pilot cost.
    complete : bool
        Whether it got to the rare set before the ``depth`` that it was given.
    states : ndarray
        A state from each level.
    """

    levels: Floats
    log_p: Floats
    costs: Floats
    log_p_B: float
    log_T_B: float
    spread: float
    steps: int
    complete: bool
    states: States = dataclasses.field(default_factory=lambda: np.zeros(0))

    def levels_at(self, log_p: Numbers) -> Floats:
        """Return the levels that paths reach with these log chances: log-linear interpolation."""
        return np.interp(-np.asarray(log_p), -self.log_p, self.levels)

    def snap(self, levels: Floats) -> Floats:
        """Round levels up to whole numbers if the importance takes no other values."""
        whole = np.all(self.levels[:-1] % 1 == 0) and len(self.levels) > 2
        return np.ceil(levels - 1e-9) if whole else levels

    def log_p_at(self, levels: Floats) -> Floats:
        """Return the log chances of these levels."""
        return np.interp(levels, self.levels, self.log_p, left=0.0)

    def chances(self, levels: Floats) -> Floats:
        """Return the chance of each of these levels from the one before."""
        return np.exp(np.diff(self.log_p_at(levels), prepend=0.0))


class _Point(NamedTuple):
    """A level, its log chance, and what was found of the rare set below it."""

    level: float
    log_p: float
    log_time: float = -math.inf
    hits: int = 0


def pilot(
    engine: Engine,
    particles: Particles,
    levels: Numbers | None = None,
    successes: int = 100,
    depth: float = math.inf,
    *,
    longest: float = math.inf,
) -> Pilot:
    """Climb from ``particles`` to the rare set, with ``successes`` successes at each level.

    It stops early if the chance falls to ``exp(-depth)``. Raises `RuntimeError` if the rare set
    seems out of reach, or if trials take more than ``longest`` steps on average.
    """
    successes = _checks.whole("successes", successes, least=2, most=10**6)
    given = None if levels is None else [*_checks.levels("levels", levels), math.inf]
    problem, run, start = engine.problem, Run(engine), engine.steps
    log_total = particles.log_weight + math.log(particles.tags["weight"].sum())
    stages = [particles.scaled(math.exp(-particles.log_weight) / particles.tags["weight"].sum())]

    def note(rest: Stage) -> None:
        """Note the answer, given trials that have gone from the last level to their ends."""
        engine.meter.findings.note(log_total + np.logaddexp(run.log_time, rest.log_time))

    probe = functools.partial(_probe, engine, n=successes, longest=longest, note=note)
    try:
        curve, hit_rate = _climb(engine, run, stages, given, successes, depth, probe)
    except GaveUp as reason:
        reason.highest_score = max(stage.score.max() for stage in stages)
        raise
    particles = stages[-1]
    last = particles.resample(int(min(2 * successes / hit_rate, engine.capacity)), engine.rng)
    note(stage := follow(engine, last, longest) if longest < math.inf else engine.advance(last))
    run.add(stage)
    if run.log_hits[-1] == -math.inf and given is not None:
        raise GaveUp("no trial from the last of the levels reached the rare set; add levels")
    dwell = stage.particles.time_in_B - last.time_in_B
    spread = float(dwell.std() / dwell.mean()) if dwell.any() else 1.0
    complete = curve[-1].log_p > -depth
    if complete and not problem.steady and not problem.steered:
        log_p = max(run.log_hits[-1], curve[-1].log_p - math.log(len(last)))
        curve.append(curve[-1]._replace(level=problem.top, log_p=log_p))
    elif complete and problem.steered and given is None:
        most = run.log_time[-1] + math.log(SHARE)
        curve = [point for point in curve if point.log_time <= most or point.hits < HITS]
    heights, log_p, *_ = np.transpose(curve)
    costs = np.array(run.steps) / [*run.trials, len(last)]
    return Pilot(
        np.minimum.accumulate(heights[::-1])[::-1],
        np.minimum.accumulate(log_p),
        np.append(costs, costs[-1])[: len(curve)],
        min(float(run.log_hits[-1]), 0.0),
        float(run.log_time[-1]),
        spread,
        engine.steps - start,
        complete,
        np.concatenate([stage.x[:1] for stage in stages]),
    )


def _climb(
    engine: Engine,
    run: Run,
    stages: list[Particles],
    given: list[float] | None,
    successes: int,
    depth: float,
    probe: Callable[..., Floats],
) -> tuple[list[_Point], float]:
    """Add stages to ``run``, and their survivors to ``stages``, until the rare set is near.

    Returns the levels, and roughly how many of the last survivors go on to the rare set.
    """
    problem, particles = engine.problem, stages[0]
    top = math.inf if problem.steered else problem.top  # A fitted one may be wrong about its top.
    ends_there = not problem.steady and not problem.steered
    best = probe(particles, -math.inf, False)
    moved = best[best > -math.inf]
    base = min(moved.min(), top)  # Infinite if every path that moved went straight there.
    curve = [_Point(base if base < math.inf else 0.0, math.log(len(moved) / len(best)))]
    level, scores = -math.inf, []
    while level < top and curve[-1].log_p > -depth:
        if curve[-1].hits >= HITS and curve[-1].log_p <= run.log_hits[-1] - BEYOND:
            break
        if run.levels:
            best = probe(particles, level, curve[-1].hits > 0)
        level = min(_next_level(best, level) if given is None else given.pop(0), top)
        if level == (top if ends_there else math.inf):
            return curve, max(np.mean(best == math.inf), 0.01)
        # Errors add up along a long ladder, so its later stages are measured better.
        wanted = max(successes, len(curve) * successes // 50)
        if given is None and np.mean(best >= level) < math.exp(LEAP):  # Each success is dear.
            wanted = max(successes // 2, 2)
        stage = until_successes(engine, particles, level, wanted)
        hits = curve[-1].hits + int(np.sum(stage.particles.best == math.inf))
        if not len(particles := run.add(stage, level)):
            break
        stages[-1] = stages[-1][[0]]  # Only the latest are needed whole.
        stages.append(particles)
        log_p = particles.log_weight + math.log(len(particles))
        if ends_there:  # A jump to the end passes it too.
            log_p = np.logaddexp(log_p, run.log_hits[-1])
        curve.append(_Point(level, log_p, run.log_time[-1], hits))
        scores.append(particles.score.max())
        _check_progress(run.levels, scores, problem.top if level < problem.top else math.inf)
    return curve, 1.0


def follow(engine: Engine, particles: Particles, longest: float = math.inf) -> Stage:
    """Run particles to the end of their paths, and give up if there seems to be no end."""
    try:
        return engine.advance(particles, limit=min(engine.patience, longest * len(particles)))
    except OutOfSteps:
        raise
    except GaveUp as reason:
        cause = (
            "the chain seems to have a second stable state, from which it does not come back"
            if engine.problem.steady
            else "they may be stuck in a state that belongs in stop, the score may be constant, "
            "or step may not change x in place"
        )
        raise Obstacle(f"{reason}: {cause}. If paths are just long, raise max_steps") from None


def _probe(
    engine: Engine,
    particles: Particles,
    floor: float,
    found: bool,
    n: int,
    longest: float,
    note: Callable[[Stage], None],
) -> Floats:
    """Return the highest importance of enough trials for one of them to pass ``floor``."""
    start, tried = engine.steps, 0
    while tried < MOST_PROBES and engine.steps - start < engine.patience:
        before = engine.steps
        note(stage := follow(engine, particles.resample(n, engine.rng), longest))
        best, tried = stage.particles.best, tried + n
        if found or np.any(best > floor):
            return best
        affordable = PROBE_STEPS * n // max(engine.steps - before, 1)
        n = max(min(4 * n, engine.capacity, affordable), 1)
    where = f"the score rose above {floor:g}" if floor > -math.inf else "a path lasted two steps"
    if engine.problem.steered and floor > -math.inf:  # Its scale may mean nothing to the user.
        where = f"the importance rose any further, at a score of {particles.score.max():g}"
    raise GaveUp(f"the rare set seems unreachable: in none of {tried:,} trials {where}")


def _next_level(best: Floats, floor: float) -> float:
    """Return the level above ``floor`` that closest to ``1/e`` of the probes reached."""
    values, counts = np.unique(best[best > floor], return_counts=True)
    reached = np.cumsum(counts[::-1])[::-1] / len(best)
    return values[np.argmin(abs(np.log(reached) + 1))] if len(values) else math.inf


def _check_progress(levels: list[float], scores: list[float], top: float) -> None:
    """Give up if, at the pace so far and with no sign of speeding up, the top is too far."""
    k = len(levels)
    if k < 50:
        return
    if k - np.argmax(scores) > 100 and min(scores) < max(scores):
        raise GaveUp(
            "the importance does not lead to the rare set: it rose through a hundred levels "
            f"while the score stayed below {max(scores):g}"
        )
    early, late = levels[k // 2] - levels[0], levels[-1] - levels[k // 2]
    too_far = top < math.inf and top - levels[-1] > late * 2 * (MAX_STAGES - k) / k
    if k > MAX_STAGES or (too_far and late < 1.5 * early):
        raise GaveUp(
            f"the rare set seems unreachable: {k} levels led only to {levels[-1]:g}, so its "
            "probability is zero or below the limit of about 1e-1300"
        )
