"""What the questions about a chain share: their checks, and their function for each stage."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from typing import Literal, TypeAlias

import numpy as np

from .. import _checks
from .._engine.engine import Engine
from .._engine.meter import Meter
from .._engine.particles import TAG
from .._engine.problem import Problem
from .._engine.work import FOREVER
from .._pipeline import Question
from .._planning import design, planner, scouting
from .._planning.warm_up import warm_up
from .._reporting import details, doubts
from .._reporting.estimates import Report
from .._running.fingerprint import Fingerprint, of_problem
from .._running.plan import SplittingPlan
from .._running.replica import Counts, replica
from .._running.workers import Simulator
from .._sample import Sample
from .._types import Importance, Numbers
from ..methods.scheme import Request
from ..methods.table import METHODS

Guide: TypeAlias = Importance | Literal["score", "learn"] | None
"""What ``importance=`` takes."""

MAX_PARTICLES, MAX_PATHS = 10**6, 10_000


def requested(
    method: str, levels: Numbers | None, particles: int | None, kill: int | None, paths: int
) -> Request:
    """Check the choice of method and of its parameters."""
    _checks.choice("method", method, ("auto", *METHODS))
    traits = METHODS.get(method, METHODS["restart"])
    if levels is not None:
        levels = _checks.levels("levels", levels)
        if traits.adaptive or not traits.splits:
            raise ValueError(f"levels has no meaning for method={method!r}")
    if particles is not None:
        least = 2 if traits.selects else 1
        particles = _checks.whole("particles", particles, least=least, most=MAX_PARTICLES)
    if kill is not None:
        if not traits.adaptive:
            raise ValueError('kill has a meaning only for method="ams"')
        kill = _checks.whole("kill", kill, most=(particles or MAX_PARTICLES) - 1)
    paths = _checks.whole("paths", paths, least=0, most=MAX_PATHS)
    return Request(method, levels, particles, kill, paths)


def own(guide: Guide) -> Importance | None:
    """Return the user's own importance function, if there is one."""
    if isinstance(guide, str) and guide not in ("score", "learn"):
        raise ValueError(f'importance must be a function, "score" or "learn", not {guide!r}')
    return None if isinstance(guide, str) else guide


@dataclasses.dataclass
class SplittingQuestion(Question[SplittingPlan, Counts]):
    """A `Question` about the paths of a chain."""

    problem: Problem
    request: Request
    guide: Guide
    plan_type, stats_type = SplittingPlan, Counts

    def __post_init__(self) -> None:
        """Refuse the combinations of options in which one would have no effect."""
        problem, request, program = self.problem, self.request, self.problem.program
        self.learn = isinstance(self.guide, str) and self.guide == "learn"
        levels, plain = request.levels, request.method == "monte_carlo"
        chosen = levels is not None or problem.recurrence > -np.inf
        numeric = not program.objects and program.width <= planner.MOST_COORDINATES
        if self.learn and chosen:
            raise ValueError(
                'levels and recurrence need a known importance, not importance="learn"'
            )
        if self.learn and plain:
            raise ValueError('importance="learn" has no meaning for method="monte_carlo"')
        if self.learn and not numeric:
            raise ValueError(
                f'importance="learn" needs a state of at most {planner.MOST_COORDINATES} numbers'
            )
        if problem.steady and plain and request.particles:
            raise ValueError(
                'particles has no meaning for a steady state with method="monte_carlo"'
            )
        if levels is not None and not problem.steered and np.any(levels > problem.thresholds[-1]):
            raise ValueError(f"levels must not lie above the threshold, {problem.thresholds[-1]:g}")
        if request.particles:
            bytes_each = 8 * program.width + TAG.itemsize
            _checks.fits_in_memory("particles", 2 * request.particles, bytes_each)
        if notice := program.notice():
            warnings.warn(notice, RuntimeWarning, stacklevel=4)
        self.search = self.learn or (self.guide is None and request.method == "auto" and not chosen)
        learnable = numeric and not (self.search or chosen or problem.score_is_state)
        self.request = request._replace(search=self.search, insist=self.learn, learnable=learnable)
        self.count, self.compiled = len(problem.thresholds), program.compiled
        self.default_steps = problem.default_steps
        self.identity = {
            "question": "steady state" if problem.steady else "hitting probability",
            "threshold": problem.thresholds,
            "x0": None if program.objects else problem.model.x0,
            "importance": self.guide if isinstance(self.guide, str) else problem.steered,
            **{name: getattr(problem, name) for name in ("lower", "horizon", "recurrence")},
            **{name: getattr(request, name) for name in ("method", "levels", "particles", "kill")},
            "until": program.timing.until if program.timing.until < FOREVER else None,
            "start": bool(program.starts) or None,
        }
        if ending := program.sources.ending:
            self.identity |= {"question": "transient probability", "average": ending.average}
        watchers = ("score", "importance", "stop", "start")
        self.given = vars(problem.model) | {k: getattr(program.sources, k) for k in watchers}

    def plan(self, rel_error: float, rng: np.random.Generator, meter: Meter) -> SplittingPlan:
        """Problem -> Plan."""
        plan = planner.plan(Engine(self.problem, rng, meter), self.begin(rel_error, meter))
        return design.with_first_size(plan, rel_error, meter.remaining)

    def begin(self, rel_error: float, meter: Meter) -> Request:
        """Charge for the checks of the model, and return the request to plan for."""
        meter.spend(min(self.problem.program.probe_steps, meter.budget))
        return self.request._replace(rel_error=rel_error)

    def simulator(self, plan: SplittingPlan) -> Simulator[Counts]:
        """Plan -> Sample."""
        return functools.partial(replica, plan.applied_to(self.problem), plan)

    def report(
        self, plan: SplittingPlan, sample: Sample[Counts], rng: np.random.Generator, meter: Meter
    ) -> list[Report]:
        """Sample -> Estimate."""
        problem = plan.applied_to(self.problem)
        reports = details.report(problem, plan, sample, self.request, rng, meter)
        if plan.hazard is None and plan.traits.merges and problem.program.can_scout:
            engine = Engine(problem, rng, Meter(problem.default_steps))
            leaps, _ = scouting.trial(engine, scouting.on_the_way(engine, plan.probes))
            reports[0].warnings.extend(doubts.unscouted(leaps))  # The reports share one list.
        kind = "score" if plan.importance is None else plan.importance.kind
        fitted = plan.importance and problem.program.sources.importance  # In the user's terms.
        for report in reports if self.search else []:
            report.details.update(importance=fitted, importance_kind=kind)
            report.details["search_steps"] = plan.search_steps
        return reports

    def fingerprint(self, plan: SplittingPlan, planning_steps: int) -> Fingerprint:
        """Try the user's functions on the plan's probes."""
        return of_problem(self.problem, plan.probes, planning_steps)

    def revive(self, plan: SplittingPlan, rng: np.random.Generator, meter: Meter) -> SplittingPlan:
        """Repeat the warm-up of a steady state whose states are Python objects."""
        if plan.trunk is None or not self.problem.program.objects:
            return plan
        engine = Engine(self.problem, rng, meter)
        states = warm_up(engine, plan.trunk.effort, self.request.restarts).states.x
        return dataclasses.replace(plan, trunk=dataclasses.replace(plan.trunk, states=states))
