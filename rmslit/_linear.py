"""Whitening and least squares, for points that need not vary in every direction."""

from __future__ import annotations

import numpy as np

from ._types import Floats

FLAT = 1e-10
"""A direction with less than this part of a coordinate's variance does not move at all."""


def whitening(points: Floats) -> tuple[Floats, Floats]:
    """Return the mean of some points, and the map to uncorrelated coordinates of unit variance."""
    centre, spread = points.mean(axis=0), points.std(axis=0)
    scale = np.divide(1, spread, out=np.zeros_like(centre), where=spread > FLAT * abs(centre))
    scaled = (points - centre) * scale
    variances, axes = np.linalg.eigh(scaled.T @ scaled / len(points))
    moving = variances > FLAT
    return centre, scale[:, None] * axes[:, moving] / np.sqrt(variances[moving])


def regress(inputs: Floats, outputs: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the slopes, the intercept and the residuals of a least-squares fit."""
    centred = inputs - inputs.mean(axis=0)
    slopes = np.linalg.lstsq(centred.T @ centred, centred.T @ outputs, rcond=FLAT)[0]
    residuals = outputs - inputs @ slopes
    intercept = residuals.mean(axis=0)
    return slopes, intercept, residuals - intercept
