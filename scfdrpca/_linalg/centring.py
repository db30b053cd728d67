"""The one place that centres and weights the values, without ever making a sparse matrix dense.

A dense block is centred a *tile* at a time: a few rows, which stay in the cache. A sparse block is multiplied
as it is, and the product is centred.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, cast

import numpy as np

from .._types import Array
from .blocks import Block, CsrBlock, Vectors, add_into, float_type, precision
from .design import Design
from .sources import Source
from .survey import MIN_SIZE, Survey, require_size

_TILE_ENTRIES = 2**18
#: With fewer rows, a product with a tile is bound by reading its other factor.
_MIN_TILE_ROWS = 64
#: Sparse values are squared in parts of this size, so that their doubles stay in the cache.
_SQUARED_ENTRIES = 2**18
#: Up to this many columns, BLAS on a dense design beats a sparse product.
_DENSE_DESIGN = 32


@dataclass(frozen=True, eq=False)
class Centring:
    """``(x[:, columns] - mean - design @ effects) * multipliers``, held as ``dtype``."""

    columns: Array
    mean: Array
    multipliers: Array
    dtype: np.dtype
    design: Design | None = None
    effects: Array | None = None

    def take(self, positions: Array) -> "Centring":
        """The same for some of the prepared columns."""
        effects = None if self.effects is None else self.effects[:, positions]
        columns = self.columns[positions]
        mean = self.mean[positions]
        multipliers = self.multipliers[positions]
        return replace(self, columns=columns, mean=mean, multipliers=multipliers, effects=effects)

    def without_covariates(self) -> "Centring":
        """They are cheaper to remove from a product or a Gram matrix than from each tile."""
        return replace(self, design=None, effects=None)

    def shifts(self, rows: Array) -> tuple[Any, Array]:
        """Two factors whose product is what the covariates add to these rows, before scaling."""
        if self.design is None or self.effects is None:
            return np.empty((len(rows), 0)), np.empty((0, len(self.mean)))
        design = self.design.matrix[rows]
        return design.toarray() if design.shape[1] <= _DENSE_DESIGN else design, self.effects

    def basis(self, rows: Array) -> Array:
        """These rows of an orthonormal basis of the covariates."""
        return (
            np.empty((len(rows), 0))
            if self.design is None
            else self.design.matrix[rows] @ self.design.whitening
        )

    def tiles(self, block: Block, height: int | None = None) -> Iterator[tuple[slice, Array]]:
        """The prepared rows, a few at a time. All tiles share one buffer, which the caller may overwrite."""
        height = height or max(_TILE_ENTRIES // block.shape[1], _MIN_TILE_ROWS)
        buffer = np.empty((min(height, block.shape[0]), block.shape[1]), self.dtype)
        design, effects = self.shifts(block.positions)
        design = design.astype(self.dtype)
        effects = (effects * self.multipliers).astype(self.dtype, order="C")
        for rows, part in block.split(height):
            part.write(self.mean, self.multipliers, tile := buffer[: part.shape[0]])
            if len(effects):
                # For a single column, dot is many times quicker than matmul.
                tile -= design[rows].dot(effects)
            yield rows, tile

    def dense(self, block: Block) -> Array:
        """The whole block as one tile."""
        if 0 in block.shape:
            return np.empty(block.shape, self.dtype)
        return next(self.tiles(block, block.shape[0]))[1]

    def sum_type(self, vectors: Array) -> np.dtype:
        """A sparse product is centred afterwards, so it is summed as precisely as the vectors are given."""
        return np.promote_types(self.dtype, vectors.dtype)

    def times(self, block: Block, vectors: Array) -> Array:
        """The prepared rows times vectors over the columns."""
        return self.multiplier(vectors)(block)

    def multiplier(self, vectors: Array) -> Callable[[Block], Array]:
        """``times`` as a task, which prepares the vectors once for all blocks."""
        scaled = vectors * self.multipliers[:, None].astype(self.sum_type(vectors))
        return partial(self._times, vectors, Vectors(scaled), self.mean.astype(scaled.dtype) @ scaled)

    def _times(self, vectors: Array, scaled: Vectors, offsets: Array, block: Block) -> Array:
        if block.is_sparse:
            product = block.times(scaled) - offsets
        else:
            # BLAS for AVX-512 rounds a small product by the order of its factors in memory.
            vectors = vectors.astype(self.dtype, order="C")
            product = np.empty((block.shape[0], vectors.shape[1]), self.dtype)
            for rows, tile in self.without_covariates().tiles(block):
                np.matmul(tile, vectors, out=product[rows])
        if self.design is not None:
            design, effects = self.shifts(block.positions)
            product -= design @ (effects @ scaled.values)
        return product

    def transposed_times(self, block: Block, vectors: Array) -> Array:
        """The prepared rows' transpose times vectors over those rows."""
        if block.is_sparse:
            vectors = vectors.astype(self.sum_type(vectors), copy=False)
            return self.apply_to_transposed(block.transposed_times(vectors), block.positions, vectors)
        vectors = vectors.astype(self.dtype)
        tiles = self.tiles(block, 8 * _MIN_TILE_ROWS)
        return reduce(add_into, (tile.T @ vectors[rows] for rows, tile in tiles)).astype(float, copy=False)

    def apply_to_transposed(self, product: Array, rows: Array, vectors: Array) -> Array:
        """Turn ``x[rows].T @ vectors`` into the same product of the prepared rows, in place."""
        product -= np.outer(self.mean.astype(product.dtype), np.ones(len(vectors), product.dtype) @ vectors)
        if self.design is not None:
            design, effects = self.shifts(rows)
            product -= effects.T @ (design.T @ vectors)
        product *= self.multipliers[:, None].astype(product.dtype)
        return product

    def row_squares(self, block: Block, weights: Array) -> Array:
        """Each prepared row's sum of squares, with a weight per column."""
        # The sparse formula takes a product for each column of the design.
        is_wide = self.design is not None and self.design.matrix.shape[1] > _DENSE_DESIGN
        if is_wide or not block.is_sparse:
            weights = weights.astype(self.dtype)
            return np.concatenate([np.square(t, out=t) @ weights for _, t in self.tiles(block)], dtype=float)
        weights = weights * self.multipliers**2
        design, effects = self.shifts(block.positions)
        if self.mean.any():
            design = np.column_stack([design, np.ones(len(design))])
            effects = np.vstack([effects, self.mean])
        weighted = effects.T * weights[:, None]
        squares = (design.dot(effects @ weighted) * design).sum(axis=1)
        for rows, part in block.split(block.height_for(_SQUARED_ENTRIES)):
            doubles = cast(CsrBlock, part).in_doubles()
            squares[rows] -= 2 * (design[rows] * (doubles @ weighted)).sum(axis=1)
            np.square(doubles.data, out=doubles.data)
            squares[rows] += doubles @ weights
        return np.maximum(squares, 0)

    @property
    def is_weighted_centring(self) -> bool:
        """Whether the design only centres rows that have been weighted."""
        return self.design is not None and self.design.matrix.shape[1] == 1

    def column_squares(self, block: Block, weights: Array) -> Array:
        """Each prepared column's sum of squares, with a weight per row or for each column of weights."""
        if not block.is_sparse or not (self.design is None or self.is_weighted_centring):
            weights = weights.astype(self.dtype)
            return reduce(add_into, (np.square(t, out=t).T @ weights[rows] for rows, t in self.tiles(block)))
        # What is subtracted from an entry is its row's factor times its column's mean.
        factors = np.ones((block.shape[0], 1))
        means = self.mean[:, None]
        if self.is_weighted_centring:
            factors, effects = self.shifts(block.positions)
            means = effects.T
        by_row = weights.reshape(len(weights), -1).astype(float)
        squares = block.squared().transposed_times(by_row)
        squares -= 2 * means * block.transposed_times(by_row * factors)
        squares += means**2 * (by_row * factors**2).sum(axis=0)
        return (np.maximum(squares, 0) * self.multipliers[:, None] ** 2).reshape(-1, *weights.shape[1:])

    def column_peaks(self, block: Block) -> Array:
        """Each prepared column's largest absolute value among the stored entries, in the source's units."""
        peaks = np.zeros(block.shape[1])
        for rows, tile in self.tiles(block):
            if block.is_sparse:
                tile *= block.between(rows).as_array().astype(bool).toarray()
            np.maximum(peaks, np.abs(tile, out=tile).max(axis=0), out=peaks)
        return peaks / self.multipliers

    def regress_gram(self, gram: Array) -> None:
        """Turn ``XᵀX`` of centred columns into that of their residuals."""
        if self.design is not None and self.effects is not None:
            effects = self.effects * self.multipliers
            _subtract_product(gram, (self.design.matrix.T @ self.design.matrix) @ effects, effects)

    def centre_row_gram(self, gram: Array) -> None:
        """Turn ``XXᵀ`` of columns that are only scaled into that of the prepared ones."""
        if self.mean.any():
            gram -= gram.mean(axis=0)
            gram -= gram.mean(axis=1, keepdims=True)
        if (basis := self.basis(np.arange(len(gram)))).size:
            _subtract_product(gram, basis.T, basis.T @ gram)
            _subtract_product(gram, (gram @ basis).T, basis.T)


def _subtract_product(square: Array, left: Array, right: Array) -> None:
    """``square -= left.T @ right``, without a second array of that size."""
    for start in range(0, len(square), _MIN_TILE_ROWS):
        rows = slice(start, start + _MIN_TILE_ROWS)
        square[rows] -= np.dot(left[:, rows].T, right)


# --- The matrix that is decomposed ---
# Constant genes are dropped, and copies of a gene become one column of the same total weight. Neither changes
# the PCA.


#: A gene with less than this share of the largest gene's energy is lost to rounding.
_NEGLIGIBLE_ENERGY = 1e-20
#: Past this, sums of squares leave the range of a double.
_MAX_MAGNITUDE = 1e100
#: Past this, what a faint gene is multiplied by can leave the range of single precision.
_MAX_SINGLE_UNIT = 1e25
#: With means up to this many times the variance in squares, single precision keeps six digits.
MAX_OFFSET = 10
#: Shares of a gene's variance that covariates leave. The first is rounding; the second needs doubles.
_EXPLAINED_FULLY = 1e-10
_EXPLAINED_MOSTLY = 1e-2


@dataclass(frozen=True, eq=False)
class Copies:
    """Items in groups of identical ones."""

    #: The first item of each group, in ascending order.
    firsts: Array
    group_of: Array
    sizes: Array

    @classmethod
    def of(cls, hashes: Array) -> "Copies":
        # A plain sort is far quicker than one that keeps the places, so that is left for the few suspects.
        ordered = np.sort(hashes)
        is_suspect = np.zeros(2**16, bool)
        is_suspect[ordered[1:][ordered[1:] == ordered[:-1]].astype(np.uint16)] = True
        suspects = np.flatnonzero(is_suspect[hashes.astype(np.uint16)])
        _, first_suspects, kinds = np.unique(hashes[suspects], return_index=True, return_inverse=True)
        leaders = suspects[first_suspects[kinds]]
        is_first = np.ones(len(hashes), bool)
        is_first[suspects] = leaders == suspects
        groups = is_first.cumsum() - 1
        groups[suspects] = groups[leaders]
        return cls(np.flatnonzero(is_first), groups, np.bincount(groups))

    @property
    def n_repeated(self) -> int:
        return len(self.group_of) - len(self.firsts)


@dataclass(frozen=True, eq=False)
class FitMatrix:
    survey: Survey
    centring: Centring
    #: Whether the mean is subtracted. A ``FitDesign`` centres by itself.
    centre: bool
    #: Which of the surveyed columns vary, and the copies among those.
    varying: Array
    column_copies: Copies
    n_distinct_rows: int
    #: What 1 stands for. A power of two, so that dividing by it rounds nothing.
    unit: float
    #: Each prepared column's sum of squares.
    energies: Array

    @property
    def source(self) -> Source:
        return self.survey.source

    @property
    def n_rows(self) -> int:
        return self.source.shape[0]

    @property
    def shape(self) -> tuple[int, int]:
        """The degrees of freedom."""
        return self.n_distinct_rows - self.centre - len(self.survey.explained), len(self.energies)

    @property
    def kept(self) -> Array:
        """Each prepared column's place among the surveyed ones."""
        return self.varying[self.column_copies.firsts]

    @property
    def n_stored(self) -> Array:
        return self.survey.summary.n_stored[self.kept]

    @property
    def product_type(self) -> np.dtype:
        """The least precision for products.

        A sparse one is centred afterwards, which cancels a large mean.
        """
        offsets = (self.survey.summary.mean[self.kept] * self.centring.multipliers) ** 2 * self.n_rows
        is_off_centre = self.source.is_sparse and offsets.sum() > MAX_OFFSET * self.energies.sum()
        return np.dtype(float) if is_off_centre else self.centring.dtype

    def rescaled(self, factors: Array) -> "FitMatrix":
        centring = replace(self.centring, multipliers=self.centring.multipliers * factors)
        return replace(self, centring=centring, energies=self.energies * factors**2)

    def standardised(self, deviations: Array) -> tuple["FitMatrix", Array]:
        """With each gene divided by a deviation, given per prepared column.

        Also gives the columns' factors.
        """
        factors = np.sqrt(self.column_copies.sizes) / deviations
        return replace(self.rescaled(factors), unit=1.0), factors

    @property
    def divisors(self) -> Array:
        """What each surveyed column is divided by, in the result's units. 1 if it does not vary."""
        return self.per_gene(np.sqrt(self.column_copies.sizes) / self.centring.multipliers / self.unit, 1)

    def in_double_precision(self) -> "FitMatrix":
        return replace(self, centring=replace(self.centring, dtype=np.dtype(float)))

    def zero_level(self, largest: float) -> float:
        """Eigenvalues of the Gram matrix below this are rounding error, in the product or in the data."""
        n = min(self.shape)
        longer = max(self.shape)
        mean_eigenvalue = self.energies.sum() / n
        offset = self.centring.mean * self.centring.multipliers
        mean_square = np.mean(self.energies / self.n_rows + offset**2)
        return max(
            2 * np.sqrt(n) * precision(self.centring.dtype) * mean_eigenvalue,
            np.finfo(float).eps * n * largest,
            precision(self.source.dtype) ** 2 * mean_square * longer,
        )

    def per_gene(self, values: Array, fill: float) -> Array:
        """A row for each surveyed column, from one for each prepared column."""
        full = np.full((len(self.survey.columns), *values.shape[1:]), fill, float)
        full[self.varying] = values[self.column_copies.group_of]
        return full

    def expand(self, loadings: Array) -> Array:
        """Loadings for all surveyed columns."""
        return self.per_gene(loadings / np.sqrt(self.column_copies.sizes)[:, None], 0)


def working_type(source: Source, *, centre: bool) -> np.dtype:
    """Uncentred, a large mean would swamp the bulk in single precision."""
    return float_type(source.dtype) if centre else np.dtype(float)


def as_fit_matrix(survey: Survey, *, centre: bool, min_size: int = MIN_SIZE) -> FitMatrix:
    require_size((survey.summary.n_rows, len(survey.columns)), survey.axes, min_size)
    if not centre and (survey.design is not None or survey.batches is not None):
        raise ValueError(
            "Removing covariates or batches centres the genes. Leave out zero_center=False, or those."
        )
    _require_variation(survey)
    dtype = working_type(survey.source, centre=centre)
    centre = centre and survey.is_plain
    survey = survey.fitted
    summary = survey.summary
    n_rows = summary.n_rows
    totals, energies = survey.energies(centre=centre)
    varying = np.flatnonzero(
        energies > np.maximum(_NEGLIGIBLE_ENERGY * totals.max(), _EXPLAINED_FULLY * totals)
    )
    if not len(varying):
        raise ValueError("The covariates or batches explain the whole matrix. Pass fewer of them.")
    row_hashes = survey.row_hashes if survey.design is None else survey.row_hashes + survey.design.row_hashes
    n_distinct = len(Copies.of(row_hashes).firsts)
    columns = Copies.of(summary.column_hashes[varying])
    kept = varying[columns.firsts]
    _require_freedom(n_distinct, survey.design.n_directions if survey.design else 0)
    require_size((n_distinct, len(kept)), survey.axes, min_size, "distinct, varying ")

    unit = float(2 ** np.round(np.log2(energies.max() / n_rows) / 2))
    is_extreme = not 1 / _MAX_SINGLE_UNIT < unit < _MAX_SINGLE_UNIT
    # A mean cancels before anything is squared, so it may be far larger than what covariates take.
    is_faint = energies < np.maximum(_EXPLAINED_MOSTLY * summary.spread, _EXPLAINED_MOSTLY**2 * totals)
    needs_double = is_extreme or is_faint[kept].any()
    centring = Centring(
        columns=survey.columns,
        mean=summary.mean * centre,
        multipliers=np.full(len(energies), 1 / unit),
        dtype=np.dtype(float) if needs_double else dtype,
        design=survey.design,
        effects=survey.effects,
    )
    matrix = FitMatrix(
        survey, centring.take(kept), centre, varying, columns, n_distinct, unit, energies[kept] / unit**2
    )
    return matrix.rescaled(np.sqrt(columns.sizes))


def _require_freedom(n_rows: int, n_covariates: int) -> None:
    if n_covariates and n_rows - n_covariates < MIN_SIZE:
        raise ValueError(
            f"The covariates and batches take {n_covariates} degrees of freedom from {n_rows} cells, and "
            f"{MIN_SIZE} must be left to measure the noise. Pass fewer covariates, or merge their levels."
        )


def _require_variation(survey: Survey) -> None:
    summary = survey.summary
    if not summary.spread.any():
        raise ValueError(
            f"The matrix is constant: none of its {survey.axes[1]} varies. Check that it is the matrix "
            "you meant."
        )
    size = np.max([np.abs(summary.mean).max(), np.sqrt(summary.spread.max())])
    if not 1 / _MAX_MAGNITUDE < size < _MAX_MAGNITUDE:
        raise ValueError("The matrix holds values too large or too small to square. Change its units.")


# --- The last pass, which multiplies the rows by the loadings to give the scores ---


#: Numbers with squares up to this, and down to one over it, are far inside the range of single precision.
_MAX_SQUARE = 1e30


def project(
    source: Source,
    columns: Array,
    mean: Array,
    directions: Array,
    dtype: np.dtype,
    design: Design | None = None,
    effects: Array | None = None,
    variances: Array | None = None,
) -> Array:
    """``(x[:, columns] - mean - design @ effects) @ directions``. The scores' ``variances`` may save time."""
    scores = np.empty((source.shape[0], directions.shape[1]), dtype)
    if scores.size == 0:
        return scores
    return source.stack(
        projector(source, columns, mean, directions, dtype, design, effects, variances),
        columns,
        "scores",
        scores,
    )


def _in_least_precision(directions: Array, mean: Array, variances: Array, dtype: np.dtype) -> Array:
    """The directions, for scores of this type that have these variances.

    Sparse rows are summed as precisely as these are given. Centring comes after, and cancels a large mean.
    """
    if dtype != np.float32 or not mean.any():
        return directions
    weights = np.einsum("jk,jk->j", directions, directions)
    variance = variances.sum()
    is_in_range = all(1 / _MAX_SQUARE < each < _MAX_SQUARE for each in (variance, weights.sum()))
    is_centred = weights @ mean**2 < MAX_OFFSET * variance
    return directions.astype(dtype) if is_in_range and is_centred else directions


def projector(
    source: Source,
    columns: Array,
    mean: Array,
    directions: Array,
    dtype: np.dtype,
    design: Design | None,
    effects: Array | None,
    variances: Array | None,
) -> Callable[[Block], Array]:
    """``project`` as a task for one block."""
    if variances is not None:
        directions = _in_least_precision(directions, mean, variances, dtype)
    working = working_type(source, centre=bool(mean.any()))
    centring = Centring(columns, mean, np.ones(len(columns)), working, design, effects)
    return partial(_scores, centring.multiplier(directions), dtype)


def _scores(times: Callable[[Block], Array], dtype: np.dtype, block: Block) -> Array:
    return times(block).astype(dtype, copy=False)
