"""The first pass over a matrix: its checks, sums and digest."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from operator import methodcaller

import numpy as np

from .._types import Array
from .arrays import Source
from .blocks import Summary
from .blocks.base import float_type

#: The rank rule may call half of the values outliers, and the bulk needs five.
MIN_SIZE = 10


class NonFiniteError(ValueError):
    def __init__(self, columns: Array) -> None:
        super().__init__(
            f"The matrix holds NaN or infinity in {len(columns)} of its columns, first in column "
            f"{columns[0]}. Drop those columns or fill the values."
        )
        self.columns = columns


def require_size(
    shape: tuple[int, int], axes: tuple[str, str], min_size: int = MIN_SIZE, qualifier: str = ""
) -> None:
    if min(shape) < min_size:
        problem = "is empty" if min(shape) == 0 else "is too small to have a bulk of noise"
        raise ValueError(
            f"The matrix {problem}: it has {shape[0]} {qualifier}{axes[0]} and "
            f"{shape[1]} {qualifier}{axes[1]}. Bring at least {MIN_SIZE} of each."
        )


@dataclass(frozen=True, eq=False)
class Survey:
    source: Source
    columns: Array
    #: What messages call the rows and the columns.
    axes: tuple[str, str]
    summary: Summary

    @cached_property
    def row_hashes(self) -> Array:
        return np.concatenate(self.summary.row_hashes)

    @property
    def n_bytes(self) -> int:
        """The memory that the chosen columns take."""
        return int(self.summary.n_stored.sum()) * (
            float_type(self.source.dtype).itemsize + 4 * self.source.is_sparse
        )

    @property
    def digest(self) -> str:
        """Changes when any value does, or the order of rows or columns."""
        return hashlib.sha256(self.row_hashes.astype("<u8").tobytes()).hexdigest()

    @property
    def is_signed(self) -> bool:
        return bool(self.summary.lowest.min() < 0)

    @property
    def looks_like_counts(self) -> bool:
        # Values of only 0 and 1 have equal sums and sums of squares.
        mean, variance = self.summary.mean, self.summary.spread / self.summary.n_rows
        return self.summary.is_counts and not np.allclose(variance + mean**2, mean, rtol=1e-9, atol=0)


def survey(
    source: Source, columns: Array | None = None, axes: tuple[str, str] = ("cells", "genes")
) -> Survey:
    columns = np.arange(source.shape[1]) if columns is None else columns
    require_size((source.shape[0], len(columns)), axes, min_size=1)
    summary = source.reduce(methodcaller("summarise"), Summary.merge, columns, "reading")
    if not np.isfinite(summary.mean).all():
        raise NonFiniteError(columns[~np.isfinite(summary.mean)])
    return Survey(source, columns, axes, summary)
