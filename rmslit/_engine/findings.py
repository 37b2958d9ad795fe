"""What planning has seen of the answer. A call that cannot go on to sample returns that."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from .._sample import log
from .._types import Floats, Numbers


@dataclasses.dataclass
class Findings:
    """Rough answers, for each of a question's thresholds.

    A plan may leave out the highest thresholds, so what is noted is always for the first few.
    """

    latest: Floats
    """The logarithm of the probability, by the last pilot, exploration or trial to get there."""
    time_above: Floats
    time_walked: Floats
    """The time that plain paths of a steady state spent at or above each threshold, and in all."""
    level: float = math.nan
    """The last guess at a quantile. That question uses no other field, as its thresholds move."""

    @classmethod
    def empty(cls, count: int) -> Findings:
        """Return those of a run that has seen nothing yet, for so many thresholds."""
        return cls(np.full(count, -math.inf), np.zeros(count), np.zeros(count))

    @property
    def log_values(self) -> Floats:
        """The logarithm of each probability: its share of the plain time, or else the `latest`."""
        plain = log(self.time_above / np.where(self.time_walked > 0, self.time_walked, 1))
        return np.where(plain > -math.inf, plain, self.latest)

    def note(self, log_values: Numbers) -> None:
        """Keep those of some rough answers that are not zero."""
        found = np.asarray(log_values)[: len(self.latest)]
        np.copyto(self.latest[: len(found)], found, where=found > -math.inf)

    def note_walk(self, time_above: Floats, time: float) -> None:
        """Add the times of some plain paths."""
        count = min(len(time_above), len(self.latest))
        self.time_above[:count] += time_above[:count]
        self.time_walked[:count] += time
