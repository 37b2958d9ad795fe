"""Try some plans, and keep the cheapest of those that find all the probability.

The *cost* of a plan is its steps times its squared relative error: its work-normalised variance.
A short trial measures it, but flatters a poor plan, since the rare, heavy particles that hold most
of the variance have not come yet. They hold part of the mean too, so such a plan gives itself away
by finding less than another one does.

Each plan in turn gets an allowance of steps, which grows until some trial has a relative error of
``sqrt(rel_error)``. That takes the part ``rel_error`` of the steps that its whole run would take.
From then on a rival gets only the steps that it would need to beat this leader. But unless it has a
handicap it always gets a few, since the leader may be cheap only because it misses something.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

from .._engine.engine import Engine
from .._engine.meter import GaveUp, Meter, OutOfSteps
from .._running.plan import SplittingPlan
from .._running.replica import Counts, replica
from .._running.waves import FIRST
from .._sample import Mean, Replica, Sample
from . import design

MARGIN = 1.5
"""A rival must be so many times cheaper than the leader, since costs are known only roughly."""
GROWTH, SHARE = 4, 1 / 5
"""The factor by which the allowance grows, and the part of the budget that a race may take."""


@dataclasses.dataclass(eq=False)
class Trial:
    """A candidate, and its replicas so far. Its cost counts ``handicap`` times."""

    prepare: Callable[[Meter], SplittingPlan]
    handicap: float = 1.0
    plan: SplittingPlan | None = None
    failure: GaveUp | None = None
    replicas: list[Replica[Counts]] = dataclasses.field(default_factory=list)
    steps: int = 0
    wasted: float = 0
    """The allowance that was too small to make its plan in."""
    mean = Mean(-math.inf, math.inf, 0.0)

    @property
    def size(self) -> float:
        """The total size of its replicas."""
        return sum(done.size for done in self.replicas)

    @property
    def finished_steps(self) -> int:
        """The steps of its replicas, without those of any that were cut off."""
        return sum(done.steps for done in self.replicas)

    @property
    def has_arrived(self) -> bool:
        """Whether any of them has reached the rare set."""
        return self.mean.log_value > -math.inf

    @property
    def cost(self) -> float:
        """The steps times the squared relative error. A few replicas may agree by chance."""
        if self.mean.rel_error == math.inf:
            return math.inf
        return self.steps * max(self.mean.rel_error, 1 / len(self.replicas)) ** 2

    @property
    def measured(self) -> SplittingPlan:
        """Its plan, with the steps and the variance that the trial has shown, if it has."""
        assert self.plan is not None
        if self.cost == math.inf:
            return self.plan
        steps = self.steps / self.size
        return dataclasses.replace(self.plan, cost=steps, variance=self.cost / steps)

    @property
    def penalty(self) -> float:
        """Its cost, with the handicap."""
        return self.cost * self.handicap

    def falls_short(self, floor: float) -> bool:
        """Tell whether it has clearly found less than the probability whose log is ``floor``."""
        return self.mean.log_value + 2 * min(self.mean.rel_error, 1) < floor

    def is_done(self, error: float, floor: float = -math.inf) -> bool:
        """Tell whether it has reached a relative error, and found enough."""
        precise = 2 * len(self.replicas) >= FIRST and self.mean.rel_error <= error
        return precise and not self.falls_short(floor)

    def extend(self, engine: Engine, steps: float, error: float, floor: float = -math.inf) -> None:
        """Make the plan if need be, and run replicas until it `is_done` or has taken ``steps``."""
        meter = engine.meter.part(steps - self.steps)
        try:
            if self.plan is None:
                self.wasted = steps
                plan = self.prepare(engine.meter.part(MARGIN * steps))
                self.wasted = 0
                self.plan = design.scaled(
                    plan, engine, min(plan.variance, steps / plan.cost / FIRST)
                )
            problem = self.plan.applied_to(engine.problem)
            while not self.is_done(error, floor):
                size = max(min(int(self.size) // FIRST + 1, self.plan.largest), 1)
                for _ in range(len(self.replicas) // FIRST + 1):
                    self.replicas.append(replica(problem, self.plan, engine.rng, size, meter))
                sample = Sample(self.replicas)
                self.mean = sample.probability(-1)
                meter.findings.note(sample.log_mean(sample.log_values))
        except GaveUp as reason:
            self.failure = None if isinstance(reason, OutOfSteps) else reason
        self.steps += meter.steps


def lower_bound(mean: Mean) -> float:
    """Return the logarithm of what a trial shows the probability to be at least.

    That is two errors lower, or more. An estimate that rests on one particle has an error of one,
    and by Markov's inequality it is 400 times too high at most once in 400.
    """
    return mean.log_value - 2 * mean.rel_error * (1 + 2 * mean.rel_error**2)


def run(engine: Engine, trials: list[Trial], allowance: float, rel_error: float) -> Trial:
    """Return the winner. The most trusted should come first, and of those the simplest."""
    error, end = math.sqrt(rel_error), engine.steps + SHARE * engine.meter.remaining
    least = min(allowance, end - engine.steps) / GROWTH
    while True:
        for trial in trials:
            (leader, floor), steps = _standings(trials), allowance / math.sqrt(trial.handicap)
            if leader.is_done(error, floor):
                to_beat = leader.penalty / error**2 / MARGIN
                steps = max(to_beat, least) / trial.handicap
            in_vain = trial.plan and not trial.has_arrived
            steps = min(steps, (end - engine.steps) / 2, engine.patience if in_vain else math.inf)
            is_more = steps > max(trial.steps, GROWTH / 2 * trial.wasted)
            if is_more and steps >= least and not trial.failure:
                trial.extend(engine, steps, error, floor)
        leader, floor = _standings(trials)
        hopeless = leader.cost == math.inf and allowance > engine.patience
        if leader.is_done(error, floor) or hopeless or allowance > end - engine.steps:
            return leader
        allowance *= GROWTH


def _standings(trials: list[Trial]) -> tuple[Trial, float]:
    """Return the leader, and the *floor*, which is the highest `lower_bound`.

    The leader has the least `Trial.penalty` of those that do not fall short of that floor. Later
    ones need a `MARGIN`.
    """
    floor = max(lower_bound(trial.mean) for trial in trials)
    fair = [trial for trial in trials if trial.cost < math.inf and not trial.falls_short(floor)]
    if not fair:
        return max(trials, key=lambda trial: trial.has_arrived), floor
    leader = fair[0]
    for rival in fair[1:]:
        if MARGIN * rival.penalty < leader.penalty:
            leader = rival
    return leader, floor
