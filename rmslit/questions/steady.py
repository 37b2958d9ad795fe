"""The long-run fraction of time that a chain spends in a rare set."""

from __future__ import annotations

import dataclasses

import numpy as np

from .. import _checks
from .._engine.problem import MAX_THRESHOLDS, Problem
from .._pipeline import answer
from .._running.options import Options, Pool, checked
from .._types import FilePath, Numbers, Score, Seed
from ..estimate import Estimate
from ..methods.table import METHODS
from ..models.chains import Model
from .splitting import Guide, SplittingQuestion, own, requested


def steady_state(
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
    """Estimate the long-run fraction of time with ``score(x) >= threshold``.

    Pilot runs find the burn-in, the importance, the recurrency set, the levels and the effort.
    Independent replicas then run until their mean meets ``rel_error``.

    Parameters
    ----------
    model : Chain, Jumps or SDE
    threshold : float
    score : callable, optional
        ``score(x)`` defines the event. The default is ``x[0]``.
    importance : callable, "score" or "learn", optional
        ``importance(x)`` steers the splitting, on any scale. A poor one costs efficiency, and can
        make the error bar unreliable, but adds no bias. By default rmslit finds one, unless
        ``method``, ``levels`` or ``recurrence`` is given: then it is the score. ``"score"`` insists
        on the score. ``"learn"`` insists on a fitted one, unless the score is the whole state.
    recurrence : float, optional
        Cycles start when the importance falls to this level or below. The default is the level
        that is crossed most often.
    method : str
        ``"restart"``, ``"fixed"`` (the algorithm of Bisewski, Crommelin and Mandjes),
        ``"fixed_effort"``, ``"fixed_successes"``, ``"ams"`` or ``"monte_carlo"``. ``"auto"`` is
        crude Monte Carlo if one path in ten gets there unaided or if it proves the cheapest, fixed
        effort if ``levels`` are given, and otherwise RESTART.
    rel_error : float
        The relative standard error to reach.
    levels : array_like, optional
        Levels of the importance to split at, instead of the pilot's.
    particles : int, optional
        The particles that each run of the method starts with; for ``"fixed_successes"``, the
        successes. By default it grows with the precision.
    kill : int, optional
        The particles that each round of ``"ams"`` replaces. The default is half.
    paths : int
        How many paths into the rare set to return, as ``paths`` and ``path_weights``.
    seed : int, SeedSequence or Generator, optional
        The same seed gives the same result, whatever ``workers`` or ``executor`` is.
    workers : int, optional
        Threads; by default, one for each usable core. A model that cannot be compiled runs in
        this many processes, and by default in none.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the replicas, and the slow parts of the pilots, instead.
    max_steps : int, optional
        The budget of steps, pilots included. When it runs out, the result says so. The default
        is 5e10 for a compiled model (less with many ``substeps``), 2e9 for a batch step, and 1e8
        for any other.
    checkpoint : path, optional
        A file that keeps finished replicas. The same call resumes from it, and a call with a
        tighter ``rel_error`` or a larger ``max_steps`` goes on from it.
    progress : bool, optional
        Whether to show a progress bar. By default it appears after five seconds.

    Returns
    -------
    Estimate

    Raises
    ------
    SimulationError
        If the model raises an exception or produces NaN.

    Warns
    -----
    EstimateWarning
        For each reason to doubt the estimate.

    Examples
    --------
    >>> ou = rl.models.ornstein_uhlenbeck()
    >>> rl.steady_state(ou, 3.6857, rel_error=0.01, seed=1).interval()  # doctest: +SKIP
    """
    options = checked(rel_error, seed, workers, executor, max_steps, checkpoint, progress)
    request = requested(method, levels, particles, kill, paths)
    threshold = _checks.threshold("threshold", threshold)
    problem = Problem.cycles(model, threshold, recurrence, score=score, importance=own(importance))
    return _answer(SplittingQuestion(problem, request, importance), options)[0]


def tail_curve(
    model: Model,
    thresholds: Numbers,
    *,
    score: Score | None = None,
    importance: Guide = None,
    recurrence: float | None = None,
    method: str = "auto",
    rel_error: float = 0.05,
    levels: Numbers | None = None,
    particles: int | None = None,
    seed: Seed = None,
    workers: int | None = None,
    executor: Pool | None = None,
    max_steps: float | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> tuple[Estimate, ...]:
    """Estimate the steady-state probability of several thresholds from one run.

    The keywords are those of `steady_state`, and every threshold meets ``rel_error``. The methods
    ``"ams"`` and ``"fixed_successes"`` serve one threshold only.

    Returns
    -------
    tuple of Estimate
        One for each threshold, in the order given. Each has its ``threshold``, and a
        ``return_time``: the mean number of steps between cycles that reach it, or the mean model
        time if there are holding times. For an `SDE`, multiply it by ``dt`` to compare it with a
        `passage_time`. Their errors are correlated, and the ``steps`` of each are those of the
        whole run. A threshold that no replica reaches has no ``return_time`` and no error bar, and
        a warning says why.
    """
    options = checked(rel_error, seed, workers, executor, max_steps, checkpoint, progress)
    request = requested(method, levels, particles, None, 0)
    if method in METHODS and METHODS[method].selects:
        raise ValueError(f"method={method!r} serves one threshold only; use steady_state")
    thresholds = _checks.vector("thresholds", thresholds, most=MAX_THRESHOLDS)
    distinct, order = np.unique(thresholds, return_inverse=True)
    problem = Problem.cycles(model, distinct, recurrence, score=score, importance=own(importance))
    estimates = _answer(SplittingQuestion(problem, request, importance), options)
    return tuple(estimates[j] for j in order)


def _answer(question: SplittingQuestion, options: Options) -> list[Estimate]:
    """Return the estimate for each threshold, which it has among its details."""
    estimates = answer(question, options)
    return [
        dataclasses.replace(estimate, details={"threshold": threshold, **estimate.details})
        for estimate, threshold in zip(estimates, question.problem.thresholds, strict=True)
    ]
