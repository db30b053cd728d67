"""The matrix that is decomposed: centred, scaled to units near 1, and rid of what is not noise.

Constant genes are dropped. Copies of a gene become one column of the same total weight, and copies of a
cell count once in the degrees of freedom. The PCA is unchanged by either.
"""

import hashlib
from dataclasses import replace
from functools import cached_property, partial
from operator import methodcaller

import numpy as np

from .._types import Array
from .arrays import Source
from .blocks import Block, Frame, Summary
from .blocks.base import float_type, precision
from .eigen import with_fixed_signs

MIN_SIZE = 10
#: From this density on, BLAS on a densified column beats the sparse kernel.
_FREQUENT_DENSITY = 0.15
#: A gene with less than this share of the largest gene's energy is lost to rounding.
_NEGLIGIBLE_ENERGY = 1e-20
_MAX_MAGNITUDE = 1e100


class NonFiniteError(ValueError):
    def __init__(self, columns: Array) -> None:
        super().__init__(
            f"The matrix holds NaN or infinity in {len(columns)} of its columns, first in column "
            f"{columns[0]}. Drop those columns or fill the values."
        )
        self.columns = columns


def require_size(shape: tuple[int, int], axes: tuple[str, str], qualifier: str = "") -> None:
    if min(shape) < MIN_SIZE:
        problem = "is empty" if min(shape) == 0 else "is too small to have a bulk of noise"
        raise ValueError(
            f"The matrix {problem}: it has {shape[0]} {qualifier}{axes[0]} and "
            f"{shape[1]} {qualifier}{axes[1]}. Bring at least {MIN_SIZE} of each."
        )


class Matrix:
    """Reads the source once. ``axes`` names the rows and the columns in messages."""

    def __init__(self, source: Source, columns: Array, *, centre: bool, axes: tuple[str, str]) -> None:
        require_size((source.shape[0], len(columns)), axes)
        self.source, self.n_rows, self.centre = source, source.shape[0], centre
        self.summary = summary = source.reduce(methodcaller("summarise"), Summary.merge, columns, "reading")
        self.row_hashes = np.concatenate(summary.row_hashes)
        energies = _checked_energies(summary, columns, centre, axes)

        self._varying = np.flatnonzero(energies > _NEGLIGIBLE_ENERGY * energies.max())
        kept, self._column_of, copies = _group(summary.column_hashes[self._varying])
        kept = self._varying[kept]
        self.n_repeated_columns = len(self._varying) - len(kept)
        self._first_rows, _, self._row_copies = _group(self.row_hashes)
        self.n_repeated_rows = self.n_rows - len(self._first_rows)
        require_size((len(self._first_rows), len(kept)), axes, "distinct, varying ")

        #: A power of two, so that dividing by it rounds nothing.
        self.unit = float(2 ** np.round(np.log2(energies.max() / self.n_rows) / 2))
        self._weights = np.sqrt(copies)
        self.energies = energies[kept] * copies / self.unit**2
        self.shape = (len(self._first_rows) - centre, len(kept))
        self.n_stored = int(summary.n_stored[kept].sum())
        self.frame = Frame(
            columns=columns[kept],
            mean=summary.mean[kept] * centre,
            scale=self._weights / self.unit,
            is_frequent=summary.n_stored[kept] > _FREQUENT_DENSITY * self.n_rows,
            # Uncentred, a large mean would swamp the bulk in single precision.
            dtype=float_type(source.dtype) if centre else np.dtype(float),
        )

    @cached_property
    def digest(self) -> str:
        """Changes when any value does, or the order of rows or columns."""
        return hashlib.sha256(self.row_hashes.astype("<u8").tobytes()).hexdigest()

    @property
    def looks_like_counts(self) -> bool:
        # Values of only 0 and 1 have equal sums and sums of squares.
        mean, variance = self.summary.mean, self.summary.spread / self.n_rows
        return self.summary.is_counts and not np.allclose(variance + mean**2, mean, rtol=1e-9, atol=0)

    @property
    def row_weights(self) -> Array | None:
        """Weights that put all copies of a row into the first, or none if all rows differ."""
        if not self.n_repeated_rows:
            return None
        weights = np.zeros(self.n_rows, self.frame.dtype)
        weights[self._first_rows] = np.sqrt(self._row_copies)
        return weights

    def use_double_precision(self) -> None:
        self.frame = replace(self.frame, dtype=np.dtype(float))

    def zero_level(self, largest: float) -> float:
        """Eigenvalues of the Gram matrix below this are rounding error, in the product or in the data."""
        n, longer = min(self.shape), max(self.shape)
        mean_eigenvalue = self.energies.sum() / n
        offset = self.frame.mean * self.frame.scale
        mean_square = np.mean(self.energies / self.n_rows + offset**2)
        return max(
            2 * np.sqrt(n) * precision(self.frame.dtype) * mean_eigenvalue,
            np.finfo(float).eps * n * largest,
            precision(self.source.dtype) ** 2 * mean_square * longer,
        )

    def expand(self, loadings: Array) -> Array:
        """Loadings for all chosen columns, with scanpy's signs."""
        full = np.zeros((len(self.summary.mean), loadings.shape[1]))
        full[self._varying] = (loadings / self._weights[:, None])[self._column_of]
        return with_fixed_signs(full)

    def variances(self, values: Array, loadings: Array) -> tuple[Array, float]:
        """The variance of the scores for each singular value, and of the whole matrix, as scanpy has them."""
        squares, total = values**2, float(self.summary.spread.sum())
        if self.centre:
            return squares / (self.n_rows - 1), total / (self.n_rows - 1)
        # Past the given loadings the scores' means are unknown, and small.
        squares[: loadings.shape[1]] -= self.n_rows * (self.summary.mean @ loadings) ** 2
        return np.maximum(squares, 0) / self.n_rows, total / self.n_rows

    def project(self, loadings: Array, dtype: np.dtype) -> Array:
        """Scores in the data's units, for loadings as ``expand`` gives them."""
        scores = np.empty((self.n_rows, loadings.shape[1]), dtype)
        if scores.size == 0:
            return scores
        directions = np.empty((self.shape[1], loadings.shape[1]))
        directions[self._column_of] = loadings[self._varying]
        task = partial(_project, self.frame, directions * self._weights[:, None], self.unit, dtype)
        return self.source.stack(task, self.frame.columns, "scores", scores)


def _project(frame: Frame, directions: Array, unit: float, dtype: np.dtype, block: Block) -> Array:
    return (block.project(frame, directions).astype(float) * unit).astype(dtype)


def _checked_energies(summary: Summary, columns: Array, centre: bool, axes: tuple[str, str]) -> Array:
    """Each column's sum of squares."""
    if not np.isfinite(summary.mean).all():
        raise NonFiniteError(columns[~np.isfinite(summary.mean)])
    if not summary.spread.any():
        raise ValueError(
            f"The matrix is constant: none of its {axes[1]} varies. Check that it is the matrix you meant."
        )
    size = np.max([np.abs(summary.mean).max(), np.sqrt(summary.spread.max())])
    if not 1 / _MAX_MAGNITUDE < size < _MAX_MAGNITUDE:
        raise ValueError("The matrix holds values too large or too small to square. Change its units.")
    return summary.spread if centre else summary.spread + summary.n_rows * summary.mean**2


def _group(hashes: Array) -> tuple[Array, Array, Array]:
    """The first position of each distinct hash in ascending order, each position's group, and the sizes."""
    _, firsts, groups, sizes = np.unique(hashes, return_index=True, return_inverse=True, return_counts=True)
    order = np.argsort(firsts)
    return firsts[order], np.argsort(order)[groups], sizes[order]
