"""What the solvers and the noise model multiply by: a Gram matrix, or the matrix itself in memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import iadd
from typing import cast

import numpy as np

from .._types import Array
from .blocks import (
    SLAB_ENTRIES,
    Block,
    CompiledCsrBlock,
    CsrBlock,
    Vectors,
    add_into,
    float_type,
    uses_kernels,
)
from .centring import Centring, FitMatrix
from .resources import limit_blas, ordered_map, require_memory, thread_count
from .sources import T, itself
from .survey import evenly_spaced

# --- The rows that the noise model needs whole: the noisiest cells, and some evenly spaced ones ---


#: Among many cells only the very noisiest can make a component, and among few these are all.
N_NOISIEST = 1024
#: Each probe is compared with its neighbours. Their mean correlation then has an error near 0.007.
_N_PROBES = 32


def probe_positions(n_rows: int) -> Array:
    return evenly_spaced(n_rows, _N_PROBES)


@dataclass(frozen=True, eq=False)
class NoisiestCells:
    #: The rows as they are in the source, dense or sparse.
    block: Block
    #: Each row's sum of squares, with every gene divided by its deviation.
    noisiness: Array
    #: Over all rows that were seen, each column's largest prepared value, in the source's units.
    peaks: Array

    @property
    def positions(self) -> Array:
        return self.block.positions

    def _trimmed(self) -> "NoisiestCells":
        if len(self.noisiness) <= N_NOISIEST:
            return self
        least = np.partition(self.noisiness, -N_NOISIEST)[-N_NOISIEST]
        is_kept = self.noisiness > least
        is_kept[np.flatnonzero(self.noisiness == least)[: N_NOISIEST - np.count_nonzero(is_kept)]] = True
        kept = np.flatnonzero(is_kept)
        return NoisiestCells(self.block.pick(kept), self.noisiness[kept], self.peaks)

    def merge(self, below: "NoisiestCells") -> "NoisiestCells":
        return NoisiestCells(
            self.block.above(below.block),
            np.append(self.noisiness, below.noisiness),
            np.maximum(self.peaks, below.peaks),
        )._trimmed()


class NoisiestPicker:
    """The task that picks a block's rows. No scaling of the genes changes which it picks."""

    def __init__(self, matrix: FitMatrix) -> None:
        self._centring = matrix.centring
        self._weights = 1 / matrix.energies
        self._probes = probe_positions(matrix.n_rows)
        summary = matrix.survey.summary
        mean = summary.mean[matrix.kept] if matrix.centring.is_weighted_centring else matrix.centring.mean
        self._range = np.maximum(summary.highest[matrix.kept] - mean, mean - summary.lowest[matrix.kept])

    def _peaks(self, block: Block) -> Array:
        centring = self._centring
        if centring.design is None or centring.is_weighted_centring:
            return self._range
        return centring.column_peaks(block)

    def __call__(self, block: Block) -> NoisiestCells:
        noisiness = self._centring.row_squares(block, self._weights)
        noisiness[block.locate(self._probes)[1]] = np.inf
        return NoisiestCells(block, noisiness, self._peaks(block))._trimmed()


def with_noisiest(
    task: Callable[[Block], Array], select: NoisiestPicker, block: Block
) -> tuple[Array, NoisiestCells]:
    """Lets another task's pass pick the rows too."""
    return task(block), select(block)


# --- The products ---


class Products(ABC):
    """Vectors are columns. Those in single precision allow a product in single precision."""

    matrix: FitMatrix
    noisiest: NoisiestCells

    @abstractmethod
    def gram_times(self, vectors: Array) -> Array:
        """``XᵀX @ vectors``."""

    def iterating(self) -> AbstractContextManager[None]:
        """A context for going back and forth between products and other linear algebra."""
        return nullcontext()

    def standardise(self, deviations: Array) -> None:
        """Divide each column by its deviation, with no new pass."""
        self.matrix, factors = self.matrix.standardised(deviations)
        self._rescale(factors)

    def rescale(self, factors: Array) -> None:
        """Multiply each column by a factor, with no new pass."""
        self.matrix = self.matrix.rescaled(factors)
        self._rescale(factors)

    @abstractmethod
    def _rescale(self, factors: Array) -> None: ...


class Gram(Products):
    """This takes one pass, and leaves the matrix where it is."""

    def __init__(self, matrix: FitMatrix) -> None:
        self.matrix = matrix
        self.values, self.noisiest = column_gram(matrix)

    def gram_times(self, vectors: Array) -> Array:
        return (self.single if vectors.dtype == np.float32 else self.values) @ vectors

    @cached_property
    def single(self) -> Array:
        return self.values.astype(np.float32, copy=False)

    def _rescale(self, factors: Array) -> None:
        self.__dict__.pop("single", None)
        self.values *= factors
        self.values *= factors[:, None]


class Loaded(Products):
    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.n_rows, self.matrix.shape[1]

    @abstractmethod
    def times(self, vectors: Array) -> Array: ...

    @abstractmethod
    def transposed_times(self, vectors: Array) -> Array: ...

    @abstractmethod
    def column_squares(self, weights: Array) -> Array:
        """Each column's sum of squares, for each column of weights over the rows."""

    @abstractmethod
    def row_gram(self) -> Array:
        """``XXᵀ``."""

    def gram_times(self, vectors: Array) -> Array:
        return self.transposed_times(self.times(vectors))


def loaded_bytes(matrix: FitMatrix) -> int:
    source = matrix.source
    n_columns = matrix.shape[1]
    if not source.is_sparse:
        return matrix.n_rows * n_columns * matrix.centring.dtype.itemsize
    # Compiled blocks keep a second copy, by columns.
    n_copies = (not source.shares_memory(n_columns)) + uses_kernels(matrix.n_rows, n_columns)
    return (
        n_copies * int(matrix.n_stored.sum()) * (4 + float_type(source.dtype).itemsize) + 16 * matrix.n_rows
    )


def load(matrix: FitMatrix) -> Loaded:
    require_memory(
        loaded_bytes(matrix),
        "Holding the matrix in memory, as the truncated solvers and a matrix with more genes than cells "
        "require,",
        "Choose fewer genes with mask_var and use svd_solver='covariance_eigh', which reads in blocks.",
    )
    return _LoadedSparse(matrix) if matrix.source.is_sparse else _LoadedDense(matrix)


class _LoadedDense(Loaded):
    """The prepared values, as one array."""

    def __init__(self, matrix: FitMatrix) -> None:
        self.matrix = matrix
        centring = matrix.centring
        self._values = np.empty(self.shape, centring.dtype)
        start = 0
        task = partial(with_noisiest, centring.dense, NoisiestPicker(matrix))
        with closing(matrix.source.map(task, centring.columns, "centring")) as results:
            for rows, noisiest in results:
                self.noisiest = self.noisiest.merge(noisiest) if start else noisiest
                self._values[start : start + len(rows)] = rows
                start += len(rows)

    def times(self, vectors: Array) -> Array:
        return (self._values @ vectors.astype(self._values.dtype)).astype(vectors.dtype)

    def transposed_times(self, vectors: Array) -> Array:
        return (vectors.T.astype(self._values.dtype) @ self._values).T.astype(vectors.dtype)

    def column_squares(self, weights: Array) -> Array:
        return np.square(self._values).T @ weights.astype(self._values.dtype)

    def row_gram(self) -> Array:
        return dense_row_gram(self._values)

    def _rescale(self, factors: Array) -> None:
        self._values *= factors.astype(self._values.dtype)


class _LoadedSparse(Loaded):
    """The source's own values, in blocks. Each product prepares them anew."""

    def __init__(self, matrix: FitMatrix) -> None:
        self.matrix = matrix
        self._blocks = list(matrix.source.map(itself, matrix.centring.columns, "loading"))
        self._n_workers = min(thread_count(), len(self._blocks))

    def iterating(self) -> AbstractContextManager[None]:
        """BLAS's threads go on spinning after each call, and would take the cores from our workers."""
        return limit_blas(1) if self._n_workers > 1 else nullcontext()

    def _reduce(self, task: Callable[[Block], T], combine: Callable[[T, T], T]) -> T:
        with closing(ordered_map(task, self._blocks, self._n_workers)) as results:
            return reduce(combine, results)

    @cached_property
    def noisiest(self) -> NoisiestCells:  # type: ignore[override]
        return self._reduce(NoisiestPicker(self.matrix), NoisiestCells.merge)

    def times(self, vectors: Array) -> Array:
        multiply = self.matrix.centring.multiplier(vectors)
        return np.concatenate(self._reduce(lambda block: [multiply(block)], iadd))

    def transposed_times(self, vectors: Array) -> Array:
        centring = self.matrix.centring
        vectors = vectors.astype(centring.sum_type(vectors), copy=False)
        product = self._reduce(lambda block: block.transposed_times(vectors[block.positions]), iadd)
        return centring.apply_to_transposed(product, np.arange(len(vectors)), vectors)

    def column_squares(self, weights: Array) -> Array:
        squares = self.matrix.centring.column_squares
        return self._reduce(lambda block: squares(block, weights[block.positions]), iadd)

    def row_gram(self) -> Array:
        return sparse_row_gram(self.matrix, self._blocks[0].above(*self._blocks[1:]))

    def _rescale(self, factors: Array) -> None:
        """The factors are in the preparation already."""


# --- The Gram matrices: XᵀX in one pass, and XXᵀ from memory ---
# Frequent columns are made dense and centred, for BLAS. The rare columns of a sparse matrix stay sparse, and
# are centred afterwards. In a dense matrix, and for XᵀX of a small one, all columns count as frequent.


#: From this density on, BLAS on a dense column beats the sparse kernel.
_FREQUENT_DENSITY = 0.15
#: The same for SciPy's sparse product, which small matrices use.
_FREQUENT_DENSITY_IF_SMALL = 0.02
#: Parting the columns takes as long as the products with this many frequent entries in each row.
_PARTING_ENTRIES = 16
#: Up to this density a column's mean is within its spread, so centring it afterwards loses no precision.
_MAX_RARE_DENSITY = 0.5
#: With this many rows at a time, adding up the terms takes a few percent of the time to compute them.
TERM_ROWS = 4096
#: A sum over more rows than this would lose too much in single precision.
_SINGLE_ROWS = 2**14
#: A triangle is mirrored in strips of this many columns, which fit the cache.
_STRIP = 128

_Findings = tuple[Array, NoisiestCells]


def sum_type(dtype: np.dtype, n_rows: int) -> np.dtype:
    """The precision of a Gram matrix over this many rows of this type."""
    return dtype if n_rows <= _SINGLE_ROWS else np.dtype(float)


def column_gram(matrix: FitMatrix) -> tuple[Array, NoisiestCells]:
    """``XᵀX``. The pass also picks the rows that the noise model needs."""
    frequent, rare = _by_density(matrix)
    # A design that also centres is removed from each tile, since a large mean would cancel in the sum.
    is_in_tiles = not matrix.centre
    centring = matrix.centring if is_in_tiles else matrix.centring.without_covariates()
    task = partial(with_noisiest, partial(_term, centring, frequent, rare), NoisiestPicker(matrix))
    dtype = sum_type(centring.dtype, matrix.n_rows)
    total, noisiest = matrix.source.reduce(
        task, partial(_merge_terms, dtype), centring.columns, "covariance", 2 * 8 * matrix.shape[1] ** 2
    )
    total = total.astype(dtype, copy=False)
    if len(rare):
        offsets = (centring.mean * centring.multipliers)[rare]
        total[: len(rare), : len(rare)] -= np.outer(matrix.n_rows * offsets, offsets)
        _mirror_lower(total)
        if is_in_tiles:
            centring.take(rare).regress_gram(total[: len(rare), : len(rare)])
        places = np.argsort(np.append(rare, frequent))
        total = total[np.ix_(places, places)] if len(frequent) else total
    if not is_in_tiles:
        matrix.centring.regress_gram(total)
    if centring.dtype == np.float32:
        # A centred gene's zeros are all equal, so rounding drifts, and most in their squares.
        np.fill_diagonal(total, matrix.energies)
    return total, noisiest


def _merge_terms(dtype: np.dtype, first: _Findings, second: _Findings) -> _Findings:
    return add_into(first[0], second[0], dtype), first[1].merge(second[1])


def _by_density(matrix: FitMatrix) -> tuple[Array, Array]:
    """The frequent columns, and the rare ones."""
    density = matrix.n_stored / matrix.n_rows
    is_frequent = density > _FREQUENT_DENSITY
    if not (matrix.source.is_sparse and uses_kernels(matrix.n_rows, matrix.shape[1])):
        is_frequent[:] = True
    elif density[is_frequent].sum() < _PARTING_ENTRIES and density.max() <= _MAX_RARE_DENSITY:
        is_frequent[:] = False
    return np.flatnonzero(is_frequent), np.flatnonzero(~is_frequent)


def _term(centring: Centring, frequent: Array, rare: Array, block: Block) -> Array:
    """A block's part of the lower triangle, with the rare columns first and not yet centred."""
    gram = np.zeros((block.shape[1],) * 2, sum_type(centring.dtype, block.shape[0]))
    n_rare = len(rare)
    of_frequent = centring.take(frequent)
    product = np.empty((len(frequent),) * 2, centring.dtype)
    for rows, tile in of_frequent.tiles(block.take(frequent), TERM_ROWS):
        gram[n_rare:, n_rare:] += np.matmul(tile.T, tile, out=product)
        if n_rare:
            scaled = _scaled_columns(centring, block.between(rows), rare)
            by_column = cast(CompiledCsrBlock, scaled).transposed
            by_column.add_row_gram(gram)
            gram[n_rare:, :n_rare] += by_column.times(Vectors(tile)).T
    return gram


def _scaled_columns(centring: Centring, block: Block, columns: Array) -> CsrBlock:
    factors = centring.multipliers[columns].astype(centring.dtype)
    return cast(CsrBlock, block).take(columns).scaled(factors)


def dense_row_gram(values: Array) -> Array:
    """``XXᵀ`` of prepared values."""
    gram = np.zeros((len(values),) * 2)
    _add_row_products(gram, np.array_split(values, values.size // SLAB_ENTRIES + 1, axis=1))
    return gram


def sparse_row_gram(matrix: FitMatrix, block: Block) -> Array:
    """``XXᵀ``, for a block with all rows."""
    centring = matrix.centring
    if uses_kernels(matrix.n_rows, matrix.shape[1]):
        frequent, rare = _by_density(matrix)
    else:
        is_frequent = matrix.n_stored > _FREQUENT_DENSITY_IF_SMALL * matrix.n_rows
        frequent = np.flatnonzero(is_frequent)
        rare = np.flatnonzero(~is_frequent)
    gram = np.zeros((matrix.n_rows,) * 2)
    if len(rare):
        _scaled_columns(centring, block, rare).add_row_gram(gram)
        _mirror_lower(gram)
        centring.centre_row_gram(gram)
    # There are at least two slabs, so that the whole matrix is never dense.
    slabs = np.array_split(frequent, matrix.n_rows * len(frequent) // SLAB_ENTRIES + 2)
    _add_row_products(gram, (centring.take(each).dense(block.take(each)) for each in slabs if len(each)))
    return gram


def _add_row_products(gram: Array, slabs: Iterable[Array]) -> None:
    for slab in slabs:
        gram += slab @ slab.T


def _mirror_lower(square: Array) -> None:
    for start in range(0, len(square), _STRIP):
        strip = slice(start, start + _STRIP)
        after = slice(start + _STRIP, None)
        square[strip, strip] = np.tril(square[strip, strip]) + np.tril(square[strip, strip], -1).T
        square[strip, after] = square[after, strip].T
