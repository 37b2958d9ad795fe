"""The chance that a chain is in a rare set at a given time, or that its mean is rare."""

from __future__ import annotations

from .. import _checks
from .._engine.problem import transient
from .._engine.program import Sources
from .._pipeline import answer
from .._running.options import Pool, checked
from .._types import FilePath, Numbers, Score, Seed, Start
from ..estimate import Estimate
from ..models.chains import Model
from .splitting import Guide, SplittingQuestion, own, requested


def transient_probability(
    model: Model,
    threshold: float,
    *,
    horizon: int | None = None,
    until: float | None = None,
    average: bool = False,
    start: Start | None = None,
    score: Score | None = None,
    importance: Guide = None,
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
    """Estimate the chance that ``score(x) >= threshold`` at the end of a path from ``x0``.

    It does not matter where the path has been before. The other keywords are those of
    `hitting_probability`.

    Parameters
    ----------
    model : Chain, Jumps or SDE
    threshold : float
    horizon : int, optional
        The path ends after this many steps.
    until : float, optional
        Instead of ``horizon``: it ends at this model time, in the state that it holds then.
    average : bool
        Whether to compare the mean of the score instead: over steps 1 to ``horizon``, or over the
        time until ``until``. An ``importance`` then gets ``x`` with one more coordinate, which is
        the sum of the score so far, or with holding times and ``until`` its integral.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> cells = rl.Jumps(lambda x: (1.0, 0.1 * x[0]), changes=[[1], [-1]], x0=[50])
    >>> rl.transient_probability(cells, 36, until=25.0, seed=1).interval()  # doctest: +SKIP
    """
    options = checked(rel_error, seed, workers, executor, max_steps, checkpoint, progress)
    request = requested(method, levels, particles, kill, paths)
    if method == "monte_carlo" and importance is not None:
        raise ValueError('importance has no meaning for method="monte_carlo"')
    threshold, average = _checks.threshold("threshold", threshold), _checks.flag("average", average)
    sources = Sources(model, score, own(importance), start=start)
    problem = transient(sources, threshold, horizon, until, average)
    return answer(SplittingQuestion(problem, request, importance), options)[0]
