"""Go on from the replicas of a version 1 checkpoint, which has neither plan nor fingerprint."""

from __future__ import annotations

import math
from collections.abc import Sequence

from .._sample import Replica, Sample, Stats
from .waves import FIRST, Outcome, Waves, cautious_errors

ROUGH = 0.1
"""The relative error of the fresh replicas that the old ones are compared with."""
CLEAR = 5
"""A difference of this many standard errors is not chance."""


def extend(waves: Waves[Stats], target: float) -> Outcome:
    """Return the inherited replicas, with fresh ones if they are too few for the target."""
    plan, store, old = waves.plan, waves.store, Sample[object](waves.store.inherited)
    fresh, _, failure = waves.until(max(target, ROUGH))
    store.require("model's probability", _agree(old, fresh))
    store.read_only &= len(fresh.sizes) < FIRST
    if (errors := cautious_errors(plan, old)).max() <= target:
        return Outcome(old, errors, failure)
    # The two plans have sizes of their own, so each group counts by the steps that it took.
    scale = _unit_cost(old) / _unit_cost(fresh)
    rescaled = [replica._replace(size=replica.size * scale) for replica in old.replicas]

    def pooled(done: Sequence[Replica[Stats]]) -> Sample[object]:
        return Sample([*rescaled, *done])

    return waves.until(target, pooled)


def _unit_cost(sample: Sample[object]) -> float:
    return max(sum(replica.steps for replica in sample.replicas), 1) / sample.sizes.sum()


def _agree(old: Sample[object], fresh: Sample[object]) -> bool:
    """Tell whether two samples may be of the same probabilities."""
    for before, after in zip(old.log_values.T, fresh.log_values.T, strict=True):
        first, second = old.mean(before), fresh.mean(after)
        errors = [first.rel_error, second.rel_error]
        if min(len(before), len(after)) < FIRST:  # A few replicas may agree by chance.
            errors.append(max(errors) * math.sqrt(FIRST / min(len(before), len(after))))
        if abs(first.log_value - second.log_value) > CLEAR * max(math.hypot(*errors), ROUGH / 10):
            return False
    return True
