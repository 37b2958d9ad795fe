"""The outcome of one run of a splitting method, and the error bar of many."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .. import _checks
from .._engine.engine import Engine
from .._engine.particles import Arrival, Particles, Stage
from .._sample import Replica, Sample
from .._types import Floats, Ints, States
from ..estimate import Estimate, warn_of


class Run:
    """The stages of one run, added up. Sums are weighted, so each is an unbiased estimate.

    Attributes
    ----------
    log_hits, log_time : ndarray
        For each threshold, the logarithms of `probability` and `time_in_B`.
    log_length : float
        The logarithm of the mean length of a path.
    levels : list of float
        The level that each stage, or each round of AMS, aimed at.
    trials, successes : list of int
        How many particles set out for each level, and how many reached it. For `restart`,
        ``trials`` counts how often the window of each rung was left.
    steps : list of int
        The steps that each stage took. For `restart`, those taken on each rung.
    """

    def __init__(self, engine: Engine, *, one_threshold: bool = False) -> None:
        self._log, n = engine.log, len(engine.problem.thresholds)
        if one_threshold and n > 1:
            raise ValueError("this method serves one threshold only")
        self.log_hits, self.log_time = np.full(n, -np.inf), np.full(n, -np.inf)
        self.log_length = -math.inf
        self.levels: list[float] = []
        self.trials: list[int] = []
        self.successes: list[int] = []
        self.steps: list[int] = []
        self.log_credit: Floats = np.zeros(0)
        self.arrivals: list[Arrival] = []
        self.leaps: Ints = np.zeros(0, np.int64)

    @property
    def probability(self) -> float:
        """The chance of reaching the rare set, which is ``p``, or ``p_B`` for a cycle."""
        return math.exp(self.log_hits[-1])

    @property
    def time_in_B(self) -> float:
        """The mean number of steps that a cycle spends in the rare set, ``T_B``."""
        return math.exp(self.log_time[-1])

    @property
    def probabilities(self) -> Floats:
        """The fraction of the trials that reached each level, ``p_k``."""
        return np.array(self.successes) / np.maximum(self.trials, 1)

    def paths(self) -> tuple[list[States], Floats]:
        """Return the paths up to the rare set and their log weights, if the engine logs paths."""
        weights = np.array([weight for _, weight in self.arrivals])
        return [self._log.path(node) for node, _ in self.arrivals], weights

    def add(self, stage: Stage, level: float = math.inf) -> Particles:
        """Add a stage, and return the particles that reached its level."""
        self.log_hits = np.logaddexp(self.log_hits, stage.log_hits)
        self.log_time = np.logaddexp(self.log_time, stage.log_time)
        self.log_length = np.logaddexp(self.log_length, stage.log_length)
        self.steps += stage.steps.astype(int).tolist()
        self.arrivals += stage.arrivals
        short, long = sorted([self.log_credit, stage.log_credit], key=len)
        self.log_credit = np.append(np.logaddexp(short, long[: len(short)]), long[len(short) :])
        survivors = stage.survivors
        if level < math.inf:
            self.note(level, len(stage.particles), len(survivors))
        return survivors

    def note(self, level: float, trials: int, successes: int) -> None:
        """Record how many particles set out for a level and how many reached it."""
        self.levels.append(float(level))
        self.trials.append(trials)
        self.successes.append(successes)

    def __repr__(self) -> str:
        return f"<Run: probability {self.probability:.4g} in {sum(self.steps):,} steps>"


def replicate(method: Callable[[], Run], replicas: int, quantity: str = "probability") -> Estimate:
    """Call ``method()`` again and again, and return the mean of the runs with its error bar.

    ``quantity`` is ``"probability"`` or ``"time_in_B"``. The estimate's ``values`` are those of
    the single runs, and its ``extinctions`` count the zeros among them.
    """
    _checks.choice("quantity", quantity, ("probability", "time_in_B"))
    done = []
    for _ in range(_checks.whole("replicas", replicas, least=2)):
        run = method()
        logs = run.log_hits if quantity == "probability" else run.log_time
        done.append(Replica(1, sum(run.steps), logs[-1:], None))
    sample = Sample(done)
    mean, logs = sample.mean(sample.log_values[:, 0]), sample.log_values[:, 0]
    details = sample.summary(0) | {"values": np.exp(logs), "extinctions": np.sum(logs == -np.inf)}
    steps, found = sum(replica.steps for replica in done), mean.log_value > -math.inf
    warnings = () if found else ("No run reached the rare set. Use more particles or levels.",)
    estimate = Estimate(
        mean.log_value, mean.rel_error, steps, found, "replicate", mean.dof, warnings, details
    )
    warn_of([estimate])
    return estimate
