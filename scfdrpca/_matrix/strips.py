"""Products inside a kernel that takes a *strip* of rows at a time, which stays in the cache.

At these sizes BLAS spends a third of its time on copies, and each call from Python would wait for the GIL.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .._types import Array
from .compiling import subroutine
from .lanes import (
    aligned,
    emit_add_product,
    emit_address,
    emit_load,
    emit_store,
    lane_count,
    padded,
    whole_lanes,
    width,
)

#: Rows of a product that are summed at once. They fill the registers of AVX2.
_GROUP = 6
STRIP = 8 * _GROUP
_INT = types.int64


def empty_strip(n_columns: int, dtype: np.dtype, n_rows: int = STRIP) -> Array:
    """Zeros, in the whole groups of rows and the whole lanes that a product writes."""
    return aligned((n_rows + -n_rows % _GROUP, whole_lanes(n_columns, dtype)), dtype)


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
        for a in range(0, len(out), _GROUP):
            top = j * (depth + 1)
            _sum_group(
                (out, a * n_columns + j, n_columns),
                (right, top, 0),
                (left, a * left.shape[1], left.shape[1]),
                (right, top + width(out), width(out)),
                1,
                depth,
            )


@subroutine
def add_transposed_product(out: Array, left: Array, right: Array, depth: int) -> None:
    """``out += left[:depth, :len(out)].T @ right[:depth]``."""
    n_columns = out.shape[1]
    for j in range(0, n_columns, width(out)):
        for a in range(0, len(out), _GROUP):
            target = out, a * n_columns + j, n_columns
            _sum_group(target, target, (left, a, 1), (right, j, n_columns), left.shape[1], depth)


@intrinsic
def _sum_group(_: Any, out: Any, start: Any, left: Any, right: Any, left_step: Any, depth: Any) -> Any:
    """``out = start + left @ right``, for a group of rows that are one lanes value wide.

    Each of the four is an array, a place in it, and the step between its rows.
    """
    kinds, number = (out, start, left, right), out[0].dtype

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def row(operand: int, index: Any) -> Any:
            array, place, step = cgutils.unpack_tuple(builder, arguments[operand])
            place = builder.add(place, builder.mul(step, index))
            return emit_address(context, builder, kinds[operand][0], array, place)

        group = [context.get_constant(_INT, i) for i in range(_GROUP)]
        sums = [cgutils.alloca_once_value(builder, emit_load(builder, row(1, i), number)) for i in group]
        with cgutils.for_range(builder, arguments[5]) as loop:
            lanes, term = (
                emit_load(builder, row(3, loop.index), number),
                builder.mul(loop.index, arguments[4]),
            )
            for i, total in zip(group, sums, strict=True):
                factor = builder.load(builder.gep(row(2, i), [term]))
                builder.store(emit_add_product(builder, builder.load(total), factor, lanes, number), total)
        for i, total in zip(group, sums, strict=True):
            emit_store(builder, row(0, i), builder.load(total))

    return types.void(*(types.Tuple([each[0], _INT, _INT]) for each in kinds), _INT, _INT), emit
