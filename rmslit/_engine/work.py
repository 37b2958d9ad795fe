"""The arrays that one run of the loop works on, and the few things that a rule does to them.

Row ``i`` of ``x`` is a state, and ``tags[i]`` is what is known of its path. From the bottom up,
the rows hold

    the stack | stopped particles, or room to grow | the log | saved states | one for each rung
    | the reservoir | a high state | x0.

A *sweep* moves the particles at the top of the stack by one step each. The copies that splitting
makes are pushed on top, so they are followed before the particles beneath them, and the stack
stays small however many descendants a particle has.

numba tests a signed index for its sign each time, so the busiest ones are made unsigned.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
from numba import float64, uint64

from .._types import Floats, Record, Records
from .buffer import hashed, to_uniform
from .native import inlined
from .particles import TAG

FOREVER, NEVER = float(np.finfo(float).max), 2**62
"""The deadline and the horizon if there is none. Only a state that is never left outlasts them."""
MOST_MOVED, MAX_THRESHOLDS = 1024, 1000
RECORDS, ORIGINS, EXITS = 1, 2, 3
TIME, HITS, OFFERED = 0, 1, 2
HIGHEST, X0 = -2, -1
UNITS = 32
"""The ReLU features of a fit, and the planes of a forecast: a few SIMD registers of them."""
LONGEST_WAIT = 2.0
"""Where it may help a path to stay put, a wait of `Jumps` is cut after so many times its mean. It
has no memory, so that changes nothing, except that splitting can help a long wait along.
"""

RUN = np.dtype(
    [
        # The settings say when a path ends, and what is kept of it.
        ("floor", "f8"),  # it ends at a score this low,
        ("recurrence", "f8"),  # or when it comes back to an importance this low
        ("ceiling", "f8"),  # with a score below this,
        ("horizon", "i8"),  # or at this age,
        ("until", "f8"),  # or with a step that ends after this model time,
        ("absorb", "?"),  # or, if this is set, in the rare set
        ("final", "?"),  # the state that a path holds at that model time is counted
        ("renew", "?"),  # the end of a cycle is only the start of the next
        ("weighs", "?"),  # a state counts for as long as it is held, and not for one step
        ("recycles", "?"),  # the step after a state in the rare set is taken from x0
        ("factor", "f8"),  # by how much the weight falls from one rung to the next
        ("log", "i8"),  # RECORDS of the importance, the ORIGINS of cycles, their EXITS, or none
        ("keep", "f8"),  # the chance that an origin or an exit is logged
        ("every", "i8"),  # if set, the states at multiples of this age are logged too
        ("hazard", "f8"),  # if set, the tails of each step's random numbers are watched
        ("scouts", "f8"),  # the chance that a particle sends a scout with its step
        ("kept", "i8"),  # the rare states that the reservoir has for each threshold
        ("sets", "i8"),  # how many thresholds there are
        ("thresholds", "f8", MAX_THRESHOLDS),
        # A learned importance is read by `guide.steer`.
        ("guided", "?"),  # there is one
        ("is_fit", "?"),  # it is a fit, and not a forecast
        ("by_clock", "?"),  # its time is the model time,
        ("tick", "f8"),  # or else this multiple of the age
        ("output", "f8", UNITS + 1),  # the outer layer of a fit
        ("latest", "f8", UNITS),  # the time up to which each plane of a forecast applies
        # The counters say how far the run has got.
        ("sweep", "i8"),  # the most rows in a sweep
        ("first", "i8"),  # the lowest row of this sweep
        ("end", "i8"),  # the row above its highest
        ("top", "i8"),  # the row above the stack
        ("new", "i8"),  # how many rows at the bottom have not entered the run yet
        ("log_first", "i8"),  # the lowest row of the log
        ("log_end", "i8"),  # the row above those that it has filled
        ("log_shift", "i8"),  # what to add to such a row, for its index in the engine's log
        ("saved", "i8"),  # the lowest row of the states that this sweep set out from
        ("pool", "i8"),  # the row of the particle that waits on rung 0
        ("reservoir", "i8"),  # the lowest row of those rare states
        ("steps", "i8"),
        ("quota", "i8"),  # pause rather than take more steps than this
        ("cursor", "i8"),  # one more than the place in the sweep of a step that is under way
        ("negative", "i8"),  # one more than the index of a count that has been below zero
        ("sent", "i8"),  # the lowest row of this sweep's scouts, or -1 if there was no room
        ("draws", "i8"),  # how many random numbers have been watched
        ("word", "u8"),  # the number of the last random word
        ("lot", "u8"),  # and that of the reservoir's own words
        ("events", "i8"),  # how many particles the rule must see
        ("rows", "i8", MOST_MOVED),  # their rows, from the top down
    ],
    align=True,
)

RUNG = np.dtype(
    [
        ("low", "f8"),  # its window holds the importances from this one
        ("high", "f8"),  # up to, but not including, this one
        ("unit", "f8"),  # its weight, over that of the highest rung
        ("waiting", "f8"),  # the weight of the particle that waits on it, if one does
        ("steps", "i8"),
        ("length", "f8"),  # the weighted number of steps, or the weighted model time
        ("exits", "i8"),  # how often its window was left; on an endless path, the crossings
        ("leaps", "i8"),  # in row k: how many steps, from any rung, rose by k rungs
    ],
    align=True,
)


class Work(NamedTuple):
    """All that one run of the loop reads and writes."""

    run: Record
    x: Floats
    tags: Records
    rungs: Records
    tally: Floats
    """For each rung: the `TIME` at or above each threshold, and the first `HITS` of each. Rung 0
    also has the weight that was `OFFERED` to the reservoir.
    """
    credit: Floats
    """For each root: the weighted steps of its descendants in the rare set."""
    planes: Floats
    ending: Floats
    bends: Floats
    """Those of a learned importance."""


_run, _tag, _rung = map(numba.from_dtype, (RUN, TAG, RUNG))
_vector, _matrix, _cube = float64[::1], float64[:, ::1], float64[:, :, ::1]
WORK = numba.types.NamedTuple(
    (_run, _matrix, _tag[::1], _rung[::1], _cube, _vector, _matrix, _cube, _vector), Work
)
"""numba's type for it."""

Rule = Callable[[Work], None]
"""A rule decides what becomes of the particles that are new, have ended, or have left their
windows. They come from the top down, so that `replace` disturbs none that is still to come.
"""


@inlined
def uniform(work: Work) -> float:
    """Return a uniform random number."""
    work.run.word += uint64(1)
    return to_uniform(uint64(hashed(work.run.word)))


@inlined
def room(work: Work) -> float:
    """Return the most copies that each particle of a sweep can have, without filling the stack."""
    return max((work.run.log_first - work.run.top) // max(work.run.sweep, work.run.events), 1.0)


@inlined
def copy_row(work: Work, source: int, target: int) -> None:
    """Copy one particle over another."""
    i, j = uint64(source), uint64(target)
    work.tags[j], work.x[j, 0] = work.tags[i], work.x[i, 0]
    for coordinate in range(1, work.x.shape[1]):
        work.x[j, coordinate] = work.x[i, coordinate]


@inlined
def replace(work: Work, i: int, copies: int, rung: int, weight: float) -> None:
    """Replace a particle by any number of copies. With none, the top of the stack fills the gap."""
    run, particle = work.run, work.tags[uint64(i)]
    rise = rung - particle.rung
    work.rungs[uint64(particle.rung)].exits += (rise != 0) | (copies != 1)
    if rise > 0:
        work.rungs[uint64(rise)].leaps += 1
    particle.rung, particle.weight, particle.shared = rung, weight, True
    if weight >= 2:
        particle.due = 0
    if copies == 0:
        copy_row(work, run.top - 1, i)
    for row in range(run.top, run.top + copies - 1):
        copy_row(work, i, row)
    run.top += copies - 1


@inlined
def keep_one(work: Work, i: int, rung: int, own: bool, waits: bool) -> None:
    """Keep particle ``i``'s ``own`` path, or that of the one on a rung. It ``waits``, or not."""
    pool, came_from = work.run.pool + rung, work.tags[uint64(i)].rung
    copy_row(work, i if own else pool, pool if waits else i)
    work.tags[uint64(i)].rung = came_from


@inlined
def release(work: Work, rung: int) -> None:
    """Let the particle that waits on a rung enter the run again, with the full weight of it."""
    run = work.run
    copy_row(work, run.pool + rung, run.top)
    work.tags[run.top].rung, work.tags[run.top].weight = rung, 1.0
    run.top = run.new = run.top + 1
