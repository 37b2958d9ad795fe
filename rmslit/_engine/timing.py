"""Model time: how it passes, when it runs out, and what the ``t`` of an importance means."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from .. import _checks
from ..models.chains import SDE, Jumps, Model
from .freeze import positional_parameters
from .work import FOREVER

TIME_NAMES = ("t", "time", "_t", "_")
"""A second parameter with any other name is more likely one that the user forgot to bind."""
ROUNDING = 1e-12
"""A step that ends this close to a deadline is in time: 0.3 / 0.1 is a little under 3."""


class Timing(NamedTuple):
    """How time passes in a problem."""

    holding: bool = False
    """Whether each step says how long it took. If not, it takes ``dt``."""
    dt: float = 1.0
    until: float = FOREVER
    matters: bool = False
    """Whether a path's prospects depend on the model time, which is then part of its state."""
    in_steps: bool = True
    """Whether the ``t`` of an importance counts steps, as a horizon does, and not model time."""

    @property
    def steps(self) -> int:
        """The steps of length ``dt`` that end by the deadline."""
        return math.floor(self.until / self.dt * (1 + ROUNDING))

    @property
    def interrupts(self) -> bool:
        """Whether the deadline comes while a state is held, and not at the end of a step."""
        return self.holding and self.until < FOREVER

    @property
    def by_clock(self) -> bool:
        """Whether an importance's ``t`` is the time that the model keeps."""
        return self.matters and not self.in_steps

    @property
    def tick(self) -> float:
        """What a step of length ``dt`` adds to that ``t``."""
        return 1.0 if self.in_steps else self.dt

    @property
    def time_per_t(self) -> float:
        """The model time in one unit of that ``t``."""
        return self.dt / self.tick


class Ending(NamedTuple):
    """A question in which only the end of a path counts."""

    threshold: float
    average: bool
    """Whether the score's mean over the path is compared with that, and not its last value."""
    span: float
    """The length of a path: in model time if it has holding times and a deadline, else in steps."""


def timing_of(model: Model, until: float | None, in_steps: bool) -> Timing:
    """Return the timing of paths that have a deadline, or a horizon ``in_steps``, or neither."""
    holding, dt = holds(model), getattr(model, "dt", 1.0)
    if until is None and isinstance(model, Jumps) and varies(model):
        raise TypeError("rates takes the time t, so give a deadline in model time, as until=")
    if until is None:
        return Timing(holding, dt, FOREVER, varies(model), in_steps or not varies(model))
    until = _checks.number("until", until, above=0)
    timing = Timing(holding, dt, until, holding or varies(model), False)
    if not holding and not timing.steps:
        raise ValueError(f"until ({until:g}) comes before the first step ends, at time {dt:g}")
    return timing


def holds(model: Model) -> bool:
    """Tell whether the steps of a model have holding times."""
    return isinstance(model, Jumps) or bool(getattr(model, "holding", False))


def varies(model: Model) -> bool:
    """Tell whether the coefficients of a model depend on the time."""
    if isinstance(model, Jumps):
        return "t" in arguments(model.rates)
    coefficients = (model.drift, model.diffusion) if isinstance(model, SDE) else ()
    return any(callable(function) and "t" in arguments(function) for function in coefficients)


def arguments(coefficient: Callable[..., object]) -> tuple[str, ...]:
    """Return what a drift, a diffusion or some rates are called with."""
    second = positional_parameters(coefficient)[1:2]
    timed = any(p.default is p.empty and p.name in TIME_NAMES for p in second)
    return ("x", "t") if timed else ("x",)
