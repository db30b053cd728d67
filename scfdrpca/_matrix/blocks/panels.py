"""Sparse rows times a *panel*: as many dense columns as four vector registers hold.

numba has no vector type, and keeps the sums of a loop over columns in memory. So the loop over a row's
entries is written for LLVM, which maps the vectors to whatever the processor has.
"""

import math
from collections.abc import Callable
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
_INT = types.int64


def _width(dtype: np.dtype) -> int:
    return _PANEL_BYTES // dtype.itemsize


def aligned(shape: tuple[int, ...], dtype: np.dtype, make: Callable[..., Array] = np.zeros) -> Array:
    """Placed so that no row of a panel straddles a cache line more than it must."""
    room = make((size := math.prod(shape)) + _width(dtype), dtype)
    start = -room.ctypes.data % _PANEL_BYTES // dtype.itemsize
    return room[start : start + size].reshape(shape)


def empty_panels(n_rows: int, n_columns: int, dtype: np.dtype) -> Array:
    """Panels by rows by columns, for the operand that a product reads in no order."""
    width = _width(dtype)
    return aligned((-(-n_columns // width), n_rows, width), dtype)


def _as_panels(dense: Array) -> Array:
    """Filled up with zeros."""
    panels, width = empty_panels(len(dense), dense.shape[1], dense.dtype), _width(dense.dtype)
    for panel, start in zip(panels, range(0, dense.shape[1], width), strict=True):
        panel[:, : min(width, dense.shape[1] - start)] = dense[:, start : start + width]
    return panels


class Operand:
    """The right side of ``(rows - shift) @ values``, cut into panels once for any number of products."""

    def __init__(self, values: Array, shift: Array) -> None:
        self.values, self.offsets = values, -shift.astype(values.dtype) @ values

    @cached_property
    def panels(self) -> tuple[Array, Array]:
        """Of the values and of the offsets."""
        return _as_panels(self.values), _as_panels(self.offsets[None])


def from_panels(panels: Array, n_columns: int) -> Array:
    return panels.transpose(1, 0, 2).reshape(panels.shape[1], len(panels) * panels.shape[2])[:, :n_columns]


def empty_rows(n_rows: int, panels: Array, make: Callable[..., Array] = np.zeros) -> Array:
    """As wide as all the panels, for the operand that a product reads row by row."""
    return aligned((n_rows, len(panels) * panels.shape[2]), panels.dtype, make)


def as_rows(dense: Array, panels: Array) -> Array:
    if dense.shape[1] == len(panels) * panels.shape[2]:
        return np.require(dense, requirements=["C", "W"])
    rows = empty_rows(len(dense), panels)
    rows[:, : dense.shape[1]] = dense
    return rows


def _row_loop(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    """Gathers if it is given a place for the result, and scatters if not."""
    kinds = signature.args
    indices, data, panel, start, stop, source, source_row, *result = (
        context.make_array(kind)(context, builder, each).data if isinstance(kind, types.Array) else each
        for kind, each in zip(kinds, arguments, strict=True)
    )
    number = kinds[2].dtype
    width = 8 * _PANEL_BYTES // number.bitwidth
    vector = ir.VectorType(context.get_value_type(number), width)

    def place(base: Any, row: Any) -> Any:
        return builder.gep(builder.bitcast(base, vector.as_pointer()), [row])

    own = cgutils.alloca_once_value(builder, builder.load(place(source, source_row), align=4))
    with cgutils.for_range(builder, stop, start) as loop:
        column = builder.zext(builder.load(builder.gep(indices, [loop.index])), start.type)
        value = context.cast(builder, builder.load(builder.gep(data, [loop.index])), kinds[1].dtype, number)
        first = builder.insert_element(vector(None), value, ir.IntType(32)(0))
        values = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), width)(None))
        factor, target = (place(panel, column), own) if result else (own, place(panel, column))
        product = builder.fmul(values, builder.load(factor, align=4), flags=_FLAGS)
        builder.store(builder.fadd(builder.load(target, align=4), product, flags=_FLAGS), target, align=4)
    if result:
        builder.store(builder.load(own), place(*result), align=4)


@intrinsic
def gather_row(
    _: Any, indices: Any, data: Any, panel: Any, start: Any, stop: Any, first: Any, i: Any, out: Any, row: Any
) -> Any:
    """``out[row] = first[i] + Σ data[p] * panel[indices[p]]``. All rows count in panel widths."""
    return types.void(indices, data, panel, _INT, _INT, first, _INT, out, _INT), _row_loop


@intrinsic
def scatter_row(
    _: Any, indices: Any, data: Any, panel: Any, start: Any, stop: Any, dense: Any, row: Any
) -> Any:
    """``panel[indices[p]] += data[p] * dense[row]``, for p from start to stop."""
    return types.void(indices, data, panel, _INT, _INT, dense, _INT), _row_loop
