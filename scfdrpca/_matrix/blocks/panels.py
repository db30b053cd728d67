"""A *panel* is two lanes of a dense matrix's columns: as many as a sparse product sums at once."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._types import Array
from ..lanes import aligned, is_aligned, lane_count


def panel_width(dtype: np.dtype) -> int:
    return 2 * lane_count(dtype)


def empty_panels(
    n_rows: int, n_columns: int, dtype: np.dtype, make: Callable[..., Array] = np.zeros
) -> Array:
    """Panels by rows by columns, for the operand that a product reads in no order."""
    width = panel_width(dtype)
    return aligned((-(-n_columns // width), n_rows, width), dtype, make)


def as_panels(dense: Array) -> Array:
    """Filled up with zeros. What is a panel already takes no copy."""
    if dense.shape[1] == panel_width(dense.dtype) and is_aligned(dense):
        return dense[None]
    panels, width = empty_panels(len(dense), dense.shape[1], dense.dtype, np.empty), panel_width(dense.dtype)
    for panel, start in zip(panels, range(0, dense.shape[1], width), strict=True):
        filled = min(width, dense.shape[1] - start)
        panel[:, :filled] = dense[:, start : start + filled]
        panel[:, filled:] = 0
    return panels


class Operand:
    """The right side of ``offsets + rows @ values``, cut into panels once for any number of products."""

    def __init__(self, values: Array, offsets: Array) -> None:
        self.values, self.offsets = values, offsets

    @classmethod
    def shifting(cls, values: Array, shift: Array) -> "Operand":
        """For ``(rows - shift) @ values``."""
        return cls(values, -shift.astype(values.dtype) @ values)

    @cached_property
    def panels(self) -> tuple[Array, Array]:
        """Of the values and of the offsets."""
        return as_panels(self.values), as_panels(self.offsets[None])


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
