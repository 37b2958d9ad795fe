"""Read the importances that the planner learns. They are data, so no model waits to compile them.

Both kinds begin with `UNITS` linear functions of the *inputs*: the state, the total so far if the
score is averaged, the time, and a one. For a whole sweep that is one product of matrices. A *fit*
adds up their positive parts, and a *forecast* takes their maximum; `rmslit.learned` has the
formulas.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._types import Floats, Records
from .native import inlined
from .work import UNITS, Work

OUT_OF_REACH = -1e6
"""The forecast, in units of its error, for a lead time that passes the horizon."""
NO_ENDING = np.zeros((0, 0, 0))
MOST_INPUTS = 4096
"""The inputs in one product. BLAS would share a larger one among threads of its own."""
GRAIN = 2.0**-32
"""Importances are rounded down to a multiple of this. The last digits of a product may depend on
its other rows, and a state that lies just at a level must always be on the same side of it.
"""


class Guide(NamedTuple):
    """A learned importance as the loop takes it: settings of a `RUN`, and arrays of a `Work`."""

    settings: dict[str, Any]
    planes: Floats = np.zeros((0, UNITS))
    ending: Floats = NO_ENDING
    bends: Floats = np.zeros(0)

    @property
    def arrays(self) -> tuple[Floats, Floats, Floats]:
        """The last three fields of a `Work`."""
        return self.planes, self.ending, self.bends


def steer(work: Work) -> None:
    """Give each particle of a sweep its importance."""
    run, count = work.run, MOST_INPUTS // len(work.planes) + 1
    for first in range(run.first, run.end, count):
        rows = slice(first, min(first + count, run.end))
        tags = work.tags[rows]
        inputs = _inputs(work, work.x[rows], tags)
        if run.is_fit:
            heights = fit(work.planes, run.output, inputs)
        else:
            heights = forecast(work.planes, run.latest, work.ending, inputs)
        for i in range(len(tags)):
            if tags[i].time <= run.until or run.final:  # Otherwise the step never took place.
                tags[i].height = np.floor(heights[i] / GRAIN) * GRAIN


@inlined
def _inputs(work: Work, x: Floats, tags: Records) -> Floats:
    """Return a column of inputs for each of some particles."""
    run, inputs = work.run, np.empty((len(work.planes), len(x)))
    for j in range(x.shape[1]):
        for i in range(len(x)):
            inputs[j, i] = x[i, j]
    for i in range(len(x)):
        age = tags[i].age + (run.sweep > 0)  # A sweep has moved them, but not counted the step yet.
        inputs[x.shape[1], i] = tags[i].held  # If there is no total, the time takes its place.
        inputs[-2, i] = min(tags[i].time, run.until) if run.by_clock else age * run.tick
        inputs[-1, i] = 1.0
    return straighten(inputs, work.bends)


@inlined
def straighten(inputs: Floats, bends: Floats) -> Floats:
    """Replace ``x`` by ``arcsinh(b x) / b`` in each row that has a bend ``b``; return them all."""
    for j in range(len(bends)):
        if bends[j] > 0:
            for i in range(inputs.shape[1]):
                inputs[j, i] = np.arcsinh(bends[j] * inputs[j, i]) / bends[j]
    return inputs


@inlined
def fit(hidden: Floats, output: Floats, inputs: Floats) -> Floats:
    """Return the value of a fit at each column of ``inputs``."""
    units, values = hidden.T @ inputs, np.full(inputs.shape[1], output[UNITS])
    for k in range(UNITS):
        for i in range(len(values)):
            values[i] += output[k] * max(units[k, i], 0.0)
    return values


@inlined
def forecast(planes: Floats, latest: Floats, ending: Floats, inputs: Floats) -> Floats:
    """Return the value of a forecast at each column of ``inputs``."""
    units, z, times = planes.T @ inputs, np.full(inputs.shape[1], -np.inf), inputs[-2]
    for k in range(UNITS):
        for i in range(len(z)):
            z[i] = max(z[i], units[k, i] if times[i] <= latest[k] else OUT_OF_REACH)
    d = len(inputs) - 2
    for i in range(len(z)):
        low, high = 0, len(ending) - 1
        while low < high:  # Bisect for the first row of the ending that still applies.
            middle = (low + high) // 2
            low, high = (middle + 1, high) if ending[middle, 0, d + 1] < times[i] else (low, middle)
        for face in range(ending.shape[1]):
            last = ending[low, face, d]
            for j in range(d):
                last += inputs[j, i] * ending[low, face, j]
            z[i] = max(z[i], last)
        z[i] = log_chance(z[i])
    return z


@inlined
def log_chance(z: Any) -> Any:  # noqa: ANN401
    """Return a function that is near log Φ(z), but goes on rising."""
    return -0.7 + z * (0.8 - np.minimum(z, 0.0) / 2)
