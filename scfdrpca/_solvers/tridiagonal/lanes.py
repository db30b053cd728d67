"""Sixteen single-precision numbers as one value in a kernel, which LLVM keeps in vector registers.

An array counts as flat here, and must be contiguous. No place in it is checked.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from ..._matrix.blocks.panels import aligned
from ..._types import Array

WIDTH = 16
#: The entries of a tile, which is a square with that side.
TILE = WIDTH**2
#: A square below this is lost beside numbers near 1, and nearly subnormal.
NEGLIGIBLE = 1e-30
#: Rows of a product that are summed at once. They fill half of the registers of AVX2.
_ROWS = 4
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_FLAGS = ("contract",)
_INT, _NUMBER = types.int64, ir.IntType(64)


class _Lanes(types.Type):
    """What numba knows such a value as."""


_LANES = _Lanes("scfdrpca.lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def zero_tiles(count: int) -> Array:
    return aligned((count, WIDTH, WIDTH), np.dtype(np.float32))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, place: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [place])


def _load(builder: Any, pointer: Any) -> Any:
    return builder.load(builder.bitcast(pointer, _VECTOR.as_pointer()), align=4)


def _store(builder: Any, pointer: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(pointer, value.type.as_pointer()), align=4)


def _spread(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _add_times(builder: Any, total: Any, number: Any, lanes: Any) -> Any:
    return builder.fadd(total, builder.fmul(_spread(builder, number), lanes, flags=_FLAGS), flags=_FLAGS)


@intrinsic
def zeros(_: Any) -> Any:
    return _LANES(), lambda *_: _VECTOR(None)


@intrinsic
def load(_: Any, array: Any, place: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _load(builder, _pointer(context, builder, array, *arguments))

    return _LANES(array, _INT), emit


@intrinsic
def entry(_: Any, array: Any, place: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, array, *arguments))

    return types.float32(array, _INT), emit


@intrinsic
def store(_: Any, array: Any, place: Any, lanes: Any) -> Any:
    """Also takes a single number."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _store(builder, _pointer(context, builder, array, *arguments[:2]), arguments[2])

    return types.void(array, _INT, _LANES if lanes == _LANES else types.float32), emit


@intrinsic
def times(_: Any, number: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(_spread(builder, arguments[0]), arguments[1])

    return _LANES(types.float32, _LANES), emit


@intrinsic
def add_times(_: Any, total: Any, number: Any, lanes: Any) -> Any:
    """``total + number * lanes``."""
    return _LANES(_LANES, types.float32, _LANES), lambda _, builder, __, values: _add_times(builder, *values)


@intrinsic
def dot(_: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms, width = builder.fmul(*arguments, flags=_FLAGS), WIDTH
        while width := width // 2:
            places = ir.VectorType(ir.IntType(32), width)
            halves = (
                builder.shuffle_vector(terms, terms, places(list(range(i, i + width)))) for i in (0, width)
            )
            terms = builder.fadd(*halves, flags=_FLAGS)
        return builder.extract_element(terms, ir.IntType(32)(0))

    return types.float32(_LANES, _LANES), emit


@intrinsic
def clear(_: Any, tiles: Any, first: Any, stop: Any) -> Any:
    """``tiles[first:stop] = 0``."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        size = builder.mul(builder.sub(arguments[2], arguments[1]), _NUMBER(4 * TILE))
        cgutils.memset(builder, _tile(context, builder, tiles, *arguments[:2]), size, 0)

    return types.void(tiles, _INT, _INT), emit


def _tile(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return _pointer(context, builder, kind, array, builder.mul(index, _NUMBER(TILE)))


def _define_product(function: Any, row_step: int, column_step: int) -> None:
    builder, (out, left, right) = ir.IRBuilder(function.append_basic_block()), function.args

    def step(pointer: Any, count: Any, size: int) -> Any:
        return builder.gep(pointer, [builder.mul(count, _NUMBER(size))])

    with cgutils.for_range(builder, _NUMBER(WIDTH // _ROWS)) as group:
        out, left = step(out, group.index, _ROWS * WIDTH), step(left, group.index, _ROWS * row_step)
        targets = [step(out, _NUMBER(i), WIDTH) for i in range(_ROWS)]
        sums = [_load(builder, each) for each in targets]
        for k in range(WIDTH):
            row = _load(builder, step(right, _NUMBER(k), WIDTH))
            for i in range(_ROWS):
                factor = builder.load(builder.gep(left, [_NUMBER(i * row_step + k * column_step)]))
                sums[i] = _add_times(builder, sums[i], factor, row)
        for target, total in zip(targets, sums, strict=True):
            _store(builder, target, total)
    builder.ret_void()


def _product(row_step: int, column_step: int) -> Any:
    """The steps lead through the left tile."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        tiles = [_tile(context, builder, signature.args[i], *arguments[i : i + 2]) for i in (0, 2, 4)]
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in tiles])
        function = cgutils.get_or_insert_function(builder.module, kind, f"scfdrpca_product_{row_step}")
        if function.is_declaration:
            # A copy at each call would take seconds to compile.
            function.linkage = "linkonce_odr"
            function.attributes.add("noinline")
            _define_product(function, row_step, column_step)
        builder.call(function, tiles)

    return emit


@intrinsic
def add_product(_: Any, out: Any, i: Any, left: Any, j: Any, right: Any, k: Any) -> Any:
    """``out[i] += left[j] @ right[k]``, where the indices count tiles."""
    return types.void(out, _INT, left, _INT, right, _INT), _product(WIDTH, 1)


@intrinsic
def add_transposed_product(_: Any, out: Any, i: Any, left: Any, j: Any, right: Any, k: Any) -> Any:
    """``out[i] += left[j].T @ right[k]``."""
    return types.void(out, _INT, left, _INT, right, _INT), _product(1, WIDTH)
