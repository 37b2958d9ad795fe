"""Keep a branching run from exploding, by a rule that leaves it unbiased.

A particle that leaps up many rungs, or comes to a region where the levels are too close, can have
more descendants than any budget allows. So when a run has overrun its expected work, the level
that feeds the crowd is taken out. Every particle above it is then a rung too high, and plays the
usual fair game to come down: of every ``factor``, one goes on with the weight of them all.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from .._types import Floats
from .layout import Work

CROWD = 64
"""Fewer particles than this are never thinned: a few long paths are not an explosion."""


def thin(w: Work, steps_before: Floats, rng: np.random.Generator) -> None:
    """Take out levels until the copies on the stack are few."""
    stack = w.tags[w.bottom : w.top]
    busiest = int(np.argmax(w.rungs["steps"] - steps_before))
    if busiest == 0 or w.active < min(CROWD, w.lanes):
        return
    while True:
        _remove_level(w.rungs[: w.bottom - w.lanes], busiest)
        above = np.flatnonzero((stack["rung"] >= busiest) & (stack["copies"] > 1))
        copies = stack["copies"][above] / w.factor
        whole = np.floor(copies + rng.random(len(copies)))
        # A row cannot be empty, so small ones are left for the kernel to merge.
        large = copies >= 1
        stack["copies"][above[large]] = whole[large]
        stack["rung"][above[large]] -= 1
        largest = np.argmax(stack["copies"]) if len(stack) else None
        if largest is None or stack["copies"][largest] <= CROWD**2:
            return
        busiest = int(stack["rung"][largest])


def _remove_level(rungs: NDArray[np.void], rung: int) -> None:
    """Move the level at which particles come to ``rung`` up to infinity."""
    levels = np.append(np.delete(rungs["high"][:-1], rung - 1), math.inf)
    rungs["high"][:-1] = levels
    rungs["low"][2:] = levels[:-1]
