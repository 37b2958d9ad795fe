"""A model with its score, importance and stopping set, made ready to run."""

from __future__ import annotations

import copy
import functools
import textwrap
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._types import Floats, Importance, Record, Score, Spread, Start, Stop
from ..models.chains import SDE, Jumps, Model
from . import buffer, draws, final, freeze, loop, moves, native, notices, objects, probe, shipping
from .function import Function
from .guard import REPEATS, Guard, Sample
from .guide import Guide
from .moves import Args, Loop
from .starts import Starts
from .timing import Ending, Timing, arguments
from .work import MOST_MOVED

SWEEP, SWEEP_FLOATS = 192, 2**16
"""The most particles in a sweep, and numbers in their states, so that they stay in the cache."""
REGISTERS = 16

_ONE_AT_A_TIME = threading.RLock()


def first_coordinate(x: Floats) -> float:
    """The default score."""
    return x[0]


def _constant(value: Spread, x: Floats) -> Spread:
    return value


def _for_registers(constant: Floats) -> Spread:
    """Return a number or a short vector as a float or a tuple, which need not be read again."""
    if constant.ndim > 1 or constant.size > REGISTERS:
        return constant
    return tuple(constant.tolist()) if constant.ndim else float(constant)


def _takes_time(importance: Loop) -> bool:
    """Tell whether there is a second parameter that is required, or is called ``t``."""
    second = freeze.positional_parameters(importance)[1:2]
    return any(p.default is p.empty or p.name == "t" for p in second)


class Sources(NamedTuple):
    """A model and the functions that watch it, as the user gave them."""

    model: Model
    score: Score | None = None
    importance: Importance | None = None
    stop: Stop | None = None
    start: Start | None = None
    timing: Timing = Timing()
    ending: Ending | None = None


class Program(shipping.Shipped):
    """The engine's loop, bound to a model. Global values are read when it is made.

    Attributes
    ----------
    movers : list of Function
        The step; the rates and any bound; or the drift and the diffusion.
    meters : list of Function
        The score, and the importance and the stop if there are any.
    guide : Guide
        An importance that was learned, which is not among the meters. Otherwise it is empty.
    size, width : int
        The numbers in the model's own state, and in a particle's.
    extras : tuple of str
        The tags that make up the difference, since a path's prospects depend on them.
    probe_steps : int
        The steps that checking the model took.
    """

    def __init__(
        self,
        model: Model,
        score: Score | None,
        importance: Importance | None,
        stop: Stop | None,
        start: Start | None = None,
        timing: Timing = Timing(),  # noqa: B008
        ending: Ending | None = None,
    ) -> None:
        self.sources = Sources(model, score, importance, stop, start, timing, ending)
        self.timing = timing
        self.model, self.objects = model, not isinstance(model.x0, np.ndarray)
        self.batch = getattr(model, "batch", False)
        self.size = 1 if self.objects else model.x0.size
        self.averages = bool(ending and ending.average and not self.objects)
        self.extras = ("held",) * self.averages + ("time",) * (timing.matters and not self.objects)
        self.width = self.size + len(self.extras)
        most = MOST_MOVED if self.batch else SWEEP  # A batch step spreads Python's overhead.
        self.sweep = max(min(most, SWEEP_FLOATS // self.size), 1)
        self.burst = 2 * self.sweep  # Steps between returns to Python; it adapts to the speed.
        if self.objects and score is None:
            raise TypeError(f"x0 is a {type(model.x0).__name__}, not numbers, so give a score")
        self.score = self._meter("score", first_coordinate if score is None else score)
        self.stop = None if stop is None else self._meter("stop", stop)
        self.take(importance)
        self.movers = self._movers()
        self.starts = None if start is None else Starts(start, model.x0, self.score)
        self.guard = Guard(self.movers + self.meters, model.x0, self.batch)
        self.guard.rehearse(model, self.movers[0])
        self.matrix, self.step_report = 0, probe.StepReport()
        if isinstance(model, SDE):
            drift, diffusion = self.movers
            self.matrix = probe.coefficients(drift, diffusion, model.x0)
        elif isinstance(model, Jumps):
            probe.rates(self.movers, model.x0, len(model.changes))
        else:
            self.step_report = probe.step(self.movers[0], model, self.score)
        self.probe_steps = self.step_report.steps
        for function in self.movers:
            notices.frozen_time(function.name, function.own)
        for function in self.movers + self.meters:
            if advice := notices.misplaced_state(function.name, function.own):
                notices.warn(advice)
            if not function.compiled:
                notices.stale_helpers(function.own)
        self._negative: set[int] = set()  # Programs with other importances share it.
        self.link()

    @property
    def meters(self) -> list[Function]:
        return [f for f in (self.score, self.own_importance, self.stop) if f is not None]

    @property
    def own_importance(self) -> Function | None:
        """The importance, unless it was learned."""
        return None if self.guide.settings else self.importance

    @property
    def timed(self) -> bool:
        """Whether the importance takes the time."""
        return self.importance is not None and "t" in self.importance.takes

    def steered_by(self, importance: Importance | None) -> Program:
        """Return the same program with another importance. The model is not called again."""
        other = copy.copy(self)
        other.sources = self.sources._replace(importance=importance)
        other.take(importance)
        other.guard = Guard(other.movers + other.meters, self.model.x0, self.batch)
        other.guard.seen = self.guard.seen
        if other.own_importance is not None:
            other.guard.vet(other.own_importance, self.guard.seen[-REPEATS:])
        other.link()
        return other

    def notice(self) -> str:
        """Return what to tell the user about functions that run uncompiled, if any do."""
        slow = [f for f in self.movers + self.meters if f.reason]
        if not slow and not self.objects:
            return ""
        what = " or ".join(f.name for f in slow) or "a state that is a Python object"
        reasons = [f"\n\n{f.name}:\n{textwrap.indent(f.reason, '    ')}" for f in slow]
        return (
            f"numba cannot compile {what}, so the model runs as plain Python, which may be a "
            "hundred times slower. To speed it up, use only numbers, arrays, math, NumPy and rng "
            "in it; or advance many states at once with Chain(..., batch=True); or ask for "
            f"workers, which are then processes.{''.join(reasons)}"
        )

    def take(self, importance: Importance | None) -> None:
        """Take an importance: as data if it was learned, and otherwise as a function to compile."""
        learned = getattr(importance, "_guide", None)
        self.guide, self.importance = Guide({}), None
        if importance is not None:
            self.importance = self._meter("importance", importance, compiles=not learned)
        if learned:
            clock = {"guided": True, "by_clock": self.timing.by_clock, "tick": self.timing.tick}
            self.guide = learned._replace(settings=learned.settings | clock)

    def _meter(self, name: str, own: Score | Importance | Stop, compiles: bool = True) -> Function:
        """Return a checked score, importance or stop."""
        takes = ("x", "t") if name == "importance" and _takes_time(own) else ("x",)
        totals = self.averages and name == "importance"
        function = Function(name, own, takes, compiles and not self.objects, totals=totals)
        probe.form(function, self.model.x0)
        probe.meter(function, self.model.x0)
        return function

    def _movers(self) -> list[Function]:
        model = self.model
        if isinstance(model, SDE):
            diffusion = model.diffusion
            if not callable(diffusion):
                diffusion = functools.partial(_constant, _for_registers(np.asarray(diffusion)))
            movers = [
                Function("drift", model.drift, arguments(model.drift), fused=True),
                Function("diffusion", diffusion, arguments(diffusion), fused=True),
            ]
        elif isinstance(model, Jumps):
            movers = _rates(model)
        else:
            compiles = not (self.objects or self.batch)
            movers = [Function("step", model.step, ("x", "rng"), compiles)]
        for function in movers:
            probe.form(function, self.model.x0)
        return movers

    def link(self) -> None:
        """Make the move and the measure that call the user's functions."""
        self.compiled = all(f.compiled for f in self.movers + self.meters)
        self.move, self.move_args = self._move()
        if self.step_report.reseeds:
            self.move = _one_thread_at_a_time(self.move)
        meters = [self.score, self.own_importance, self.stop]
        timed = self.timed and meters[1] is not None
        d, timing = 0 if self.objects else self.size, self.timing
        constants: Args = d, timed, timing.by_clock, timing.holding
        make: Loop = moves.measure
        numbers: Args = (timing.tick,)
        if ending := self.sources.ending:
            make, meters = final.measure, meters[:2]
            constants = *constants[:3], timing.interrupts, ending.average
            numbers = timing.tick, ending.span, ending.threshold
        self.measure = self._made(make, meters, constants)
        self.measure_args = (*(f.args if f else () for f in meters), *numbers)
        self._loop: tuple[Loop, Loop, Loop] | None = None

    def _move(self) -> tuple[Loop, Args]:
        """Return the function that moves the particles, and its arguments."""
        model, movers, d = self.model, self.movers, self.size
        make = functools.partial(self._made, functions=movers)
        if isinstance(model, Jumps):
            is_count = np.all(np.vstack([model.x0, model.changes]) % 1 == 0, axis=0)
            least = np.where(is_count & (model.x0 >= 0), 0, -np.inf)
            rates, bound = movers[0], movers[1] if len(movers) > 1 else None
            changes = np.vstack([model.changes, np.zeros(d)])
            args: Args = rates.args, bound.args if bound else (), changes, least
            return self._made(moves.gillespie, (rates, bound), (d, len(model.changes))), args
        if isinstance(model, SDE):
            noisy = tuple(range(self.matrix or d))
            if isinstance(model.diffusion, np.ndarray) and model.diffusion.ndim == 1:
                noisy = tuple(np.flatnonzero(model.diffusion).tolist())
            constants = d, noisy, self.matrix > 0, tuple("t" in f.takes for f in movers)
            args = movers[0].args, movers[1].args, model.dt / model.substeps, model.substeps
            return make(moves.euler, constants=constants), args
        if self.objects:
            return objects.chain(model.step, model.holding), ()
        if self.batch:
            return moves.batch(model.step, d, model.holding), ()
        return make(moves.chain, constants=(d, bool(model.holding))), movers[0].args

    def _made(self, make: Loop, functions: Sequence[Function | None], constants: Args) -> Loop:
        """Return a loop over ``functions``, compiled if they all are."""
        calls = tuple(f and f.call for f in functions)
        if not all(f.compiled for f in functions if f):
            return make(*calls, *constants)
        callers = {"no_cpython_wrapper": self.compiled}  # Python calls it only if the rest is.
        build = lambda: native.jit(**native.LOOP | callers)(make(*calls, *constants))
        return freeze.remembered((make, calls, constants, self.compiled), build)

    @property
    def can_scout(self) -> bool:
        """Whether each particle's draws can be watched. Substeps are too small to need it."""
        return getattr(self.model, "substeps", 1) == 1

    def generator(self, rng: np.random.Generator, watched: bool = False) -> object:
        """Return what the move is to draw its random numbers from."""
        if all(f.compiled for f in self.movers):
            return buffer.buffered(rng)
        return draws.Watched(rng.bit_generator) if watched else rng

    def loop(self, table: objects.Table | None) -> tuple[tuple[Loop, Loop, Loop], Args]:
        """Return the engine's loop with this model's move and measure, and their arguments."""
        if table:
            measure = objects.measuring(self.measure, table)
            return (loop.sweeps, self.move, measure), (table, self.measure_args)
        args = self.move_args, self.measure_args
        if self.compiled and self._loop is None:
            nogil = not any(f.shared for f in self.movers + self.meters)
            self._loop = loop.compiled(self.move, self.measure, args, nogil)
        return self._loop or (loop.sweeps, self.move, self.measure), args

    def t(self, tag: Record) -> float:
        """Return a ``t`` to try the user's functions with: the model time, if that matters."""
        return float(tag["time"] if self.timing.matters else tag["age"] * self.timing.tick)

    def say_negative(self, j: int) -> None:
        """Warn, once, that a count of `Jumps` has gone below zero."""
        if not self._negative:
            self._negative.add(j)
            notices.negative_count(j, self.model.x0[j])

    def __copy__(self) -> Program:
        other = object.__new__(Program)  # The default would go through `__reduce__`.
        vars(other).update(vars(self))
        return other

    def recipe(self) -> shipping.Recipe:
        """Return how to make this program in a worker."""
        return _checked_program, (self.sources, self.guard.sample())


def _rates(model: Jumps) -> list[Function]:
    """Return the rates of `Jumps`, and their bound if they depend on the time."""
    takes, bound = arguments(model.rates), model.bound
    if "t" in takes and bound is None:
        raise TypeError(
            "rates takes the time t, so Jumps needs a bound that is at least the total rate at all "
            "times, as in Jumps(rates, changes, x0, bound=lambda x: 5.0 + x[0])"
        )
    if bound is None:
        return [Function("rates", model.rates, takes)]
    if "t" not in takes:
        raise TypeError("bound has a meaning only if rates takes the time, as rates(x, t)")
    most = bound if callable(bound) else functools.partial(_constant, bound)
    return [Function("rates", model.rates, takes), Function("bound", most, ("x",))]


def _checked_program(sources: Sources, trials: Sample) -> Program:
    program = Program(*sources)
    program.guard.confirm(trials)
    return program


def _one_thread_at_a_time(move: Loop) -> Loop:
    """Keep other threads from drawing from a shared generator that a step has just seeded."""

    def locked(*args: object) -> None:
        with _ONE_AT_A_TIME:
            move(*args)

    return locked
