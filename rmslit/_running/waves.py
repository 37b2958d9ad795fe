"""Independent replicas, run until their mean is as precise as was asked.

Replica ``i`` depends on the seed and on ``i`` alone. After the first 32, sizes double every
sixteen, so that a rough answer is cheap, a precise one has little overhead, and a tighter target
extends the same sequence. Replicas run in waves that are planned from finished waves only, which
makes the result independent of who ran what, and when.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple

import numpy as np

from .._engine.meter import GaveUp, Meter, OutOfSteps
from .._sample import Mean, Replica, Sample, Stats
from .._types import Floats
from .checkpoint import REPLICAS, Checkpoint
from .plan import Plan
from .workers import Job, Workers

FIRST = 32
"""The fewest replicas that an error bar is trusted from."""
UNSEEN = 1.5
"""After ``n`` trials that agree, another outcome may have a chance of about this over ``n``."""
CAUTION, SMALLEST_WAVE = 0.8, 1 / 16
"""A wave does this part of the work that seems to be missing, and this part of the work so far."""
OVERRUN = 8
"""Each replica of a wave has a share of the budget that is this many times its expected cost."""


def trusted_mean(plan: Plan, sample: Sample[object], j: int) -> Mean:
    """Return the mean of probability ``j``. Replicas that all agree do not prove it exact."""
    mean = sample.probability(j)
    count, least = len(sample.sizes), UNSEEN / (plan.trials * sample.sizes.sum())
    if count < FIRST // 2:  # A few skewed values say little about their spread, and fewer nothing.
        least = math.sqrt(2 / count) if count >= FIRST // 4 else math.inf
    return mean._replace(rel_error=max(mean.rel_error, least))


def cautious_errors(plan: Plan, sample: Sample[object]) -> Floats:
    """Return the relative errors that a run goes by. It has converged when they meet the target."""
    if len(sample.sizes) < FIRST:
        return np.full(sample.log_values.shape[1], math.inf)
    columns = range(sample.log_values.shape[1])
    return np.array([trusted_mean(plan, sample, j).rel_error for j in columns])


class Outcome(NamedTuple):
    """The sample that a run ended with, and the cautious error of each of its probabilities."""

    sample: Sample[object]
    errors: Floats
    failure: str = ""
    """Why a replica gave up, if one did. It was unlike the others, so no error is known."""


class Waves(Generic[Stats]):
    """The replicas of one plan, which are run as they are needed."""

    def __init__(
        self, plan: Plan, store: Checkpoint[Stats], workers: Workers[Stats], meter: Meter
    ) -> None:
        self.plan, self.store, self.workers, self.meter = plan, store, workers, meter
        self.done: list[Replica[Stats]] = []
        self.planning_steps, self.exhausted, self.failure = meter.steps, False, ""
        self.whole = 0  # The replicas of the waves from which none was dropped.

    def until(
        self,
        target: float,
        pool: Callable[[Sequence[Replica[Stats]]], Sample[object]] = Sample,
    ) -> Outcome:
        """Run waves until the sample that ``pool`` makes meets the target, or steps run out.

        If they run out within a replica, the one that is dropped is likely to be a large one. The
        rest of its wave may then look precise for lack of it, and so cannot lower an error.
        """
        while not self.exhausted and (wanted := self._wanted(target, pool)):
            affordable = self.meter.remaining / self._cost
            sizes = _wave(len(self.done), wanted, self.plan, affordable)
            finished = self._run(dict(enumerate(sizes, start=len(self.done)))) if sizes else []
            self.done += finished
            self.exhausted = not sizes or len(finished) < len(sizes)
            self.whole = self.whole if self.exhausted else len(self.done)
        if not self.done:
            if self.failure:
                raise GaveUp(self.failure)
            raise OutOfSteps(
                f"max_steps ({self.meter.budget:,}) is too small for even one replica, which "
                f"should take about {self.plan.cost:.0e} steps; raise it"
            )
        sample, before = pool(list(self.done)), pool(self.done[: max(self.whole, 1)])
        errors = [cautious_errors(self.plan, each) for each in (sample, before)]
        return Outcome(sample, np.max(errors, axis=0), self.failure)

    @property
    def _cost(self) -> float:
        """The steps per unit of size: as measured, or at first as planned."""
        if not self.done:
            return self.plan.cost
        total = sum(replica.size for replica in self.done)
        return max((self.meter.steps - self.planning_steps) / total, 1)

    def _wanted(
        self, target: float, pool: Callable[[Sequence[Replica[Stats]]], Sample[object]]
    ) -> float:
        """Return the total size of the next wave: zero if the target is met."""
        if stored := range(len(self.done), self.store.settled):
            return sum(self.store.replicas[i].size for i in stored)
        if len(self.done) < FIRST:
            return (FIRST - len(self.done)) * self.plan.smallest
        sample = pool(self.done)
        total = sample.sizes.sum()
        shortfall = (cautious_errors(self.plan, sample).max() / target) ** 2 - 1
        if shortfall <= 0:
            return 0
        expected = self.meter.steps + max(shortfall, SMALLEST_WAVE) * total * self._cost
        self.workers.bar.total = min(expected, self.meter.budget)
        return total * min(max(CAUTION * shortfall, SMALLEST_WAVE), 1)

    def _run(self, sizes: dict[int, int]) -> list[Replica[Stats]]:
        """Run replicas, each on its share of the budget. Return those before the first that fails.

        One that overruns its share is charged for it and run again, alone, on all that is left.
        Dropping it, as one of the costly ones, would bias the mean.
        """
        meter, store = self.meter, self.store

        def run(budgets: dict[int, int]) -> None:
            missing = [i for i in budgets if i not in store.replicas]
            jobs = {i: Job(store.rng(REPLICAS, i), sizes[i], budgets[i]) for i in missing}
            try:
                for index, replica in self.workers.run(jobs):
                    store.add(index, replica)
            except GaveUp as reason:
                self.failure = str(reason)
                meter.steps += reason.steps

        def steps(i: int) -> float:
            return store.replicas[i].steps if i in store.replicas else math.inf

        unit = meter.remaining // sum(sizes.values())
        shares = {i: unit * size for i, size in sizes.items()}
        self.workers.tick(sum(store.replicas[i].steps for i in sizes if i in store.replicas))
        run(shares)
        if self.failure:  # Which of the later ones have finished depends on the workers.
            shares = dict(itertools.takewhile(lambda job: steps(job[0]) <= job[1], shares.items()))
        meter.steps += sum(int(min(steps(i), share)) for i, share in shares.items())
        finished = []
        for i, share in shares.items():
            if steps(i) > share:
                if (left := meter.remaining) <= share:
                    break
                run({i: left})
                meter.steps += 0 if self.failure else int(min(steps(i), left))
                if steps(i) > left:
                    break
            finished.append(store.replicas[i])
        return finished


def _wave(start: int, wanted: float, plan: Plan, affordable: float) -> list[int]:
    """Return the sizes of the replicas from number ``start`` on, in pairs."""
    sizes: list[int] = []
    total, index = 0, start
    while total < wanted or index % 2:
        doublings = max(2 * index // FIRST - 1, 0)
        size = max(min(plan.smallest * 2**doublings, plan.largest), 1)
        if total + size > (affordable / OVERRUN if sizes else affordable):
            break
        sizes.append(size)
        total, index = total + size, index + 1
    return sizes
