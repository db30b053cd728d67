"""What one pass tells about a matrix: each column's sums, and hashes that tell its values again."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from .blocks import Block, with_data

#: So many entries are summed at a time, whose doubles stay in the cache.
_CACHED_ENTRIES = 2**17
#: Up to this many columns, a dense design is multiplied sooner than a sparse one.
DENSE_DESIGN = 32


@dataclass(frozen=True, eq=False)
class Moments:
    """Of each column."""

    n_rows: int
    mean: Array
    #: The sum of squares about the mean. It is exactly 0 for a constant column.
    spread: Array
    lowest: Array
    highest: Array
    n_stored: Array
    #: The design's transpose times the columns.
    design_sums: Array

    @classmethod
    def of(cls, block: Block, design: Any) -> "Moments":
        """``design`` has the block's rows. Sums about the first row lose nothing to a large mean."""
        n_rows, n_columns = block.shape
        first = block.values[:1].toarray()[0] if block.is_sparse else block.values[0]
        lowest = first.copy()
        highest = first.copy()
        first = first.astype(float)
        deviations, squares, n_stored = np.zeros((3, n_columns))
        design_sums = np.zeros((design.shape[1], n_columns))
        is_narrow = design.shape[1] <= DENSE_DESIGN
        design = design.toarray() if is_narrow else design

        for rows, part in block.split(block.height_for(max(_CACHED_ENTRIES, design_sums.size))):
            x = part.values
            if block.is_sparse:
                ones = np.ones(x.shape[0])
                np.minimum.at(lowest, x.indices, x.data)
                np.maximum.at(highest, x.indices, x.data)
                x = with_data(x, x.data.astype(float))
                from_first = x.data - first[x.indices]
                deviations += with_data(x, from_first).T @ ones
                squares += with_data(x, from_first**2).T @ ones
                n_stored += np.bincount(x.indices, minlength=n_columns)
            else:
                np.minimum(lowest, x.min(axis=0), out=lowest)
                np.maximum(highest, x.max(axis=0), out=highest)
                x = x.astype(float)
                from_first = x - first
                deviations += from_first.sum(axis=0)
                squares += np.einsum("aj,aj->j", from_first, from_first)
                n_stored += len(x)
            product = design[rows].T @ x
            design_sums += product if isinstance(product, np.ndarray) else product.toarray()

        n_zeros = n_rows - n_stored
        deviations -= n_zeros * first
        squares += n_zeros * first**2
        np.minimum(lowest, 0, out=lowest, where=n_zeros > 0)
        np.maximum(highest, 0, out=highest, where=n_zeros > 0)
        mean = first + deviations / n_rows
        spread = np.maximum(squares - deviations**2 / n_rows, 0)
        return cls(n_rows, mean, spread, lowest.astype(float), highest.astype(float), n_stored, design_sums)

    def merge(self, other: "Moments") -> "Moments":
        n_rows = self.n_rows + other.n_rows
        step = other.mean - self.mean
        return Moments(
            n_rows=n_rows,
            mean=self.mean + step * (other.n_rows / n_rows),
            spread=self.spread + other.spread + step**2 * (self.n_rows * other.n_rows / n_rows),
            lowest=np.minimum(self.lowest, other.lowest),
            highest=np.maximum(self.highest, other.highest),
            n_stored=self.n_stored + other.n_stored,
            design_sums=self.design_sums + other.design_sums,
        )


@dataclass(frozen=True, eq=False)
class Sums:
    #: Of the weighted values of the fitted cells. A block may have none of those.
    moments: Moments | None
    #: Of each cell as it is stored. No hash depends on the format or on the blocks.
    stored_hashes: Array
    #: The rest is of all cells' values, without their weights.
    row_hashes: Array
    column_hashes: Array
    is_counts: bool
    #: Evenly spaced rows and columns.
    sample: Array

    def merge(self, below: "Sums") -> "Sums":
        moments = self.moments or below.moments
        if self.moments and below.moments:
            with np.errstate(all="ignore"):  # NaN and infinity end up in the means, where they are found.
                moments = self.moments.merge(below.moments)
        return Sums(
            moments=moments,
            stored_hashes=np.concatenate([self.stored_hashes, below.stored_hashes]),
            row_hashes=np.concatenate([self.row_hashes, below.row_hashes]),
            column_hashes=self.column_hashes + below.column_hashes,
            is_counts=self.is_counts and below.is_counts,
            sample=np.concatenate([self.sample, below.sample]),
        )


def hashes(block: Block) -> tuple[Array, Array]:
    """For each row and each column, a sum over its non-zero entries. Saved digests depend on just how."""
    column_keys = hash_keys(np.arange(block.shape[1]))
    of_rows = np.empty(block.shape[0], np.uint64)
    of_columns = np.zeros(block.shape[1], np.uint64)
    for rows, part in block.split(block.height_for(_CACHED_ENTRIES)):
        x = part.values
        # Adding 0 turns -0 into 0, whose hash is 0.
        bits = np.add(x.data if block.is_sparse else x, 0, dtype=float).view(np.uint64)
        bits ^= bits >> np.uint64(32)
        bits *= np.uint64(0xD6E8FEB86659FD93)
        bits ^= bits >> np.uint64(32)
        scrambled = with_data(x, bits) if block.is_sparse else bits
        of_rows[rows] = scrambled @ column_keys
        if block.is_sparse:
            of_columns += scrambled.T @ hash_keys(part.positions)
        else:
            of_columns += np.einsum("aj,a->j", scrambled, hash_keys(part.positions))
    return of_rows, of_columns


def hash_keys(positions: Array) -> Array:
    """An odd pseudo-random number for each position, from the SplitMix64 generator."""
    keys = (positions + 1).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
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


def evenly_spaced(length: int, count: int) -> Array:
    return np.unique(np.linspace(0, length - 1, min(count, length)).astype(int))
