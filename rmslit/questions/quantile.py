"""The level that a chain exceeds for a given fraction of the time."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from .. import _checks
from .._engine.findings import Findings
from .._engine.meter import Meter
from .._engine.problem import Problem
from .._pipeline import answer
from .._planning import bracket, design
from .._reporting.estimates import Report, Rough
from .._running.fingerprint import Fingerprint, of_problem
from .._running.options import Pool, checked
from .._running.plan import SplittingPlan
from .._running.replica import Counts
from .._sample import Replica, Sample
from .._static.planning import StaticPlan
from .._types import FilePath, Score, Seed
from ..estimate import Estimate, Quantile
from ..models.chains import Model
from .splitting import Guide, SplittingQuestion, own, requested


def quantile(
    model: Model,
    probability: float,
    *,
    score: Score | None = None,
    importance: Guide = None,
    rel_error: float = 0.05,
    paths: int = 0,
    seed: Seed = None,
    workers: int | None = None,
    executor: Pool | None = None,
    max_steps: float | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the threshold whose steady-state tail is ``probability``: a return level.

    It inverts `steady_state`, whose keywords it shares. ``rel_error`` is that of the tail at the
    threshold. If the score takes separate values, evenly spaced or not, the answer is the lowest of
    them whose tail, the fraction of time with ``score(x) >= value``, is at most ``probability``.

    Returns
    -------
    Estimate
        Its ``value`` and ``interval`` are thresholds. ``thresholds`` and ``log_tails`` are the part
        of the tail curve that they were read from.

    Examples
    --------
    >>> level = rl.quantile(rl.models.ornstein_uhlenbeck(), 1e-9, seed=1)  # doctest: +SKIP
    >>> level.value, level.interval(0.95)  # doctest: +SKIP
    """
    options = checked(rel_error, seed, workers, executor, max_steps, checkpoint, progress)
    probability = _checks.number("probability", probability, above=0, below=1)
    problem = Problem.cycles(model, 0.0, score=score, importance=own(importance))
    request = requested("auto", None, None, None, paths)
    return answer(QuantileQuestion(problem, request, importance, probability), options)[0]


@dataclasses.dataclass
class QuantileQuestion(SplittingQuestion):
    """A tail curve whose thresholds the plan chooses, and of which one point must be precise."""

    probability: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self.identity = {**self.identity, "question": "quantile", "probability": self.probability}

    def plan(self, rel_error: float, rng: np.random.Generator, meter: Meter) -> SplittingPlan:
        """Problem -> Plan."""
        plan = bracket.plan(
            self.problem, self.probability, self.begin(rel_error, meter), rng, meter
        )
        return design.with_first_size(plan, rel_error, meter.remaining)

    def pool(self, plan: SplittingPlan, replicas: Sequence[Replica[Counts]]) -> Sample[object]:
        """Return the sample of the tail at the quantile."""
        return _only(replicas, nearest(Sample(replicas), self.probability))

    def report(
        self, plan: SplittingPlan, sample: Sample[Counts], rng: np.random.Generator, meter: Meter
    ) -> list[Report]:
        """Report on the threshold that is nearest to the quantile, and add the whole curve."""
        grid, j = plan.applied_to(self.problem).thresholds, nearest(sample, self.probability)
        there = dataclasses.replace(plan, grid=grid[[j]], rough=0.0)
        [report] = super().report(there, _only(sample.replicas, j), rng, meter)
        report.details.pop("effective_origins", None)  # Those are counted at the end of the grid.
        return [with_curve(report, plan, sample, self.probability)]

    def roughly(self, findings: Findings) -> list[Rough]:
        """Return a tail curve of one point: the last guess at the quantile."""
        if math.isnan(findings.level):
            return [Rough(-math.inf, {})]
        log_p = math.log(self.probability)
        curve = {"thresholds": np.array([findings.level]), "log_tails": np.array([log_p])}
        return [Rough(log_p, {**curve, "whole_numbers": False, "_values": None})]

    def conclude(self, estimate: Estimate) -> Estimate:
        """Return the threshold at which the curve has the probability."""
        return Quantile.of(estimate, self.probability)

    def fingerprint(self, plan: SplittingPlan, planning_steps: int) -> Fingerprint:
        """Try the user's functions on the way to the threshold that was planned for."""
        problem = dataclasses.replace(self.problem, thresholds=np.array([plan.aim]))
        return of_problem(problem, plan.probes, planning_steps)


def nearest(sample: Sample[object], probability: float) -> int:
    """Return the first threshold past the quantile, or else the last one that was reached."""
    tails = sample.log_mean(sample.log_values)
    before, reached = np.sum(tails > math.log(probability)), np.sum(tails > -math.inf)
    return max(min(int(before), int(reached) - 1), 0)


def with_curve(
    report: Report, plan: SplittingPlan | StaticPlan, sample: Sample[object], probability: float
) -> Report:
    """Add the measured tail to a report, and a warning if it does not pass the quantile."""
    assert plan.grid is not None
    grid, j = plan.grid, nearest(sample, probability)
    tails = np.minimum.accumulate(sample.log_mean(sample.log_values))
    report.details.update(thresholds=grid, log_tails=tails, whole_numbers=plan.whole_numbers)
    if plan.values is not None:
        report.details["_values"] = plan.values
    if not tails[j] <= math.log(probability) < tails[0]:
        advice = "look at a tail_curve" if isinstance(plan, SplittingPlan) else "try another seed"
        cause = f"The score may be bounded there. If it is not, {advice}"
        if probability > 1 / 2:
            cause = f"That is the chance above the level: did you mean {1 - probability:.3g}? "
            cause += "For a lower tail, negate the score"
        report.warnings.append(
            f"The tail was not seen to pass through {probability:g}: it is "
            f"{math.exp(tails[j]):.3g} at {grid[j]:g}, the nearest level that was found. {cause}."
        )
    return report


def _only(replicas: Sequence[Replica[Counts]], j: int) -> Sample[Counts]:
    """Return the sample of threshold ``j`` alone."""

    def cut(whole: Replica[Counts]) -> Replica[Counts]:
        counts = whole.stats
        counts = counts._replace(log_hits=counts.log_hits[[j]], log_time=counts.log_time[[j]])
        return whole._replace(log_values=whole.log_values[[j]], stats=counts)

    return Sample([cut(replica) for replica in replicas])
