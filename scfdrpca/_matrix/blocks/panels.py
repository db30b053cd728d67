"""Sparse rows times a *panel*: as many dense columns as four vector registers hold.

numba has no vector type, and keeps the sums of a loop over columns in memory. So the loop over a row's
entries is written for LLVM, which maps the vectors to whatever the processor has.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..._types import Array

_PANEL_BYTES = 128
_FLAGS = ("contract",)


def _width(dtype: np.dtype) -> int:
    return _PANEL_BYTES // dtype.itemsize


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Zeros, placed so that no row of a panel straddles a cache line more than it must."""
    room = np.zeros((size := math.prod(shape)) + _width(dtype), dtype)
    start = -room.ctypes.data % _PANEL_BYTES // dtype.itemsize
    return room[start : start + size].reshape(shape)


def empty_panels(n_rows: int, n_columns: int, dtype: np.dtype) -> Array:
    """Panels by rows by columns, for the operand that a product reads in no order."""
    width = _width(dtype)
    return _aligned((-(-n_columns // width), n_rows, width), dtype)


def _as_panels(dense: Array) -> Array:
    """Filled up with zeros."""
    panels, width = empty_panels(len(dense), dense.shape[1], dense.dtype), _width(dense.dtype)
    for panel, start in zip(panels, range(0, dense.shape[1], width), strict=True):
        panel[:, : min(width, dense.shape[1] - start)] = dense[:, start : start + width]
    return panels


class Operand:
    """A dense matrix that is cut into panels once, for any number of products."""

    def __init__(self, values: Array) -> None:
        self.values = values

    @cached_property
    def panels(self) -> Array:
        return _as_panels(self.values)


def from_panels(panels: Array, n_columns: int) -> Array:
    return panels.transpose(1, 0, 2).reshape(panels.shape[1], len(panels) * panels.shape[2])[:, :n_columns]


def empty_rows(n_rows: int, panels: Array) -> Array:
    """As wide as all the panels, for the operand that a product reads row by row."""
    return _aligned((n_rows, len(panels) * panels.shape[2]), panels.dtype)


def as_rows(dense: Array, panels: Array) -> Array:
    if dense.shape[1] == len(panels) * panels.shape[2]:
        return np.require(dense, requirements=["C", "W"])
    rows = empty_rows(len(dense), panels)
    rows[:, : dense.shape[1]] = dense
    return rows


def _row_loop(*, gather: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kinds, (*arrays, row, start, stop) = signature.args, arguments
        indices, data, by_column, by_row = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(kinds, arrays, strict=False)
        )
        number = kinds[2].dtype
        width = 8 * _PANEL_BYTES // number.bitwidth
        vector = ir.VectorType(context.get_value_type(number), width)

        def place(base: Any, position: Any) -> Any:
            return builder.gep(builder.bitcast(base, vector.as_pointer()), [position])

        own = cgutils.alloca_once_value(builder, builder.load(place(by_row, row), align=4))
        with cgutils.for_range(builder, stop, start) as loop:
            column = builder.zext(builder.load(builder.gep(indices, [loop.index])), row.type)
            value = context.cast(
                builder, builder.load(builder.gep(data, [loop.index])), kinds[1].dtype, number
            )
            first = builder.insert_element(vector(None), value, ir.IntType(32)(0))
            values = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), width)(None))
            source, target = (place(by_column, column), own) if gather else (own, place(by_column, column))
            product = builder.fmul(values, builder.load(source, align=4), flags=_FLAGS)
            builder.store(builder.fadd(builder.load(target, align=4), product, flags=_FLAGS), target, align=4)
        if gather:
            builder.store(builder.load(own), place(by_row, row), align=4)

    @intrinsic
    def loop(
        typing: Any, indices: Any, data: Any, by_column: Any, by_row: Any, row: Any, start: Any, stop: Any
    ) -> Any:
        return types.void(indices, data, by_column, by_row, types.int64, types.int64, types.int64), generate

    return loop


#: ``by_row[row] += data[p] * by_column[indices[p]]``, for p from start to stop. Both count in panel widths.
gather_row = _row_loop(gather=True)
#: ``by_column[indices[p]] += data[p] * by_row[row]``.
scatter_row = _row_loop(gather=False)
