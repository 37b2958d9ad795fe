"""What a method is to the rest of the package: a way to set its parameters, and a way to run."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._engine.engine import Engine
from .._engine.particles import Particles
from .._types import Floats, Ints
from .pilots import Pilot
from .run import Run

LEAST_VARIANCE = 0.1
"""A pilot that finds less variance per root than this may just have been lucky."""


class Request(NamedTuple):
    """The user's choice of method, and of any of its parameters; and how to plan for it."""

    method: str
    levels: Floats | None = None
    particles: int | None = None
    kill: int | None = None
    paths: int = 0
    search: bool = False
    """Whether to look for an importance."""
    insist: bool = False
    """Whether to take a fitted one even if the score is as good."""
    learnable: bool = False
    """Whether the call does not look for one, and would if it were given ``importance="learn"``."""
    rel_error: float = 0.05
    effort: float = 1.0
    """The size of the pilots, as a fraction of the usual."""
    hazard: float = 0.0
    """That for scouts, if a trial finds that they would pay."""

    @property
    def splitting(self) -> str:
        """The method, with the one that ``"auto"`` takes for a rare event."""
        if self.method != "auto":
            return self.method
        return "restart" if self.levels is None else "fixed_effort"

    @property
    def allows_monte_carlo(self) -> bool:
        """Whether the user has fixed nothing that rules out crude Monte Carlo."""
        return self.method == "auto" and self.levels is None and not self.particles

    @property
    def restarts(self) -> bool:
        """Whether that is RESTART."""
        return self.splitting == "restart"


@dataclasses.dataclass
class Scheme:
    """A method's parameters, and the steps and squared relative error that they give per root."""

    method: str
    cost: float
    variance: float
    levels: Floats = dataclasses.field(default_factory=lambda: np.zeros(0))
    chances: Floats = dataclasses.field(default_factory=lambda: np.zeros(0))
    """The pilot's chance of each level from the one before."""
    factors: Ints | None = None
    """The splitting factor at the start and at each level, if those are fixed."""
    kill: int | None = None
    inherent: float = 0.0
    """The part of the variance that comes from rare leaps, which no importance can remove."""

    def __post_init__(self) -> None:
        self.cost = max(self.cost, 1.0)
        self.variance = max(self.variance, LEAST_VARIANCE)


class Method(NamedTuple):
    """One row of the table of methods."""

    design: Callable[[Engine, Particles, Pilot, Request], Scheme]
    """``design(engine, roots, pilot, request)`` sets the parameters."""
    run: Callable[[Engine, Particles, Scheme, int], Run]
    """``run(engine, roots, scheme, n)`` runs once, with ``n`` particles drawn from the roots."""
    splits: bool = True
    merges: bool = False
    """Particles move down the levels as well as up. A steady state then splits from its exits."""
    adaptive: bool = False
    """The run chooses its own levels, from a log of its states."""
    resamples: bool = False
    """The estimate is a product of fractions, which is skewed unless each is known well."""
    counts_successes: bool = False
    """``n`` counts successes, each of which takes several trials."""

    @property
    def selects(self) -> bool:
        """Whether trials are discarded, so that a run needs two and serves one threshold."""
        return self.adaptive or self.counts_successes
