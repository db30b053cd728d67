"""Products inside a kernel that takes a *strip* of rows at a time, which stays in the cache.

At these sizes BLAS spends up to a quarter of its time on copies, and each call would wait for the GIL.
"""

from functools import reduce
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .._types import Array
from .compiling import subroutine
from .lanes import (
    add,
    aligned,
    emit_add_product,
    emit_address,
    emit_load,
    lane_count,
    load,
    padded,
    store,
    whole_lanes,
    width,
    zeros,
)

#: Rows of a product that are summed at once. They fill the registers of AVX2.
_GROUP = 6
STRIP = 8 * _GROUP
_INT = types.int64


def whole_groups(n_rows: int) -> int:
    """The rows that a product writes."""
    return n_rows + -n_rows % _GROUP


def empty_strip(n_columns: int, dtype: np.dtype) -> Array:
    return aligned((STRIP, whole_lanes(n_columns, dtype)), dtype)


def by_lanes(values: Array, dtype: np.dtype) -> Array:
    """The first lanes of all rows, then the second, and so on."""
    lanes = lane_count(dtype)
    cut = padded(values, dtype).reshape(len(values), whole_lanes(values.shape[1], dtype) // lanes, lanes)
    return padded(cut.swapaxes(0, 1), dtype)


@subroutine
def write_product(out: Array, left: Array, right: Array) -> None:
    """``right[0] + left[:, :depth] @ right[1:]``, for a right side from ``by_lanes``."""
    depth, n_columns = right.shape[1] - 1, out.shape[1]
    for j in range(0, n_columns, width(out)):
        top = j * (depth + 1)
        for a in range(0, len(out), _GROUP):
            rows = left, a * left.shape[1], left.shape[1], 1
            sums = _sum_group(load(right, top), rows, (right, top + width(out), width(out)), depth)
            for i in range(_GROUP):
                store(out, (a + i) * n_columns + j, sums[i])


@subroutine
def add_transposed_product(out: Array, left: Array, right: Array, depth: int) -> None:
    """``out += left[:depth, :len(out)].T @ right[:depth]``. ``out`` may be in a higher precision."""
    n_columns = out.shape[1]
    for j in range(0, n_columns, width(right)):
        for a in range(0, len(out), _GROUP):
            sums = _sum_group(zeros(right), (left, a, 1, left.shape[1]), (right, j, n_columns), depth)
            for i in range(_GROUP):
                add(out, (a + i) * n_columns + j, sums[i])


@intrinsic
def _sum_group(_: Any, start: Any, left: Any, right: Any, depth: Any) -> Any:
    """The lanes of ``start + left @ right`` for a group of rows.

    Each side is an array, a place in it, the step between its rows and, on the left, that between columns.
    """
    number, result = start.number, types.UniTuple(start, _GROUP)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def address(side: int, *indices: Any) -> Any:
            array, place, *steps = cgutils.unpack_tuple(builder, arguments[side])
            place = reduce(builder.add, map(builder.mul, steps, indices), place)
            return emit_address(context, builder, signature.args[side][0], array, place)

        sums = [cgutils.alloca_once_value(builder, arguments[0]) for _ in range(_GROUP)]
        with cgutils.for_range(builder, arguments[3]) as loop:
            lanes = emit_load(builder, address(2, loop.index), number)
            for i, total in enumerate(sums):
                factor = builder.load(address(1, context.get_constant(_INT, i), loop.index))
                builder.store(emit_add_product(builder, builder.load(total), factor, lanes, number), total)
        return context.make_tuple(builder, result, [builder.load(total) for total in sums])

    sides = (types.Tuple([side[0], *[_INT] * (len(side) - 1)]) for side in (left, right))
    return result(start, *sides, _INT), emit
