"""The one way from a checked question to its answer: plan, run, report."""

from __future__ import annotations

import abc
import functools
from collections.abc import Mapping, Sequence
from typing import Generic

import numpy as np

from ._engine.findings import Findings
from ._engine.meter import GaveUp, Meter, OutOfSteps
from ._reporting.estimates import Report, Rough, estimate, no_estimate, or_roughly
from ._running import inheritance
from ._running.checkpoint import PLANNING, REPORTING, Checkpoint
from ._running.fingerprint import Fingerprint
from ._running.options import Options
from ._running.plan import AnyPlan
from ._running.waves import Waves
from ._running.workers import Simulator, Workers
from ._sample import Replica, Sample, Stats
from .estimate import Estimate, warn_of


class Question(abc.ABC, Generic[AnyPlan, Stats]):
    """A problem and the user's choices for it, with the function of each stage."""

    plan_type: type[AnyPlan]
    stats_type: type[Stats]
    identity: Mapping[str, object]
    """The arguments that a checkpoint must have been made with. ``"method"`` is one."""
    given: Mapping[str, object]
    """The user's functions and other objects, in which a checkpoint looks for data."""
    count: int = 1
    """How many probabilities it asks for."""
    compiled: bool
    """Whether its replicas release the GIL."""
    default_steps: int
    """Its budget if the user gives none."""

    @abc.abstractmethod
    def plan(self, rel_error: float, rng: np.random.Generator, meter: Meter) -> AnyPlan:
        """Run the pilots for a run to this precision. They may raise `GaveUp`."""

    @abc.abstractmethod
    def simulator(self, plan: AnyPlan) -> Simulator[Stats]:
        """Return the function that runs one replica. It must survive cloudpickle."""

    @abc.abstractmethod
    def report(
        self, plan: AnyPlan, sample: Sample[Stats], rng: np.random.Generator, meter: Meter
    ) -> list[Report]:
        """Return the details and the warnings for each probability."""

    @abc.abstractmethod
    def fingerprint(self, plan: AnyPlan, planning_steps: int) -> Fingerprint:
        """Return what the user's functions do, at a small part of the cost of planning."""

    def revive(self, plan: AnyPlan, rng: np.random.Generator, meter: Meter) -> AnyPlan:
        """Return a stored plan with any Python objects, which no file holds, made again."""
        return plan

    def pool(self, plan: AnyPlan, replicas: Sequence[Replica[Stats]]) -> Sample[object]:
        """Return the sample of the probabilities that must meet the target."""
        return Sample(replicas)

    def roughly(self, findings: Findings) -> list[Rough]:
        """Return each probability as planning saw it."""
        return [Rough(log_value, {}) for log_value in findings.log_values]

    def conclude(self, estimate: Estimate) -> Estimate:
        """Return what was asked for, if that is not the probability itself."""
        return estimate


def answer(question: Question[AnyPlan, Stats], options: Options) -> list[Estimate]:
    """Estimate each probability that ``question`` asks for, and raise any warnings."""
    estimates = [question.conclude(found) for found in _estimates(question, options)]
    warn_of(estimates)
    return estimates


def _estimates(question: Question[AnyPlan, Stats], options: Options) -> list[Estimate]:
    store = Checkpoint(
        options.checkpoint, question.identity, question.given, options.seed, question.stats_type
    )
    target, advice = options.rel_error, ", before sampling began; try ten times as many"
    method = str(question.identity["method"])
    with Workers[Stats](options, question.compiled) as workers:
        meter = Meter(
            options.max_steps or question.default_steps,
            workers.tick,
            lambda stage: workers.bar.set_description_str(stage, False),
            workers.share,
            store.findings or Findings.empty(question.count),
        )
        try:
            plan, advice = _plan(question, target, store, meter), ""
            workers.start(question.simulator(plan), plan.cost)
            meter.announce("sampling")
            waves = Waves(plan, store, workers, meter)
            pool = functools.partial(question.pool, plan)
            outcome = (
                inheritance.extend(waves, target) if store.inherited else waves.until(target, pool)
            )
        except GaveUp as reason:
            why = f"{reason}{advice}" if isinstance(reason, OutOfSteps) else str(reason)
            nothing = no_estimate(why, method, meter.steps)
            return [or_roughly(nothing, rough) for rough in question.roughly(meter.findings)]
        finally:
            store.close()
        reports = question.report(plan, Sample(waves.done), store.rng(REPORTING), meter)
    steps = meter.steps + store.inherited_steps
    estimates = [
        estimate(plan, outcome, j, report, target, steps, meter.budget)
        for j, report in enumerate(reports)
    ]
    estimates += [no_estimate(reason, plan.method, steps) for reason in plan.reasons()]
    return list(map(or_roughly, estimates, question.roughly(meter.findings)))


def _plan(
    question: Question[AnyPlan, Stats], target: float, store: Checkpoint[Stats], meter: Meter
) -> AnyPlan:
    """Return the plan that the checkpoint has, and charge for it; or else make one."""
    rng = store.rng(PLANNING)
    if stored := store.stored_plan(question.plan_type):
        plan, steps = stored
        store.recognise(question.fingerprint(plan, steps))
        plan = question.revive(plan, rng, Meter(meter.budget))
        meter.spend(steps)
        return plan
    plan = question.plan(target, rng, meter)
    if store.path is not None:
        store.keep_plan(plan, meter, question.fingerprint(plan, meter.steps))
    return plan
