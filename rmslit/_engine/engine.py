"""Advance batches of particles until a stopping rule fires."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from .. import _checks
from .._sample import log, log_sum
from .._types import Floats, Ints, Numbers, Seed, States
from . import layout, objects, parts
from .layout import ELAPSED, STEPS, TAG, TIME, Rules
from .machine import Machine, Outcome
from .meter import Meter
from .particles import Arrival, Log, Particles, Stage
from .problem import Problem
from .program import Program

BATCH_BYTES = 2**24
"""The memory of a batch of particles whose size rmslit chooses."""
LEAST_PATIENCE = 4_000_000
"""Steps that any search may take, since giving up sooner would save under a second."""
LEAST_AMPLE = 10_000
"""A run is not thinned more often than this, which is several sweeps of all lanes."""
SCREENED = 2**14
"""Random starts are looked at this many at a time, which fit the processor's cache."""


class Engine:
    """Simulates a `Problem` on one thread, and counts the steps.

    Parameters
    ----------
    problem : Problem
    seed : int, SeedSequence or Generator, optional
    paths : bool
        Log every state of every particle, in `log`.
    max_steps : int, optional
        A budget; going past it raises `RuntimeError`.

    Attributes
    ----------
    rng : numpy.random.Generator
        The source of all randomness, for the methods as well as the model.
    log : Log
        The states that have been logged.
    """

    def __init__(
        self,
        problem: Problem,
        seed: Seed = None,
        *,
        paths: bool = False,
        max_steps: float | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
        program = Program(*problem.program.sources)  # Global values may have changed since.
        problem = dataclasses.replace(problem, program=program)
        budget = problem.default_steps if max_steps is None else max_steps
        meter = Meter(_checks.whole("max_steps", budget))
        self._assemble(problem, _checks.generator(seed), meter, bool(paths))

    def _assemble(
        self, problem: Problem, rng: np.random.Generator, meter: Meter, paths: bool
    ) -> None:
        self.problem, self.rng, self.meter, self.paths = problem, rng, meter, paths
        self._machine = Machine(problem.program, rng, meter)
        self.log = Log(self._at_x0()[:0])

    @property
    def steps(self) -> int:
        """The transitions simulated so far."""
        return self.meter.steps

    @property
    def patience(self) -> int:
        """The steps after which a search that shows no progress is given up."""
        return max(self.meter.budget // 200, LEAST_PATIENCE)

    @property
    def capacity(self) -> int:
        """The particles that a batch can hold without taking much memory."""
        return max(BATCH_BYTES // (8 * self.problem.program.width + TAG.itemsize), 64)

    def start(self, n: int = 1) -> Particles:
        """Return ``n`` particles at the model's ``x0``, of total weight one.

        With a random start they are drawn from it, and each copy is drawn again when it sets out.
        """
        particles = self._at_x0().split(n).as_roots()
        if self.problem.program.starts:
            particles.x = self._draw(n)
            particles.tags["undrawn"] = True
        return particles

    def start_heights(self, n: int) -> Floats:
        """Return the importance of ``n`` random starts."""
        return self._machine.readings(self._draw(n))[0]

    def _at_x0(self) -> Particles:
        program, x0 = self.problem.program, self.problem.model.x0
        x = objects.boxed([x0]) if program.objects else self._at_time_zero(x0[None])
        tags = np.zeros(1, TAG)
        tags["height"] = tags["score"] = -math.inf  # The starting state itself is not looked at.
        return Particles(x, tags)

    def _at_time_zero(self, x: States) -> States:
        program = self.problem.program
        return np.column_stack([x, np.zeros(len(x))]) if program.width > program.size else x

    def _draw(self, n: int) -> States:
        """Return random starting states. Each costs a step."""
        assert self.problem.program.starts is not None
        self.meter.spend(n)
        return self._at_time_zero(self.problem.program.starts.draw(n, self.rng))

    def _drawn(self, particles: Particles) -> Particles:
        """Return the particles, with a state of its own for each one that is a random start."""
        if not self.problem.program.starts or not (rows := particles.tags["undrawn"]).any():
            return particles
        particles, fresh = particles[np.arange(len(particles))], particles[rows]
        fresh.x, tags = self._draw(len(fresh)), fresh.tags
        tags["height"], tags["score"] = self._machine.readings(fresh.x)
        tags["best"], tags["undrawn"] = fresh.importance, False
        particles[rows] = fresh
        return particles

    def _screened(self, roots: Particles, levels: Floats, factor: int) -> Particles:
        """Draw many starts for each root, and keep few of those that are not promising.

        A root that has been split ``k`` times is on rung ``k``, and each part is a start of its
        own. One that belongs on a lower rung goes there by roulette, with the weight of that rung.
        """
        top = min(round(math.log(self.problem.draws, factor)), len(levels))
        total, kept = len(roots) * factor**top, []
        for first in range(0, total, SCREENED):
            x = self._draw(min(SCREENED, total - first))
            heights, scores = self._machine.readings(x)
            rungs = np.minimum(levels.searchsorted(heights, "right"), top)
            chances = float(factor) ** np.arange(-top, 1)
            lucky = np.flatnonzero(self.rng.random(len(x)) < chances[rungs])
            starts = roots[(first + lucky) // factor**top]
            starts.x, tags = x[lucky], starts.tags
            tags["height"], tags["score"], tags["rung"] = (
                heights[lucky],
                scores[lucky],
                rungs[lucky],
            )
            tags["best"], tags["undrawn"] = starts.importance, False
            kept.append(starts)
        return Particles.join(kept)

    def place(self, states: States) -> Particles:
        """Return particles at the given states, one to a row, of total weight one."""
        program = self.problem.program
        if not (program.objects and np.asarray(states).dtype == object):
            states = _checks.array("states", states)
            if states.shape[1:] != (program.width,) or program.objects:
                raise ValueError(
                    f"states must have one row of {program.width} numbers for each particle"
                )
        n = _checks.whole("the number of states", len(states))
        particles = self.measured(Particles(states, np.zeros(n, TAG), -math.log(n)))
        particles.tags["unseen"] = self.problem.steady
        return particles.as_roots()

    def advance(
        self,
        particles: Particles,
        level: float = math.inf,
        *,
        records: bool = False,
        limit: float = math.inf,
    ) -> Stage:
        """Move each particle until its importance is at least ``level``, or its path ends.

        With ``records``, log each state that sets a new record of importance on its path. Raise
        `RuntimeError` after about ``limit`` steps in all.
        """
        if math.isnan(level):
            raise ValueError("level must be a number, not nan")
        rules = self._rules._replace(log=layout.RECORDS if records else 0)
        return self._stage(particles, _below(level), rules, limit)

    def branch(
        self, particles: Particles, levels: Numbers, factor: int, *, ample: float = math.inf
    ) -> Stage:
        """Move particles to the end of their paths, splitting and merging them on the way.

        A particle that has been split ``k`` times is on rung ``k``, with its weight divided by
        ``factor**k``. It splits again when it reaches the next level, number ``k + 1``. When it
        falls below level ``k - 1`` it waits, and of every ``factor`` that wait on a rung, one at
        random goes on, a rung lower and with the weight of them all.

        Each time that the run has taken ``ample`` more steps, if it is crowded, the level below
        its busiest rung is taken out. That bounds the work, and adds no bias.
        """
        factor = _checks.whole("factor", factor, least=2, most=1000)
        rules = self._rules._replace(factor=factor)
        ample = max(ample, LEAST_AMPLE)
        windows = _windows(levels, factor)
        if self.problem.draws > 1 and particles.tags["undrawn"].all():
            particles = self._screened(particles, windows[:-1, 1], factor)
        return self._stage(particles, windows, rules, ample=ample)

    def try_branch(self, particles: Particles, levels: Floats, factor: int, limit: float) -> Stage:
        """`branch` for at most ``limit`` steps."""
        rules = self._rules._replace(factor=factor)
        return self._stage(particles, _windows(levels, factor), rules, limit)

    def hop(self, particles: Particles, steps: Ints) -> Particles:
        """Return each particle after its own number of steps, or where its path ends before.

        Cycles do not end. The importance must not depend on the time.
        """
        problem, starts = self.problem, particles.as_roots()
        steps = np.minimum(steps, problem.horizon - particles.age).astype(np.int64)
        last = steps.max(initial=0)
        starts.tags["age"] = last - steps  # So that one horizon stops them all.
        starts.tags["inside"] = starts.tags["unseen"] = starts.tags["peak"] = 0
        rules = Rules(problem.lower, -math.inf, last, absorb=not problem.steady)
        ends = self._run(starts, _below(math.inf), rules, self.log).particles
        tags = ends.tags
        tags["age"] += particles.age - starts.age
        arrived = (tags["dwell"] > 0) & (not problem.steady)
        over = tags["failed"] | arrived | (tags["age"] >= problem.horizon)
        tags["fate"] = np.where(over, layout.ENDED, layout.ALIVE)
        return ends

    def measured(self, particles: Particles) -> Particles:
        """Return copies of particles, with the importance that this engine gives them."""
        copies = particles[np.arange(len(particles))]
        self._machine.measure(copies)
        copies.tags["inside"] = copies.importance <= self.problem.recurrence
        copies.tags["inside"] &= copies.score < self.problem.ceiling
        return copies

    def series(self, particles: Particles, steps: int, every: int = 1) -> tuple[Floats, Floats]:
        """Move the particles, in place, for ``steps`` steps, whatever sets they enter.

        Returns the importance and the score after each ``every`` steps, with a row per particle.
        """
        steps, every = _checks.whole("steps", steps), _checks.whole("every", every)
        shape = len(particles), steps // every
        _checks.fits_in_memory("recorded steps", math.prod(shape), TAG.itemsize)
        seen = self.sample(particles, steps, every, states=False)
        return seen.importance.reshape(shape).copy(), seen.score.reshape(shape).copy()

    def path(self, steps: int) -> States:
        """Return the states of one path from ``x0``: ``steps + 1`` rows, whatever it enters."""
        seen, _ = self.walk(self.start(), _checks.whole("steps", steps), every=1)
        return seen.x

    def sample(
        self, particles: Particles, steps: int, every: int, states: bool = True
    ) -> Particles:
        """Move particles in place. Return each ``every``-th state, by particle and then time."""
        seen, _ = self.walk(particles, steps, every=every, states=states)
        later = np.flatnonzero(seen.age > 0)
        position = seen.root[later] * (steps // every) + seen.age[later] // every - 1
        order = np.empty(len(later), np.intp)
        order[position] = later
        return seen[order]

    def walk(
        self,
        particles: Particles,
        steps: int,
        *,
        every: int = 0,
        crossings: int = 0,
        keep: float = 1.0,
        states: bool = True,
    ) -> tuple[Particles, Floats]:
        """Move particles in place through cycle after cycle. Return the log and the tally.

        The log has each ``every``-th state, and with chance ``keep`` each of the ``crossings``.
        Without ``states`` it has their tags alone.
        """
        problem, tags = self.problem, particles.tags
        tags["age"], tags["root"], tags["node"] = 0, np.arange(len(tags)), -1
        tags["fate"] = layout.ALIVE
        log = Log(particles[:0] if states else Particles(np.empty((0, 0)), tags[:0]))
        rules = Rules(-math.inf, problem.recurrence, steps, renew=True, ceiling=problem.ceiling)
        rules = rules._replace(every=every, log=crossings, keep=keep)
        outcome = self._run(particles, _below(math.inf), rules, log)
        particles[:] = outcome.particles
        tags["fate"] = layout.ALIVE
        return log.states, outcome.tally

    def tally(self, ends: Particles, starts: Particles | None = None) -> Stage:
        """Return the stage that some trials make up, for methods that discard other trials.

        Tags know the rare set alone, so nothing is counted for any lower thresholds.
        """
        old, new = np.zeros(1, TAG) if starts is None else starts.tags, ends.tags
        n, weight = len(self.problem.thresholds), ends.log_weight
        hit = (new["peak"] == n) & (old["peak"] < n)
        dwell, steps = new["dwell"] - old["dwell"], np.sum(new["age"] - old["age"])
        time, length = dwell.sum(), steps
        if self.problem.weighs:
            time = np.sum(new["held"] - old["held"])
        if self.problem.program.timing.holding:
            length = np.sum(new["time"] - old["time"])
        arrived = self.log.first_above(ends[hit & self.paths], np.finfo(float).max)
        unknown = np.full(n - 1, -np.inf)
        return Stage(
            particles=ends,
            log_hits=np.append(unknown, weight + log(hit.sum())),
            log_time=np.append(unknown, weight + log(time)),
            log_length=float(weight + log(length)),
            steps=np.array([steps]),
            exits=np.array([len(ends)]),
            log_credit=weight + log(np.bincount(ends.root, dwell)),
            arrivals=[Arrival(node, weight) for node in arrived.tags["node"]],
        )

    @property
    def _rules(self) -> Rules:
        """The rules under which a path runs to its end."""
        problem = self.problem
        if problem.steady and problem.recurrence == -math.inf:
            raise ValueError("cycles need a recurrence level: give one to Problem.cycles")
        ends = problem.lower, problem.recurrence, problem.horizon
        return Rules(*ends, absorb=not problem.steady, every=self.paths, ceiling=problem.ceiling)

    def _run(
        self, particles: Particles, windows: Floats, rules: Rules, log: Log, *limits: float
    ) -> Outcome:
        """Run the machine, with the rules about time and starts that hold in every call."""
        problem, timing = self.problem, self.problem.program.timing
        rules = rules._replace(
            until=timing.until if timing.holding and not rules.renew else layout.FOREVER,
            keeps_time=timing.holding or timing.matters,
            weighs=problem.weighs,
            recycles=problem.recycles,
        )
        starts = self._drawn(particles)
        return parts.run(self._machine, starts, problem.thresholds, windows, rules, log, *limits)

    def _stage(
        self,
        particles: Particles,
        windows: Floats,
        rules: Rules,
        limit: float = math.inf,
        ample: float = math.inf,
    ) -> Stage:
        start = self.log.size
        outcome = self._run(particles, windows, rules, self.log, limit, ample)
        tally = outcome.tally[: len(windows)]
        weights = particles.log_weight - np.arange(len(windows)) * math.log(rules.factor or 1)
        totals = log_sum(log(tally) + weights[:, None])
        log_time, log_hits = totals[TIME:].reshape(2, -1)
        logged = self.log.states.tags
        entered = logged["entered"][start : None if self.paths else start]
        nodes = (start + np.flatnonzero(entered)).tolist()
        return Stage(
            particles=outcome.particles,
            log_hits=log_hits,
            log_time=log_time,
            log_length=totals[ELAPSED if self.problem.program.timing.holding else STEPS],
            steps=tally[:, STEPS],
            exits=tally[:, layout.EVENTS],
            leaps=tally[:, layout.LEAPS].astype(np.int64),
            log_credit=weights[-1] + log(outcome.credit),
            arrivals=[Arrival(node, weights[logged["rung"][node]]) for node in nodes],
        )


class SharedEngine(Engine):
    """An engine for one part of a call, which spends from the meter of that part."""

    def __init__(
        self, problem: Problem, rng: np.random.Generator, meter: Meter, paths: bool = False
    ) -> None:
        self._assemble(problem, rng, meter, paths)


def _below(level: float) -> Floats:
    """Return the one window of particles that stop at ``level``."""
    return np.array([[-math.inf, level, 1.0]])


def _windows(levels: Numbers, factor: int) -> Floats:
    """Return, for each rung, the levels below and above its own, and its weight."""
    levels = _checks.levels("levels", levels)
    edges = np.concatenate([[-math.inf, -math.inf], levels, [math.inf]])
    log_weights = np.arange(len(levels), -1, -1) * math.log(factor)
    weights = np.exp(np.minimum(log_weights, 300))  # Sums of larger ones could overflow.
    return np.column_stack([edges[:-2], edges[2:], weights])
