"""Operations on SIMD registers: the sums of a fitted importance, and the kernel's comparisons.

They run after every step. As loops over an array they take several times as long, because LLVM
will not reorder a sum or a maximum of floats by itself, nor gather comparisons into one word.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, register_model

from .intrinsics import FLOAT_BYTES, Typed, Values, writes

UNITS = 32
"""The floats in a vector: a few SIMD registers of them."""
_VECTOR = ir.VectorType(ir.DoubleType(), UNITS)
BLOCK = 64
"""Lanes are compared this many at a time, with a bit of one word for each."""
_WORD, _BYTE = ir.IntType(BLOCK), ir.IntType(8)
_INDEX = ir.IntType(32)


class Vector(types.Type):  # type: ignore[misc]
    """`UNITS` floats, in compiled code only."""


VECTOR = Vector("Vector")
register_model(Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _pick(builder: ir.IRBuilder, vector: ir.Value, entries: list[int]) -> ir.Value:
    indices = ir.Constant(ir.VectorType(_INDEX, len(entries)), entries)
    return builder.shuffle_vector(vector, vector, indices)


def _repeated(builder: ir.IRBuilder, number: ir.Value, count: int = UNITS) -> ir.Value:
    blank = ir.Constant(ir.VectorType(number.type, count), ir.Undefined)
    return _pick(builder, builder.insert_element(blank, number, _INDEX(0)), [0] * count)


def _larger(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _in_halves(builder: ir.IRBuilder, vector: ir.Value, join: Callable[..., Any]) -> ir.Value:
    """Join the two halves of a vector, until one number is left."""
    while (size := vector.type.count) > 1:
        halves = range(size // 2), range(size // 2, size)
        vector = join(builder, *(_pick(builder, vector, list(half)) for half in halves))
    return builder.extract_element(vector, _INDEX(0))


@intrinsic
def load(_: Context, array: types.Array, i: types.Integer) -> Typed | None:
    """Return floats number ``i * UNITS`` and on of a contiguous array: row ``i`` of a table."""

    def codegen(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Values
    ) -> ir.Value:
        data = context.make_array(array)(context, builder, args[0]).data
        rows = builder.bitcast(data, _VECTOR.as_pointer())
        return builder.load(cgutils.gep(builder, rows, args[1]), align=FLOAT_BYTES)

    return (VECTOR(array, types.intp), codegen) if array.layout == "C" else None


@intrinsic
def add_multiple(_: Context, u: Vector, factor: types.Float, v: Vector) -> Typed:
    """Return ``u + factor * v``."""

    def write(builder: ir.IRBuilder, u: ir.Value, factor: ir.Value, v: ir.Value) -> ir.Value:
        product = builder.fmul(_repeated(builder, factor), v, flags=["contract"])
        return builder.fadd(u, product, flags=["contract"])

    return writes(VECTOR(u, types.float64, v), write)


@intrinsic
def expire(_: Context, u: Vector, t: types.Float, latest: Vector, value: types.Float) -> Typed:
    """Return ``where(t <= latest, u, value)``."""

    def write(builder: ir.IRBuilder, *args: ir.Value) -> ir.Value:
        u, t, latest, value = args
        in_time = builder.fcmp_ordered("<=", _repeated(builder, t), latest)
        return builder.select(in_time, u, _repeated(builder, value))

    return writes(VECTOR(u, types.float64, latest, types.float64), write)


@intrinsic
def largest(_: Context, u: Vector) -> Typed:
    """Return ``max(u)``."""
    return writes(types.float64(u), lambda builder, u: _in_halves(builder, u, _larger))


@intrinsic
def hinged(_: Context, u: Vector, weights: Vector) -> Typed:
    """Return ``maximum(u, 0) @ weights``."""

    def write(builder: ir.IRBuilder, u: ir.Value, weights: ir.Value) -> ir.Value:
        terms = builder.fmul(_larger(builder, _repeated(builder, ir.DoubleType()(0)), u), weights)
        return _in_halves(builder, terms, ir.IRBuilder.fadd)

    return writes(types.float64(u, weights), write)


def _place(builder: ir.IRBuilder, array: ir.Value, start: ir.Value, count: int = BLOCK) -> ir.Value:
    block = ir.VectorType(array.type.pointee, count)
    return builder.bitcast(builder.gep(array, [start]), block.as_pointer())


def _block(builder: ir.IRBuilder, source: ir.Value, start: ir.Value) -> ir.Value:
    """Return a block of an array, or of copies of one number."""
    if isinstance(source.type, ir.PointerType):
        return builder.load(_place(builder, source, start), align=FLOAT_BYTES)
    return _repeated(builder, source, BLOCK)


def _comparison(sign: str) -> Callable[..., int]:
    """Return ``compare(a, b, start)``, for arrays or numbers. Bit ``k`` is for ``start + k``."""

    def write(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, start: ir.Value) -> ir.Value:
        a, b = _block(builder, a, start), _block(builder, b, start)
        compare = builder.icmp_signed if a.type.element == _WORD else builder.fcmp_ordered
        return builder.bitcast(compare(sign, a, b), _WORD)

    return intrinsic(lambda _, a, b, start: writes(types.uint64(a, b, types.intp), write))


less, at_most, equal = map(_comparison, ("<", "<=", "=="))


@intrinsic
def first(_: Context, count: types.Integer) -> Typed:
    """Return the bits of the first lanes of a block: ``count`` of them, or all."""

    def write(builder: ir.IRBuilder, count: ir.Value) -> ir.Value:
        some = builder.not_(builder.shl(_WORD(-1), count))
        return builder.select(builder.icmp_signed("<", count, _WORD(BLOCK)), some, _WORD(-1))

    return writes(types.uint64(types.intp), write)


@intrinsic
def raise_to(
    _: Context, best: types.CPointer, now: types.CPointer, start: types.Integer, bits: types.Integer
) -> Typed:
    """Raise a block of one array to that of another, in the lanes that have a bit."""

    def write(builder: ir.IRBuilder, *args: ir.Value) -> None:
        best, now, start, bits = args
        old, new = _block(builder, best, start), _block(builder, now, start)
        wanted = builder.bitcast(bits, ir.VectorType(ir.IntType(1), BLOCK))
        raised = builder.select(wanted, _larger(builder, new, old), old)
        builder.store(raised, _place(builder, best, start), align=FLOAT_BYTES)

    return writes(types.void(best, now, types.intp, types.uint64), write)


@intrinsic
def append(_: Context, queue: types.CPointer, start: types.Integer, bits: types.Integer) -> Typed:
    """Add the lanes of a block that have a bit to a queue, without a branch.

    A table has the positions of the bits in every byte. All eight entries are stored, so the queue
    must have room for that many more than it keeps.
    """
    positions = np.argsort(~np.arange(256)[:, None] >> np.arange(8) & 1, kind="stable")

    def codegen(context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Values) -> None:
        queue, start, bits = args
        data = ir.Constant(
            ir.ArrayType(_BYTE, positions.size), bytearray(positions.ravel().tolist())
        )
        table = context.insert_unique_const(builder.module, "positions", data)
        table, entry = builder.bitcast(table, _BYTE.as_pointer()), queue.type.pointee
        size = builder.zext(builder.load(queue), _WORD)
        for k in range(0, BLOCK, 8):
            byte = builder.and_(builder.lshr(bits, _WORD(k)), _WORD(255))
            found = builder.load(_place(builder, table, builder.mul(byte, _WORD(8)), 8), align=1)
            offset = _repeated(builder, builder.trunc(builder.add(start, _WORD(k)), entry), 8)
            lanes = builder.add(builder.zext(found, offset.type), offset)
            builder.store(lanes, _place(builder, queue, builder.add(size, _WORD(1)), 8), align=1)
            size = builder.add(size, builder.ctpop(byte))
        builder.store(builder.trunc(size, entry), queue)

    return types.void(queue, types.intp, types.uint64), codegen
