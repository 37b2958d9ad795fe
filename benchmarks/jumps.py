"""Models that reach the rare set in a few exponential jumps, each with its exact answer."""

import math
from functools import partial

import numpy as np
from scipy import stats

import rmslit as rl

from .ordinary import Case


def _wait(load, x, rng):
    x[0] = max(0.0, x[0] + rng.exponential(1.0) - rng.exponential(1 / load))


def waiting_time(load: float, probability: float = 1e-9) -> Case:
    """Return the wait in an M/M/1 queue. The tail index of its leaps is ``1 / (1 - load)``."""
    threshold = math.log(load / probability) / (1 - load)
    ask = partial(rl.steady_state, rl.Chain(partial(_wait, load), [0.0]), threshold)
    return Case(ask, lambda: probability)


def _add(x, rng):
    x[0] += rng.exponential()


def total(count: int = 12, threshold: float = 42) -> Case:
    """Return the sum of so many exponentials, one to a step."""
    ask = partial(rl.hitting_probability, rl.Chain(_add, [0.0]), None, threshold, horizon=count)
    return Case(ask, lambda: stats.gamma.sf(threshold, count))


PIECE = 0.5


def _add_a_piece(x, rng):
    rest = rng.exponential()  # It has no memory, so what is left of a jump can be drawn afresh.
    x[0] += min(rest, PIECE)
    x[1] += rest < PIECE


def total_in_pieces(count: int = 12, threshold: float = 42) -> Case:
    """Return the same sum, with a long jump taking many steps. ``x[1]`` counts those finished."""
    model, stop = rl.Chain(_add_a_piece, [0.0, 0.0]), lambda x: x[1] >= count
    ask = partial(rl.hitting_probability, model, None, threshold, stop=stop)
    return Case(ask, lambda: stats.gamma.sf(threshold, count))


def _shift(x, rng):
    for i in range(len(x) - 1):
        x[i] = x[i + 1]
    x[-1] = rng.exponential()


def moving_sum(count: int = 12, threshold: float = 42) -> Case:
    """Return the sum of the last so many exponentials."""
    model = rl.Chain(_shift, np.ones(count))
    ask = partial(rl.steady_state, model, threshold, score=lambda x: x.sum())
    return Case(ask, lambda: stats.gamma.sf(threshold, count))


CASES = {
    "Waiting time, load 0.5": waiting_time(0.5),
    "Waiting time, load 0.4": waiting_time(0.4),
    "Waiting time, load 0.3": waiting_time(0.3),
    "Sum of 12": total(),
    "Sum of 12, in pieces": total_in_pieces(),
    "Moving sum of 12": moving_sum(),
}
