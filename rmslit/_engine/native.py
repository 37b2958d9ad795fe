"""Compile the package's own kernels, wherever it is run.

They are cached on disk if some folder is writable. They are compiled even with
``NUMBA_DISABLE_JIT=1``, which is for debugging a model: only the user's functions run as Python.
"""

from __future__ import annotations

import contextlib
import gc
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import config
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher

from .structs import S

DEBUGGING = bool(config.DISABLE_JIT)
FOUNDATIONS = ("intrinsics", "layout", "structs", "vectors")


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Hold numba's lock, and put off collecting garbage, which would add a tenth to the time."""
    with global_compiler_lock:
        collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if collecting:
                gc.enable()


@contextlib.contextmanager
def _enabled() -> Iterator[None]:
    with compiling():
        before, config.DISABLE_JIT = config.DISABLE_JIT, False
        try:
            yield
        finally:
            config.DISABLE_JIT = before


def jit(cache: bool = False, **options: object) -> Callable[[Callable[..., Any]], Dispatcher]:
    """Return a decorator like ``numba.njit(**options)``."""

    def decorate(function: Callable[..., Any]) -> Dispatcher:
        with _enabled():
            dispatcher = numba.njit(**options)(function)
        if cache:
            with contextlib.suppress(RuntimeError):  # No folder is writable.
                dispatcher.enable_caching()
        if DEBUGGING:
            dispatcher.compile = _enabled()(dispatcher.compile)
        return dispatcher

    return decorate


def _digest() -> int:
    """Return a checksum of the files that the kernels are built on."""
    paths = [Path(__file__).with_name(f"{name}.py") for name in FOUNDATIONS]
    return zlib.crc32(b"".join(path.read_bytes() for path in paths if path.is_file()))


def c_function(function: Callable[[S], int], argument: type[S]) -> CFunc:
    """Compile a kernel that takes a struct, for `structs.call`."""
    options = {"error_model": "numpy", "_nrt": False}
    # The cache notices edits to the function's own file only, and its files go by this name.
    function.__qualname__ = f"{function.__name__}_{_digest():08x}"
    signature = numba.int64(argument.numba_type)
    with _enabled():
        with contextlib.suppress(RuntimeError, OSError):  # No folder is writable.
            return numba.cfunc(signature, cache=True, **options)(function)
        return numba.cfunc(signature, **options)(function)
