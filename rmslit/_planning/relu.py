"""An importance that is fitted to a Markov state model, with every route in it.

It is a sum of *ReLU features*, ``max(a @ x + b, 0)``: a neural network with one hidden layer. It
smooths over the noise of single cells, and goes on in straight lines beyond them.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from .._engine.particles import Particles
from .._linear import whitening
from .._types import Floats
from ..learned import UNITS, LearnedImportance
from .axes import Explored
from .bulk import AXES
from .markov import StateModel

POINTS = 2500
"""The states of each model that the fit is made to."""
WIDEST = 16
"""The most directions that a fit uses. Its time grows with their square."""
ITERATIONS = 25
RIDGE = 0.03
"""The penalty on large weights, which keeps the fit from following the noise of single cells."""
HOPELESS = 3.0
"""A dead end counts as so many factors of e below the start, lest it rule the fit."""


def fit(explored: Explored, rng: np.random.Generator) -> LearnedImportance:
    """Fit the log of the larger of value and stake, by the state and the time, to every model."""
    models = [explored.msm, *explored.earlier]
    basis, examples = _basis(explored, models), [_examples(msm, rng) for msm in models]
    states = Particles.join([states for states, _ in examples])
    targets = np.concatenate([targets for _, targets in examples])
    bulk = explored.grid.bulk
    inputs = np.column_stack([bulk.u(states.x) @ basis, states.age])
    centre, whiten = whitening(inputs)
    # The fit magnifies rounding, which differs from one compilation of a model to another.
    z, y = np.round((inputs - centre) @ whiten, 6), np.round(targets - targets.max(), 6)
    hidden, output = _least_squares(z, y, rng)
    slopes = whiten @ hidden[:-1]
    intercepts = hidden[-1] - centre @ slopes
    hidden = np.vstack([basis @ slopes[:-1], slopes[-1], intercepts])
    return LearnedImportance(hidden, output, bulk.bends)


def _basis(explored: Explored, models: list[StateModel]) -> Floats:
    """Return the directions of the state that the fit may use, those of any strays included."""
    cells, bulk = explored.grid, explored.grid.bulk
    size = bulk.whiten.shape[1]
    directions = np.eye(size) if size <= WIDEST else explored.directions[:, :WIDEST]
    strays = np.vstack([cells.strays(msm.states) for msm in models])
    _, sizes, unusual = np.linalg.svd(strays.T @ strays)
    unusual = unusual[sizes > 1e-6 * sizes[0]][:AXES].T
    unusual = unusual - bulk.whiten @ bulk.unwhiten @ unusual
    clock = np.eye(len(bulk.centre))[:, -1:][:, : int(bulk.clocked)]
    return np.hstack([bulk.whiten @ directions, unusual, clock])


def _examples(msm: StateModel, rng: np.random.Generator) -> tuple[Particles, Floats]:
    """Return states from all along the way to the event, and the importance that suits each."""
    weights, values = msm.weights, msm.value[msm.cells]
    # Every state that paths to the event pass through counts alike; the rest count for less.
    flux = weights * np.maximum(values, msm.reward * 0.1) * (msm.steps[msm.cells] > 0)
    emphasis = np.minimum(flux / np.quantile(flux[flux > 0], 0.5), 30) ** 0.5
    band = np.unique(np.floor(np.log(np.maximum(values, msm.reward))), return_inverse=True)[1]
    emphasis /= np.sqrt(np.bincount(band, emphasis)[band] + 1e-9)  # A plateau needs few points.
    rows = rng.choice(len(flux), POINTS, p=emphasis / emphasis.sum())
    states, floor = msm.states[rows], msm.reward * math.exp(-HOPELESS)
    # Where the risk is the smaller, it is too noisy to follow. The levels still allow for it.
    targets = np.maximum(msm.value, msm.stake)[msm.cells[rows]]
    return states, np.log(np.maximum(targets, floor))


def _least_squares(z: Floats, y: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Fit a sum of ReLU features by the method of Levenberg and Marquardt."""
    z, scale = np.column_stack([z, np.ones(len(z))]), y.std() + 1
    hidden = rng.normal(0, 1 / math.sqrt(z.shape[1]), (z.shape[1], UNITS))
    hidden[-1] -= np.sum(z[rng.integers(len(z), size=UNITS)] * hidden.T, axis=1)
    theta = np.concatenate([hidden.ravel(), rng.normal(0, 0.1, UNITS), [y.mean() / scale]])
    penalty = np.append(np.full(len(theta) - 1, RIDGE * 10), 0)

    def evaluate(theta: Floats) -> tuple[Floats, Floats, float]:
        units = np.maximum(z @ theta[: hidden.size].reshape(hidden.shape), 0)
        errors = y - scale * (units @ theta[hidden.size : -1] + theta[-1])
        return units, errors, errors @ errors + penalty @ theta**2

    units, errors, loss = evaluate(theta)
    damping = 0.1 * len(z) * scale**2
    for _ in range(ITERATIONS):
        inner = z[:, :, None] * ((units > 0) * theta[hidden.size : -1])[:, None, :]
        slopes = scale * np.column_stack([inner.reshape(len(z), -1), units, np.ones(len(z))])
        curvature, gradient = slopes.T @ slopes, slopes.T @ errors - penalty * theta
        for _ in range(8):
            matrix = curvature + np.diag(penalty + damping)
            trial = theta + linalg.cho_solve(linalg.cho_factor(matrix), gradient)
            if (found := evaluate(trial))[2] < loss:
                theta, (units, errors, loss), damping = trial, found, damping / 4
                break
            damping *= 4
    return theta[: hidden.size].reshape(hidden.shape), scale * theta[hidden.size :]
