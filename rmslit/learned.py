"""An importance function that was fitted to pilot runs."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._engine import guide
from ._engine.guide import NO_ENDING, OUT_OF_REACH, Guide
from ._engine.native import inlined
from ._engine.work import UNITS
from ._types import Floats

OTHER_LENGTH = "this importance was learned for a state of another length"


def straightened(x: Floats, bends: Floats) -> Floats:
    """Return ``arcsinh(b x) / b`` for each coordinate that has a bend ``b``, and the rest as is."""
    if not bends.any():
        return x
    return np.divide(np.arcsinh(bends * x), bends, out=x.copy(), where=bends > 0)


def _checked_bends(bends: ArrayLike | None, coordinates: int) -> Floats:
    bends = _checks.array("bends", np.zeros(coordinates) if bends is None else bends)
    if bends.shape != (coordinates,) or bends.min() < 0:
        raise ValueError(f"bends must have {coordinates} entries, none of them negative")
    return bends


@inlined
def _inputs(x: Floats, t: float, bends: Floats) -> Floats:
    """Return one state as the column of inputs that `guide` takes."""
    if len(x) != len(bends):
        raise ValueError(OTHER_LENGTH)
    inputs = np.empty((len(x) + 2, 1))
    for j in range(len(x)):
        inputs[j, 0] = x[j]
    inputs[-2, 0], inputs[-1, 0] = t, 1.0
    return guide.straighten(inputs, bends)


@inlined
def _with_trend(planes: Floats, trend: Floats) -> Floats:
    """Return the planes of a forecast with a row for the time, where a fit has it."""
    return np.vstack((planes[:-1], trend.reshape(1, -1), planes[-1:]))


def _fit(hidden: Floats, output: Floats, x: Floats, t: float, bends: Floats) -> float:
    """Return a fit at one state. This is what numba compiles if a user's function calls it."""
    return guide.fit(hidden, output, _inputs(x, t, bends))[0]


def _timeless_fit(hidden: Floats, output: Floats, x: Floats, bends: Floats) -> float:
    return _fit(hidden, output, x, 0.0, bends)


class LearnedImportance(functools.partial):  # type: ignore[type-arg]
    """A frozen fit of the logarithm of the chance of reaching the rare set from a state.

    It is found at ``estimate.importance`` after a run that chose one, and is saved
    with the estimate. Pass it as ``importance=`` to use it again. Call it with one state, or an
    array with states along its last axis, and with the time too if the problem had a horizon.

    A fit is piecewise linear, ``maximum((x, t, 1) @ hidden, 0) @ output[:-1] + output[-1]``, with
    32 columns in ``hidden``. A forecast is of a subclass. Both take ``arcsinh(b x) / b`` in place
    of each coordinate whose entry ``b`` in ``bends`` is not zero.
    """

    kind = "fit"
    top_level = -0.7
    """About where the rare set is: at a chance of one half."""

    def __new__(
        cls, hidden: ArrayLike, output: ArrayLike, bends: ArrayLike | None = None
    ) -> LearnedImportance:
        hidden, output = _checks.array("hidden", hidden), _checks.array("output", output)
        if hidden.shape[1:] != (UNITS,) or len(hidden) < 3 or output.shape != (UNITS + 1,):
            raise ValueError(f"hidden must have {UNITS} columns, and output {UNITS + 1} entries")
        function = _fit if hidden[-2].any() else _timeless_fit
        bends = _checked_bends(bends, len(hidden) - 2)
        return super().__new__(cls, function, hidden, output, bends=bends)

    def __call__(self, x: ArrayLike, t: ArrayLike = 0.0) -> Any:  # type: ignore[override]  # noqa: ANN401
        x = np.asarray(x, dtype=float)
        if x.shape[-1:] != (self.coordinates,):
            raise ValueError(
                f"{OTHER_LENGTH}: x must have {self.coordinates} coordinates along its last axis"
            )
        return self._values(x, np.asarray(t, dtype=float))

    @property
    def coordinates(self) -> int:
        """The length of the states that it is for."""
        return len(self._bends)

    @property
    def _bends(self) -> Floats:
        return self.keywords["bends"]  # type: ignore[no-any-return]

    def retimed(self, coordinates: int, tick: float, time_per_t: float) -> LearnedImportance:
        """Return it for a ``t`` that grows by ``tick`` a step, and that stands in for any clock.

        A clock comes after the first ``coordinates``, and reads ``time_per_t * t``.
        """
        hidden, output = self.args
        slope = hidden[-2] / tick + time_per_t * hidden[coordinates:-2].sum(axis=0)
        hidden = np.vstack([hidden[:coordinates], slope, hidden[-1]])
        return LearnedImportance(hidden, output, self._bends[:coordinates])

    @property
    def _guide(self) -> Guide:
        """It as the engine's loop reads it."""
        hidden, output = self.args
        settings = {"is_fit": True, "output": output}
        return Guide(settings, np.array(hidden, order="C"), bends=np.array(self._bends))

    def _values(self, x: Floats, t: Floats) -> Floats:
        hidden, output = self.args
        u = (
            straightened(x, self._bends) @ hidden[:-2]
            + np.multiply.outer(t, hidden[-2])
            + hidden[-1]
        )
        return np.maximum(u, 0) @ output[:-1] + output[-1]

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(type(self), bends=self._bends), self.args

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.coordinates} coordinates>"


def _with_ending(
    planes: Floats,
    latest: Floats,
    trend: Floats,
    ending: Floats,
    x: Floats,
    t: float,
    bends: Floats,
) -> float:
    """Return a forecast at one state, like `_fit`."""
    inputs = _inputs(x, t, bends)
    return guide.forecast(_with_trend(planes, trend), latest, ending, inputs)[0]


def _forecast(
    planes: Floats, latest: Floats, trend: Floats, x: Floats, t: float, bends: Floats
) -> float:
    return _with_ending(planes, latest, trend, NO_ENDING, x, t, bends)


def _timeless_forecast(
    planes: Floats, latest: Floats, trend: Floats, x: Floats, bends: Floats
) -> float:
    return _forecast(planes, latest, trend, x, 0.0, bends)


class Forecast(LearnedImportance):
    """The kind of `LearnedImportance` that comes from linear forecasts of the score.

    Column ``k`` of ``(x, 1) @ planes + t * trend`` is the forecast for one lead time, less the
    threshold, in units of its error. It applies while ``t <= latest[k]``. With ``z`` the largest of
    them, the importance is ``-0.7 + z * (0.8 - min(z, 0) / 2)``, near the logarithm of Φ(z).

    Under a horizon, the forecasts for its very last step count too. The ``ending`` has them by time
    and by face of the score: the slopes, the intercept, and the latest ``t`` that they serve.
    """

    kind = "forecast"

    def __new__(
        cls,
        planes: ArrayLike,
        latest: ArrayLike,
        trend: ArrayLike = 0.0,
        ending: ArrayLike | None = None,
        bends: ArrayLike | None = None,
    ) -> Forecast:
        planes, latest = _checks.array("planes", planes), _checks.array("latest", latest)
        if planes.shape[1:] != (UNITS,) or len(planes) < 2 or latest.shape != (UNITS,):
            raise ValueError(f"planes must have {UNITS} columns, and latest {UNITS} entries")
        args = [planes, latest, _checks.array("trend", np.broadcast_to(trend, UNITS))]
        if ending is not None:
            args.append(ending := _checks.array("ending", ending))
            if ending.shape[2:] != (len(planes) + 1,) or not ending.size:
                raise ValueError(f"ending must have three axes, the last of {len(planes) + 1}")
        timed = latest.min() < np.finfo(float).max or args[2].any()
        function = _with_ending if args[3:] else _forecast if timed else _timeless_forecast
        bends = _checked_bends(bends, len(planes) - 1)
        return functools.partial.__new__(cls, function, *args, bends=bends)

    def retimed(self, coordinates: int, tick: float, time_per_t: float) -> Forecast:
        """Return it for another ``t``, as for any `LearnedImportance`."""
        planes, latest, trend, *endings = self.args
        trend = trend / tick + time_per_t * planes[coordinates:-1].sum(axis=0)
        never = np.finfo(float).max
        latest = np.multiply(latest + 0.5, tick, out=latest.copy(), where=latest < never)
        for k, ending in enumerate(endings):
            slopes, clock, intercept, age = np.split(ending, [coordinates, -2, -1], axis=2)
            intercept = intercept + clock.sum(axis=2, keepdims=True) * age * tick * time_per_t
            endings[k] = np.dstack([slopes, intercept, (age + 0.5) * tick])
        planes, ending = np.vstack([planes[:coordinates], planes[-1]]), next(iter(endings), None)
        return Forecast(planes, latest, trend, ending, self._bends[:coordinates])

    def standard_score(self, x: Floats, t: Floats) -> Floats:
        """Return ``z``, which is negative as long as the forecasts fall short."""
        planes, latest, trend, *endings = self.args
        x, z, t = straightened(x, self._bends), np.array(-np.inf), np.asarray(t, float)
        for k, slopes in enumerate(np.tensordot(planes[:-1], x, (0, -1))):
            intercept = np.where(t <= latest[k], planes[-1, k] + t * trend[k], OUT_OF_REACH)
            z = np.maximum(z, slopes + intercept)
        for ending in endings:
            rows = ending[ending[:-1, 0, -1].searchsorted(t)]
            last = np.sum(rows[..., :-2] * x[..., None, :], axis=-1) + rows[..., -2]
            z = np.maximum(z, last.max(axis=-1))
        return z

    @property
    def _guide(self) -> Guide:
        planes, latest, trend, *endings = (np.array(part, order="C") for part in self.args)
        planes, ending = _with_trend(planes, trend), next(iter(endings), NO_ENDING)
        return Guide({"latest": latest}, planes, ending, np.array(self._bends))

    def _values(self, x: Floats, t: Floats) -> Floats:
        return guide.log_chance(self.standard_score(x, t))
