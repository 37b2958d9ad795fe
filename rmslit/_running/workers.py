"""Where replicas and pilots run: here, in threads, in processes or on the user's executor."""

from __future__ import annotations

import concurrent.futures as futures
import contextlib
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import loky
import numpy as np
from tqdm import tqdm

from .._engine import shipping
from .._engine.meter import GaveUp, Meter, OutOfSteps, Task
from .._sample import Replica, Stats
from ..estimate import warn
from .options import Options

T = TypeVar("T")
Simulator: TypeAlias = Callable[[np.random.Generator, int, Meter], Replica[Stats]]
"""``simulate(rng, size, meter)`` runs one replica."""

RUNAWAY, LEAST_RUNAWAY = 2000, 10**7
"""A replica that takes this many times its expected steps, and this many, will never end."""
WORTH_SENDING = 0.02
"""Pieces of a pilot go to the workers if the last ones took so many seconds together."""
POLL = 0.2
"""Seconds between looks at the workers, when Ctrl-C is served."""
DESERTED = 120
"""After so many seconds with no worker, a call says that it is waiting for one."""


class Job(NamedTuple):
    """The arguments of one replica."""

    rng: np.random.Generator
    size: int
    budget: int


def _run(
    simulate: Simulator[Stats] | bytes, cost: float, job: Job, tick: Callable[[int], None] | None
) -> Replica[Stats] | None:
    """Return a finished replica, or None if it overran its budget."""
    run = shipping.unpack(simulate) if isinstance(simulate, bytes) else simulate
    meter = Meter(min(job.budget, max(int(RUNAWAY * job.size * cost), LEAST_RUNAWAY)), tick)
    try:
        return run(job.rng, job.size, meter)
    except OutOfSteps:
        if meter.budget == job.budget:
            return None
        reason = GaveUp(
            "a replica took thousands of times the steps that the pilot predicted. Some paths may "
            "never end (put absorbing states in stop, or give a horizon), there may be a second "
            "stable state, or a poor importance may have made the population explode"
        )
        reason.steps = meter.steps
        raise reason from None


def _do(
    task: Task, subject: object, piece: object, budget: int, tick: Callable[[int], None] | None
) -> tuple[object, int, float]:
    """Return the result of a piece, or None if it overran its budget; its steps; its seconds."""
    subject = shipping.unpack(subject) if isinstance(subject, bytes) else subject
    meter, start, result = Meter(budget, tick), time.perf_counter(), None
    with contextlib.suppress(OutOfSteps):
        result = task(subject, piece, meter)
    return result, meter.steps, time.perf_counter() - start


def usable_cores() -> int:
    """Return the cores that affinity and container limits leave to this process."""
    return loky.cpu_count() if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers(Generic[Stats]):
    """Runs jobs and shows their progress. On leaving its ``with`` block, nothing runs on."""

    def __init__(self, options: Options, compiled: bool) -> None:
        """Choose threads for a compiled model; processes, if asked, for one that holds the GIL."""
        self.executor, self.own = options.executor, False
        count = options.workers or (usable_cores() if compiled else 1)
        if self.executor is None and count > 1:
            pool = futures.ThreadPoolExecutor if compiled else loky.ProcessPoolExecutor
            self.executor, self.own = pool(count), True
        self.local = self.executor is None or isinstance(self.executor, futures.ThreadPoolExecutor)
        self.client, self.warned = options.client, False
        self.seconds = 0.0
        self.subject: tuple[object, object] = None, None
        self.cancelled, self.lock = threading.Event(), threading.Lock()
        self.pending: dict[futures.Future[Any], int] = {}
        self.abandoned: list[futures.Future[Any]] = []
        self.bar = tqdm(
            unit=" steps",
            unit_scale=True,
            leave=False,
            file=sys.stderr,
            disable=options.progress is False,
            delay=0 if options.progress else 5,
            mininterval=0.5,
        )

    def tick(self, steps: int) -> None:
        """Move the progress bar, and stop the calling thread if the run was cancelled."""
        if self.cancelled.is_set():
            raise futures.CancelledError
        with self.lock:
            self.bar.update(steps)

    def start(self, simulate: Simulator[Stats], cost: float) -> None:
        """Get ready for replicas that should take ``cost`` steps for each unit of size."""
        self.simulate, self.cost = self._sendable(simulate), cost

    def _sendable(self, value: T) -> T | bytes:
        try:
            return value if self.local else shipping.pack(value)
        except Exception as error:
            raise TypeError(
                f"the model cannot be sent to other processes ({error}); open files and "
                "connections inside the step function, or leave out workers and executor"
            ) from error

    def share(
        self, task: Task, subject: object, pieces: Sequence[object], budget: int
    ) -> list[tuple[Any, int]]:
        """Be the `Crew` of the pilots. The clock decides where pieces run, and nothing else."""
        tick = lambda steps: self.tick(0)  # The pilot's own meter moves the bar.
        if self.executor is None or self.seconds < WORTH_SENDING:
            done = [_do(task, subject, piece, budget, tick) for piece in pieces]
        else:
            if self.subject[0] is not subject:
                self.subject = subject, self._sendable(subject)
            for index, piece in enumerate(pieces):
                job = task, self.subject[1], piece, budget, tick if self.local else None
                self.pending[self.executor.submit(_do, *job)] = index
            submitted = list(self.pending)
            while self.pending:
                for future in self._wait():
                    del self.pending[future]
            done = [future.result() for future in submitted]
        self.seconds = sum(seconds for *_, seconds in done)
        return [(result, steps) for result, steps, _ in done]

    def run(self, jobs: dict[int, Job]) -> Iterator[tuple[int, Replica[Stats]]]:
        """Yield the index and the replica of each job that finishes within its budget.

        If one gives up, so does this, but only when all the jobs before it are over.
        """
        if self.executor is None:
            for index, job in jobs.items():
                if replica := _run(self.simulate, self.cost, job, self.tick):
                    yield index, replica
            return
        tick = self.tick if self.local else None
        for index, job in jobs.items():
            self.pending[self.executor.submit(_run, self.simulate, self.cost, job, tick)] = index
        failed: dict[int, GaveUp] = {}
        while min(self.pending.values(), default=math.inf) < min(failed, default=math.inf):
            for future in self._wait():
                if isinstance(reason := future.exception(), GaveUp):
                    failed[self.pending.pop(future)] = reason
                    continue
                replica, index = future.result(), self.pending.pop(future)
                if replica:
                    self.tick(0 if self.local else replica.steps)
                    yield index, replica
        if failed:
            self.abandoned += self.pending
            self.pending.clear()
            raise failed[min(failed)]

    def _wait(self) -> set[futures.Future[Any]]:
        """Wait until some pending jobs are done. Say so, once, if no worker is there to do them."""
        seen = time.monotonic()
        while not (done := futures.wait(self.pending, POLL, futures.FIRST_COMPLETED).done):
            self.tick(0)
            quiet = time.monotonic() - seen
            if self.warned or quiet < DESERTED / 10:  # Asking a scheduler takes time.
                continue
            if self._has_worker():
                seen = time.monotonic()
            elif quiet > DESERTED:
                self.warned = True
                warn(
                    f"The executor has had no worker for this call for {quiet / 60:.0f} minutes, "
                    "and the call goes on waiting. Batch jobs may still be queued, or may have "
                    "expired: with dask-jobqueue, use cluster.adapt() and the workers' --lifetime.",
                    RuntimeWarning,
                )
        return done

    def _has_worker(self) -> bool:
        """Ask Dask's scheduler, since its futures never say that they are running."""
        if self.client is not None:
            return bool(self.client.nthreads())
        return any(future.running() or future.done() for future in self.pending)

    def __enter__(self) -> Workers[Stats]:
        return self

    def __exit__(self, *error: object) -> None:
        self.cancelled.set()
        unfinished = [*self.pending, *self.abandoned]
        if self.own and isinstance(self.executor, loky.ProcessPoolExecutor):
            self.executor.shutdown(kill_workers=bool(unfinished))
        else:
            for future in unfinished:
                future.cancel()
            if self.own and self.executor is not None:
                self.executor.shutdown(wait=not unfinished)
        self.bar.close()
