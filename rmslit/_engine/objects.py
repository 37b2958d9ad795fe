"""States that are Python objects.

The kernel moves only numbers, so each object is known to it by a handle. Copies of a particle
share one object until the lane that holds it is about to change it.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Floats, States
from .layout import Work
from .loops import BAD_TIME


def boxed(items: list[object]) -> States:
    """Return a 1-d object array, even if the items are sequences."""
    return np.fromiter(items, dtype=object, count=len(items))


class Table:
    """The objects that one call of the engine has handles for. Indexing gives a lane's state."""

    def __init__(self) -> None:
        self.objects: dict[float, object] = {}
        self.counter = itertools.count(1)
        self.x = np.empty((0, 1))

    def __getitem__(self, lane: int) -> object:
        return self.objects[self.x[lane, 0]]

    def add(self, item: object) -> int:
        """Return a new handle for ``item``."""
        self.objects[handle := next(self.counter)] = item
        return handle

    def handles(self, items: States) -> Floats:
        """Return a column of new handles, one for each item."""
        return np.array([self.add(item) for item in items], float).reshape(-1, 1)

    def fetch(self, rows: Floats) -> States:
        """Return the objects of some rows of handles."""
        return boxed([self.objects[handle] for handle in rows[:, 0].tolist()])

    def collect(self, saved: Floats) -> None:
        """Forget the objects that no row refers to, nor any of the ``saved`` ones."""
        handles = np.append(self.x, saved).tolist()
        self.objects = {h: self.objects[h] for h in handles if h in self.objects}


def mover(step: Callable[..., object], holding: bool) -> Callable[..., None]:
    """Return the loop that moves lanes of objects."""

    def move(w: Work, n: int, rng: np.random.Generator, args: tuple[object, ...]) -> None:
        table: Any = w.states
        for i in range(n):
            w.cursor = i
            if w.touched[i]:  # The kernel may have made a copy of the handle.
                w.x[i, 0] = table.add(copy.deepcopy(table[i]))
                w.touched[i] = 0
            result = step(*args, table[i], rng)
            if holding:
                if not np.asarray(result) >= 0:
                    raise ValueError(BAD_TIME)
                w.time[i] += result
                w.held[i] += result
            elif result is not None:
                if type(result) is not type(table[i]):
                    raise TypeError(f"it returned {result!r:.60}, which is not a state")
                table.objects[w.x[i, 0]] = result
        w.cursor = -1

    return move
