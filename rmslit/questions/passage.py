"""The mean time that a chain takes to reach a rare set.

Let the chain start again from ``x0`` whenever it gets there. The times between its arrivals are
then independent copies of the passage time, so their mean is one over the long-run rate of
arrivals (Hill, 1989). That rate is a steady state. The identity is exact, whether or not the event
is rare, and whatever the distribution of the time is.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from .. import _checks
from .._engine.problem import Problem
from .._pipeline import answer
from .._running.options import Pool, checked
from .._types import FilePath, Numbers, Score, Seed
from ..estimate import Estimate, MeanTime
from ..models.chains import Chain, Model
from .splitting import Guide, SplittingQuestion, own, requested


def passage_time(
    model: Model,
    threshold: float,
    *,
    score: Score | None = None,
    importance: Guide = None,
    recurrence: float | None = None,
    method: str = "auto",
    rel_error: float = 0.05,
    levels: Numbers | None = None,
    particles: int | None = None,
    kill: int | None = None,
    paths: int = 0,
    seed: Seed = None,
    workers: int | None = None,
    executor: Pool | None = None,
    max_steps: float | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the mean model time from ``x0`` until ``score(x) >= threshold``, however long.

    Model time is the sum of the holding times if there are any, ``dt`` a step for an `SDE`, and
    otherwise 1 a step. The keywords are those of `steady_state`. ``paths`` are the last stretch
    of the way, from the recurrency set.

    Returns
    -------
    Estimate
        Its ``value`` and ``interval`` are model times, and it prints their unit. Its details
        describe the chain that starts again from ``x0`` at each arrival. They count steps unless
        there are holding times, so an `SDE`'s ``return_time`` is not in the unit of ``value``.

    Raises
    ------
    SimulationError
        If a path comes to a state that is never left, since the mean is then infinite.

    Examples
    --------
    >>> cells = rl.Jumps(lambda x: (10.0, x[0]), changes=[[1], [-1]], x0=[10])
    >>> rl.passage_time(cells, 40, seed=1).interval()  # doctest: +SKIP
    """
    options = checked(rel_error, seed, workers, executor, max_steps, checkpoint, progress)
    request = requested(method, levels, particles, kill, paths)
    threshold = _checks.threshold("threshold", threshold)
    problem = Problem.cycles(model, threshold, recurrence, score=score, importance=own(importance))
    x0 = np.array(model.x0) if isinstance(model.x0, np.ndarray) else model.x0
    if (first := problem.program.score(x0)) >= threshold:
        raise ValueError(
            f"the score of x0 is {first:g}, so it reaches {threshold:g} at time zero. "
            "For the time to fall to a level, negate both, as in score=lambda x: -x[0]"
        )
    problem = dataclasses.replace(problem, recycles=True)
    return answer(PassageQuestion(problem, request, importance), options)[0]


class PassageQuestion(SplittingQuestion):
    """The rate of arrivals of a chain that starts again at each one, turned into a time."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.identity = {**self.identity, "question": "passage time"}

    def conclude(self, estimate: Estimate) -> Estimate:
        """Return the mean time between arrivals."""
        model = self.problem.model
        unit = "steps" if isinstance(model, Chain) and not model.holding else "model time"
        return MeanTime.of(estimate, getattr(model, "dt", 1.0), unit)
