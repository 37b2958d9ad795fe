"""A mean given the event, from the weighted states that an estimate keeps.

With weights ``w`` that add up to one, the mean is ``m = Σ w f(x)``. The states of one replica are
related, but the replicas are independent. So the error of this ratio comes from each replica's sum
of ``w (f(x) - m)``, by the delta method. Each sum is divided by one less the replica's weight,
as in the jackknife.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._types import Floats, Real

FAILURES = 16
"""The failures that each replica of a static problem keeps."""
FEWEST = 8
"""The spread of fewer replicas than this says nothing of the error."""

NO_SAMPLE = (
    "this estimate has no sample of the rare states. It may come from a file or a checkpoint of an "
    "earlier release, in which case run the call again. None is kept for states that are Python "
    "objects, nor if no replica reached the event, nor by rmslit.exact or rmslit.methods"
)


class ConditionalMean(NamedTuple):
    """A mean given the event, and its standard error. Both have the shape of ``f(x)``."""

    value: Real
    std_error: Real


def mean(
    details: Mapping[str, Any], f: Callable[[Floats], ArrayLike], trusted: bool
) -> ConditionalMean:
    """Return the mean of ``f``. Unless the estimate's own error is ``trusted``, it has none."""
    if "rare_states" in details:
        states, weights = details["rare_states"], details["rare_weights"]
        replicas = details["_replicas"]
    elif "failures" in details:
        states, weights = details["failures"], details["failure_weights"]
        replicas = np.arange(len(states)) // FAILURES
    else:
        raise ValueError(NO_SAMPLE)
    found = [_value(f, x) for x in states]
    if len({value.shape for value in found}) > 1:
        raise ValueError("f must return the same shape at every state")
    values = np.array(found, float)
    value = np.tensordot(weights, values, 1)
    firsts = np.flatnonzero(np.diff(replicas, prepend=-1))
    residuals = np.add.reduceat(((values - value).T * weights).T, firsts)
    # A replica pulls the mean towards itself, and so hides this part of its own residual.
    residuals = residuals.T / np.maximum(1 - np.add.reduceat(weights, firsts), 1e-9)
    # A condition that held at none of the states, or at all of them, is not thereby certain. Its
    # error is at least one over the effective sample size.
    least = weights @ weights if found[0].dtype == bool else 0.0
    known = trusted and len(firsts) >= FEWEST
    error = np.where(known, np.linalg.norm(residuals, axis=-1).T.clip(least), math.inf)
    if value.ndim == 0:
        return ConditionalMean(float(value), float(error))
    return ConditionalMean(value, error)


def _value(f: Callable[[Floats], ArrayLike], x: Floats) -> Floats:
    value = np.asarray(result := f(x.copy()))
    if value.dtype.kind not in "biuf" or not np.isfinite(value).all():
        raise ValueError(f"f must return finite numbers, but at {x} it returned {result!r:.60}")
    return value
