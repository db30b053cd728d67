"""Squares of single-precision numbers whose rows are lanes, and their products inside a kernel."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..._matrix.lanes import (
    FLAGS,
    aligned,
    emit_add_product,
    emit_address,
    emit_load,
    emit_store,
    lane_count,
)
from ..._types import Array

WIDTH = lane_count(np.dtype(np.float32))
#: The entries of a tile.
TILE = WIDTH**2
#: A square below this is lost beside numbers near 1, and nearly subnormal.
NEGLIGIBLE = 1e-30
_INT, _SINGLE, _NUMBER = types.int64, types.float32, ir.IntType(64)


def zero_tiles(count: int) -> Array:
    return aligned((count, WIDTH, WIDTH), np.dtype(np.float32))


@intrinsic
def clear(_: Any, tiles: Any, first: Any, stop: Any) -> Any:
    """``tiles[first:stop] = 0``."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        size = builder.mul(builder.sub(arguments[2], arguments[1]), _NUMBER(4 * TILE))
        cgutils.memset(builder, _tile(context, builder, tiles, *arguments[:2]), size, 0)

    return types.void(tiles, _INT, _INT), emit


def _tile(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return emit_address(context, builder, kind, array, builder.mul(index, _NUMBER(TILE)))


def _rows_at_once(context: Any) -> int:
    """Eight sums in registers keep a core's units busy. A row takes one of AVX-512, and two of AVX2."""
    *_, features = context.codegen().magic_tuple()
    return 8 if "+avx512f" in features else 4


def _define_product(function: Any, n_rows: int, row_step: int, column_step: int) -> None:
    builder, (out, left, right) = ir.IRBuilder(function.append_basic_block()), function.args

    def step(pointer: Any, count: Any, size: int) -> Any:
        return builder.gep(pointer, [builder.mul(count, _NUMBER(size))])

    with cgutils.for_range(builder, _NUMBER(WIDTH // n_rows)) as group:
        out, left = step(out, group.index, n_rows * WIDTH), step(left, group.index, n_rows * row_step)
        targets = [step(out, _NUMBER(i), WIDTH) for i in range(n_rows)]
        sums = [emit_load(builder, each, _SINGLE) for each in targets]
        for k in range(WIDTH):
            row = emit_load(builder, step(right, _NUMBER(k), WIDTH), _SINGLE)
            for i in range(n_rows):
                factor = builder.load(builder.gep(left, [_NUMBER(i * row_step + k * column_step)]))
                sums[i] = emit_add_product(builder, sums[i], factor, row, _SINGLE)
        for target, total in zip(targets, sums, strict=True):
            emit_store(builder, target, total)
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
            _define_product(function, _rows_at_once(context), row_step, column_step)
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


@intrinsic
def times_lanes(_: Any, tiles: Any, place: Any, lanes: Any) -> Any:
    """The tile that starts at this place, times a vector. The rows' sums share their instructions."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tile = emit_address(context, builder, tiles, *arguments[:2])

        def sums(row: int, distances: tuple[int, ...]) -> Any:
            """Each distance halves the lanes per row, which makes room for as many other rows."""
            if not distances:
                own = emit_load(builder, builder.gep(tile, [_NUMBER(row * WIDTH)]), _SINGLE)
                return builder.fmul(own, arguments[2], flags=FLAGS)
            distance, *inner = distances
            pair = sums(row, (*inner,)), sums(row + distance, (*inner,))
            picks = [i & ~distance | WIDTH * bool(i & distance) for i in range(WIDTH)]
            masks = (ir.VectorType(ir.IntType(32), WIDTH)([i | bit for i in picks]) for bit in (0, distance))
            return builder.fadd(*(builder.shuffle_vector(*pair, mask) for mask in masks), flags=FLAGS)

        # With AVX2, the distance 8 costs nothing and 4 the most.
        return sums(0, (4, 1, 2, 8))

    return lanes(tiles, _INT, lanes), emit
