"""The chance that a function of random inputs passes a limit. There are no dynamics."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._conditional import FAILURES as KEPT
from .._engine.meter import Meter
from .._pipeline import Question, answer
from .._reporting.estimates import Report
from .._running.fingerprint import Fingerprint, of_values
from .._running.options import Pool, checked
from .._running.workers import Simulator
from .._sample import Replica, Sample, log_sum, systematic
from .._static.digits import NOTICEABLE
from .._static.inputs import check_inputs
from .._static.planning import StaticPlan, failures, make_plan
from .._static.problem import NEGLIGIBLE, Limit, StaticProblem
from .._static.series import SeriesPlan, plan_series, unclaimed
from .._types import FilePath, Floats, Ints, Numbers, Seed
from ..estimate import Estimate

Margin = Callable[[Floats], Numbers]
Either = StaticPlan | SeriesPlan

PROBES = 12
"""The points at which a checkpoint tries the score. They are few, since it may be slow."""

UNCHECKED = (
    "{} stopped rising at {:.6g}, so the event was found only by scattering inputs widely, "
    "and a mode may have been missed. Give a score that keeps rising towards it, such as a margin."
)
TOO_LOW = (
    "A trial of importance sampling found more probability than subset simulation did, so the "
    "score may lead away from a mode and the value be too low. Give each mode its own margin."
)


class Found(NamedTuple):
    """What a replica found."""

    z: Floats
    """`KEPT` equally weighted failures, in standard normal space."""
    shares: Floats
    """The part of its estimate that each label of `Modes` has, for one part after another."""
    chances: Floats
    """The fraction that passed each level, if the first part used levels."""
    parts: Ints = np.zeros(KEPT, dtype=np.int64)
    """The part of the plan that each of the failures came from."""
    log_alone: Floats | None = None
    """The logarithm of each part's probability, before any overlap is taken away."""


class StaticQuestion(Question[Either, Found]):
    """The `Question` whose steps are evaluations of the score. Each margin is a problem."""

    stats_type = Found
    compiled = False
    default_steps = 3 * 10**7  # Enough for subset simulation to find 1e-12 to 2%.

    def __init__(self, problems: list[StaticProblem], inputs: object) -> None:
        self.problems, self.inputs = problems, problems[0].inputs
        self.threshold, self.series = problems[0].threshold, len(problems) > 1
        self.plan_type = SeriesPlan if self.series else StaticPlan
        each = enumerate(inputs) if isinstance(inputs, Iterable) else [(":", inputs)]
        scores = {
            f"score[{j}]" if self.series else "score": p.score for j, p in enumerate(problems)
        }
        copula = {"correlation": self.inputs.root}
        self.given = {**scores, **{f"inputs[{i}]": one for i, one in each}, **copula}
        self.identity = {
            "method": "auto",
            "inputs": self.inputs.dimension,
            "threshold": self.threshold,
            "margins": len(problems) if self.series else None,
        }

    def _limits(self, meter: Meter) -> list[Limit]:
        return [Limit(problem, meter) for problem in self.problems]

    def plan(self, rel_error: float, rng: np.random.Generator, meter: Meter) -> Either:
        """Problem -> Plan."""
        limits = self._limits(meter)
        return plan_series(limits, rng) if self.series else make_plan(limits[0], rng)

    def simulator(self, plan: Either) -> Simulator[Found]:
        """Plan -> Sample."""
        return functools.partial(self._replica, plan)

    def _replica(
        self, plan: Either, rng: np.random.Generator, size: int, meter: Meter
    ) -> Replica[Found]:
        limits = [Limit(self.problems[part.index], meter) for part in plan.parts]
        log_floor = max(part.log_floor for part in plan.parts)
        found, log_alone, chances = [], [], []
        for k, part in enumerate(plan.parts):
            draws = size * part.trials
            z, log_weights, passed = failures(limits[k], part, draws, log_floor, rng)
            remote = log_weights < log_floor + math.log(NEGLIGIBLE)
            own = unclaimed(limits[:k], z, remote)
            found.append((z[own], log_weights[own] - math.log(draws), np.full(own.sum(), k)))
            log_alone.append(log_sum(log_weights) - math.log(draws))
            chances.append(passed)
        z, log_weights, parts = map(np.concatenate, zip(*found, strict=True))
        log_value, shares = log_sum(log_weights), np.zeros(len(_centres(plan)))
        stats = Found(np.zeros((KEPT, z.shape[1])), shares, chances[0])
        if len(z):
            weights = np.exp(log_weights - log_value)
            np.add.at(shares, _labels(plan, z, parts), weights)
            kept = systematic(weights, KEPT, rng)
            stats = stats._replace(z=z[kept], parts=parts[kept])
        if self.series:
            stats = stats._replace(log_alone=np.array(log_alone))
        log_values, grid = np.array([log_value]), plan.parts[0].grid
        if grid is not None:
            above = limits[0].probe(z)[:, None] >= grid
            log_values = log_sum(np.where(above, log_weights[:, None], -math.inf))
        return Replica(size, meter.steps, log_values, stats)

    def report(
        self, plan: Either, sample: Sample[Found], rng: np.random.Generator, meter: Meter
    ) -> list[Report]:
        """Sample -> Estimate."""
        log_value, warnings = sample.mean(sample.log_values[:, 0]).log_value, list(plan.warnings)
        if log_value == -math.inf:
            return [Report({}, warnings)]
        details = self._modes(plan, sample, log_value)
        if isinstance(plan, StaticPlan) and plan.mixture is None:
            chances = sample.weights @ sample.column(lambda found: found.chances)
            details |= {"levels": plan.levels, "probabilities": chances}
        log_alone = np.array(
            [r.stats.log_alone if self.series else r.log_values for r in sample.replicas]
        )
        noticeable = log_value + math.log(NOTICEABLE)
        for part, log_values in zip(plan.parts, log_alone.T, strict=True):
            alone, name = sample.mean(log_values), self.problems[part.index].name
            highest = max(alone.log_value + 2 * min(alone.rel_error, 1), noticeable)
            if part.mixture is None and highest < part.log_floor and TOO_LOW not in warnings:
                warnings.append(TOO_LOW)
            if part.levels[-1] < self.threshold:
                warnings.append(UNCHECKED.format(name.replace("the", "The"), part.levels[-1]))
        return [Report(details, warnings)]

    def _modes(self, plan: Either, sample: Sample[Found], log_value: float) -> dict[str, object]:
        """Return the modes, the largest first, and the failures, in the user's units."""
        weights = sample.weights * np.exp(sample.log_values[:, 0] - log_value)
        shares = weights @ sample.column(lambda found: found.shares)
        order = np.argsort(-shares)
        seen = order[shares[order] > 0]
        z = np.concatenate(sample.column(lambda found: found.z)[weights > 0])
        parts = np.concatenate(sample.column(lambda found: found.parts)[weights > 0])
        return {
            "mode_shares": shares[seen],
            "design_points": self.inputs(_centres(plan)[seen]),
            "failures": self.inputs(z),
            "failure_weights": np.repeat(weights[weights > 0] / KEPT, KEPT),
            "failure_modes": np.argsort(order)[_labels(plan, z, parts)],
        }

    def fingerprint(self, plan: Either, planning_steps: int) -> Fingerprint:
        """Try the inputs and the score around the ways from the origin to the design points."""
        dimension = self.inputs.dimension
        ways = np.resize(_centres(plan), (PROBES, dimension))
        scatter = np.cos(np.outer(range(PROBES), np.sqrt(np.arange(2, dimension + 2))))
        z = np.linspace(0, 1, PROBES)[:, None] * ways + scatter
        scores = [limit.probe(z) for limit in self._limits(Meter(self.default_steps))]
        return of_values(np.column_stack([*scores, self.inputs(z)]))


def _centres(plan: Either) -> Floats:
    return np.vstack([part.modes.centres for part in plan.parts])


def _labels(plan: Either, z: Floats, parts: Ints) -> Ints:
    """Return the mode of each failure, as a row of `_centres`."""
    labels, first = np.zeros(len(z), dtype=np.int64), 0
    for k, part in enumerate(plan.parts):
        labels[parts == k] = first + part.modes.assign(z[parts == k])
        first += len(part.modes.labels)
    return labels


def _margins(score: Margin | Sequence[Margin]) -> dict[str, Margin]:
    """Return the functions of a score, under the names that messages give them."""
    if callable(score):
        return {"the score": score}
    if not isinstance(score, list | tuple):
        raise TypeError(f"score must be a function or a list of them, not {type(score).__name__}")
    if not score:
        raise ValueError("score is an empty list; give it at least one margin")
    for j, margin in enumerate(score):
        _checks.function(f"score[{j}]", margin)
    return {f"the margin score[{j}]": margin for j, margin in enumerate(score)}


def static_probability(
    score: Margin | Sequence[Margin],
    inputs: object,
    threshold: float,
    *,
    correlation: ArrayLike | None = None,
    batch: bool = False,
    rel_error: float = 0.05,
    seed: Seed = None,
    workers: int | None = None,
    executor: Pool | None = None,
    max_steps: int | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the chance that ``score(x) >= threshold``, for random inputs ``x``.

    Pilots of about 10,000 evaluations find the failure modes. The estimate then comes from
    importance sampling on those modes if a trial shows that it pays, and otherwise from
    independent runs of subset simulation.

    Parameters
    ----------
    score : callable, or list of them
        ``score(x)`` returns a number, which should rise towards the event. It is not compiled,
        and may be slow. For a limit state that fails at ``g(x) <= 0``, give ``-g(x)``.

        A list holds the margins of a series system, and the event is that any of them reaches
        the threshold. Each has pilots of its own, so each may be in its own units. Do not join
        them with ``max``: a single score leads the search to its largest margin, and a mode
        that hides behind that one can be missed with no warning.
    inputs : list of distributions, or multivariate_normal
        Up to 1,000 distributions of `scipy.stats`, continuous or discrete, frozen or
        of the newer kind such as ``stats.Normal(mu=1, sigma=2)``. Far tails come from the density
        where SciPy's quantiles fail. There is a warning if the event depends on a part of a tail
        where the digits have run out.
    threshold : float
        The limit.
    correlation : array_like, optional
        The matrix of a Gaussian copula between the inputs, which are otherwise independent. It is
        the correlation of the normals ``Φ⁻¹(Fᵢ(xᵢ))``, and not of the inputs themselves.
    batch : bool
        Whether ``score`` takes an array with a row for each input vector, and returns a number
        for each row.
    rel_error : float
        Target relative standard error.
    seed : int, SeedSequence or Generator, optional
        The same seed gives the same result, whatever ``workers`` or ``executor`` is.
    workers : int, optional
        The number of processes that call the score; by default, only this one. With ``batch``,
        the pilots run in this one.
    executor : concurrent.futures.Executor, optional
        Where to call the score, in place of ``workers``.
    max_steps : int, optional
        The most evaluations of the score, the pilots' included; by default, 30 million.
    checkpoint : path, optional
        A file to save to, and to resume from.
    progress : bool, optional
        Whether to show a progress bar; by default, only on long runs.

    Returns
    -------
    Estimate
        Its ``steps`` are evaluations, of the score or of one margin. Its ``method``, which for a
        list is that of the likeliest margin, is ``"importance_sampling"``, ``"subset"`` or, for
        an event that is not rare, ``"monte_carlo"``. The details are:

        - ``mode_shares``: each mode's part of the probability, the largest first. A failure by
          several margins counts for the likeliest of them;
        - ``design_points``: a row for each mode, in your units. It is the mode's most likely
          point once the inputs are mapped to standard normals;
        - ``failures``, ``failure_weights`` and ``failure_modes``: a weighted sample of ``x``
          given the event, and the index of each row's mode;
        - ``levels`` and ``probabilities``, for a single score, unless the method is importance
          sampling.

    Raises
    ------
    SimulationError
        If the score raises or returns NaN, except at inputs too unlikely to affect the answer.

    Examples
    --------
    >>> from scipy import stats
    >>> load, strength = stats.gumbel_r(5, 1), stats.norm(30, 2)
    >>> estimate = static_probability(lambda x: x[0] - x[1], [load, strength], 0.0, seed=1)
    >>> 0.8e-10 < estimate.value < 1.3e-10
    True
    """
    options = checked(rel_error, seed, workers, executor, max_steps, checkpoint, progress)
    margins = _margins(score)
    batch = _checks.flag("batch", batch)
    threshold = _checks.number("threshold", threshold)
    inputs = list(inputs) if isinstance(inputs, Iterator) else inputs
    mapping = check_inputs(inputs, correlation)
    problems = [
        StaticProblem(margin, mapping, threshold, batch, name) for name, margin in margins.items()
    ]
    [estimate] = answer(StaticQuestion(problems, inputs), options)
    return estimate
