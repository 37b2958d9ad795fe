"""Pool the rare states that the replicas have kept, for `Estimate.conditional_mean`."""

from __future__ import annotations

import math

import numpy as np

from .._running.replica import Counts
from .._sample import Sample, log_sum

MOST = 8192
"""About so many states are kept at most. They add an error of 1% of a standard deviation."""


def pooled(sample: Sample[Counts], j: int) -> dict[str, object]:
    """Return the details with the states at or above threshold ``j``, if there are any.

    Each replica's states share its part of the estimate. Replicas from a checkpoint of an earlier
    release have none, and the others, which are just as good a sample, stand for them.
    """
    log_parts = sample.log_values[:, j] + np.log(sample.weights)
    kept = [replica.stats.states for replica in sample.replicas]
    useful = [i for i, states in enumerate(kept) if states.size and log_parts[i] > -math.inf]
    if not useful:
        return {}
    shares, states = np.exp(log_parts[useful] - log_sum(log_parts[useful])), []
    for i, share in zip(useful, shares, strict=True):
        count = min(max(math.ceil(MOST * share), 1), size := len(kept[i][j]))
        states.append(kept[i][j][(2 * np.arange(count) + 1) * size // (2 * count)])
    counts = [len(each) for each in states]
    return {
        "rare_states": np.vstack(states),
        "rare_weights": np.repeat(shares / counts, counts),
        "_replicas": np.repeat(useful, counts),
    }
