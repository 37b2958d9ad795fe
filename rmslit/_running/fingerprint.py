"""Recognise a model by what it does, since functions cannot be stored.

The user's own Python functions are called on a few stored states, with a fixed seed. The engine
plays no part, so the result is the same on any processor and in any release, up to rounding.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._engine.problem import Problem
from .._engine.work import FOREVER
from .._types import Floats, States
from ..models.chains import Chain, Jumps, Model

ROUNDING = 1e-6
"""Two processors agree at least this well, even on a model in single precision."""
CHANCE = 6
"""The standard errors by which means may differ if NumPy's random streams have changed."""
MOVES, LEAST_TRIES, MOST_TRIES = 192, 2, 64
"""A chain is tried at so many states, and so many times at each."""
SHARE = 0.2
"""Between those limits, the tries take this part of the steps that planning took."""


class Fingerprint(NamedTuple):
    """Numbers that a model produced, and the standard errors of those that are random."""

    values: Floats
    errors: Floats
    streams: float
    """A digest of NumPy's random streams, which a new version of NumPy may change."""

    def matches(self, other: Fingerprint) -> bool:
        """Tell whether the two come from the same model."""
        if self.values.shape != other.values.shape:
            return False
        size = np.abs(np.nan_to_num(self.values))
        # A sum that nearly cancels is only as exact as its terms, which are of the usual size.
        rounding = ROUNDING * (size + np.median(size, axis=0))
        with np.errstate(all="ignore"):
            if math.isclose(self.streams, other.streams, rel_tol=ROUNDING):
                close = np.isclose(self.values, other.values, 0, rounding, equal_nan=True)
                return bool(close.all())
            errors = np.hypot(self.errors, other.errors) + rounding
            z = np.nan_to_num((self.values - other.values) / errors)
            pooled = z.sum(axis=0) / np.sqrt(np.maximum(np.count_nonzero(z, axis=0), 1))
        return bool(max(abs(z).max(), abs(pooled).max()) <= CHANCE)


def _streams() -> float:
    rng = np.random.Generator(np.random.SFC64(0))
    real = [rng.random(100), rng.normal(size=100), rng.exponential(size=100), rng.gamma(2, 1, 100)]
    whole = [rng.integers(30, size=100), rng.poisson([1, 30] * 50), rng.binomial(99, 0.3, 100)]
    return digest(np.array, [*real, *whole])


def of_values(values: ArrayLike) -> Fingerprint:
    """Return the fingerprint of values that are not random, with a row for each probe."""
    table = np.asarray(values, dtype=float)
    return Fingerprint(table, np.zeros_like(table), _streams())


def digest(function: Callable[..., ArrayLike], *args: object) -> float:
    """Return one number that depends on all that ``function`` returns; NaN if it fails."""
    try:
        with np.errstate(all="ignore"):
            entries = np.ravel(function(*args)).astype(float)
            return float(entries @ np.sqrt(np.arange(1, len(entries) + 1)))
    except Exception:  # The run itself reports a failure, if it ever comes to that state.
        return math.nan


def of_problem(problem: Problem, probes: States, planning_steps: int) -> Fingerprint:
    """Return the fingerprint of a model with its score, importance and stopping set."""
    found = _of_model(problem, problem.model, probes, planning_steps)
    if (starts := problem.program.starts) is None:
        return found
    rng = np.random.Generator(np.random.SFC64(0))
    table = np.array([_readings(problem, x) for x in starts.draw(MOVES, rng)])
    mean, error = np.zeros((2, found.values.shape[1]))
    mean[: table.shape[1]], error[: table.shape[1]] = table.mean(0), table.std(0) / math.sqrt(MOVES)
    return Fingerprint(
        np.vstack([found.values, mean]), np.vstack([found.errors, error]), found.streams
    )


def _of_model(problem: Problem, model: Model, probes: States, planning_steps: int) -> Fingerprint:
    program = problem.program
    times = probes[:, -1] if "time" in program.extras else np.zeros(len(probes))
    probes = probes[:, : program.size] if program.extras else probes
    if not isinstance(model, Chain):
        constants = (
            [digest(np.array, model.changes)]
            if isinstance(model, Jumps)
            else [model.dt, model.substeps]
        )
        rows = [
            _readings(problem, x)
            + [digest(f.own, x.copy(), *f.after_x(None, t)) for f in program.movers]
            for x, t in zip(probes, times, strict=True)
        ]
        return of_values([row + constants for row in rows])
    tries = int(np.clip(SHARE * planning_steps / MOVES, LEAST_TRIES, MOST_TRIES))
    rng = np.random.Generator(np.random.SFC64(0))
    starts = [model.x0] if problem.program.objects else probes
    moves = math.ceil(MOVES / len(starts))
    table = np.array([_climb(problem, model, x, moves, tries, rng) for x in starts])
    table = table.reshape(-1, *table.shape[2:])
    with np.errstate(all="ignore"):
        errors = table.std(axis=1, ddof=1) / math.sqrt(tries)
        # Where a climb has got to is itself random, and one outcome in many may not have come up.
        errors[np.arange(len(errors)) % moves > 0] = math.inf
        errors += np.nan_to_num(table.std(axis=1)).max(axis=0) / tries
        return Fingerprint(table.mean(axis=1), errors, _streams())


def _climb(
    problem: Problem, chain: Chain, start: object, moves: int, tries: int, rng: np.random.Generator
) -> list[list[list[float]]]:
    """Step many times from a state, go on from the highest, and so soon come to rare states."""
    x, table = start, []
    for _ in range(moves):
        ends, times = _successors(chain, x, tries, rng)
        table.append(
            [_readings(problem, end) + held for end, held in zip(ends, times, strict=True)]
        )
        scores, heights, stops, *_ = np.transpose(table[-1])
        alive = (problem.lower < scores) & (stops == 0) & ~np.isnan(heights)
        alive &= problem.steady | (scores < problem.thresholds[-1])
        best = np.argmax(np.where(alive, heights, -math.inf))
        far = scores[best] >= problem.thresholds[-1]
        x = ends[best] if alive[best] and not (far and x is not start) else start
    return table


def _successors(
    chain: Chain, x: object, count: int, rng: np.random.Generator
) -> tuple[list[object], list[list[float]]]:
    """Return independent steps from ``x``, or Nones if it fails there; and any holding times."""
    ends = [copy.deepcopy(x) for _ in range(count)]
    times = np.full((count, int(chain.holding)), math.nan)
    try:
        if chain.batch:
            results = chain.step(rows := np.array(ends), rng)
            ends = list(rows)
        else:
            results = news = [chain.step(end, rng) for end in ends]
        if chain.holding:
            times[:, 0] = results
        elif not chain.batch:
            ends = [end if new is None else new for end, new in zip(ends, news, strict=True)]
    except Exception:
        ends = [None] * count
    return ends, times.tolist()


def _readings(problem: Problem, x: object) -> list[float]:
    """Return the score, the importance and the stop of a state, and a digest of the state."""
    program, sources = problem.program, problem.program.sources
    score = digest(sources.score or (lambda x: x[0]), x)
    end = min(problem.horizon * program.timing.tick, program.timing.until)
    time = [end // 2 if end < FOREVER else 0.0] if program.timed else []
    state = np.append(np.asarray(x), 0.0) if program.averages else x
    height = digest(sources.importance, state, *time) if sources.importance else score
    stop = digest(sources.stop, x) if sources.stop else 0.0
    return [score, height, stop, 0.0 if program.objects else digest(np.asarray, x)]
