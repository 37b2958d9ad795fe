"""``rng.choice`` for a step, compiled or not. numba's generator has none.

It draws as NumPy does: a whole number if the options are equally likely, and otherwise a uniform,
whose place among the cumulative chances picks the option. Scouts try the tails of a uniform, and an
unlikely option may be a thin slice in its middle. So they are shown that uniform as it would be
if the options were sorted by their chances, which puts every unlikely one in the lower tail.
"""

# ruff: noqa: ANN401 (options are of any type)
from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload, overload_method, register_jitable

from .._types import Floats
from .buffer import BufferedType, take
from .draws import Draw, Size, Watched
from .tails import UNIFORM


@register_jitable
def _pick(rng: Watched, p: Floats, u: float) -> int:
    """Return the option that a uniform picks; or for a scout, perhaps an unlikely one."""
    k, below = 0, 0.0
    while k < len(p) - 1 and below + p[k] <= u:
        k, below = k + 1, below + p[k]
    if not rng.watch["hazard"] > 0:
        return k
    shown = u - below
    for j in range(len(p)):
        shown += p[j] * (p[j] < p[k] or (p[j] == p[k] and j < k))
    forced = rng.examine(rng.watch, UNIFORM, shown, 1.0, 1.0)
    if forced != shown:
        for k in np.argsort(np.asarray(p), kind="mergesort"):
            if (forced := forced - p[k]) < 0:
                break
    return k


def _in_python(
    rng: Watched,
    a: Any,
    size: Size = None,
    replace: bool = True,
    p: Any = None,
    *args: Any,
    **keywords: Any,
) -> Any:
    """The method of `Watched`. NumPy's own checks the arguments."""
    plain = rng.generator.choice(a, size, replace, p, *args, **keywords)
    if p is None or not replace or args or keywords:
        return plain
    chances, uniforms = np.asarray(p, float), np.asarray(rng.generator.random(size))
    picks = np.reshape([_pick(rng, chances, u) for u in uniforms.flat], uniforms.shape).astype(int)
    return picks[()] if np.ndim(a) == 0 else np.asarray(a)[picks[()]]


Watched.choice = _in_python  # type: ignore[assignment, method-assign]


def _options(a: Any) -> Any:
    """Return options, or chances, as something that compiled code can index."""


@overload(_options, strict=False)
def _(a: types.Type) -> Draw | None:
    if isinstance(a, types.Integer | types.RangeType):
        return (lambda a: range(a)) if isinstance(a, types.Integer) else lambda a: a
    if isinstance(a, types.Array | types.List | types.UniTuple):
        return lambda a: a
    return (lambda a: np.array(a)) if isinstance(a, types.Tuple) else None


def _entry(options: Any, k: int) -> Any:
    """Return one of the `_options`."""


@overload(_entry, strict=False)
def _(options: types.Type, k: types.Integer) -> Draw:
    if isinstance(options, types.RangeType):
        return lambda options, k: options.start + k * options.step
    return lambda options, k: options[k]


@register_jitable
def _index(rng: Any, count: int, p: Any) -> int:
    """Draw the index of one option."""
    if p is None:
        return rng.generator.integers(0, count)
    chances, total, valid = _options(p), 0.0, True
    for chance in chances:
        total, valid = total + chance, valid and chance >= 0
    if not (valid and len(chances) == count and abs(total - 1) < 1e-6):
        raise ValueError("p must have a chance for each option, and they must add up to 1")
    return _pick(rng, chances, take(rng, UNIFORM) * total)


@overload_method(BufferedType, "choice", strict=False)
def _(rng: BufferedType, a: types.Type, size: object = None, p: object = None) -> Draw:
    def one(rng: Any, a: Any, size: Size = None, p: Any = None) -> Any:
        options = _options(a)
        return _entry(options, _index(rng, len(options), p))

    def many(rng: Any, a: Any, size: Any = None, p: Any = None) -> Any:
        options = _options(a)
        found = np.full(size, _entry(options, 0))
        for i in range(found.size):
            found.flat[i] = _entry(options, _index(rng, len(options), p))
        return found

    return one if size is None or isinstance(size, types.NoneType | types.Omitted) else many
