"""What one pass tells about a matrix: each column's sums, and hashes that recognise its values."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._types import Array


@dataclass(eq=False)
class Summary:
    """Hashes are sums over non-zero entries, so they depend neither on the format nor on the blocks."""

    n_rows: int
    mean: Array
    #: Per column, the sum of squares about the mean. It is exactly 0 for a constant column.
    spread: Array
    lowest: Array
    highest: Array
    n_stored: Array
    column_hashes: Array
    row_hashes: list[Array]
    is_counts: bool

    def merge(self, below: "Summary") -> "Summary":
        """Take in the summary of the rows that follow."""
        n_rows = self.n_rows + below.n_rows
        with np.errstate(all="ignore"):
            step = below.mean - self.mean
            self.spread += below.spread + step**2 * (self.n_rows * below.n_rows / n_rows)
            self.mean += step * (below.n_rows / n_rows)
        self.n_rows = n_rows
        self.lowest = np.minimum(self.lowest, below.lowest)
        self.highest = np.maximum(self.highest, below.highest)
        self.n_stored += below.n_stored
        self.column_hashes += below.column_hashes
        self.row_hashes += below.row_hashes
        self.is_counts &= below.is_counts
        return self


class RunningSums(NamedTuple):
    """What a block's summary is made from. Sums about its first row lose nothing to a large mean."""

    first_row: Array
    deviations: Array
    squares: Array
    lowest: Array
    highest: Array
    column_keys: Array
    column_hashes: Array
    row_keys: Array
    row_hashes: Array

    @classmethod
    def of(cls, first_row: Array, positions: Array) -> "RunningSums":
        first_row = first_row.astype(float)
        n_rows = len(positions)
        n_columns = len(first_row)
        return cls(
            first_row,
            deviations=np.zeros(n_columns),
            squares=np.zeros(n_columns),
            lowest=first_row.copy(),
            highest=first_row.copy(),
            column_keys=hash_keys(0, n_columns),
            column_hashes=np.zeros(n_columns, np.uint64),
            row_keys=hash_keys(int(positions[0]), n_rows),
            row_hashes=np.zeros(n_rows, np.uint64),
        )

    def add_zeros(self, n_zeros: Array) -> None:
        """Take in this many zeros for each column."""
        self.deviations[:] -= n_zeros * self.first_row
        self.squares[:] += n_zeros * self.first_row**2
        np.minimum(self.lowest, 0, out=self.lowest, where=n_zeros > 0)
        np.maximum(self.highest, 0, out=self.highest, where=n_zeros > 0)

    def summary(self, n_stored: Array, stored_values: Array) -> Summary:
        n_rows = len(self.row_hashes)
        return Summary(
            n_rows=n_rows,
            mean=self.first_row + self.deviations / n_rows,
            spread=np.maximum(self.squares - self.deviations**2 / n_rows, 0),
            lowest=self.lowest,
            highest=self.highest,
            n_stored=n_stored,
            column_hashes=self.column_hashes,
            row_hashes=[self.row_hashes],
            is_counts=are_counts(stored_values),
        )


def hashed(doubles: Array, scratch: Array) -> Array:
    """Scramble the values' bits in place, as the kernels do. Stored digests depend on just how."""
    doubles += 0.0  # This turns -0 into 0, whose hash is 0.
    bits = doubles.view(np.uint64)
    shifted = scratch.view(np.uint64)
    bits ^= np.right_shift(bits, np.uint64(32), out=shifted)
    bits *= np.uint64(0xD6E8FEB86659FD93)
    bits ^= np.right_shift(bits, np.uint64(32), out=shifted)
    return bits


def hash_keys(start: int, count: int) -> Array:
    """An odd pseudo-random number for each position, from the SplitMix64 generator."""
    keys = np.arange(start + 1, start + count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return (keys ^ (keys >> np.uint64(31))) | np.uint64(1)


def are_whole(values: Array) -> bool:
    """The first few settle it for most data that are not."""
    values = values.ravel(order="K")
    return all((np.floor(each) == each).all() for each in (values[:1000], values))


def are_counts(values: Array) -> bool:
    """Large floats are all whole numbers, and so tell nothing."""
    return are_whole(values) and bool(values.min(initial=0) >= 0 and values.max(initial=0) < 2**23)
