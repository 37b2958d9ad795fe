"""Lay out the arrays of the loop for a batch of particles, and run it to the end.

It runs in bursts of a fraction of a second. Between them Python serves Ctrl-C, counts the steps
against the budget and empties the log. Where a burst ends does not change the sample.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._types import Floats, Records, States
from . import failures, objects, scouts
from .bookkeeping import BROKEN, DONE, PAUSED, stop_at_level
from .loop import compiled_parts
from .meter import Meter
from .particles import TAG, Log, Particles
from .program import Program
from .work import HIGHEST, RUN, RUNG, Rule, Work

BURST, FASTER = 0.05, 8
"""The seconds between returns to Python, and the most by which a burst outgrows the last."""
SPARE_ROWS, SPARE_BYTES, LOG_ROWS = 2**16, 2**24, 2**14
"""The room on the stack for the copies that splitting makes, and that in the log."""


class Job(NamedTuple):
    """What a run of the loop is to do."""

    particles: Particles
    rule: Rule
    windows: Floats
    """For each rung, the ``low``, ``high`` and ``unit`` of a `RUNG`."""
    settings: dict[str, Any]
    """Those of a `RUN`."""
    limit: float = math.inf
    """The steps after which it stops, finished or not."""
    control: Callable[[Work], float] | None = None
    """It is called at the start, and says after how many steps in all it is to be called again."""

    @property
    def splits(self) -> bool:
        """Whether its rule makes copies. If not, every particle is kept where it stops."""
        return self.rule is not stop_at_level


class Outcome(NamedTuple):
    """The particles where they stopped, if the rule keeps them, and the sums of a `Work`."""

    particles: Particles
    highest: Particles
    """A high state from which a step was taken, for the guard, if there is one."""
    finished: bool
    rungs: Records
    tally: Floats
    credit: Floats
    draws: int
    """The random numbers that were watched."""
    kept: Floats
    """The states of the reservoir, for each threshold."""


class Runner:
    """Runs one job. If the states are Python objects, ``table`` has their handles."""

    def __init__(self, program: Program, job: Job, log: Log) -> None:
        self.program, self.job, self.log = program, job, log
        self.table = objects.Table() if program.objects else None
        particles, n, d = job.particles, len(job.particles), program.size
        row_bytes, splits = 8 * d + TAG.itemsize, job.splits
        _checks.fits_in_memory("particles", n, row_bytes)
        if splits and not np.all(particles.importance < math.inf):
            raise failures.not_finite(program, particles.x, particles.x, particles.tags)
        sweep = program.sweep if splits else max(min(program.sweep, n), 1)
        spare = max(min(SPARE_ROWS, SPARE_BYTES // row_bytes), 8 * sweep)
        self.slots = slice(0) if splits else slice(n + sweep, 2 * n + sweep)

        run = np.zeros(1, RUN)[0]
        settings = job.settings | program.guide.settings
        run["sets"] = sets = len(thresholds := settings.pop("thresholds"))
        run["thresholds"][:sets] = thresholds
        for name, value in settings.items():
            run[name] = value
        run["sweep"], run["top"], run["new"] = sweep, n, n
        run["log_first"] = run["log_end"] = n + (spare if splits else n + sweep)
        run["log_shift"] = log.size - run["log_first"]
        log_rows = min(LOG_ROWS, spare) + 2 * sweep if run["log"] or run["every"] else 0
        run["saved"] = run["log_first"] + log_rows

        run["pool"] = run["saved"] + 2 * sweep
        run["reservoir"] = run["pool"] + len(job.windows)

        rows = run["reservoir"] + sets * run["kept"] + 2
        x, tags = np.empty((rows, d)), np.empty(rows, TAG)
        states = self.table.handles(particles.x) if self.table else particles.x[:, :d]
        Particles(x, tags)[:n] = Particles(states, particles.tags)
        x[HIGHEST:] = self.table.add(program.model.x0) if self.table else program.model.x0
        tags["score"][HIGHEST], tags["slot"][:n] = -math.inf, np.arange(n) + n + sweep
        tags["rung"][:n] = np.minimum(tags["rung"][:n], len(job.windows) - 1)
        for j, name in enumerate(program.extras, d):
            tags[name][:n] = particles.x[:, j]

        rungs = np.zeros(len(job.windows), RUNG)
        rungs["low"], rungs["high"], rungs["unit"] = job.windows.T
        tally = np.zeros((len(rungs), 3, sets))
        credit, guide = np.zeros(particles.root.max(initial=0) + 1), program.guide
        self.work = Work(run, x, tags, rungs, tally, credit, *guide.arrays)

    def run(self, rng: np.random.Generator, draws: object, meter: Meter) -> Outcome:
        """Sweep until no particle is left, or the limit is reached. The move gets ``draws``."""
        program, job, work, run = self.program, self.job, self.work, self.work.run
        run["word"] = rng.bit_generator.random_raw()
        run["lot"] = ~run["word"]
        next_control = job.control(work) if job.control else math.inf
        while True:
            before = run["steps"]
            burst = min(program.burst, meter.remaining)
            run["quota"] = min(before + burst, job.limit, next_control)
            status = self._burst(draws)
            most = (run["end"] - run["first"]) * (1 + (run["scouts"] > 0))
            wanted = run["steps"] + most if status == PAUSED else 0
            meter.spend(run["steps"] - before, exhausted=wanted - before > meter.remaining)
            if status == DONE or wanted > job.limit:
                break
            if job.control and wanted > next_control:
                next_control = job.control(work)
        ends = self._particles(self.slots if status == DONE else slice(0))
        has_moved = int(work.tags["score"][HIGHEST] > -math.inf)
        highest = self._particles(slice(HIGHEST, HIGHEST + has_moved))
        sums = work.rungs, work.tally, work.credit, int(run["draws"])
        kept = work.x[run["reservoir"] : HIGHEST].reshape(run["sets"], run["kept"], program.size)
        return Outcome(ends, highest, status == DONE, *sums, kept)

    def _burst(self, draws: object) -> int:
        """Run the loop until it pauses. Then hand over the log, and free unused objects."""
        program, x, run = self.program, self.work.x, self.work.run
        (sweeps, move, measure), args = program.loop(self.table)
        parts = move, measure, *compiled_parts(self.job.rule)
        before, start = run["steps"], time.perf_counter()
        status = None
        while status is None:
            try:
                status = sweeps(self.work, *parts, draws, args)
            except Exception as error:
                row = run["cursor"] - 1
                if row < 0 or not self.work.tags["target"][run["first"] + row]:
                    raise failures.raised(program, error, *self._sweep(), row) from error
                scouts.recall(self.work, run["first"] + row)
        if status == BROKEN:
            raise failures.not_finite(program, *self._sweep())
        if status == PAUSED:
            faster = BURST / max(time.perf_counter() - start, BURST / FASTER)
            program.burst = max(int((run["steps"] - before) * faster), 2 * program.sweep)
        if run["log_end"] > run["log_first"]:
            self.log.append(self._particles(slice(run["log_first"], run["log_end"])))
            run["log_end"], run["log_shift"] = run["log_first"], self.log.size - run["log_first"]
        if run["negative"]:
            program.say_negative(run["negative"] - 1)
        if self.table:
            self.table.keep_only(x[: run["top"]], x[self.slots], x[run["saved"] :])
        return status

    def _states(self, x: Floats) -> States:
        return self.table.fetch(x) if self.table else x

    def _particles(self, rows: slice) -> Particles:
        """Return the particles that some rows stand for."""
        x, tags = self.work.x[rows], self.work.tags[rows]
        if self.program.extras:
            x = np.column_stack([x, *(tags[name] for name in self.program.extras)])
        return Particles(self._states(x), tags, self.job.particles.log_weight)

    def _sweep(self) -> tuple[States, States, Records]:
        """Return the states of the last sweep, before it and after it, and their tags."""
        x, run = self.work.x, self.work.run
        rows = slice(run["first"], run["end"])
        before = x[run["saved"] :][: len(x[rows])].copy()
        return self._states(before), self._states(x[rows]), self.work.tags[rows]


def read(program: Program, states: States, tags: Records, draws: object) -> None:
    """Write the score and the importance of some states in their tags."""
    for j, name in enumerate(program.extras, program.size):
        tags[name] = states[:, j]
    x = states if program.objects else np.array(states[:, : program.size], float, order="C")
    run = np.zeros(1, RUN)[0]
    run["end"], run["until"] = len(x), math.inf
    for name, value in program.guide.settings.items():
        run[name] = value
    sums = np.zeros(0, RUNG), np.zeros((0, 0, 0)), np.zeros(0)
    work = Work(run, x, tags, *sums, *program.guide.arrays)
    if program.compiled:  # Only the loop can call the measure then.
        (sweeps, move, measure), args = program.loop(None)
        sweeps(work, move, measure, *compiled_parts(stop_at_level), draws, args)
    else:
        program.measure(x, x, tags, run, False, program.measure_args)
        if run["guided"]:
            *_, steer = compiled_parts(stop_at_level)
            steer(work)
    tags["failed"] = False
