"""What one pass tells about a matrix."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array


@dataclass(eq=False)
class Summary:
    """Hashes are sums over non-zero entries, so they depend neither on the format nor on the blocks."""

    n_rows: int
    mean: Array
    #: Per column, the sum of squares about the mean. Exactly 0 for a constant column.
    spread: Array
    lowest: Array
    highest: Array
    n_stored: Array
    column_hashes: Array
    row_hashes: list[Array]
    is_counts: bool

    @classmethod
    def from_shifted_sums(
        cls, shift: Array, sums: Array, n_stored: Array, hashes: tuple[Array, Array], values: Array
    ) -> "Summary":
        """``sums`` holds each column's sum and sum of squares about ``shift``, then its range."""
        row_hashes, column_hashes = hashes
        n_rows = len(row_hashes)
        with np.errstate(all="ignore"):
            mean, spread = shift + sums[0] / n_rows, np.maximum(sums[1] - sums[0] ** 2 / n_rows, 0)
        is_counts = _are_counts(values[:1000]) and _are_counts(values)
        return cls(n_rows, mean, spread, sums[2], sums[3], n_stored, column_hashes, [row_hashes], is_counts)

    def merge(self, below: "Summary") -> "Summary":
        n_rows = self.n_rows + below.n_rows
        with np.errstate(all="ignore"):
            step = below.mean - self.mean
            self.spread += below.spread + step**2 * (self.n_rows * below.n_rows / n_rows)
            self.mean += step * (below.n_rows / n_rows)
        self.n_rows = n_rows
        self.lowest, self.highest = (
            np.minimum(self.lowest, below.lowest),
            np.maximum(self.highest, below.highest),
        )
        self.n_stored += below.n_stored
        self.column_hashes += below.column_hashes
        self.row_hashes += below.row_hashes
        self.is_counts &= below.is_counts
        return self


def hash_keys(start: int, count: int) -> Array:
    """An odd pseudo-random number for each position (the SplitMix64 generator)."""
    keys = np.arange(start + 1, start + count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return (keys ^ (keys >> np.uint64(31))) | np.uint64(1)


def _are_counts(values: Array) -> bool:
    # Large floats are all whole numbers.
    in_range = values.min(initial=0) >= 0 and values.max(initial=0) < 2**23
    return bool(in_range and (np.floor(values) == values).all())
