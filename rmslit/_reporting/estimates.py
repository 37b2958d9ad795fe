"""From a sample and the report on it to the `Estimate` that the user gets."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

from .._running.plan import Plan
from .._running.waves import Outcome, trusted_mean
from ..estimate import Estimate
from . import doubts

NO_ESTIMATE = "No estimate: "


class Report(NamedTuple):
    """What a question adds to one estimate."""

    details: dict[str, object]
    warnings: list[str]


class Rough(NamedTuple):
    """An answer from planning, which has no error bar."""

    log_value: float
    details: dict[str, object]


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
    return Estimate(-math.inf, math.inf, steps, False, method, 0.0, (f"{NO_ESTIMATE}{reason}.",))


def or_roughly(found: Estimate, rough: Rough) -> Estimate:
    """Return an estimate as it is, unless it is zero although planning has seen the event."""
    if found.log_value > -math.inf or rough.log_value == -math.inf:
        return found
    reason, *others = found.warnings
    warning = (
        f"No error bar: {reason.removeprefix(NO_ESTIMATE)} In place of zero, the value is what "
        "planning saw, which may be off by orders of magnitude."
    )
    details = {**found.details, **rough.details}
    return dataclasses.replace(
        found, log_value=rough.log_value, warnings=(warning, *others), details=details
    )
