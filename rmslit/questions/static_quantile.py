"""The level that a function of random inputs passes with a given chance: its value at risk."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._engine.meter import Meter
from .._pipeline import answer
from .._reporting.estimates import Report
from .._running.options import Pool, checked
from .._running.workers import Simulator
from .._sample import Replica, Sample
from .._static import bracket
from .._static.inputs import check_inputs
from .._static.problem import Limit, StaticProblem
from .._types import FilePath, Seed
from ..estimate import Estimate, Quantile
from .quantile import nearest, with_curve
from .static import Either, Found, Margin, StaticQuestion


def static_quantile(
    score: Margin,
    inputs: object,
    probability: float,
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
    """Estimate the level that ``score(x)`` reaches with the chance ``probability``.

    It inverts `static_probability`, whose keywords it shares, but takes a single score.
    ``rel_error`` is that of the tail at the level. If the score takes separate values, the answer
    is the lowest of them whose tail is at most ``probability``, as for `quantile`.

    Returns
    -------
    Estimate
        Its ``value`` and ``interval`` are levels of the score. ``thresholds`` and ``log_tails`` are
        the part of the tail that they were read from.

    Examples
    --------
    >>> from scipy import stats
    >>> at_risk = static_quantile(lambda x: x[0] * x[1], [stats.lognorm(1)] * 2, 1e-4, seed=1)
    >>> 180 < at_risk.value < 205
    True
    """
    options = checked(rel_error, seed, workers, executor, max_steps, checkpoint, progress)
    if isinstance(score, list | tuple):
        raise TypeError("score must be one function, since a level is in the units of one score")
    _checks.function("score", score)
    probability = _checks.number("probability", probability, above=0, below=1)
    inputs = list(inputs) if isinstance(inputs, Iterator) else inputs
    mapping, batch = check_inputs(inputs, correlation), _checks.flag("batch", batch)
    problem = StaticProblem(score, mapping, math.inf, batch)
    return answer(StaticQuantileQuestion(problem, inputs, probability), options)[0]


class StaticQuantileQuestion(StaticQuestion):
    """A tail whose thresholds the plan chooses, and of which one point must be precise."""

    def __init__(self, problem: StaticProblem, inputs: object, probability: float) -> None:
        super().__init__([problem], inputs)
        self.probability = probability
        self.identity = {**self.identity, "question": "quantile", "probability": probability}

    def plan(self, rel_error: float, rng: np.random.Generator, meter: Meter) -> Either:
        """Problem -> Plan."""
        return bracket.plan(Limit(self.problems[0], meter), self.probability, rng)

    def _lowest(self, plan: Either) -> StaticQuestion:
        """Return the question about the lowest threshold, which the plan was made for."""
        grid = plan.parts[0].grid
        assert grid is not None
        return StaticQuestion([self.problems[0]._replace(threshold=float(grid[0]))], ())

    def simulator(self, plan: Either) -> Simulator[Found]:
        """Plan -> Sample."""
        return self._lowest(plan).simulator(plan)

    def pool(self, plan: Either, replicas: Sequence[Replica[Found]]) -> Sample[object]:
        """Return the sample of the tail at the quantile."""
        return _only(replicas, nearest(Sample(replicas), self.probability))

    def report(
        self, plan: Either, sample: Sample[Found], rng: np.random.Generator, meter: Meter
    ) -> list[Report]:
        """Give the whole tail, and any doubts about the lowest threshold."""
        [lowest] = self._lowest(plan).report(plan, _only(sample.replicas, 0), rng, meter)
        return [with_curve(Report({}, lowest.warnings), plan.parts[0], sample, self.probability)]

    def conclude(self, estimate: Estimate) -> Estimate:
        """Return the level at which the tail has the probability."""
        return Quantile.of(estimate, self.probability)


def _only(replicas: Sequence[Replica[Found]], j: int) -> Sample[Found]:
    return Sample([whole._replace(log_values=whole.log_values[[j]]) for whole in replicas])
