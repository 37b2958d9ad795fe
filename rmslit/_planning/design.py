"""Plan with the importance that a problem has: choose the method, its levels and the effort."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from .._engine.engine import Engine
from .._engine.meter import GaveUp, Meter
from .._engine.particles import Particles
from .._engine.problem import Problem
from .._running.plan import SplittingPlan, Trunk
from .._running.waves import FIRST
from .._types import States
from ..methods.pilots import follow, pilot
from ..methods.scheme import Request, Scheme
from ..methods.table import METHODS
from .survey import most_crossed, survey
from .warm_up import WarmUp

COMMON = 0.1
"""An event that paths reach unaided with this chance is left to crude Monte Carlo."""
PLAIN_PATHS = 100
"""The paths that measure the cost of crude Monte Carlo."""
SUCCESSES, LEAST_SUCCESSES = 100, 10
"""The paths that pass each level of a pilot: usually, and in the smallest."""
LINGERING, SHORTEST = 100, 30
"""Trials that last so many cycles, of at least so many steps, are in a second well."""
REPLICA_VARIANCE = 0.5
"""The squared relative error that a replica of size 1 aims at. Smaller ones are too skewed."""
FINE, LONG_RUN = (0.01, 0.02), 1e7
"""A run to one of these errors or less begins with larger replicas, if it takes so many steps."""
FIRST_SHARE, SPARE = 0.4, 8
"""They do this part of the work for that error, if the budget has room for so many times more."""
LEAST_ROOTS, MOST_ROOTS = 16, 2**15
"""A smaller run is mostly overhead, and a larger one no longer fits the processor's cache."""
SLICE = 1 / 2000
"""The largest replica takes this part of the default budget: a fraction of a second."""
STEPS_PER_ROOT = 10
"""Starting a root takes about as long as this many steps."""
PROBES = 48
"""The most states that a plan keeps for recognising its model."""


def plan(
    engine: Engine, request: Request, warm: WarmUp | None, lingering: float = math.inf
) -> SplittingPlan:
    """Run the pilots, from ``x0`` or from the states of a warm-up.

    Trials that last so many times longer than a cycle are ``lingering``, and raise `Obstacle`.
    """
    problem, rng, meter = engine.problem, engine.rng, engine.meter
    meter.announce("placing levels")
    if warm is None:
        scheme, states = _scheme(engine, engine.start(), request, lingering * SHORTEST)
        return sized(engine, request, scheme, states, None)
    warm = warm._replace(states=engine.measured(warm.states))
    plain = Scheme("monte_carlo", 1, 1), warm.states.x[np.argsort(warm.states.score)]
    if problem.recurrence == -math.inf:
        level = most_crossed(engine, warm, request.effort)
        problem = dataclasses.replace(problem, recurrence=level)
        engine = Engine(problem, rng, meter)
    if problem.recurrence == -math.inf:
        seen = warm.highest_score >= problem.thresholds[-1]
        if not seen or request.method not in ("auto", "monte_carlo"):
            raise GaveUp(
                f"the {'importance' if problem.steered else 'score'} never fell, so there are no "
                "cycles to split. It may be constant, the chain may be stuck, or step may not "
                "change x in place (write x[0] += ..., not x = ...)"
            )
        return sized(engine, request, *plain, warm.trunk(-math.inf, 0.0, 1.0))
    traits = METHODS[request.splitting]
    trunk, roots = survey(engine, warm, traits.merges, request.effort)
    longest = lingering * max(warm.memory, 1 / trunk.frequency, SHORTEST)
    scheme, states = _scheme(engine, roots, request, longest) if traits.splits else plain
    return sized(engine, request, scheme, states, trunk)


def _scheme(
    engine: Engine, roots: Particles, request: Request, longest: float
) -> tuple[Scheme, States]:
    """Run a pilot from ``roots``. Return the scheme that suits it, and states from its way up."""
    if request.method == "monte_carlo":
        stage = follow(engine, roots.resample(PLAIN_PATHS, engine.rng))
        engine.meter.findings.note(stage.log_hits)
        hits = max(int(np.sum(stage.particles.best == math.inf)), 1)
        return Scheme("monte_carlo", stage.steps.sum() / PLAIN_PATHS, PLAIN_PATHS / hits), roots.x
    successes = max(round(SUCCESSES * request.effort), LEAST_SUCCESSES)
    found = pilot(engine, roots, request.levels, successes, longest=longest)
    method = request.splitting
    if request.allows_monte_carlo and found.log_p_B > math.log(COMMON):
        method = "monte_carlo"
    scheme = METHODS[method].design(engine, roots, found, request._replace(method=method))
    return scheme, found.states


def sized(
    engine: Engine, request: Request, scheme: Scheme, states: States, trunk: Trunk | None
) -> SplittingPlan:
    """Size a replica. The trunk and the splitting get steps as the root of cost times variance."""
    traits = METHODS[scheme.method]
    trunk_share = math.sqrt(trunk.variance) if trunk else 0.0
    splitting_share = math.sqrt(scheme.cost * scheme.variance)
    wanted = replica_variance(engine, request, (trunk_share + splitting_share) ** 2)
    roots = (1 + trunk_share / splitting_share) * scheme.variance / wanted
    least = 1 if traits.merges else LEAST_ROOTS // 4 if traits.counts_successes else LEAST_ROOTS
    if not traits.splits:  # Even a few paths must make enough replicas for an error bar.
        least = min(least, int(engine.meter.remaining / (FIRST * scheme.cost)))
    roots = min(max(math.ceil(roots), least), engine.capacity // 2)
    if traits.resamples:
        roots *= 2
    population = request.particles or (request.kill and max(roots, 2 * request.kill))
    trials = population * max(round(roots / population), 1) if population else roots
    room = engine.capacity // 4 if traits.adaptive else engine.capacity  # Its log needs the rest.
    room = max(min(room, MOST_ROOTS), roots)
    cost, variance = trials * scheme.cost, scheme.variance / trials
    if trunk:
        length = cost * trunk_share / splitting_share
        if not traits.splits:
            trials, cost, length = 64, 0.0, 4 * trunk.shortest
        elif engine.problem.program.width > 1:  # Origins differ, so do not reuse them too often.
            length = max(length, min(trials / trunk.frequency, cost / 5))
        trunk = dataclasses.replace(trunk, length=length)
        cost, variance = cost + length, variance + trunk.variance / length
    size = largest(engine.problem, cost, trials)
    sizes = scheme.method, cost, trials, size, scheme, variance, population, room
    return SplittingPlan(*sizes, probes(states), trunk, hazard=0.0)


def replica_variance(engine: Engine, request: Request, cost: float) -> float:
    """Return the squared relative error of a replica of size 1, given steps times that error.

    It is larger than usual if the first replicas would otherwise be far more precise than was
    asked, or would take over half of the steps that are left.
    """
    enough = FIRST * request.rel_error**2
    affordable = FIRST * cost / max(engine.meter.remaining / 2, 1)
    return max(REPLICA_VARIANCE, 0.4 * enough, affordable)


def with_scouts(plan: SplittingPlan, engine: Engine, hazard: float, share: float) -> SplittingPlan:
    """Let a plan send scouts, if it is for RESTART."""
    if not (hazard and share and plan.traits.merges):
        return plan
    return scaled(dataclasses.replace(plan, hazard=hazard, scouts=share), engine, 1)


def unhurried(plan: SplittingPlan, meter: Meter, rel_error: float) -> SplittingPlan:
    """Enlarge the first replicas of a run with scouts, to the work that its plan foresees.

    Scouts can make a run so short that all its replicas miss a lesser route, agree, and stop. The
    enlargement takes at most twice the steps that planning did.
    """
    steps = min(plan.cost * plan.variance / rel_error**2, 2 * meter.steps, meter.remaining / SPARE)
    size = int(steps / (FIRST * plan.cost)) if plan.hazard else 1
    return dataclasses.replace(plan, smallest=max(min(size, plan.largest), 1))


def scaled(plan: SplittingPlan, engine: Engine, factor: float) -> SplittingPlan:
    """Return the plan whose replicas do about so many times the work, if they can."""
    trunk, wanted = plan.trunk, plan.trials * factor
    trials = max(round(wanted), 1) if plan.traits.merges or factor > 1 else plan.trials
    if trunk and trunk.whole:
        factor = max(factor, trunk.shortest / trunk.length)
        trials = math.ceil(trunk.frequency * trunk.length * factor)
    else:
        factor = trials / plan.trials
    trunk = trunk and dataclasses.replace(trunk, length=trunk.length * factor)
    # The trunk's log must have room for its roots, and for those that scouts find.
    logged = trials + bool(plan.hazard) * plan.scouts * trunk.length if trunk else 1
    size = min(largest(engine.problem, plan.cost * factor, trials), int(engine.capacity // logged))
    return dataclasses.replace(
        plan,
        cost=plan.cost * factor,
        variance=plan.variance / factor,
        trials=trials,
        largest=size,
        trunk=trunk,
    )


def with_first_size(plan: SplittingPlan, rel_error: float, steps: int) -> SplittingPlan:
    """Let a long run begin with larger replicas, since each takes a millisecond of Python.

    Targets share sizes, so that a somewhat tighter one extends the same sequence.
    """
    work = plan.variance / min([fine for fine in FINE if fine >= rel_error], default=math.inf) ** 2
    if work * plan.cost < LONG_RUN or not plan.traits.splits:
        return plan
    size = min(FIRST_SHARE * work, steps / (SPARE * plan.cost)) / FIRST
    return dataclasses.replace(plan, smallest=max(min(int(size), plan.largest), plan.smallest))


def largest(problem: Problem, cost: float, trials: int) -> int:
    """Return the size of the largest replica."""
    return int(SLICE * problem.default_steps / max(cost, STEPS_PER_ROOT * trials))


def probes(states: States) -> States:
    """Return a few of these states, evenly spaced."""
    return states[np.unique(np.linspace(0, len(states) - 1, PROBES, dtype=int))]
