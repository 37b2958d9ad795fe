"""Call the user's functions a few times before a run, to turn common slips into clear errors.

The gravest slip is to draw from a generator other than ``rng``, for then a seed does not hold and
workers may repeat each other. A step may use one if it first seeds it from ``rng``, as a wrapper
of another simulator must. The code is read for such draws, which finds those on rare branches.
A step that runs as Python is also called twice with one seed, which finds those in libraries.
"""

from __future__ import annotations

import dis
import inspect
import itertools
import math
import numbers
import pickle
import random
from typing import Any, NamedTuple

import numpy as np

from .._checks import SimulationError, recipe
from ..models.chains import Chain
from . import notices, reach
from .function import Function
from .timing import ROUNDING

PAIRS = 6
"""A step that runs as Python is called twice with each of this many seeds, and must repeat."""
SLOW_STEP = 0.02
"""A step that takes more seconds than this gets one pair of calls."""
BATCH_ROWS = 64
QUIET_STEPS, QUIET_SECONDS = 1000, 1.0
"""How long to wait for a chain to draw its first random number."""

GLOBAL_RANDOM = (
    "the model does not take all its randomness from its rng argument, so seeds would not hold "
    "and workers could repeat each other; replace np.random.normal() and the like by "
    "rng.normal(), and seed any other generator or external program from rng in every step"
)


class StepReport(NamedTuple):
    """What the probe of a step took, and found."""

    steps: int = 0
    reseeds: bool = False
    """Whether the step seeds a generator that all threads share."""


def failure(name: str, error: BaseException, state: object) -> SimulationError:
    """Return the error to raise when one of the user's functions has raised ``error``."""
    hint = ""
    if isinstance(error, IndexError) and isinstance(state, np.ndarray):
        size = state.shape[-1]
        hint = f" Is an index past the end of the state (length {size}), or of another array?"
    message = f"{name} raised {type(error).__name__}: {error}.{hint} Last good state: {state!r}"
    return SimulationError(message, state)


def form(function: Function, x0: object) -> None:
    """Check a function without calling it: its parameters, and the generators that it names."""
    try:
        inspect.signature(reach.source(function.own)).bind(*function.takes)
    except TypeError as error:
        call = f"{function.name}({', '.join(function.takes)})"
        if function.name in ("drift", "diffusion", "rates"):
            call = f"{function.name}(x) or {function.name}(x, t)"
        raise TypeError(f"{function.name} must be callable as {call}: {error}") from None
    except ValueError:
        pass  # A built-in function without a signature.
    drawn, seeded = _global_generators((function.own, x0))
    if drawn - seeded:  # On any branch, however rare.
        raise ValueError(GLOBAL_RANDOM)
    if seeded and function.compiled:
        function.run_as_python("it seeds a global generator, of which numba has its own")


def _global_generators(root: object) -> tuple[set[Any], set[Any]]:
    """Return the generators that the user's code may draw from, and those that may be seeded."""
    drawn, seeded = set(), set()
    for value in reach.reach(root).values:
        for routine in _module_members(value) if reach.is_function(value) else [value]:
            method = np.random.normal if routine is np.random.seed else routine  # Of one generator.
            generator = getattr(method, "__self__", None) if inspect.isroutine(method) else None
            if isinstance(generator, np.random.RandomState | random.Random):
                if routine.__name__ in ("seed", "setstate", "set_state"):
                    seeded.add(generator)
                elif routine is value or not reach.is_installed(value):
                    drawn.add(generator)
    return drawn, seeded


def _module_members(function: Any) -> list[Any]:  # noqa: ANN401
    """Return what a function names through a module, as in ``np.random.normal``."""
    owner, members = None, []
    for op in (op for code in reach.codes(function.__code__) for op in dis.get_instructions(code)):
        if op.opname in ("LOAD_ATTR", "LOAD_METHOD") and inspect.ismodule(owner):
            members.append(owner := vars(owner).get(op.argval))
        else:
            owner = function.__globals__.get(op.argval) if op.opname == "LOAD_GLOBAL" else None
    return members


def _explained(
    function: Function, x0: object, rng: object = None, t: float = 0.0
) -> tuple[Any, Any]:
    """Return `Function.attempt`, or raise an error that says what is wrong."""
    try:
        result, x = function.attempt(x0, t, rng)
    except Exception as error:
        wrong_type = isinstance(error, TypeError | AttributeError)
        if advice := notices.misplaced_state(function.name, function.own, wrong_type):
            raise TypeError(f"{function.name} raised {error!r}. {advice}") from error
        raise failure(function.name, error, x0) from error
    changed = isinstance(x, np.ndarray) and not np.array_equal(x, np.asarray(x0), equal_nan=True)
    if changed and function.name != "step":
        raise ValueError(f"{function.name} changes the state x; it must only read it")
    return result, x


def meter(function: Function, x0: object) -> None:
    """Check a score, an importance or a stop."""
    result = _explained(function, x0)[0]
    if not isinstance(result, numbers.Real | np.bool_):
        kind = "an array" if isinstance(result, np.ndarray) else type(result).__name__
        raise TypeError(
            f"{function.name} must return one number, not {kind}: {result!r:.60}. "
            "Pick an entry, as in x[0], or use float()"
        )


def coefficients(drift: Function, diffusion: Function, x0: np.ndarray) -> int:
    """Check those of an SDE. Return the columns of a matrix diffusion, or 0 for any other."""
    slope, sigma, d = _explained(drift, x0)[0], _explained(diffusion, x0)[0], x0.size
    if slope is None or (np.shape(slope) != (d,) and (d, np.shape(slope)) != (1, ())):
        raise ValueError(
            f"drift must return one number for each of the {d} coordinates of x0, not {slope!r:.60}"
        )
    if sigma is None or np.ndim(sigma) > 2 or np.shape(sigma)[:1] not in ((), (d,)):
        raise ValueError(
            f"diffusion must return a number, {d} numbers or a matrix with {d} rows, "
            f"not {sigma!r:.60}"
        )
    return np.shape(sigma)[1] if np.ndim(sigma) == 2 else 0


def rates(functions: list[Function], x: np.ndarray, events: int, t: float = 0.0) -> None:
    """Check the rates of `Jumps` at one state and time, and their bound if they have one."""
    result = _explained(functions[0], x, t=t)[0]
    try:
        values = np.array(math.inf if result is None else result, float, ndmin=1)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if result is None or values.shape != (events,):
        raise ValueError(
            f"rates must return one number for each of the {events} events that changes has a "
            f"row for, but at the state {x} it returned {result!r:.60}"
        )
    for event, rate in enumerate(values):
        if not 0 <= rate < math.inf:
            raise SimulationError(
                f"event {event} has the rate {rate:g} at the state {x}; a rate must be finite and "
                "not negative. If that state should not occur, make the rate that leads to it zero",
                x.copy(),
            )
    for bound in functions[1:]:
        meter(bound, x)
        if not values.sum() <= (most := bound(x)) * (1 + ROUNDING) < math.inf:
            raise SimulationError(
                f"the total rate is {values.sum():.8g} at the state {x} and the time {t:g}, but "
                f"bound gives {most:.8g}; it must be finite, and at least the total rate at all "
                "times",
                x.copy(),
            )


def step(function: Function, model: Chain, score: Function) -> StepReport:
    """Check that the step of a chain changes its state, and is random through ``rng`` alone."""
    x = np.tile(model.x0, (BATCH_ROWS, 1)) if model.batch else model.x0
    before = function.attempts
    drew, reseeds = (False, False) if function.compiled else _repeats(function, model, score, x)
    rng = np.random.default_rng(0)
    for count in range(QUIET_STEPS):
        if drew:
            break
        if count and count * function.fastest > QUIET_SECONDS:
            notices.warn(
                f"step drew nothing from rng in its first {count:,} steps; if it never does, "
                "all copies of a particle follow the same path, and the estimate is wrong"
            )
            break
        x, drew = _advance(function, model, x, rng)
    else:
        raise ValueError(
            f"step drew nothing from rng in {QUIET_STEPS:,} steps, so the chain seems "
            "deterministic; splitting needs randomness, or all copies of a particle would "
            f"follow the same path. {recipe('Deterministic chaos')}"
        )
    return StepReport((function.attempts - before) * (BATCH_ROWS if model.batch else 1), reseeds)


def _advance(step: Function, model: Chain, x: object, rng: np.random.Generator) -> tuple[Any, bool]:
    """Return the state after a step, and whether that drew from ``rng`` or will never move."""
    unused = rng.bit_generator.state
    result, x = _explained(step, x, rng)
    if model.holding:
        shapes = [(), (BATCH_ROWS,)] if model.batch else [()]
        if np.asarray(result).dtype.kind not in "iuf" or np.shape(result) not in shapes:
            raise TypeError(
                f"step returned {result!r:.60}, but with holding=True it must change x in place "
                "and return the time spent in the state that it left"
            )
    elif result is not None and not (isinstance(x, np.ndarray) and np.shares_memory(result, x)):
        raise TypeError(
            f"step returned {result!r:.60}, but it must change x in place and return nothing: "
            "write x[:] = new_state instead of return new_state. If it returns a holding "
            "time, say so with Chain(..., holding=True)"
        )
    return x, rng.bit_generator.state != unused or bool(model.holding and np.isinf(result).any())


def _repeats(step: Function, model: Chain, score: Function, x0: object) -> tuple[bool, bool]:
    """Check that one seed gives one result. Return whether the step drew, and whether it reseeds.

    Two calls with one seed leave a shared generator in one state if the step seeds it or leaves it
    alone, and not if it merely draws from it.
    """
    kinds = np.random.Generator | np.random.RandomState | random.Random
    found = [g for g in reach.reach(step.own).values if isinstance(g, kinds)]
    shared = [np.random, random, *(g for g in found if not isinstance(g, random.SystemRandom))]

    def observe(seed: int) -> tuple[np.ndarray, bool, list[bytes]]:
        x, drew = _advance(step, model, x0, np.random.default_rng(seed))
        end = x if isinstance(x, np.ndarray) else np.asarray(score(x))
        return end, drew, [_state(g) for g in shared]

    observed: list[tuple[np.ndarray, bool, list[bytes]]] = []
    strays, untouched = 0, [_state(g) for g in shared]
    for _ in range(PAIRS):
        (end, drew, left), (again, _, left_again) = (observe(len(observed)) for _ in range(2))
        strays = 0 if left == left_again else strays + 1  # Dask's threads draw now and then.
        if end.tobytes() != again.tobytes() or strays == PAIRS // 2:
            raise ValueError(GLOBAL_RANDOM)
        if not strays:
            observed.append((end, drew, left))
            if step.fastest > SLOW_STEP:
                break
    ends, draws, states = zip(*observed, strict=True)
    if model.batch and not np.ptp(ends, axis=1).any() and np.ptp(ends, axis=0).any():
        raise ValueError("the batch step gives every row the same noise; draw with size=len(x)")
    drawn, seeded = _global_generators((step.own, model.x0))
    follows_seed = all(old != new for old, new in itertools.pairwise(states))
    if drawn and not follows_seed:  # It is seeded with a constant, or not in every step.
        raise ValueError(GLOBAL_RANDOM)
    return any(draws), bool(seeded) or (follows_seed and states[0] != untouched)


def _state(generator: Any) -> bytes:  # noqa: ANN401
    """Return the state of a generator, or of the one behind ``random`` or ``np.random``."""
    if isinstance(generator, np.random.Generator):
        return pickle.dumps(generator.bit_generator.state)
    return pickle.dumps((getattr(generator, "get_state", None) or generator.getstate)())
