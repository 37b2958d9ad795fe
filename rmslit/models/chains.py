"""The ways to describe a model: by its step, by the rates of its events, or as an SDE."""

from __future__ import annotations

import copy
import dataclasses
import functools
import inspect
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._types import Diffusion, Drift, Floats, Rates, Score, Step

MAX_SUBSTEPS = 100_000
"""Ctrl-C is served between steps, so one step must not take long."""


def _is_numeric(x0: object) -> bool:
    if isinstance(x0, list | tuple):
        return not hasattr(x0, "_fields") and all(_is_numeric(item) for item in x0)
    return x0 is None or isinstance(x0, int | float | complex | range | np.ndarray | np.generic)


def _refuse_a_sampler(x0: object) -> None:
    if inspect.isroutine(x0) or hasattr(x0, "rvs") or isinstance(x0, functools.partial):
        raise TypeError(
            "x0 must be one state, not a function or a distribution. For a random start, give any "
            "typical state as x0, and pass start=lambda rng: ... to hitting_probability"
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Chain:
    """A Markov chain, given by its step.

    Parameters
    ----------
    step : callable
        ``step(x, rng)`` changes the state ``x`` in place, and takes all its randomness from the
        `numpy.random.Generator` ``rng``. It is compiled if numba can do that and gets the same
        results as Python, and otherwise runs as it is. The arguments of a
        ``functools.partial(step, a, b)`` are run-time data: changing them does not recompile. They
        may be numbers, arrays, or dicts and dataclasses of those.
    x0 : array_like or object
        The starting state, which is never modified. Numbers become a 1-d float64 array. Any
        other object is copied with `copy.deepcopy`; ``step`` may then change it or return a new
        one of the same type, and a ``score`` must be given.
    batch : bool
        If true, ``step`` advances a whole array of shape ``(particles, len(x0))`` in place. It
        must draw separate random numbers for each row. A step that needs scouts, because one
        unlikely draw can carry it far, is given one row at a time, which is slower.
    holding : bool
        If true, ``step`` returns the time that was spent in the state it left: for a batch, an
        array of times. They may have any distribution, and infinity means that the state is never
        left. Steady states then weigh by time, and ``until`` and `passage_time` add these times up.
        Otherwise a step takes one unit of time.

    Examples
    --------
    >>> def step(x, rng):
    ...     x[0] = max(0.0, x[0] + rng.exponential(0.5) - rng.exponential(1.0))
    >>> waiting_time = Chain(step, x0=[0.0])
    """

    step: Step
    x0: Any
    batch: bool = dataclasses.field(default=False, kw_only=True)
    holding: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        _checks.function("step", self.step)
        _refuse_a_sampler(self.x0)
        _checks.flag("batch", self.batch)
        _checks.flag("holding", self.holding)
        if _is_numeric(self.x0) or self.batch:
            if isinstance(self.x0, np.ndarray) and self.x0.ndim > 1:
                raise ValueError("x0 must be flat: give x0.ravel(), and use x.reshape(...) in step")
            x0 = _checks.vector("x0", self.x0)
        else:
            try:
                x0 = copy.deepcopy(self.x0)
            except Exception as error:
                raise TypeError(f"x0 must be numbers or a copyable object: {error}") from error
        object.__setattr__(self, "x0", x0)


@dataclasses.dataclass(frozen=True, eq=False)
class Jumps:
    """A continuous-time Markov chain, simulated exactly by Gillespie's direct method.

    One step is one event. Steady states are fractions of time, and not of events. A state in which
    every rate is zero is never left, so a path that comes to one has failed.

    Parameters
    ----------
    rates : callable
        ``rates(x)`` returns a tuple or an array with the rate of each event. A tuple is fastest.
        The arguments of a ``functools.partial(rates, a, b)`` are run-time data. For a question
        with ``until``, it may be ``rates(x, t)``, where ``t`` is the model time.
    changes : array_like
        A row for each event, of at most 10,000: what it adds to the state.
    x0 : array_like
        The starting state, which is never modified.
    bound : callable or float, optional
        With ``rates(x, t)``: ``bound(x)`` is at least the total rate in the state ``x``, at all
        times. Events are proposed at that rate, and *thinned*, which is exact. A step is then one
        proposal, so a tight bound saves steps. A total rate above the bound raises an error.

    Examples
    --------
    >>> cells = Jumps(rates=lambda x: (10.0, x[0]), changes=[[1], [-1]], x0=[10])
    >>> calls = Jumps(lambda x, t: (3 + 2 * np.sin(t),), [[1]], [0], bound=lambda x: 5.0)
    """

    rates: Rates
    changes: Floats
    x0: Floats
    bound: Score | float | None = None

    def __init__(
        self, rates: Rates, changes: ArrayLike, x0: ArrayLike, *, bound: Score | float | None = None
    ) -> None:
        _checks.function("rates", rates)
        if callable(changes):
            raise TypeError(
                "changes must be a table of numbers, not a function. "
                + _checks.recipe("A burst of random size")
            )
        if bound is not None and not callable(bound):
            bound = _checks.number("bound", bound, above=0)
        _refuse_a_sampler(x0)
        x0, changes = _checks.vector("x0", x0), _checks.array("changes", changes)
        if changes.ndim == 1 and x0.size == 1:
            changes = changes.reshape(-1, 1)
        if changes.shape[1:] != x0.shape:
            raise ValueError(
                f"changes must have a row for each event, with an entry for each of the {x0.size} "
                f"coordinates of x0, but its shape is {changes.shape}"
            )
        _checks.whole("the number of events", len(changes), most=_checks.MAX_DIMENSION)
        vars(self).update(rates=rates, changes=changes, x0=x0, bound=bound)


@dataclasses.dataclass(frozen=True, eq=False)
class SDE:
    """The Euler-Maruyama chain of ``dX = drift(X) dt + diffusion(X) dW``.

    Parameters
    ----------
    drift : callable
        ``drift(x)`` returns a number, a tuple or an array with an entry for each coordinate. A
        number or tuple is fastest: no array need then be allocated for each particle. The
        arguments of a ``functools.partial(drift, a, b)`` are run-time data. For a question
        with a deadline it may be ``drift(x, t)``, where ``t`` is the model time at the start of the
        Euler step.
    diffusion : float, array_like or callable
        A number, a vector (the diagonal), a matrix with a row for each coordinate and a column
        for each Brownian motion, or a function of ``x``, or of ``x`` and ``t``, that returns one
        of these.
    x0 : array_like
        The starting state, which is never modified.
    dt : float
        The time between observed states. One step of the chain is one such interval.
        ``until`` and `passage_time` are in model time, but ``horizon`` and a ``return_time`` are
        in steps.
    substeps : int
        The Euler steps in each interval.

    Examples
    --------
    >>> well = SDE(drift=lambda x: (x[0] - x[0] ** 3,), diffusion=0.3, x0=[-1.0], dt=0.01)
    """

    drift: Drift
    diffusion: Diffusion | ArrayLike
    x0: Any
    dt: float
    substeps: int = 1

    def __post_init__(self) -> None:
        _checks.function("drift", self.drift)
        _refuse_a_sampler(self.x0)
        x0, diffusion = _checks.vector("x0", self.x0), self.diffusion
        if not callable(diffusion):
            diffusion = _checks.array("diffusion", diffusion)
            if diffusion.ndim > 2 or diffusion.shape[:1] not in ((), x0.shape):
                raise ValueError(
                    f"diffusion has shape {diffusion.shape}, but x0 has {x0.size} coordinates"
                )
            if not diffusion.any():
                raise ValueError(
                    "diffusion is zero, so the model is deterministic. "
                    + _checks.recipe("Deterministic chaos")
                )
        checked = {
            "x0": x0,
            "diffusion": diffusion,
            "dt": _checks.number("dt", self.dt, above=0),
            "substeps": _checks.whole("substeps", self.substeps, most=MAX_SUBSTEPS),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)


Model = Chain | Jumps | SDE
