"""A first importance, nearly for free: how near a linear forecast comes to the threshold.

From a state, forecast the score some steps ahead, and divide its distance from the threshold by
the error of that forecast. The importance is the best of these over all lead times. It is close
to ideal if the model is linear with normal noise, however many coordinates it has. It knows
nothing of behaviour that ordinary paths do not show, nor of a second route unless it is given the
`faces` of the rare set.

Under a horizon, the forecast whose lead time is just the time that is left often counts most, as it
does for a sum or an average. So the importance keeps a table of those, by time, beside the few
planes that stand for all other lead times.

Lead times are counted in steps. So if the model has holding times, the forecast ignores a deadline
in model time, and a transient probability with such a deadline gets no forecast at all.
"""

from __future__ import annotations

import math

import numpy as np

from .._engine.problem import Problem
from .._types import Floats
from ..learned import UNITS, Forecast
from .bulk import AXES, Autoregression, Bulk

FORGOTTEN = 0.05
"""A forecast whose spread is this small beside its error says nothing more."""
SHARPEST = 0.05
"""No forecast is taken to have a smaller error than this part of its spread."""
GROWTH, LONGEST = 1.04, 4096
"""Lead times grow by this factor, or by one lag, up to so many lags."""
PHASES = 4
"""The lead times within each coarse lag."""
CANDIDATES = 800
"""The most forecasts that the planes of an importance are chosen from."""
LOWER = (1.0, 0.85, 0.65, 0.4)
"""Several thresholds are served by forecasts for these parts of the way to the highest."""
MINOR = 0.1
"""A direction with less than this part of the main one's weight may be noise in the regression."""


def forecast(problem: Problem, bulk: Bulk, faces: Floats) -> Forecast | None:
    """Return the importance for a score with such `faces`, or None if none has any memory."""
    if not len(faces):
        return None
    nows = np.zeros((len(faces), 2 + faces.shape[1]))
    nows[:, 1], nows[:, 3:] = faces[:, 0] - problem.thresholds[-1], faces[:, 1:]
    found = _best_planes(problem, bulk, np.vstack([_all_leads(now, bulk) for now in nows]))
    if problem.horizon == math.inf or not found:
        return None if problem.final else found
    planes, latest, trend = found.args
    if problem.final:  # No earlier step counts.
        latest = np.full(UNITS, -1.0)
    return Forecast(planes, latest, trend, _ending(problem, bulk, nows), bulk.bends)


def main_directions(bulk: Bulk, guess: Forecast | None) -> Floats:
    """Return the one or two directions of ``z`` that the forecast depends on most."""
    if guess is None:
        return np.zeros((bulk.whiten.shape[1], 0))
    slopes = bulk.unwhiten @ guess.args[0][:-1]
    directions, sizes, _ = np.linalg.svd(slopes / np.sqrt(1 + np.sum(slopes**2, axis=0)), False)
    return directions[:, sizes > MINOR * sizes[0]][:, : AXES - 1]


def _all_leads(now: Floats, bulk: Bulk) -> Floats:
    """Return the forecasts of one linear function for all lead times, as `_ahead` does."""
    short = _ahead(now[None], bulk.fine, _counts(bulk.coarse.lag))
    phases = short[np.unique(np.linspace(0, len(short) - 1, PHASES + 1, dtype=int)[1:])]
    return np.vstack([now, short, _ahead(phases, bulk.coarse, _counts(LONGEST))])


def _best_planes(problem: Problem, bulk: Bulk, rows: Floats) -> Forecast | None:
    """Return the importance that has the best of some forecasts, or None if none looks ahead."""
    if len(problem.thresholds) > 1:
        rows = np.vstack([_lowered(rows, part) for part in LOWER])
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, CANDIDATES, dtype=int))]
    lead, gap, slopes = _standardised(rows)
    useful = (np.linalg.norm(slopes, axis=1) > FORGOTTEN) & (lead <= problem.horizon)
    if not useful[lead > 0].any():
        return None
    slopes, gap = slopes[useful], gap[useful]
    latest = np.minimum(problem.horizon - lead[useful], np.finfo(float).max)
    chosen = _fewest(slopes, gap, latest)
    weights = bulk.whiten @ slopes[chosen].T
    planes = np.vstack([weights, gap[chosen] - bulk.centre @ weights])
    return Forecast(planes, latest[chosen], bends=bulk.bends)


def _ending(problem: Problem, bulk: Bulk, nows: Floats) -> Floats:
    """Return the forecasts for the last step of the horizon, as a `Forecast` keeps them."""
    counts = _counts(int(min(problem.horizon, LONGEST * PHASES)), GROWTH ** (1 / PHASES))
    lead, gap, slopes = _standardised(np.vstack([nows, _ahead(nows, bulk.fine, counts)]))
    weights = slopes @ bulk.whiten.T
    rows = np.column_stack([weights, gap - weights @ bulk.centre, problem.horizon - lead])
    return rows.reshape(-1, len(nows), rows.shape[1])[::-1]


def _standardised(rows: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the lead times of forecasts, and their gaps and slopes in units of their errors."""
    (lead, gap, variance), slopes = rows.T[:3], rows[:, 3:]
    least = SHARPEST * np.linalg.norm(slopes, axis=1) + 1e-100
    error = np.sqrt(np.maximum(variance, least**2))
    return lead, gap / error, slopes / error[:, None]


def _lowered(rows: Floats, part: float) -> Floats:
    """Return forecasts that serve a threshold this ``part`` of the way to the highest.

    A state that is about to peak there is worth as much as one on its way to the top. It comes
    out so if only that part of each forecast is believed, and the rest counts as error.
    """
    lowered = rows.copy()
    lowered[:, 2] += (1 - part**2) * np.sum(rows[:, 3:] ** 2, axis=1)
    lowered[:, 3:] *= part
    return lowered


def _counts(most: int, growth: float = GROWTH) -> list[int]:
    """Return how many lags ahead to look."""
    counts = [1]
    while counts[-1] < most:
        counts.append(min(max(counts[-1] + 1, round(counts[-1] * growth)), most))
    return counts


def _ahead(rows: Floats, motion: Autoregression, counts: list[int]) -> Floats:
    """Return the forecasts from so many lags earlier.

    A row has the lead time, the forecast at ``z = 0``, its variance, and its slopes.
    """
    found, wanted = [], set(counts)
    for count in range(1, counts[-1] + 1):
        (lead, gap, variance), slopes = rows.T[:3], rows[:, 3:]
        noise = np.sum(slopes @ motion.noise * slopes, axis=1)
        lead, gap, variance = lead + motion.lag, gap + slopes @ motion.shift, variance + noise
        rows = np.column_stack([lead, gap, variance, slopes @ motion.gain.T])
        if count in wanted:
            found.append(rows)
        spread = np.sum(rows[:, 3:] ** 2, axis=1)
        if np.all(spread < FORGOTTEN**2 * variance) or not spread.max() < 1e30:
            break
    return np.vstack(found)


def _fewest(slopes: Floats, gap: Floats, latest: Floats) -> list[int]:
    """Choose the planes whose maximum is closest to that of them all, on the way to the event.

    Along the likeliest way, a plane's own direction holds the state at the part of the distance
    that the plane explains. That is at its ``latest`` time, when longer leads no longer apply.
    Errors do not count where a state is far worse than an ordinary one.
    """
    size = np.sum(slopes**2, axis=1)
    points = slopes * (-gap / (1 + size))[:, None]
    points = np.vstack([points, points / 2])
    heights = np.clip(points @ slopes.T + gap, min(gap.max(), 0) - 1, 0)
    log_chances = np.where(np.tile(latest, 2)[:, None] <= latest, -(heights**2) / 2, -np.inf)
    chosen = [0]
    best = log_chances[:, 0]
    for _ in range(UNITS - 1):
        losses = log_chances.max(axis=1, keepdims=True) - np.maximum(best[:, None], log_chances)
        chosen.append(int(np.argmin(np.sum(losses**2, axis=0))))
        best = np.maximum(best, log_chances[:, chosen[-1]])
    return chosen
