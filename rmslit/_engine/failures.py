"""Say which of the user's functions failed in a sweep, at which state, and what to try."""

from __future__ import annotations

import math

import numpy as np

from .._checks import SimulationError
from .._types import Records, States
from ..models.chains import SDE, Jumps
from . import probe
from .program import Program

BLOWN_UP = 1e30
"""A coordinate of this size is taken as a sign of an unstable Euler step."""


def raised(
    program: Program, error: Exception, before: States, after: States, tags: Records, row: int
) -> SimulationError:
    """Explain an exception. A step has noted its ``row``, and the others are called again."""
    model, mover = program.model, program.movers[0]
    if row >= 0:
        return probe.failure(mover.name, error, before[row])
    for function in (program.movers if isinstance(model, SDE) else []) + program.meters:
        for good, x, tag in zip(before, after, tags, strict=True):
            try:
                function(x, *function.after_x(None, program.t(tag)))
            except Exception:
                return probe.failure(function.name, error, good)
    if isinstance(model, Jumps):
        for x, time in zip(before, tags["time"], strict=True):  # This raises, and names the event.
            t = min(time, program.timing.until)
            probe.rates(program.movers, x.copy(), len(model.changes), t)
    return probe.failure(mover.name, error, before)


def not_finite(program: Program, before: States, after: States, tags: Records) -> SimulationError:
    """Explain a state, a reading or a holding time that is not finite."""
    has_nan = np.zeros(len(tags), bool) if program.objects else np.isnan(after).any(axis=1)
    bad = np.column_stack([has_nan, ~np.isfinite(tags["score"]), ~np.isfinite(tags["height"])])
    bad[:, 1:] &= np.isfinite(tags["time"])[:, None]
    if not bad.any():
        state = before[tags["time"].argmax()]
        return SimulationError(
            f"the state {state!r} is absorbing: no event is left there. So the long run is "
            "spent in such states, and a passage time past them is infinite. Ask for a "
            "hitting_probability, or add an event that leaves it",
            state,
        )
    i, kind = np.argwhere(bad)[0]
    value = (math.nan, tags["score"][i], tags["height"][i])[kind]
    message = f"the {('state', 'score', 'importance')[kind]} became {value}"
    if isinstance(program.model, SDE) and not abs(after[i]).max() < BLOWN_UP:
        message += (
            ": the Euler step blew up, or left the domain of drift or diffusion; "
            "try a smaller dt or more substeps"
        )
    return SimulationError(f"{message}. Last good state: {before[i]!r}", before[i])
