"""The count of steps against a budget, and the two ways in which a run gives up."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

from .findings import Findings

T = TypeVar("T")
Task: TypeAlias = "Callable[[Any, Any, Meter], object]"
"""``task(subject, piece, meter)`` does one piece of some work. The subject is the same for all."""
Crew: TypeAlias = Callable[[Task, object, Sequence[object], int], list[tuple[Any, int]]]
"""``crew(task, subject, pieces, budget)`` returns the result of each piece, and its steps.

The result is None if the piece overran the budget.
"""
PARTS = 16
"""The most pieces that a pilot's work is cut into."""


class GaveUp(RuntimeError):
    """The run cannot go on. The message says why, and becomes the estimate's warning."""

    highest_score = -math.inf
    """How far a pilot had got."""
    steps = 0
    """What a replica had spent."""


class OutOfSteps(GaveUp):
    """The budget of steps is used up."""


class Meter:
    """Counts steps. The loop reports to it after each burst, many times a second.

    ``tick`` is told of each report, and may raise to cancel the work. ``announce`` is told
    the name of each stage. The pilots have a ``crew``, with which they can `share` work, and
    they leave their ``findings`` here, since the budget may end at any step.
    """

    def __init__(
        self,
        budget: int,
        tick: Callable[[int], None] | None = None,
        announce: Callable[[str], None] = lambda stage: None,
        crew: Crew | None = None,
        findings: Findings | None = None,
    ) -> None:
        self.budget, self.tick, self.announce, self.crew = budget, tick, announce, crew
        self.steps, self.findings = 0, findings or Findings.empty(0)

    @property
    def remaining(self) -> int:
        """The steps that may still be taken."""
        return max(self.budget - self.steps, 0)

    def part(self, steps: float) -> Meter:
        """Return a meter for at most ``steps`` of this budget."""
        budget = int(min(steps, self.remaining))
        return Meter(budget, self.spend, self.announce, self.crew, self.findings)

    def share(
        self,
        task: Callable[[Any, Any, Meter], T],
        subject: object,
        pieces: Sequence[object],
        steps: float = math.inf,
    ) -> list[T] | None:
        """Return the results of the pieces, or None if one overran its equal part of ``steps``."""
        assert self.crew is not None
        done = self.crew(task, subject, pieces, int(min(steps, self.remaining) // len(pieces)))
        self.spend(sum(spent for _, spent in done))
        results = [result for result, _ in done]
        return None if any(result is None for result in results) else results

    def spend(self, steps: int, *, exhausted: bool = False) -> None:
        """Record ``steps``; raise `OutOfSteps` if they overran the budget or it is exhausted."""
        self.steps += int(steps)
        if self.tick is not None:
            self.tick(int(steps))
        if exhausted or self.steps > self.budget:
            raise OutOfSteps(f"max_steps ran out after {self.steps:,} steps")
