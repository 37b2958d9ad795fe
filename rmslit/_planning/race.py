"""Try some plans, and keep the cheapest of those that find all the probability.

The *cost* of a plan is its steps times its squared relative error. A short trial measures it, but
flatters a poor plan: the rare, heavy particles that hold most of its variance have not come yet.
They hold part of the mean too, so such a plan gives itself away by finding less than another one.

Each plan in turn gets an allowance of steps, which grows until a trial is precise enough. From then
on a rival gets only the steps that it would need to beat that leader.
"""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Callable, Iterable

from .._engine.engine import Engine
from .._engine.meter import GaveUp, Meter, OutOfSteps
from .._running.plan import SplittingPlan
from .._running.replica import Counts, replica
from .._sample import Mean, Replica, Sample
from . import design

FEWEST = 16
"""The replicas that a cost is measured from, at least."""
MARGIN = 1.5
"""A rival must be so many times cheaper than the leader, since costs are known only roughly."""
GROWTH, SHARE = 4, 1 / 3
"""The factor by which the allowance grows, and the part of the budget that a race may take."""
PREPARATION = 0.1
"""Making a rival's plan may take this part of the steps that the leader would need."""
BRIEF = 6e-5
"""A run that takes this part of the default budget is over before a rival could be compiled."""


@dataclasses.dataclass(eq=False)
class Trial:
    """A candidate, and its replicas so far. Its cost counts ``handicap`` times."""

    prepare: Callable[[Meter], SplittingPlan]
    handicap: float = 1.0
    name: str = ""
    plan: SplittingPlan | None = None
    failure: GaveUp | None = None
    replicas: list[Replica[Counts]] = dataclasses.field(default_factory=list)
    steps: int = 0
    mean = Mean(-math.inf, math.inf, 0.0)

    @property
    def cost(self) -> float:
        """The steps times the squared relative error. A few replicas tell nothing of that."""
        return self.steps * max(self.mean.rel_error**2, self._unseen)

    @property
    def _unseen(self) -> float:
        return 0.0 if len(self.replicas) >= FEWEST else 1 / (len(self.replicas) or math.nan)

    def falls_short(self, floor: float) -> bool:
        """Tell whether it has clearly found less than the probability whose log is ``floor``."""
        return self.mean.log_value + 2 * min(self.mean.rel_error, 1) < floor

    def is_done(self, error: float, floor: float) -> bool:
        """Tell whether it has reached a relative error, and found enough."""
        precise = len(self.replicas) >= FEWEST and self.mean.rel_error <= error
        return precise and not self.falls_short(floor)

    def extend(self, engine: Engine, preparing: float, steps: float, *goal: float) -> None:
        """Run replicas until it `is_done` or has taken ``steps``. First make the plan."""
        meter = engine.meter.part(max(steps - self.steps, 0))
        made = engine.meter.steps
        try:
            if self.plan is None:
                plan = self.prepare(engine.meter.part(preparing))
                self.plan = design.scaled(plan, engine, min(plan.variance, steps / plan.cost / (2 * FEWEST)))
            problem = self.plan.applied_to(engine.problem)
            while not self.is_done(*goal):
                size = 1 + sum(done.size for done in self.replicas) // (2 * FEWEST)
                size = max(int(min(size, self.plan.largest)), 1)
                self.replicas.append(replica(problem, self.plan, engine.rng, size, meter))
                self.mean = Sample(self.replicas).probability(-1)
        except OutOfSteps:
            pass
        except GaveUp as reason:
            self.failure = reason
        self.steps += meter.steps
        if os.environ.get("DBG"):
            print(f"      {self.name:22} h={self.handicap:.0f} made {engine.meter.steps-made-meter.steps:.0e} n={len(self.replicas)} steps {self.steps:.1e} v={math.exp(self.mean.log_value):.2e} ±{self.mean.rel_error:.2f} cost {self.cost:.0f}", self.failure or "", flush=True)


def run(engine: Engine, trials: list[Trial], allowance: float, rel_error: float) -> Trial:
    """Return the winner. The simplest candidates should come first."""
    error, end = math.sqrt(rel_error), engine.steps + SHARE * engine.meter.remaining
    brief = min(BRIEF * engine.problem.default_steps, engine.meter.remaining)
    while True:
        for trial in trials:
            leader, floor = _leader(trials), _floor(trials)
            preparing = steps = allowance
            if leader.is_done(error, floor):
                cost = leader.cost * leader.handicap
                if cost / rel_error**2 < brief:
                    return leader
                preparing, steps = PREPARATION * cost / rel_error**2, cost / error**2 / MARGIN
            left = (end - engine.steps) / 2
            preparing, steps = (min(each / trial.handicap, left) for each in (preparing, steps))
            if trial.failure is None and steps > trial.steps and steps * GROWTH**2 > min(allowance, left):
                trial.extend(engine, preparing, steps, error, floor)
        leader = _leader(trials)
        hopeless = leader.mean.log_value == -math.inf and allowance > engine.patience
        if leader.is_done(error, _floor(trials)) or hopeless or allowance > end - engine.steps:
            return leader
        allowance *= GROWTH


def _floor(trials: Iterable[Trial]) -> float:
    """Return the logarithm of the most that some trial shows the probability to be at least."""
    return max(trial.mean.log_value - 2 * trial.mean.rel_error for trial in trials)


def _leader(trials: list[Trial]) -> Trial:
    """Return the cheapest of the trials that do not fall short. Later ones need a `MARGIN`."""
    floor = _floor(trials)
    fair = [t for t in trials if t.mean.rel_error < math.inf and not t.falls_short(floor)]
    leader = min(trials, key=lambda trial: (trial.mean.log_value == -math.inf, not trial.plan, trial.handicap))
    for trial in fair:
        if leader not in fair or MARGIN * trial.cost * trial.handicap < leader.cost * leader.handicap:
            leader = trial
    return leader
