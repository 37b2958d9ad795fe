"""From a sample and the report on it to the `Estimate` that the user gets."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._running.plan import Plan
from .._running.waves import Outcome, trusted_mean
from ..estimate import Estimate
from . import doubts


class Report(NamedTuple):
    """What a question adds to one estimate."""

    details: dict[str, object]
    warnings: list[str]


def estimate(
    plan: Plan,
    outcome: Outcome,
    j: int,
    report: Report,
    target: float,
    steps: int,
    budget: int,
) -> Estimate:
    """Return the estimate of probability ``j``."""
    sample, error = outcome.sample, float(outcome.errors[j])
    mean, log_values = trusted_mean(plan, sample, j), sample.log_values[:, j]
    converged, warnings = error <= target and not outcome.failure, []
    if outcome.failure:
        mean = mean._replace(rel_error=math.inf)
        warnings.append(doubts.cut_short(outcome.failure, len(sample.sizes)))
    elif not converged:
        warnings.append(doubts.out_of_steps(mean, error, sample, target, steps, budget))
    warnings += report.warnings + doubts.heavy_replicas(sample, log_values)
    details = report.details | sample.summary(j)
    return Estimate(
        mean.log_value,
        mean.rel_error,
        steps,
        converged,
        plan.method,
        mean.dof,
        tuple(warnings),
        details,
    )


def no_estimate(reason: str, method: str, steps: int) -> Estimate:
    """Return what a run that gave up leaves: zero, with no error bar, and the reason."""
    return Estimate(-math.inf, math.inf, steps, False, method, 0.0, (f"No estimate: {reason}.",))


def glimpsed(share: float, reason: str, method: str, steps: int) -> Estimate:
    """Return what a run leaves that used up its steps in planning, where it saw this ``share``."""
    if not share:
        return no_estimate(reason, method, steps)
    warning = (
        f"{reason}. The estimate is from the warm-up alone, which includes the way from x0. "
        "It has no error bar, and may be far off."
    )
    return Estimate(math.log(share), math.inf, steps, False, "monte_carlo", 0.0, (warning,))
