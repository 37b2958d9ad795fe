"""The arrays that the kernel, the model's loops and Python share.

A particle is a row of ``x`` with a tag. The rows hold, in this order, the lanes, one waiting
particle per rung, and a stack of work to do. Nothing waits on rung 0, so that row holds ``x0``.
"""

from __future__ import annotations

import math
from typing import Annotated, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._types import Floats, Ints
from .structs import Count, Struct, struct

TAG = np.dtype(
    [
        ("height", "f8"),  # importance now
        ("score", "f8"),
        ("best", "f8"),  # highest importance so far; infinite once the rare set is reached
        ("copies", "f8"),  # how many particles this row stands for
        ("time", "f8"),  # model time since the start, if the model keeps it
        ("held", "f8"),  # model time spent in the rare set
        ("age", "i8"),  # steps taken
        ("dwell", "i8"),  # steps spent in the rare set
        ("node", "i8"),  # the latest logged state of this lineage, or -1
        ("root", "i4"),  # the first ancestor
        ("slot", "i4"),  # the row that it came from
        ("rung", "i4"),
        ("peak", "i4"),  # how many thresholds it has reached
        ("inside", "?"),  # has not left the recurrency set yet
        ("unseen", "?"),  # its present state is still to be tallied
        ("entered", "?"),  # has just reached the rare set for the first time
        ("failed", "?"),  # its path ended at the floor or in the stopping set
        ("undrawn", "?"),  # a random start, whose state is drawn afresh whenever it sets out
        ("copied", "?"),  # a copy on the stack, made by splitting
        ("fate", "i1"),
    ],
    align=True,
)
ALIVE, UP, DOWN, ENDED = range(4)

RUNG = np.dtype(
    [
        ("low", "f8"),  # the importance that it is left below
        ("high", "f8"),  # and at or above
        ("weight", "f8"),
        ("waiting", "i8"),  # how many particles have fallen from it, and are not merged yet
        ("steps", "i8"),
        ("events", "i8"),  # how often its window was left; on an endless path, the crossings
        ("elapsed", "f8"),  # model time
        ("leaps", "i8"),  # in row k: how many steps, from any rung, rose by k rungs
    ]
)

FOREVER = float(np.finfo(float).max)
"""The deadline if there is none. Only a state that is never left outlasts it."""
RECORDS, ORIGINS, EXITS = 1, 2, 3
DONE, PAUSED, FULL, BROKEN = 0, -1, -2, -3
STEPS, EVENTS, ELAPSED, LEAPS, TIME = range(5)
"""The columns of a tally. From `TIME` on come the times, and then the first entries."""


class Rules(NamedTuple):
    """When a particle stops, and what is kept of its path."""

    floor: float
    """A path ends at a score this low,"""
    recurrence: float
    """or when it comes back to an importance this low with a score below the `ceiling`,"""
    horizon: float
    """or at this age,"""
    absorb: bool = False
    """or, if this is set, in the rare set,"""
    until: float = FOREVER
    """or with a step that ends after this model time."""
    ceiling: float = math.inf
    renew: bool = False
    """Whether the end of a cycle is only the start of the next."""
    factor: int = 0
    """If set, a particle that leaves its window branches and does not stop."""
    log: int = 0
    """`RECORDS`, `ORIGINS`, `EXITS` or none."""
    keep: float = 1.0
    """The chance that a crossing is logged."""
    every: int = 0
    """If set, states at multiples of this age are logged too."""
    keeps_time: bool = False
    """Whether the model adds the duration of each step to `Work.time` and `Work.held`."""
    weighs: bool = False
    """Whether a state above a threshold counts for as long as it is held."""
    recycles: bool = False
    """Whether the step after a state in the rare set is taken from ``x0``."""


MOST_LANES = 1024
PITCH = MOST_LANES + 24
"""The length of an array of lanes. It is not a power of two, or all would share a cache set."""
Tags: TypeAlias = Annotated[NDArray[np.void], TAG]
LaneFloats: TypeAlias = Annotated[Floats, PITCH]
LaneInts: TypeAlias = Annotated[Ints, PITCH]
Queue: TypeAlias = Annotated[NDArray[np.int16], PITCH]
"""A count, and then that many lanes."""


@struct
class Work(Struct):
    """All that a call of the engine reads and writes. It has the fields of its `Rules`."""

    height: LaneFloats
    stop: LaneFloats
    last: LaneFloats
    """The score before the last step, if states are weighed."""
    # The next `KEPT` arrays go with a particle from one lane to another.
    score: LaneFloats
    low: LaneFloats
    high: LaneFloats
    best: LaneFloats
    born: LaneInts
    """The clock at which its age was zero."""
    since: LaneInts
    """The clock at which its steps were last tallied."""
    due: LaneInts
    """The clock at which it is logged next."""
    time: LaneFloats
    held: LaneFloats
    """The model time that is still to be tallied."""
    touched: LaneFloats
    """Whether its state may have been copied since its last step."""

    rises: Queue
    falls: Queue
    visits: Queue
    empty: Queue

    rules: Rules
    lanes: int
    width: int
    """The numbers in a row of ``x``."""
    bottom: int
    """The first row of the stack."""
    room: int
    """The rows that the stack may reach before a sweep."""
    edge: float
    """The least importance outside the recurrency set."""
    stride: int
    """States are checked and saved when the clock has none of these bits."""
    stops: bool
    """Whether there is a stopping set."""
    insiders: bool
    """Whether any particle may be inside the recurrency set."""
    plain: bool
    """Whether it is a branching run that needs none of the rarer rules."""
    quota: int
    """Pause rather than take more steps than this."""

    active: Count
    """The lanes in use."""
    clock: Count
    """The sweeps so far."""
    steps: Count
    pending: Count
    """Whether the last sweep is still to be looked at."""
    top: Count
    """The end of the stack."""
    cursor: Count
    """The lane that a chain's step is working on, or -1."""
    random: Count

    x: Floats
    states: Floats
    """What a score is given: ``x`` again, or the objects that it has the handles of."""
    first: Count
    """The row of those that the first lane stands for."""
    tags: Tags
    saved: Floats
    """The last good state of each lane."""
    rungs: Annotated[NDArray[np.void], RUNG]
    thresholds: Floats
    sets: int
    """How many thresholds there are."""
    tally: Floats
    """For each rung: the time at or above each threshold, and then the first entries."""
    credit: Floats
    """For each root: the weighted time of its descendants in the rare set."""

    log_x: Floats
    log_tags: Tags
    log_width: int
    log_room: int
    """The rows that may be logged before a sweep."""
    logged: Count
    base: int
    """The index that the first row of the log will have outside."""

    readings: Floats
    """For `kernel.feed`: a row of ages, and one of times, which become heights and scores."""


KEPT = 10
