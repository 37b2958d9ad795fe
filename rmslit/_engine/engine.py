"""What the methods ask of the loop: start particles, move them by a rule, and add up their sums.

`Engine.stage` runs paths to their ends, with any rule. The loop keeps the sums ``S_k`` of each rung
in units of its weight, so a batch of weight ``W`` has the estimate ``W Σ_k S_k / factor**k``.
`Engine.advance` is the stage whose particles stop at a level. `Engine.hop` and `Engine.walk` move
particles for a set number of steps instead.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable

import numpy as np

from .. import _checks
from .._sample import log, log_sum
from .._types import Floats, Ints, Records, States
from . import objects, parts, scouts
from .bookkeeping import stop_at_level
from .meter import GaveUp, Meter
from .particles import ALIVE, ENDED, TAG, Arrival, Log, Particles, Stage, new_tags
from .problem import Problem
from .reservoir import Reservoir
from .runner import Job, Outcome, Runner, read
from .work import FOREVER, HITS, NEVER, RECORDS, TIME, Rule, Work

BATCH_BYTES = 2**24
"""The memory of a batch of particles whose size rmslit chooses."""
LEAST_PATIENCE = 4_000_000
"""Steps that any search may take, since giving up sooner would save under a second."""


class Engine:
    """Simulates a `Problem` on one thread, and charges a ``meter`` for the steps.

    With ``paths``, every state of every particle is kept in ``log``.
    """

    def __init__(
        self, problem: Problem, rng: np.random.Generator, meter: Meter, paths: bool = False
    ) -> None:
        self.problem, self.rng, self.meter, self.paths = problem, rng, meter, paths
        self._draws = problem.program.generator(rng, problem.hazard > 0)
        self.log = Log(self._at_x0()[:0])
        self.draws = 0  # The random numbers of hops that were watched.
        self.reservoir = Reservoir()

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

    @property
    def scouting(self) -> dict[str, float]:
        """The settings of a `RUN` that sends scouts, if the problem calls for any."""
        hazard = self.problem.hazard
        return {"hazard": hazard, "scouts": self.problem.scouts * (hazard > 0)}

    def start(self, n: int = 1) -> Particles:
        """Return ``n`` particles at the model's ``x0``, of total weight one.

        With a random start they are drawn from it, and each copy is drawn again when it sets out.
        """
        particles = self._at_x0().split(n).as_roots()
        if self.problem.program.starts:
            particles.x, particles.tags["undrawn"] = self.random_starts(n).x, True
        return particles

    def _at_x0(self) -> Particles:
        x0, tags = self.problem.model.x0, new_tags(1)
        tags["height"] = tags["score"] = -math.inf  # The starting state itself is not looked at.
        x = objects.boxed([x0]) if self.problem.program.objects else x0[None]
        return Particles(self._at_time_zero(x), tags)

    def _at_time_zero(self, x: States) -> States:
        extras = len(self.problem.program.extras)
        return np.pad(x, ((0, 0), (0, extras))) if extras else x

    def random_starts(self, n: int, as_scouts: bool = False) -> Particles:
        """Return ``n`` measured draws of the random start, with their odds. Each costs a step."""
        program, tags = self.problem.program, new_tags(n)
        assert program.starts is not None
        self.meter.spend(n)
        if as_scouts:
            scouts.aim(tags, program.starts.hazard, self.rng)
        x = self._at_time_zero(program.starts.watched(tags, self.rng))
        if as_scouts:
            self._read_scouts(x, tags)
        else:
            read(program, x, tags, self._draws)
        tags["best"], tags["target"] = tags["height"], 0
        return Particles(x, tags)

    @np.errstate(all="ignore")
    def _read_scouts(self, x: States, tags: Records) -> None:
        """Measure the starts of scouts. One that the user's functions fail on comes to nothing."""
        try:
            read(self.problem.program, x, tags, self._draws)
            tags["odds"][~np.isfinite(tags["score"] + tags["height"])] = math.inf
        except Exception:
            if len(x) == 1:
                tags["odds"] = math.inf
            else:
                for half in (slice(len(x) // 2), slice(len(x) // 2, None)):
                    self._read_scouts(x[half], tags[half])

    def drawn(self, particles: Particles, as_scouts: bool = False) -> Particles:
        """Return the particles, with a state of its own for each one that is a random start."""
        if not self.problem.program.starts or not (rows := particles.tags["undrawn"]).any():
            return particles
        fresh = self.random_starts(rows.sum(), as_scouts)
        particles = particles[np.arange(len(particles))]
        particles.x[rows], particles.tags["undrawn"] = fresh.x, False
        for name in ("height", "score", "best", "odds"):
            particles.tags[name][rows] = fresh.tags[name]
        return particles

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
        particles = self.measured(Particles(states, new_tags(n), -math.log(n)))
        particles.tags["unseen"] = self.problem.steady
        return particles.as_roots()

    def measured(self, particles: Particles) -> Particles:
        """Return copies of particles, with the importance that this engine gives them."""
        copies = particles[np.arange(len(particles))]
        read(self.problem.program, copies.x, copies.tags, self._draws)
        copies.tags["inside"] = copies.importance <= self.problem.recurrence
        copies.tags["inside"] &= copies.score < self.problem.ceiling
        return copies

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
        return self.stage(particles, stop_at_level, _below(level), limit, records=records)

    def stage(
        self,
        particles: Particles,
        rule: Rule,
        windows: Floats,
        limit: float = math.inf,
        control: Callable[[Work], float] | None = None,
        factor: int = 1,
        records: bool = False,
    ) -> Stage:
        """Run a `Job` in which paths end as the problem says."""
        problem, start = self.problem, self.log.size
        if problem.steady and problem.recurrence == -math.inf:
            raise ValueError("cycles need a recurrence level: give one to Problem.cycles")
        settings = self._settings(factor=factor, log=RECORDS * records, every=self.paths)
        if rule is not stop_at_level:
            settings |= self.scouting
        outcome = self._run(Job(particles, rule, windows, settings, limit, control), self.log)
        if not outcome.finished and rule is stop_at_level:
            raise GaveUp(f"paths did not end within {limit / len(particles):,.0f} steps each")
        rungs, tally = outcome.rungs, outcome.tally
        weights = particles.log_weight - np.arange(len(rungs)) * math.log(factor)
        self.reservoir.add(outcome.kept, tally, weights[-1])
        logged = self.log.states.tags[start : None if self.paths else start]
        arrivals = [
            Arrival(start + i, weights[logged["rung"][i]] + math.log(logged["weight"][i]))
            for i in np.flatnonzero(logged["entered"]).tolist()
        ]
        return Stage(
            particles=outcome.particles,
            log_hits=log_sum(log(tally[:, HITS]) + weights[:, None]),
            log_time=log_sum(log(tally[:, TIME]) + weights[:, None]),
            log_length=float(log_sum(log(rungs["length"]) + weights)),
            steps=rungs["steps"].astype(float),
            exits=rungs["exits"].astype(float),
            leaps=rungs["leaps"],
            log_credit=weights[-1] + log(outcome.credit),
            arrivals=arrivals,
        )

    def hop(self, particles: Particles, steps: Ints, as_scouts: bool = False) -> Particles:
        """Return each particle after its own number of steps, or where its path ends before.

        Cycles do not end. The importance must not depend on the time. If the problem has scouts,
        each particle has the sum of the odds of its steps.
        """
        problem, starts = self.problem, particles.as_roots()
        if as_scouts:
            scouts.aim(starts.tags, problem.hazard, self.rng)
        steps = np.minimum(steps, problem.horizon - particles.age).astype(np.int64)
        last = steps.max(initial=0)
        starts.tags["age"] = last - steps  # So that one horizon stops them all.
        starts.tags["pauses"] = particles.age + steps < problem.horizon
        starts.tags["inside"] = starts.tags["unseen"] = starts.tags["peak"] = 0
        settings = self._settings(recurrence=-math.inf, horizon=last, hazard=problem.hazard)
        job = Job(starts, stop_at_level, _below(math.inf), settings)
        outcome = self._run(job, self.log)
        ends, tags = outcome.particles, outcome.particles.tags
        self.draws += outcome.draws
        tags["age"] += particles.age - starts.age
        arrived = (tags["dwell"] > 0) & (not problem.steady)
        over = tags["failed"] | arrived | (tags["age"] >= problem.horizon)
        tags["fate"] = np.where(over, ENDED, ALIVE)
        return ends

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
        seen, _ = self.walk(particles, steps, states, every=every)
        later = np.flatnonzero(seen.age > 0)
        position = seen.root[later] * (steps // every) + seen.age[later] // every - 1
        order = np.empty(len(later), np.intp)
        order[position] = later
        return seen[order]

    def walk(
        self, particles: Particles, steps: int, states: bool = True, **logging: float
    ) -> tuple[Particles, Outcome]:
        """Move particles in place through cycle after cycle. Return the log and the outcome.

        The keywords say what a `RUN` logs. Without ``states``, the log has tags alone. Rung 0 has
        the sums inside the recurrency set, and rung 1 those outside.
        """
        tags = particles.tags
        tags["age"], tags["root"], tags["node"] = 0, np.arange(len(tags)), -1
        tags["fate"], tags["rung"], tags["odds"] = ALIVE, ~tags["inside"], 0
        log = Log(particles[:0] if states else Particles(np.empty((0, 0)), tags[:0]))
        settings = self._settings(horizon=steps, until=FOREVER, absorb=False, renew=True, **logging)
        windows = _below(math.inf).repeat(2, axis=0)
        outcome = self._run(Job(particles, stop_at_level, windows, settings), log)
        self.reservoir.add(outcome.kept, outcome.tally, -math.log(max(steps * len(tags), 1)))
        time_above, time = outcome.tally[:, TIME].sum(axis=0), outcome.rungs["length"].sum()
        self.meter.findings.note_walk(time_above, time)
        particles[:] = outcome.particles
        tags["fate"], tags["rung"] = ALIVE, 0
        return log.states, outcome

    def tally(self, ends: Particles, starts: Particles | None = None) -> Stage:
        """Return the stage that some trials make up, for methods that discard other trials.

        Tags know the rare set alone, so nothing is counted for any lower thresholds.
        """
        old, new = new_tags(1) if starts is None else starts.tags, ends.tags
        n, holding = len(self.problem.thresholds), self.problem.program.timing.holding
        gain = lambda name: new["weight"] * np.subtract(new[name], old[name])
        total = lambda terms: float(ends.log_weight + log(np.sum(terms)))
        hit, unknown = (new["peak"] == n) & (old["peak"] < n), np.full(n - 1, -np.inf)
        arrived = self.log.first_above(ends[hit & self.paths], np.finfo(float).max).tags
        with np.errstate(over="ignore"):  # An absorbing state is held for `FOREVER`.
            log_length = total(gain("time" if holding else "age"))
        self.reservoir.reweigh(log_time := total(gain("held" if self.problem.weighs else "dwell")))
        return Stage(
            particles=ends,
            log_hits=np.append(unknown, total(new["weight"][hit])),
            log_time=np.append(unknown, log_time),
            log_length=log_length,
            steps=np.array([np.sum(new["age"] - old["age"])]),
            exits=np.array([len(ends)]),
            log_credit=ends.log_weight + log(np.bincount(ends.root, gain("dwell"))),
            arrivals=[Arrival(tag["node"], total(tag["weight"])) for tag in arrived],
        )

    def _settings(self, **changes: float) -> dict[str, object]:
        """Return those of a `RUN` for this problem, with some changes."""
        problem, timing = self.problem, self.problem.program.timing
        return {
            "floor": problem.lower,
            "recurrence": problem.recurrence,
            "ceiling": problem.ceiling,
            "horizon": min(problem.horizon, NEVER),
            "until": timing.until if timing.holding else FOREVER,
            "absorb": not problem.steady,
            "final": problem.final and timing.interrupts,
            "kept": self.reservoir.size,
            "weighs": problem.weighs,
            "recycles": problem.recycles,
            "thresholds": problem.thresholds,
            "hazard": 0.0,
        } | changes

    def _run(self, job: Job, log: Log) -> Outcome:
        """Run a job, and show the guard how far it got."""
        program, job = self.problem.program, job._replace(particles=self.drawn(job.particles))
        outcome = parts.run_in_parts(program, job, log, self.rng, self.meter)
        outcome = outcome or Runner(program, job, log).run(self.rng, self._draws, self.meter)
        for x, tag in zip(outcome.highest.x, outcome.highest.tags, strict=True):
            if program.guard.wants(tag["score"]):
                state = copy.deepcopy(x if program.objects else x[: program.size])
                program.guard.witness(state, program.t(tag))
        return outcome


def _below(level: float) -> Floats:
    """Return the one window of particles that stop at ``level``."""
    return np.array([[-math.inf, level, 1.0]])
