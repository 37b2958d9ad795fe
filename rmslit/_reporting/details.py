"""The details of a splitting estimate, and the warnings that they call for."""

from __future__ import annotations

import math

import numpy as np

from .._engine.engine import Engine
from .._engine.meter import GaveUp, Meter
from .._engine.particles import Particles
from .._engine.problem import Problem
from .._running import replica
from .._running.plan import SplittingPlan, Trunk
from .._running.replica import Counts, per_step
from .._sample import Mean, Sample, log_sum
from ..methods import cycles
from ..methods.adaptive import ams_variance
from ..methods.scheme import Request
from . import doubts, rare_states
from .estimates import Report

VARIANCE_PER_E_FOLD = 5
"""More than a good importance adds to a root's squared relative error, per factor e of rarity."""
LEAST_IDEAL = 0.05
"""A smaller predicted variance of a replica is no yardstick for the measured one."""
VALIDATED = 10_000
"""The cycles whose origins quantile validation compares: enough to measure a gap to 0.03."""
PATH_RUNS = 200
"""Paths of one run share their beginnings, so they are drawn from up to this many runs."""


def report(
    problem: Problem,
    plan: SplittingPlan,
    sample: Sample[Counts],
    request: Request,
    rng: np.random.Generator,
    meter: Meter,
) -> list[Report]:
    """Report on each threshold. What concerns the splitting is seen from the rarest."""
    details: dict[str, object] = {}
    warnings: list[str] = []
    shared, ratio = Report(details, warnings), 0.0
    if plan.traits.splits:
        details["runs"] = int(sample.column(lambda c: c.runs).sum())
        details["extinctions"] = int(sample.column(lambda c: c.extinctions).sum())
        _add_levels(shared, plan, sample, request.levels is not None)
        ratio = _add_variances(shared, problem, plan, sample, request.learnable)
    counted = plan.traits.splits or not problem.program.timing.holding  # Its steps in the set.
    missed = doubts.route_missed(per_step(problem, sample), plan.rough * counted, plan.mismatch)
    warnings += missed or doubts.unexplored(sample.probability(-1), plan.needed_error)
    if plan.traits.merges:
        details["scouts"] = problem.scouted
        details["scouts_per_step"] = problem.scouts if problem.hazard else 0.0
    if not problem.recycles:  # A rate of arrivals may be as large as it likes.
        means = [sample.probability(j) for j in range(len(problem.thresholds))]
        warnings += doubts.one_sided(means)
    if request.paths:
        _add_paths(shared, problem, plan, request.paths, rng, meter)
    if plan.trunk is None:
        return [Report(details | rare_states.pooled(sample, 0), warnings)]
    _add_trunk(shared, plan, plan.trunk, sample)
    if problem.program.timing.holding:
        details["holding"] = True
    suspect = doubts.POOR if plan.search_steps else doubts.SUSPECT  # A race flatters its winner.
    if ratio > suspect and not problem.program.objects:
        warnings += _validate(Engine(problem, rng, meter), plan.trunk, request.learnable)
    return [
        Report(details | _factors(sample, j) | rare_states.pooled(sample, j), warnings)
        for j in range(len(problem.thresholds))
    ]


def _add_levels(report: Report, plan: SplittingPlan, sample: Sample[Counts], given: bool) -> None:
    scheme = plan.scheme
    if not len(scheme.levels):
        return
    trials, chances = sample.column(lambda c: c.trials).sum(axis=0), scheme.chances
    if plan.traits.merges:  # It counts the exits from each rung, the one below the levels first.
        trials = trials[1:]
    else:
        chances = sample.column(lambda c: c.successes).sum(axis=0) / np.maximum(trials, 1)
    populations = trials / (sample.sizes.sum() * plan.trials)
    report.details.update(levels=scheme.levels, probabilities=chances, populations=populations)
    if scheme.factors is not None:
        report.details["factors"] = scheme.factors[1:]
    if given or not plan.traits.merges:  # RESTART's own levels may be uneven on purpose.
        report.warnings.extend(doubts.uneven_levels(plan, chances, populations, given))


def _add_variances(
    report: Report, problem: Problem, plan: SplittingPlan, sample: Sample[Counts], learnable: bool
) -> float:
    """Compare the variance with that of a good importance, and return the ratio."""
    mean, size = sample.probability(-1), int(sample.sizes.sum())
    if not math.isfinite(mean.rel_error):
        return 0.0
    roots, log_alpha = size * plan.trials, sample.log_mean(sample.column(lambda c: c.log_alpha))
    log_squares = log_sum(sample.column(lambda c: c.log_squares) + 2 * np.log(sample.weights))
    log_value = per_step(problem, sample).log_value
    origins = math.exp(min(2 * log_value - float(log_squares), math.log(roots)))
    # The pilot's own prediction is no yardstick if a poor importance has misled the pilot.
    ceiling = VARIANCE_PER_E_FOLD * max(float(log_alpha) - log_value, 1) / plan.trials
    if plan.trunk:
        ceiling = 2 * ceiling + plan.trunk.variance / plan.trunk.length
    ceiling += plan.scheme.inherent / plan.trials
    ratio = mean.rel_error**2 * size / max(min(plan.variance, ceiling), LEAST_IDEAL)
    report.details.update(effective_origins=origins, variance_ratio=ratio)
    on_a_line = problem.program.width == 1 and not problem.program.objects
    report.warnings.extend(doubts.poor_importance(ratio, origins, roots, on_a_line, learnable))
    if plan.traits.adaptive:
        kill, population = plan.scheme.kill, plan.population
        survival = 1 - kill / population if kill and population else 0.5
        log_p = sample.log_mean(sample.column(lambda c: c.log_hits[-1])) - log_alpha
        rounds, runs = sample.column(lambda c: (c.rounds, c.runs)).sum(axis=0)
        report.details["rounds"] = rounds / runs
        report.details["asymptotic_variance"] = ams_variance(min(float(log_p), 0), survival)
        report.details["measured_variance"] = mean.rel_error**2 * roots
    return ratio


def _add_trunk(report: Report, plan: SplittingPlan, trunk: Trunk, sample: Sample[Counts]) -> None:
    log_alphas = sample.column(lambda c: c.log_alpha)
    alpha = sample.mean(log_alphas)
    report.details["memory"] = trunk.memory
    report.warnings.extend(doubts.unsettled(trunk.unsettled))
    if alpha.log_value > -math.inf:
        frequency = sample.mean(log_alphas - sample.log_divisor, sample.log_totals)
        report.details.update(_named("alpha_A", frequency), recurrence=trunk.recurrence)
    if plan.traits.splits and math.isfinite(alpha.rel_error):
        steps = np.maximum(sample.sizes * trunk.length, trunk.shortest).sum()
        lengths = sample.column(lambda c: (c.log_length, c.log_expected_length)).T
        length = None if plan.traits.merges else sample.mean(*lengths)
        ratio = alpha.rel_error**2 * steps / max(trunk.variance, math.exp(-alpha.log_value))
        report.warnings.extend(doubts.slow_mixing(ratio, length))


def _factors(sample: Sample[Counts], j: int) -> dict[str, object]:
    """Return the factors of the probability of threshold ``j``, if there were cycles."""
    log_alphas = sample.column(lambda c: c.log_alpha)
    log_hits, log_times = sample.column(lambda c: (c.log_hits[j], c.log_time[j])).T
    alpha, rate = (
        sample.mean(log_alphas),
        sample.mean(log_hits - sample.log_divisor, sample.log_totals),
    )
    if alpha.log_value == -math.inf:
        return {}
    T_B = sample.mean(log_times, log_alphas)
    details = _named("p_B", sample.mean(log_hits, log_alphas)) | _named("T_B", T_B)
    details |= _named("return_time", rate._replace(log_value=-rate.log_value))
    if 0 < (expected := alpha.rel_error**2 + T_B.rel_error**2) < math.inf:
        details["independence"] = sample.mean(log_times).rel_error ** 2 / expected
    return details


def _named(name: str, mean: Mean) -> dict[str, object]:
    with np.errstate(over="ignore"):
        value = float(np.exp(mean.log_value))
    return {name: value, f"log_{name}": mean.log_value, f"{name}_rel_error": mean.rel_error}


def _validate(engine: Engine, trunk: Trunk, learnable: bool) -> list[str]:
    """Look for the cause of a large variance in the origins of cycles, if steps are left."""
    count = replica.REGISTER
    length = math.ceil(min(VALIDATED, engine.capacity) / count / trunk.frequency)
    try:
        chains = replica.chains(engine, trunk, count, length)
        found = cycles.cut(cycles.cross(engine, chains, length))
    except GaveUp:
        return []
    enough = len(found) > VALIDATED / 100
    return doubts.origins_matter(cycles.quantile_validation(found), learnable) if enough else []


def _add_paths(
    report: Report,
    problem: Problem,
    plan: SplittingPlan,
    wanted: int,
    rng: np.random.Generator,
    meter: Meter,
) -> None:
    """Draw weighted paths from runs of their own, so that logging never slows the estimate."""
    program = problem.program
    paths: list[Particles] = []
    log_weights: list[float] = []
    try:
        while len(paths) < wanted:
            engine = Engine(problem, rng, meter, paths=True)
            roots, n = replica.roots(engine, plan), plan.population or plan.trials
            if arrivals := plan.traits.run(engine, roots, plan.scheme, n).arrivals:
                nodes, weights = np.transpose(arrivals)
                total = float(log_sum(weights))
                count = min(math.ceil(wanted / PATH_RUNS), wanted - len(paths))
                chosen = rng.choice(nodes, count, p=np.exp(weights - total))
                paths += [engine.log.lineage(int(node)) for node in chosen]
                log_weights += [total - math.log(count)] * count
    except (GaveUp, ValueError) as reason:
        report.warnings.append(f"Only {len(paths)} of the {wanted} paths could be drawn: {reason}.")
    weights = np.exp(np.array(log_weights) - log_sum(log_weights))
    states = [path.x if program.objects else path.x[:, : program.size] for path in paths]
    report.details.update(paths=states, path_weights=weights)
    if program.timing.holding or program.timing.matters:
        report.details["path_times"] = [path.tags["time"] for path in paths]
