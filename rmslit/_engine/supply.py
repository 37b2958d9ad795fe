"""A generator whose commonest draws are made in blocks, and inlined into a compiled step.

numba's `Generator` makes each number by a call through a pointer, which takes longer than the rest
of a cheap step. A `Supply` is a `Generator` to Python. To numba it is a type of its own, whose
single uniform, normal and exponential numbers are read from a stock. Any other draw is as usual.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import boxing, cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.pythonapi import NativeValue
from numba.core.typing import Context, Signature
from numba.extending import (
    intrinsic,
    models,
    overload_method,
    register_model,
    typeof_impl,
    unbox,
)

from . import stocks, structs
from .drafts import DRAFT
from .intrinsics import Typed, Values
from .stocks import EXPONENTIAL, NORMAL, UNIFORM, Stock

_STOCK = Stock.numba_type
_PLAIN = numba.typeof(np.random.default_rng(0))


class Supply(np.random.Generator):
    """A generator with a stock. It shares the bit generator of ``rng``."""

    def __init__(self, rng: np.random.Generator, stock: Stock) -> None:
        super().__init__(rng.bit_generator)
        self.stock = stock


def faithfully(function: Callable[[Supply], object], rng: np.random.Generator) -> object:
    """Call a function with a supply that gives the very numbers that ``rng`` would."""
    draws = rng.random, rng.standard_normal, rng.standard_exponential
    interruptions: list[KeyboardInterrupt] = []

    @structs.FUNCTION
    def restock_one(_: int) -> int:
        try:
            stock.numbers[stock.wanted] = draws[stock.wanted]()
        except KeyboardInterrupt as interruption:  # It cannot pass through compiled code.
            interruptions.append(interruption)
        return 1

    stock = stocks.empty(1, ctypes.cast(restock_one, ctypes.c_void_p).value or 0)
    result = function(Supply(rng, stock))
    if interruptions:
        raise interruptions[0]
    return result


class SupplyType(types.NumPyRandomGeneratorType):  # type: ignore[misc]
    """What numba takes a `Supply` for."""

    def __init__(self) -> None:
        super().__init__("Generator")
        self.name = "Generator"


SUPPLY = SupplyType()
typeof_impl.register(Supply)(lambda *_: SUPPLY)


@register_model(SupplyType)
class _Model(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: DataModelManager, kind: SupplyType) -> None:
        plain = manager[_PLAIN]
        names = ("bit_generator", "meminfo", "parent")
        members = [(name, plain.get_type(name)) for name in names]
        super().__init__(manager, kind, [*members, ("stock", _STOCK)])


@unbox(SupplyType)
def _(kind: SupplyType, supply: ir.Value, c: Any) -> NativeValue:  # noqa: ANN401
    plain = boxing.unbox_numpy_random_generator(kind, supply, c)
    boxed = c.pyapi.object_getattr_string(supply, "stock")
    stock = c.unbox(_STOCK, boxed)
    c.pyapi.decref(boxed)
    return NativeValue(c.builder.insert_value(plain.value, stock.value, 3), plain.is_error)


@intrinsic
def _take(_: Context, supply: SupplyType, kind: types.Integer) -> Typed:
    """Return one number from the stock: `stocks.reserve`, written in place."""

    def codegen(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Values
    ) -> ir.Value:
        stock, kind, one = builder.extract_value(args[0], 3), args[1], args[1].type(1)
        field = lambda name: structs.read(context, builder, _STOCK, stock, name)
        left = builder.gep(field("left"), [kind])
        with cgutils.if_unlikely(builder, builder.icmp_signed("<", builder.load(left), one)):
            builder.store(kind, structs.place(context, builder, _STOCK, stock, "wanted"))
            builder.store(structs.write_call(builder, field("restock"), stock), left)
        builder.store(index := builder.sub(builder.load(left), one), left)
        start = builder.mul(kind, field("size"))
        return builder.load(builder.gep(field("numbers"), [builder.add(start, index)]))

    return types.float64(supply, types.intp), codegen


@intrinsic
def _plain(_: Context, supply: SupplyType) -> Typed:
    def codegen(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Values
    ) -> ir.Value:
        members = cgutils.unpack_tuple(builder, args[0], 3)
        value = cgutils.make_anonymous_struct(builder, members)
        context.nrt.incref(builder, _PLAIN, value)
        return value

    return _PLAIN(supply), codegen


def _method(name: str) -> Callable[..., Any]:
    return overload_method(SupplyType, name, jit_options=DRAFT, strict=False)


def _left_out(*arguments: object) -> bool:
    """Tell whether these have their defaults, which numba passes as values and not as types."""
    return all(isinstance(a, types.Omitted) or not isinstance(a, types.Type) for a in arguments)


def _numbers(*arguments: object) -> bool:
    return all(_left_out(a) or isinstance(a, types.Float | types.Integer) for a in arguments)


@_method("random")
def _(rng: SupplyType, size: object = None, dtype: object = np.float64) -> Callable[..., object]:
    if _left_out(size, dtype):
        return lambda rng, size=None, dtype=np.float64: _take(rng, UNIFORM)
    return lambda rng, size=None, dtype=np.float64: _plain(rng).random(size, dtype)


@_method("standard_normal")
def _(rng: SupplyType, size: object = None, dtype: object = np.float64) -> Callable[..., object]:
    if _left_out(size, dtype):
        return lambda rng, size=None, dtype=np.float64: _take(rng, NORMAL)
    return lambda rng, size=None, dtype=np.float64: _plain(rng).standard_normal(size, dtype)


@_method("standard_exponential")
def _(rng: SupplyType, size: object = None) -> Callable[..., object]:
    if _left_out(size):
        return lambda rng, size=None: _take(rng, EXPONENTIAL)
    return lambda rng, size=None: _plain(rng).standard_exponential(size)


@_method("normal")
def _(
    rng: SupplyType, loc: object = 0.0, scale: object = 1.0, size: object = None
) -> Callable[..., object]:
    if _left_out(size) and _numbers(loc, scale):
        return lambda rng, loc=0.0, scale=1.0, size=None: loc + scale * _take(rng, NORMAL)
    return lambda rng, loc=0.0, scale=1.0, size=None: _plain(rng).normal(loc, scale, size)


@_method("exponential")
def _(rng: SupplyType, scale: object = 1.0, size: object = None) -> Callable[..., object]:
    if _left_out(size) and _numbers(scale):
        return lambda rng, scale=1.0, size=None: scale * _take(rng, EXPONENTIAL)
    return lambda rng, scale=1.0, size=None: _plain(rng).exponential(scale, size)
