"""A small sample of the rare states that a replica visits, for means given the event.

Each visit is *offered* with its weight ``w``. If the offers so far weigh ``W``, this one included,
it takes each place in the reservoir with chance ``w / W``. By induction, each place then holds any
one visit with a chance in proportion to its weight, however many there have been (Chao, 1982).
"""

from __future__ import annotations

import numpy as np
from numba import uint64

from .._sample import log, log_sum, systematic
from .._types import Floats, Record
from .buffer import hashed, to_uniform
from .native import inlined
from .work import EXITS, OFFERED, Work


@inlined
def offer(work: Work, particle: Record, row: int, j: int, time: float) -> None:
    """Offer the state in a row, which a particle has held for some time above threshold ``j``."""
    run, weight = work.run, particle.weight * time * work.rungs[uint64(particle.rung)].unit
    left_to_splitting = run.log == EXITS and particle.rung > 0
    if run.kept and weight > 0 and not left_to_splitting:
        work.tally[0, OFFERED, j] += weight
        run.lot += uint64(1)
        first = run.kept * to_uniform(uint64(hashed(run.lot)))
        for place in range(int(first), int(first + run.kept * weight / work.tally[0, OFFERED, j])):
            for k in range(work.x.shape[1]):
                work.x[run.reservoir + j * run.kept + place % run.kept, k] = work.x[row, k]


class Reservoir:
    """The reservoirs of an engine's runs, each with ``size`` states for each threshold."""

    def __init__(self, size: int = 0) -> None:
        self.size = size
        self.runs: list[tuple[Floats, Floats, float]] = []
        self.settled = 0

    def add(self, states: Floats, tally: Floats, log_unit: float) -> None:
        """Add those of a run, whose offers were in units of ``exp(log_unit)``."""
        if self.size and tally[0, OFFERED].any():
            self.runs.append((states.copy(), log(tally[0, OFFERED]), log_unit))

    def reweigh(self, log_total: float) -> None:
        """Let the offers since the last call count alike, and add up to this.

        That is for methods that learn what a trial weighs only when the trials are over.
        """
        if latest := self.runs[self.settled :]:
            log_unit = log_total - float(log_sum([offered[-1] for _, offered, _ in latest]))
            self.runs[self.settled :] = [(x, offered, log_unit) for x, offered, _ in latest]
        self.settled = len(self.runs)

    def drawn(self, rng: np.random.Generator) -> Floats:
        """Return a sample of all the runs together. A threshold that none reached gets zeros."""
        if not self.runs:
            return np.zeros(0)
        states = np.concatenate([x for x, _, _ in self.runs], axis=1)
        log_weights = np.repeat([offered + unit for _, offered, unit in self.runs], self.size, 0).T
        found = np.zeros_like(self.runs[0][0])
        for j in np.flatnonzero(log_weights.max(axis=1) > -np.inf):
            weights = np.exp(log_weights[j] - log_weights[j].max())
            found[j] = states[j, systematic(weights, self.size, rng)]
        return found
