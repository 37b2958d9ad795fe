"""Take a copy of a user's function as it is now, with the helpers and values that it uses.

numba treats globals as constants and never looks at them again. Here it is given a copy, which
is filed under a key. One walk makes both, so nothing can enter the copy without entering the key:
a changed parameter or a redefined helper gives a new compilation, and an unchanged one does not.
"""

from __future__ import annotations

import contextlib
import enum
import functools
import hashlib
import inspect
import itertools
import types
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeVar

import numba
import numpy as np
from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature
from numba.np.ufunc.dufunc import DUFunc

from . import native, reach
from .extensions import Parameters, known_type
from .intrinsics import INLINE, aligned

T = TypeVar("T")
_remembered: dict[Hashable, Any] = {}


def remembered(key: Hashable, build: Callable[[], T]) -> T:
    """Return ``build()``, made once for each ``key``."""
    with native.compiling():
        if key not in _remembered:
            _remembered[key] = build()
        return _remembered[key]


class Frozen(NamedTuple):
    """A user's function, ready for numba: ``jitted(*data, x)`` should equal ``reference(x)``."""

    jitted: Dispatcher
    """A bounds-checked ``@njit`` copy. It compiles on first use, or fails there."""
    data: tuple[object, ...]
    """The arguments of a `functools.partial`. They are read-only, and have a key of their own."""
    data_key: list[object]
    reference: Callable[..., Any] | None
    """The user's own function, with fresh copies of any helpers that numba may hold stale.

    None if numba's rules are the ones meant: the function is ``@njit`` itself.
    """
    shared: bool
    """Whether the data hold an object that compiled code could change, such as a jitclass."""


def freeze(function: Callable[..., Any], fused: bool = False) -> Frozen:
    """Return ``function`` as it is now. An unchanged one gives the same dispatcher each time.

    With ``fused``, ``a * b + c`` may be rounded once and not twice. That is faster, but on a
    lattice of states it can turn a comparison the other way.

    Raises
    ------
    TypeError
        If ``function`` is not a Python function or a ``functools.partial`` of one.
    """
    inner = function.func if isinstance(function, functools.partial) else function
    if not reach.is_function(reach.source(inner)):
        raise TypeError(f"it is a {type(inner).__name__} object and not a plain function")
    names = reach.reach(function).names
    code, data = _unbind(function, names)
    survey = _Copier(names, fused, compiles=False)
    survey.copy(code, _Caller.COMPILED)

    def build() -> tuple[Dispatcher, Any, _Copier]:
        copier = _Copier(names, fused)
        jitted = copier.copy(code, _Caller.COMPILED)
        if not isinstance(jitted, Dispatcher):
            raise TypeError(f"it is a {type(inner).__name__} object and not a plain function")
        fresh = copier.copy(code, _Caller.PYTHON) if copier.met_numba else None
        return jitted, fresh, survey  # The survey keeps alive the objects whose id is in the key.

    jitted, fresh, _ = remembered((fused, *survey.key), build)
    reference = None
    if not isinstance(inner, Dispatcher):
        reference = functools.partial(fresh, *data) if fresh else function
    copier = _Copier(names, fused)
    data = copier.copy(data, _Caller.COMPILED)
    return Frozen(jitted, data, copier.key, reference, copier.met_mutable)


def positional_parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Return the parameters of ``function`` that can be given by position."""
    try:
        found = inspect.signature(reach.source(function)).parameters.values()
    except (TypeError, ValueError):
        return []
    return [p for p in found if p.kind <= p.POSITIONAL_OR_KEYWORD]


def _unbind(
    function: Callable[..., Any], names: set[str]
) -> tuple[Callable[..., Any], tuple[object, ...]]:
    """Split ``partial(f, a, b)`` into ``f`` and the data ``(a, b)``. Helpers stay with ``f``."""
    if not isinstance(function, functools.partial) or function.keywords:
        return function, ()
    helpers = 0
    for i, argument in enumerate(function.args):
        survey = _Copier(names, fused=False, compiles=False)
        survey.copy(argument, _Caller.COMPILED)
        helpers = i + 1 if survey.met_code else helpers
    code = functools.partial(function.func, *function.args[:helpers]) if helpers else function.func
    return code, function.args[helpers:]


class _Caller(enum.Enum):
    """The kind of code that a copy is for."""

    PYTHON = enum.auto()
    COMPILED = enum.auto()
    DECLARED = enum.auto()
    """Compiled code that the user, too, has given to numba."""


class _Copier:
    """Copies a function and what it reaches, and notes each thing that it meets in ``key``."""

    def __init__(self, names: set[str], fused: bool, compiles: bool = True) -> None:
        self.names, self.fused, self.compiles = sorted(names), fused, compiles
        self.key: list[object] = []
        self.met_code = self.met_numba = self.met_mutable = False
        self._copies: dict[tuple[int, _Caller], Any] = {}
        self._originals: list[object] = []  # While an object lives, its id is not used again.

    def copy(self, value: object, caller: _Caller) -> Any:  # noqa: ANN401
        """Return what stands for ``value`` in code of the given kind."""
        if isinstance(value, np.ndarray | np.generic):
            digest = hashlib.sha256(value.tobytes()).digest()
            self.key.append((type(value), value.dtype, value.shape, digest))
            return _read_only(value)
        if isinstance(value, int | float | complex | str | bytes | None):
            self.key.append((type(value), repr(value)))
            return value
        if isinstance(value, tuple | list) and len(value) <= reach.MOST_ITEMS:
            self.key.append((type(value), len(value)))
            plain = list if isinstance(value, list) and caller is _Caller.PYTHON else tuple
            return getattr(value, "_make", plain)([self.copy(item, caller) for item in value])
        declared = reach.declaration(value)
        if declared and not (isinstance(value, CFunc) and caller is _Caller.PYTHON):
            self.met_numba, caller = True, _Caller.DECLARED
        self.met_code |= callable(value) or inspect.ismodule(value)
        place = id(value), caller
        if place in self._copies:
            self.key.append(list(self._copies).index(place))
        else:
            self._originals.append(value)
            self._copies[place] = value  # Until the copy is there, in case it refers to itself.
            self._copies[place] = self._copy_object(value, caller)
        return self._copies[place]

    def _copy_object(self, value: object, caller: _Caller) -> object:
        if isinstance(value, functools.partial) and reach.is_function(reach.source(value.func)):
            return self.copy(_without_partial(value), caller)
        declared = reach.declaration(value)
        if declared and reach.is_function(declared.function):
            return self._copy_function(value, declared, caller)
        is_function = isinstance(value, types.FunctionType) and reach.is_function(value)
        if is_function and not (caller is _Caller.DECLARED and _is_overloaded(value)):
            return self._copy_function(value, reach.Declaration(value), caller)
        if isinstance(value, dict) and len(value) <= reach.MOST_ITEMS:
            entries = self._copy_members(value, caller)
            return entries if caller is _Caller.PYTHON else Parameters(entries)
        if reach.has_members(value) and (inspect.ismodule(value) or known_type(value) is None):
            return self._copy_attributes(value, caller)
        self.key.append(("object", id(value)))
        self.met_mutable |= hasattr(value, "_numba_type_") or isinstance(value, list | set)
        return value

    def _copy_members(self, members: Mapping[Any, object], caller: _Caller) -> dict[Any, object]:
        self.key.append(tuple(members))
        return {name: self.copy(member, caller) for name, member in members.items()}

    def _copy_attributes(self, holder: object, caller: _Caller) -> object:
        members = {}
        for name in self.names:
            with contextlib.suppress(Exception):  # It has no such attribute, or a property failed.
                if not name.startswith("__") and not inspect.ismethod(
                    found := getattr(holder, name)
                ):
                    members[name] = found
        self.key.append(inspect.ismodule(holder))
        if not inspect.ismodule(holder) and caller is not _Caller.PYTHON:
            return Parameters(self._copy_members(members, caller))
        module = self._copies[id(holder), caller] = types.ModuleType(reach.module_name(holder))
        vars(module).update(self._copy_members(members, caller))
        return module

    def _copy_function(self, value: object, declared: reach.Declaration, caller: _Caller) -> object:
        function = declared.function
        is_ours = reach.is_ours(function)
        self.key += [type(value), is_ours, declared.signatures, declared.locals]
        self.key += map(_summary, reach.codes(function.__code__))
        code, defaults = _positional(function)
        space = {"__name__": function.__module__, "__builtins__": function.__builtins__}
        cells = tuple(types.CellType() for _ in code.co_freevars)
        copy: Any = types.FunctionType(code, space, None, self.copy(defaults, caller), cells)
        compiles = self.compiles and caller is not _Caller.PYTHON
        if compiles and isinstance(value, DUFunc):
            copy = numba.vectorize(copy)
        elif compiles:
            fastmath = {"contract"} if self.fused or is_ours else False
            options = INLINE | {"no_cfunc_wrapper": is_ours, "locals": dict(declared.locals)}
            copy = numba.njit(nogil=True, boundscheck=not is_ours, fastmath=fastmath, **options)(
                copy
            )
        self._copies[id(value), caller] = copy
        space |= self._copy_members(reach.global_values(function), caller)
        for cell, content in zip(cells, reach.cell_values(function), strict=True):
            cell.cell_contents = self.copy(content, caller)
        if compiles and declared.signatures:
            _declare(copy, declared.signatures)
        return copy


def _read_only(value: np.ndarray | np.generic) -> np.ndarray | np.generic:
    """Return a copy that threads can share, since writing to it will not compile."""
    if not isinstance(value, np.ndarray):
        return value.copy()
    if type(value) is np.ndarray and value.dtype == float and value.ndim:
        copy = aligned(*value.shape)  # SIMD loads that straddle cache lines take twice as long.
        copy[...] = value
    else:
        copy = value.copy()
    copy.flags.writeable = False
    return copy


def _summary(code: types.CodeType) -> Hashable:
    """Return what decides the behaviour of some code, without its name or its place."""
    constants = [repr(c) for c in code.co_consts if not isinstance(c, types.CodeType)]
    names = (code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars)
    return code.co_code, code.co_exceptiontable, code.co_argcount, names, *constants


def _is_overloaded(function: object) -> bool:
    """Tell whether ``@overload`` has given numba another body for ``function``."""
    templates = getattr(known_type(function), "templates", ())
    bodies = [getattr(template, "_overload_func", function) for template in templates]
    return not all(map(reach.is_library, bodies))  # That of `register_jitable` is numba's own.


def _declare(copy: Dispatcher | DUFunc, signatures: tuple[Signature, ...]) -> None:
    """Compile a copy for the declared types and no others, which converts values as they pass."""
    for signature in signatures:
        if isinstance(copy, DUFunc):
            copy.add(signature)
            continue
        is_array = lambda kind: isinstance(kind, numba.types.Array)
        arguments = [a.copy(readonly=True) if is_array(a) else a for a in signature.args]
        try:  # Arrays of parameters have become read-only, and must still be accepted.
            copy.compile(signature.return_type(*arguments))
        except numba.NumbaError:
            copy.compile(signature)
    copy.disable_compile()


def _positional(function: types.FunctionType) -> tuple[types.CodeType, tuple[object, ...]]:
    """Return the code and defaults with keyword-only parameters made ordinary, as numba needs."""
    parameters = inspect.signature(function, follow_wrapped=False).parameters
    defaults = [parameter.default for parameter in parameters.values()][::-1]
    trailing = itertools.takewhile(lambda value: value is not inspect.Parameter.empty, defaults)
    code = function.__code__
    code = code.replace(co_argcount=code.co_argcount + code.co_kwonlyargcount, co_kwonlyargcount=0)
    return code, tuple(trailing)[::-1]


def _without_partial(bound: functools.partial[Any]) -> types.FunctionType:
    """Return a plain function that equals ``bound``, with its arguments as constants."""
    space = {f"_{name}": value for name, value in enumerate(bound.args)}
    plain = functools.partial(reach.source(bound.func), *bound.args, **bound.keywords)
    free = [p.name for p in positional_parameters(plain) if p.default is p.empty]
    call = ", ".join([*space, *free, *(f"{name}=_{name}" for name in bound.keywords)])
    space |= {f"_{name}": value for name, value in bound.keywords.items()}
    return eval(f"lambda {', '.join(free)}: _f_({call})", space | {"_f_": bound.func})
