"""The guard: on the same state and seed, compiled code must do what the user's Python does.

numba's integers overflow, its ``2 ** -1`` is 0, and it may hold a value that has since changed.
No list of such things would be complete, so the two versions are compared. Before a run they are
compared near ``x0``, and a function that differs runs as Python. During the run they are compared
at each new highest state, where a difference is an error, since work has been done with it.
A worker is held to its parent in the same way, on the states that the pilot has reached.

Only single steps are compared, so rounding has no time to grow. A step that is chaotic in itself
is excused if Python's own result moves as far when its inputs move in their last digits.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import SimulationError
from .._types import Floats
from ..models.chains import SDE, Jumps, Model
from .function import Function
from .notices import warn
from .shipping import DIFFERS

RELATIVE, ABSOLUTE = 1e-6, 1e-14
"""Smaller differences are rounding, even that of single precision."""
NUDGE, NUDGES, MARGIN = 1e-9, 4, 100
"""Inputs are moved by this fraction, so many times. A multiple of the effect counts as rounding."""
TRIALS, CLIMB = 24, 8
"""The steps that are compared before a run, and the most of them that follow one another."""
REPEATS = 8
"""The steps that are compared from each state of a run, with different random numbers."""
PATIENCE = 8
"""After so many looks without a record, a state is compared anyway, and looks become rarer."""
LEAST_SAMPLE, SAMPLE = 4, 256
"""The trials that a worker must repeat: the fewest, for a slow simulator, and the most."""
GOLDEN = (math.sqrt(5) - 1) / 2
ALLOWANCE, SHARE = 0.2, 0.02
"""The seconds that the guard may take, and the share of the run's time that it may add to them."""

ADVICE = (
    "Common causes are an integer that overflows or has a negative power, and a sum of two "
    "comparisons, which NumPy takes as 'or': use floats there. NUMBA_DISABLE_JIT=1 runs the model "
    "as Python"
)


class Seen(NamedTuple):
    """A state that a path has been in, and the ``t`` that its functions were given there."""

    x: Any
    age: float = 0


class Trial(NamedTuple):
    """What each function gave at one state, with one seed."""

    seen: Seen
    seed: int
    results: dict[str, Floats]


class _Nudged:
    """A generator whose floats are a little off."""

    def __init__(self, rng: np.random.Generator, factor: float) -> None:
        self.rng, self.factor = rng, factor

    def __getattr__(self, name: str) -> Callable[..., object]:
        def draw(*args: object, **keywords: object) -> object:
            value = getattr(self.rng, name)(*args, **keywords)
            return value * self.factor if np.asarray(value).dtype.kind == "f" else value

        return draw


def nudged(x: Floats, k: int) -> Floats:
    """Return the ``k``-th state beside ``x``. Whole numbers only grow, so that `int` keeps them."""
    shift = np.random.default_rng(k).uniform(-1, 1, x.shape)
    return x * (1 + NUDGE * np.where(x % 1 == 0, abs(shift), shift))


def agree(found: Floats, expected: Floats, beside: Callable[[int], Floats]) -> bool:
    """Tell whether two results differ by rounding alone.

    ``beside(k)`` is what ``expected`` becomes when its inputs are nudged in the ``k``-th way.
    """
    if found.shape != expected.shape:
        return False
    if found.tobytes() == expected.tobytes():
        return True
    close = np.isclose(found, expected, RELATIVE, ABSOLUTE, equal_nan=True)
    for k in range(NUDGES):
        if close.all():
            break
        try:
            close |= abs(found - expected) < MARGIN * abs(beside(k) - expected)
        except Exception:
            continue  # The nudged state is not one that the function takes.
    return bool(close.all())


def outcome(call: Callable[..., Any], x: Floats, *more: object) -> Floats:
    """Return as flat floats what a function gives at a copy of ``x``: its result, or that copy.

    A step that returns a holding time gives both.
    """
    x = np.array(x)
    result = call(x, *more)
    if result is None:
        return x
    is_step = bool(more) and not isinstance(more[0], float)
    return np.append(x, result) if is_step else np.array(result, float).ravel()


class Guard:
    """Holds the compiled functions of a program to their Python references.

    ``seen`` has the start, and the highest state of each run that it has witnessed.
    """

    def __init__(
        self, model: Model, movers: Sequence[Function], meters: Sequence[Function]
    ) -> None:
        self.model, self.movers, self.meters = model, movers, meters
        self.batch = getattr(model, "batch", False)
        self.holding = getattr(model, "holding", False)
        self.seen = [Seen(model.x0)]
        self._highest = -math.inf
        self._misses = self._wait = 0
        self._born, self._spent, self._last = time.perf_counter(), 0.0, math.inf
        self._warned = False

    @property
    def has_time(self) -> bool:
        """Whether there is anything to compare, and time to spare for it."""
        allowed = ALLOWANCE + SHARE * (time.perf_counter() - self._born)
        return self._spent < allowed and any(f.reference for f in (*self.movers, *self.meters))

    def rehearse(self) -> None:
        """Compare the functions near ``x0``, and let those that differ run as Python.

        The barriers are not known here, and a step may be undefined beyond them. So the path is
        short, and keeps to scores above that of ``x0``.
        """
        rng, x, moves = np.random.default_rng(0), self.model.x0, 0
        for _ in range(TRIALS):
            if not self.has_time:
                return
            differences, after = self._differences(x, moves, rng)
            for function, difference in differences.items():
                function.run_as_python(f"{difference}. {ADVICE}")
            if moves < CLIMB and after is not x and self._is_above_start(after):
                x, moves = after, moves + 1

    def review(self, meter: Function) -> None:
        """Compare a new meter at the highest states seen. If it differs, it runs as Python."""
        rng = np.random.default_rng(0)
        for x, age in self.seen[-CLIMB:]:
            if difference := self._compare(meter, x, age, rng):
                meter.run_as_python(f"{difference}. {ADVICE}")

    @np.errstate(all="ignore")
    def _is_above_start(self, x: Floats) -> bool:
        score, *others = self.meters
        with contextlib.suppress(Exception):  # The run will report it.
            stops = any(f(x.copy()) for f in others if f.name == "stop")
            return not stops and score(x.copy()) > score(self.model.x0.copy())
        return False

    def is_due(self) -> bool:
        """Tell whether to look at this run of the kernel. Looks thin out while no record is set."""
        self._wait -= 1
        return self._wait < 0

    def wants(self, highest: float) -> bool:
        """Tell whether to `witness` a run's highest score: at a record, and now and then."""
        self._misses = 0 if highest > self._highest else self._misses + 1
        self._highest = max(highest, self._highest)
        self._wait = 2 ** (self._misses // PATIENCE) - 1
        return self._misses % PATIENCE == 0

    def witness(self, x: Any, age: float) -> None:  # noqa: ANN401
        """Keep a state of the run, compare the functions there, and raise if they differ."""
        self.seen.append(Seen(x, age))
        if not self.has_time:
            return
        rng = np.random.default_rng(len(self.seen))
        for _ in range(REPEATS):
            for function, difference in self._differences(x, age, rng)[0].items():
                if function.is_outdated():
                    function.reference = None  # An `Engine` keeps the values that it was made with.
                    continue
                message = f"{function.name} is not the same when it is compiled: {difference}"
                raise SimulationError(f"{message}. {ADVICE}", x.copy())

    def sample(self) -> list[Trial]:
        """Return what the functions do at states that were seen, for `confirm` in a worker."""
        trials, begun = [], time.perf_counter()
        for seed in range(SAMPLE):
            # Steps of the golden ratio spread any number of trials evenly, from the highest state.
            seen = self.seen[-1 - int(seed * GOLDEN % 1 * len(self.seen))]
            trials.append(Trial(seen, seed, self._results(seen, np.random.default_rng(seed))))
            if seed >= LEAST_SAMPLE and time.perf_counter() - begun > ALLOWANCE:
                break
        return trials

    def confirm(self, trials: Sequence[Trial]) -> None:
        """Raise unless the functions do here what they did in the process that sent them."""
        for trial in trials:
            found = self._results(trial.seen, np.random.default_rng(trial.seed))
            for name, expected in trial.results.items():
                if not agree(expected, found[name], functools.partial(self._beside, trial, name)):
                    what = f"at {trial.seen.x!r} it gives {found[name]} and not {expected}"
                    raise SimulationError(DIFFERS.format(name, what), trial.seen.x)

    def _beside(self, trial: Trial, name: str, k: int) -> Floats:
        seen = Seen(nudged(trial.seen.x, k), trial.seen.age)
        return self._results(seen, np.random.default_rng(trial.seed))[name]

    def _results(self, seen: Seen, rng: np.random.Generator) -> dict[str, Floats]:
        """Return what each function gives at a state. A step of an object is known by its score."""
        results = {}
        for function in (*self.movers, *self.meters):
            x = copy.deepcopy(seen.x)
            try:
                with np.errstate(all="ignore"):
                    given = x[None] if function.name == "step" and self.batch else x
                    result = function(given, *function.after_x(rng, seen.age))
                    held = []
                    if function.name == "step" and self.holding:
                        held, result = result, None
                    result = x if result is None else result
                    if function.name == "step" and not isinstance(x, np.ndarray):
                        result = self.meters[0](result)
                results[function.name] = np.append(np.array(result, float), held)
            except Exception:
                results[function.name] = np.array([math.nan])
        return results

    @np.errstate(all="ignore")
    def _next(self, x: Floats, rng: np.random.Generator) -> Floats:
        """Return a state that follows ``x``; or ``x``, if the model fails or is costly to call."""
        if not all(function.compiled for function in self.movers):
            return x
        try:
            if isinstance(self.model, SDE):
                drift, sigma = (
                    np.array(f(x.copy(), *f.after_x(rng, 0)), float) for f in self.movers
                )
                z = rng.standard_normal(sigma.shape[1] if sigma.ndim == 2 else x.size)
                kick = sigma @ z if sigma.ndim == 2 else sigma * z
                h = self.model.dt / self.model.substeps
                after = x + h * drift + math.sqrt(h) * kick
            elif isinstance(self.model, Jumps):
                rates = outcome(self.movers[0], x)
                after = x + rng.choice(self.model.changes, p=rates / rates.sum())
            else:
                after = outcome(self.movers[0], x, rng)[: x.size]
        except Exception:
            return x  # The probe or the run will report it.
        return after if after.shape == x.shape and np.isfinite(after).all() else x

    def _differences(
        self, x: Floats, age: float, rng: np.random.Generator
    ) -> tuple[dict[Function, str], Floats]:
        """Compare the movers at ``x``, and the meters one step on. Return that state too."""
        start = time.perf_counter()
        found = {f: self._compare(f, x, age, rng) for f in self.movers}
        after = self._next(x, rng)
        found |= {f: self._compare(f, after, age + 1, rng) for f in self.meters}
        seconds = time.perf_counter() - start
        self._spent += min(seconds, self._last)  # One pause of the process must not end the watch.
        self._last = seconds
        return {f: difference for f, difference in found.items() if difference}, after

    @np.errstate(all="ignore")
    def _compare(self, function: Function, x: Floats, age: float, rng: np.random.Generator) -> str:
        """Return how a compiled function differs from its reference, if it has one and does."""
        if (reference := function.reference) is None:
            return ""
        seed = rng.bit_generator.state

        def run(call: Callable[..., Any], state: Floats, generator: object = rng) -> Floats:
            rng.bit_generator.state = seed
            return outcome(call, state, *function.after_x(generator, age))

        def beside(k: int) -> Floats:
            try:
                return run(reference, nudged(x, k), _Nudged(rng, 1 + NUDGE * (-1) ** k))
            except Exception:  # An @njit helper takes only a real generator.
                return run(reference, nudged(x, k))

        try:
            found = run(function, x)
        except Exception:
            return ""  # The run reports a failure if it meets one.
        try:
            expected = run(reference, x)
        except ArithmeticError:
            return ""  # Compiled code goes on with an infinity, as in 1 / (1 + exp(800)).
        except Exception as error:
            if np.isfinite(found).all() and not self._warned:
                self._warned = True
                warn(
                    f"in Python, {function.name} raises {error!r} at the state {x}. Compiled, it "
                    f"goes on and gives {found}; check that this is the model that you meant"
                )
            return ""
        if agree(found, expected, beside):
            return ""
        return f"at the state {x} numba gives {found}, and Python gives {expected}"
