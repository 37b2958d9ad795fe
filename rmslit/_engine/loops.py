"""The loops that call a model: one moves the lanes, one measures them, and one drives both.

Each is ordinary Python, and is compiled if all that it calls is. The dimension is a constant in
them, so that once a drift is inlined LLVM can run an SDE's lanes in SIMD registers.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from .._types import Floats
from .intrinsics import borrow, put, row, scratch
from .layout import FOREVER, Work
from .stocks import EXPONENTIAL, NORMAL, UNIFORM, Stock, reserve
from .structs import call

Loop = Callable[..., Any]
Bound = tuple[object, ...]
"""The leading arguments of a function, from its `functools.partial`. They are run-time data."""

TINY = 1e-300
"""Keeps an exponential number above zero, so that an infinite wait stays infinite."""
REGISTER = 8
"""The floats in the widest SIMD register."""


class EulerArgs(NamedTuple):
    """The run-time data of `euler`."""

    drift: Bound
    diffusion: Bound
    h: float
    root_h: float
    substeps: int


class JumpArgs(NamedTuple):
    """The run-time data of `gillespie`."""

    rates: Bound
    changes: Floats
    """With a last row of zeros."""


class MeasureArgs(NamedTuple):
    """The run-time data of `measure`."""

    score: Bound
    importance: Bound
    stop: Bound
    tick: float
    """What a step adds to the importance's ``t``, unless that is read from the clock."""


BAD_TIME = "the holding time that it returned is negative or NaN"


def chain(step: Loop, d: int, holding: bool) -> Loop:
    """Return the loop that moves the lanes of a `Chain`."""

    def move(w: Work, n: int, rng: Generator, args: Bound) -> None:
        for i in range(n):
            w.cursor = i
            if holding:
                held = step(*args, row(w.x, i, d), rng)
                if not held >= 0:
                    raise ValueError(BAD_TIME)
                w.time[i] += held
                w.held[i] += held
            else:
                step(*args, row(w.x, i, d), rng)
        w.cursor = -1

    return move


def batch(step: Loop, holding: bool) -> Loop:
    """Return the loop for a step that takes all lanes at once."""

    def move(w: Work, n: int, rng: Generator, args: Bound) -> None:
        held = step(*args, w.x[:n], rng)
        if holding:
            if not np.all(np.greater_equal(held, 0)):
                raise ValueError(BAD_TIME)
            w.time[:n] += held
            w.held[:n] += held

    return move


def tile(d: int) -> int:
    """Return how many lanes move side by side: few enough to stay in the cache."""
    return 256 if d == 1 else 64 if d <= 16 else 1


def gillespie(rates: Loop, d: int, events: int) -> Loop:
    """Return the loop that moves the lanes of `Jumps`. No branch depends on chance."""
    lanes = tile(d)

    def move(w: Work, n: int, stock: Stock, args: JumpArgs) -> None:
        sums, chosen, waits = scratch(events), scratch(lanes), scratch(lanes)
        for start in range(0, n, lanes):
            count = n - start if n - start < lanes else lanes
            darts, valid = reserve(stock, UNIFORM, count), True
            for i in range(count):
                put(sums, rates(*args.rates, row(w.x, start + i, d)))
                total = 0.0
                for k in range(events):
                    valid &= sums[k] >= 0
                    total += sums[k]
                    sums[k] = total
                valid &= total < math.inf
                dart, event = stock.numbers[darts + i] * total, 0
                for k in range(events):  # With no event left, this counts on to a row of zeros.
                    event += sums[k] <= dart
                chosen[i], waits[i] = event, 1 / total if total else math.inf
            if not valid:
                raise ValueError("a rate is negative or not finite")
            # Where holding times are only added up, their means give the same with less noise.
            if w.until < FOREVER or w.every:
                times = reserve(stock, EXPONENTIAL, count)
                for i in range(count):
                    waits[i] *= stock.numbers[times + i] + TINY
            for i in range(count):
                w.time[start + i] += waits[i]
                w.held[start + i] += waits[i]
            for i in range(count):
                state, change = row(w.x, start + i, d), row(args.changes, int(chosen[i]), d)
                for j in range(d):
                    state[j] += change[j]

    return move


def euler(
    drift: Loop,
    diffusion: Loop,
    d: int,
    noisy: tuple[int, ...],
    matrix: bool,
    timed: tuple[bool, bool],
) -> Loop:
    """Return the loop that moves the lanes of an `SDE`.

    Brownian motion ``k`` drives coordinate ``noisy[k]``, or column ``k`` of a ``matrix``.
    ``timed`` tells whether the drift and the diffusion take the time.
    """
    timed_drift, timed_diffusion = timed
    keeps_time = any(timed)
    m, coordinate = len(noisy), np.array(noisy)
    lanes = tile(d)
    size = d * lanes

    def move(w: Work, n: int, stock: Stock, args: EulerArgs) -> None:
        h, root_h, substeps = args.h, args.root_h, args.substeps
        state, slope, kick, scale = scratch(d), scratch(d), scratch(d), scratch(d)
        columns = scratch(size)  # The states of one tile, coordinate by coordinate.
        for start in range(0, n, lanes):
            count = n - start if n - start < lanes else lanes
            for i in range(count):
                for j in range(d):
                    columns[j * lanes + i] = row(w.x, start + i, d)[j]
            # Throwaway copies fill the last register, which is cheaper than a scalar remainder.
            padded = count
            if count > REGISTER // 2 and substeps > REGISTER // 2:
                padded = (count + REGISTER - 1) // REGISTER * REGISTER
            for i in range(count, padded):
                for j in range(d):
                    columns[j * lanes + i] = columns[j * lanes]
            for substep in range(substeps):
                z, used = stock.numbers, reserve(stock, NORMAL, count * m)
                for i in range(padded):
                    for j in range(d):
                        state[j], kick[j] = columns[j * lanes + i], -0.0
                    if keeps_time:  # A whole number of steps, so that rounding does not add up.
                        lane = start + (i if i < count else 0)
                        t = h * (np.rint(w.time[lane] / h) + substep)
                    if timed_drift:
                        put(slope, drift(*args.drift, state, t))
                    else:
                        put(slope, drift(*args.drift, state))
                    if timed_diffusion:
                        sigma = diffusion(*args.diffusion, state, t)
                    else:
                        sigma = diffusion(*args.diffusion, state)
                    if matrix:
                        if len(sigma) != d or len(sigma[0]) != m:
                            raise ValueError("diffusion returned a matrix of the wrong shape")
                        for j in range(d):
                            for k in range(m):
                                kick[j] += sigma[j][k] * z[used + k * count + i]
                    else:
                        put(scale, sigma)
                        for k in range(m):
                            j = coordinate[k]
                            kick[j] = scale[j] * z[used + k * count + i]
                    for j in range(d):
                        columns[j * lanes + i] = state[j] + h * slope[j] + root_h * kick[j]
            for i in range(count):
                for j in range(d):
                    row(w.x, start + i, d)[j] = columns[j * lanes + i]
                if keeps_time:
                    w.time[start + i] += h * substeps

    return move


def measure(score: Loop, importance: Loop, stop: Loop, timed: bool, by_clock: bool, d: int) -> Loop:
    """Return the loop that evaluates the lanes. Without an ``importance`` it is the score."""
    steered, stops = importance is not None, stop is not None

    def measure(w: Work, n: int, args: MeasureArgs) -> None:
        clock, first = w.clock, w.first
        for i in range(n):
            state = row(w.states, first + i, d)
            w.height[i] = w.score[i] = score(*args.score, state)
            if timed:
                t = min(w.time[i], w.until) if by_clock else (clock - w.born[i]) * args.tick
                w.height[i] = importance(*args.importance, state, t)
            elif steered:
                w.height[i] = importance(*args.importance, state)
            if stops:
                w.stop[i] = stop(*args.stop, state)

    return measure


def draws(start: Loop, d: int) -> Loop:
    """Return the loop that fills the rows of an array with random starting states."""

    def fill(x: Floats, generator: Generator, args: Bound) -> None:
        rng = borrow(generator)
        for i in range(len(x)):
            put(row(x, i, d), start(*args, rng))

    return fill


def driver(move: Loop, measure: Loop) -> Loop:
    """Return the loop that sweeps until the kernel has a status to report.

    If the lanes do not ``move``, they are only measured. That spares a compilation.
    """

    def drive(data: tuple[Any, ...], kernel: int, moves: bool) -> int:
        w, draws, move_args, measure_args = borrow(data)
        while True:
            n = call(kernel, w)
            if n <= 0:
                return n
            if moves:
                move(w, n, draws, move_args)
            measure(w, n, measure_args)

    return drive
