"""What planning hands to running. A plan is plain data, so it can be printed, stored and sent."""

from __future__ import annotations

import dataclasses
import math
from typing import TypeVar

from .._engine.problem import Problem
from .._engine.scouts import SHARE
from .._types import Floats, States
from ..learned import LearnedImportance
from ..methods.scheme import Method, Scheme
from ..methods.table import METHODS


@dataclasses.dataclass(frozen=True)
class Plan:
    """What every plan tells about a replica of size 1, which should have about 70% error."""

    method: str
    cost: float
    """The steps that it is expected to take."""
    trials: int
    """Its independent trials, which bound the error when all replicas agree."""
    largest: int
    """The largest size: one that takes a fraction of a second and little memory."""

    smallest: int = dataclasses.field(default=1, kw_only=True)
    """The size of the first replicas."""

    def reasons(self) -> list[str]:
        """Say, for each of the last probabilities that the plan leaves out, why it does."""
        return []


AnyPlan = TypeVar("AnyPlan", bound=Plan)


@dataclasses.dataclass(frozen=True)
class Trunk:
    """The plain simulation of a steady state, which counts cycles and supplies the roots."""

    states: States
    """A sample of the steady state, from the warm-up."""
    memory: float
    """The steps that are worth one independent sample."""
    unsettled: tuple[int, ...]
    """Coordinates that kept drifting after the score had settled, such as a clock."""
    recurrence: float
    frequency: float
    """Cycles per step."""
    variance: float
    """The steps times the squared relative error of the count of cycles."""
    length: float = 0.0
    """Its steps in a replica of size 1."""
    whole: bool = False
    """Whether every exit becomes one root. Otherwise a fixed number are drawn from them."""
    effort: float = 1.0
    """That of the warm-up, which is repeated if its states cannot be stored."""

    @property
    def shortest(self) -> float:
        """The fewest steps that are worth a burn-in: some memories and cycles, and at least 64."""
        cycle = 0 if self.whole else 1 / (self.frequency or math.inf)
        return max(2 * self.memory, 4 * cycle, 64)


@dataclasses.dataclass(frozen=True)
class SplittingPlan(Plan):
    """A replica runs the ``trunk``, if there is one, and splits from there or else from ``x0``."""

    scheme: Scheme
    variance: float
    """The squared relative error that the pilot predicts for a replica of size 1."""
    population: int | None
    """The particles in each run of the scheme, if the user has fixed them."""
    room: int
    """The most particles that a run gets otherwise. A larger replica makes several runs."""
    probes: States
    """A few states from the way to the rare set, by which a checkpoint knows the model again."""
    trunk: Trunk | None = None
    importance: LearnedImportance | None = None
    search_steps: int = 0
    """What the search for an importance cost."""
    rough: float = 0.0
    """The probability according to that search, if it found one."""
    mismatch: float = 1.0
    """How many times the ideal variance that search expects of a fit that it had to settle for."""
    needed_error: float = math.inf
    """If the budget cut exploration short, the relative error at which sampling makes up for it."""
    unreached: int = 0
    """How many of the highest thresholds are left out."""
    failure: str = ""
    """Why they are."""
    grid: Floats | None = None
    """The thresholds, if it was for planning to find them."""
    aim: float = math.inf
    """The one among those that the levels were placed for."""
    lowest: float = math.inf
    """The lowest of them that is rare enough to be kept out of the recurrency set."""
    whole_numbers: bool = False
    """Whether the score took no other values."""
    values: Floats | None = None
    """Those that it may take along the grid, if they are few enough to list."""
    hazard: float | None = None
    """That of the `Problem`, which is zero if no scouts are needed. None if nobody has asked."""
    scouts: float = SHARE
    """The chance that a step is given a scout, if any are."""

    @property
    def traits(self) -> Method:
        """The method's row of the table."""
        return METHODS[self.method]

    def reasons(self) -> list[str]:
        """Say why each of the unreached thresholds is left out."""
        return [self.failure] * self.unreached

    def applied_to(self, problem: Problem) -> Problem:
        """Return the problem with the importance and the recurrence level that were chosen."""
        problem = dataclasses.replace(problem, hazard=self.hazard or 0.0, scouts=self.scouts)
        if self.importance is not None:
            problem = problem.steered_by(self.importance)
        if self.trunk is not None:
            problem = dataclasses.replace(problem, recurrence=self.trunk.recurrence)
        if self.grid is not None:
            return dataclasses.replace(problem, thresholds=self.grid, lowest=self.lowest)
        reached = problem.thresholds[: len(problem.thresholds) - self.unreached]
        return dataclasses.replace(problem, thresholds=reached)
