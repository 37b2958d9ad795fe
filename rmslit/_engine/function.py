"""One of the user's functions: compiled if that is possible, and with the reason if not."""

from __future__ import annotations

import copy
import functools
import math
import re
import textwrap
import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from . import buffer, choice, draws, freeze, internals, matrices  # noqa: F401 (for their overloads)
from .native import DEBUGGING

_TYPES = {
    "x": numba.float64[::1],
    "t": numba.float64,
    "rng": buffer.BUFFERED,
}


class Function:
    """A function that the engine calls with the arguments that ``takes`` names.

    Attributes
    ----------
    own : callable
        The function as the user gave it.
    call, args
        What the loops call, and the leading arguments that they pass to it.
    reference : Function or None
        The Python function that a compiled ``call`` is held to.
    totals : bool
        Whether its ``x`` ends with the running total of an average. Checks give it zero for that.
    reason : str
        Why it runs as Python, if that is news to the user.
    attempts, fastest
        The number of calls that have checked it, and the seconds that the fastest of them took.
    """

    call: Callable[..., Any]
    args: tuple[object, ...]
    reference: Function | None

    def __init__(
        self,
        name: str,
        own: Callable[..., Any],
        takes: tuple[str, ...],
        compiles: bool = True,
        fused: bool = False,
        totals: bool = False,
    ) -> None:
        self.name, self.own, self.takes, self.totals = name, own, takes, totals
        self.run_as_python("")
        for with_data in (True, False) if compiles and not DEBUGGING else ():
            self._freeze = functools.partial(freeze.freeze, own, fused, with_data)
            self.reason = self._compile()
            if not self.reason:
                break

    def _compile(self) -> str:
        """Use a compiled copy from now on, or return why there is none."""
        try:
            frozen = self._freeze()
            kinds = (*map(numba.typeof, frozen.args), *(_TYPES[name] for name in self.takes))
        except Exception as error:
            return explanation(error)
        jitted = frozen.jitted
        if reason := _refusal(jitted, kinds):
            return reason
        self.call, self.args, self.compiled = jitted, frozen.args, True
        self.shared, self._contents = frozen.shared, frozen.contents
        if frozen.reference:
            self.reference = Function(
                self.name, frozen.reference, self.takes, compiles=False, totals=self.totals
            )
        return ""

    def run_as_python(self, reason: str) -> None:
        """Use the function as the user gave it."""
        self.call, self.args, self.reference = self.own, (), None
        self.compiled = self.shared = False
        self.reason, self.attempts, self.fastest = reason, 0, math.inf

    def is_outdated(self) -> bool:
        """Tell whether a value that it was compiled with, or is passed, has changed since."""
        return self._freeze().contents != self._contents

    def after_x(self, rng: object, t: float) -> tuple[object, ...]:
        """Return the arguments that follow the state."""
        return tuple(rng if name == "rng" else float(t) for name in self.takes if name != "x")

    def __call__(self, *args: Any) -> Any:  # noqa: ANN401
        if self.totals:
            args = np.append(args[0], 0.0), *args[1:]
        if self.compiled and "rng" in self.takes:
            *others, rng = args
            return buffer.faithfully(functools.partial(self.call, *self.args, *others), rng)
        return self.call(*self.args, *args)

    def attempt(self, x: object, t: float = 0.0, rng: object = None) -> tuple[Any, Any]:
        """Call the function at a copy of ``x``, and return its result and the state afterwards.

        Every check of a function calls it in this way.
        """
        x, begun = copy.deepcopy(x), time.perf_counter()
        try:
            result = self(*[x] * ("x" in self.takes), *self.after_x(rng, t))
        finally:
            self.attempts += 1
            self.fastest = min(self.fastest, time.perf_counter() - begun)
        if self.name == "step" and type(result) is type(x) and not isinstance(x, np.ndarray):
            return None, result  # A step may return an object as the new state.
        return result, x

    @property
    def spent(self) -> float:
        """The seconds that its checks have taken, without any pauses of the process."""
        return self.attempts and self.attempts * self.fastest


def explanation(error: Exception) -> str:
    """Return all that numba says about a failure, with the user's line, but without its stages."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))  # Colours.
    stage = re.compile(r"Failed in \w+ mode pipeline|During: Pass ")
    lines = [line for line in text.splitlines() if line.strip() and not stage.search(line)]
    return textwrap.dedent("\n".join(lines)) or type(error).__name__


def _refusal(jitted: Any, kinds: tuple[numba.types.Type, ...]) -> str:  # noqa: ANN401
    """Compile a function, and return the reason if numba will not."""
    code = jitted.py_func.__code__
    place = f'File "{code.co_filename}", line {code.co_firstlineno}'

    def find() -> str:
        try:
            result = internals.result_type(jitted, kinds)
        except Exception as error:
            reason = explanation(error)
            return reason if 'File "' in reason else f"{reason}\n{place}"
        if result is None:
            return f"its declared signature does not accept {kinds}\n{place}"
        tuples, uniform = numba.types.BaseTuple, numba.types.UniTuple
        is_matrix = isinstance(result, tuples) and len(result) and isinstance(result[0], tuples)
        if is_matrix and not (isinstance(result, uniform) and isinstance(result[0], uniform)):
            return f"its matrix mixes integers and floats; write 1.0 for 1\n{place}"
        return ""

    return freeze.remembered((jitted, kinds), find)
