"""Argument checks, and the error that a failing model raises."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection

import numpy as np

from ._types import Floats, Seed

MAX_DIMENSION = 10_000
MAX_PARTICLES = 10_000_000
MAX_LEVELS = 10_000
MAX_BYTES = 2**29
"""The most memory that one batch of particles, or one log of states, may take."""


class SimulationError(RuntimeError):
    """The model raised an exception or produced a value that is not finite.

    Attributes
    ----------
    state
        The last state of the failing particle that was known to be good, if there is one.
    """

    def __init__(self, message: str, state: object = None) -> None:
        super().__init__(message)
        self.state = state


def number(name: str, value: object, *, above: float = -math.inf, below: float = math.inf) -> float:
    """Return ``value`` as a finite float strictly between ``above`` and ``below``."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    if not above < float(value) < below:
        limits = [f"above {above:g}"] if above > -math.inf else []
        limits += [f"below {below:g}"] if below < math.inf else []
        raise ValueError(f"{name} must be {' and '.join(limits)}, not {value}")
    return float(value)


def threshold(name: str, value: object) -> float:
    """Return the score at which a rare set begins."""
    if callable(value) or isinstance(value, set | frozenset | tuple | range):
        raise TypeError(
            f"{name} must be a number, which the score is compared with, and not a "
            f"{type(value).__name__}. {recipe('A target that is a set')}"
        )
    return number(name, value)


def recipe(title: str) -> str:
    """Return the sentence that sends a reader to the book's page of recipes."""
    return f'See "{title}" among the recipes in the book'


def flag(name: str, value: object) -> bool:
    """Return ``value``, which must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def whole(name: str, value: float, *, least: int = 1, most: int = 2**62) -> int:
    """Return ``value`` as an int from ``least`` to ``most``; ``1e9`` is a whole number."""
    if number(name, value) != math.floor(value):
        raise ValueError(f"{name} must be a whole number, not {value}")
    if not least <= value <= most:
        limit = f"at least {least:,}" if value < least else f"at most {most:,}"
        raise ValueError(f"{name} must be {limit}, not {value}")
    return int(value)


def array(name: str, value: object) -> Floats:
    """Return a private, read-only float64 copy of ``value``, which must be finite."""
    try:
        result = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array of numbers") from None
    if result.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {value!r:.60}")
    result = np.array(result, dtype=np.float64, order="C")
    if not np.isfinite(result).all():
        raise ValueError(f"{name} must be finite, not {value!r:.60}")
    result.flags.writeable = False
    return result


def vector(name: str, value: object, *, least: int = 1, most: int = MAX_DIMENSION) -> Floats:
    """Return a number or a flat sequence as a read-only 1-d array."""
    result = np.atleast_1d(array(name, value))
    if result.ndim != 1:
        raise ValueError(f"{name} must be a number or a flat sequence, not of shape {result.shape}")
    if not least <= result.size <= most:
        raise ValueError(f"{name} must have {least} to {most:,} entries, not {result.size:,}")
    return result


def levels(name: str, value: object) -> Floats:
    """Return a possibly empty sequence of levels that never decrease."""
    result = vector(name, value, least=0, most=MAX_LEVELS)
    if np.any(np.diff(result) < 0):
        raise ValueError(f"{name} must be in increasing order")
    return result


def choice(name: str, value: object, options: Collection[str]) -> str:
    """Return ``value``, which must be one of ``options``."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def function(name: str, value: object) -> None:
    """Refuse a ``value`` that is not callable."""
    if not callable(value):
        raise TypeError(f"{name} must be a function, not {type(value).__name__}")


def fits_in_memory(what: str, count: float, bytes_each: int) -> None:
    """Refuse to hold ``count`` items when they would take more than ``MAX_BYTES``."""
    if count * bytes_each > MAX_BYTES:
        raise ValueError(
            f"{count:,.0f} {what} would take {count * bytes_each / 2**20:,.0f} MB, and the limit "
            f"is {MAX_BYTES // 2**20} MB; use fewer particles or smaller splitting factors"
        )


def seed_sequence(seed: Seed) -> np.random.SeedSequence:
    """Return the root of all randomness in a run. A ``Generator`` is advanced."""
    if isinstance(seed, np.random.SeedSequence):
        return seed
    if isinstance(seed, np.random.Generator):
        return np.random.SeedSequence(seed.integers(2**32, size=4).tolist())
    if seed is None:
        return np.random.SeedSequence()
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise TypeError(
            f"seed must be an integer, a SeedSequence or a Generator, not {type(seed).__name__}"
        )
    if seed < 0:
        raise ValueError(f"seed must not be negative, but is {seed}")
    return np.random.SeedSequence(int(seed))


def generator(seed: Seed) -> np.random.Generator:
    """Return ``seed`` itself if it is a ``Generator``, and otherwise a new one."""
    if isinstance(seed, np.random.Generator):
        return seed
    return np.random.default_rng(seed_sequence(seed))
