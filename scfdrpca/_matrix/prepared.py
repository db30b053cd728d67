"""The matrix that is decomposed: centred, scaled to units near 1, and rid of what is not noise.

Constant genes are dropped. Copies of a gene become one column of the same total weight, and copies of a
cell count once in the degrees of freedom. The PCA is unchanged by either.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._backend.base import float_type, precision
from .._types import Array
from .arrays import Source
from .preparation import Preparation
from .survey import MIN_SIZE, Survey, require_size

#: A gene with less than this share of the largest gene's energy is lost to rounding.
_NEGLIGIBLE_ENERGY = 1e-20
#: Past this, sums of squares leave the range of a double.
_MAX_MAGNITUDE = 1e100
#: Past this, what a faint gene is multiplied by can leave the range of single precision.
_MAX_SINGLE_UNIT = 1e25
#: With means up to this many times the variance in squares, single precision keeps six digits.
MAX_OFFSET = 10
#: Shares of a gene's variance that covariates leave. The first is rounding; the second needs doubles.
_EXPLAINED_FULLY, _EXPLAINED_MOSTLY = 1e-10, 1e-2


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
        ordered, is_suspect = np.sort(hashes), np.zeros(2**16, bool)
        is_suspect[ordered[1:][ordered[1:] == ordered[:-1]].astype(np.uint16)] = True
        suspects = np.flatnonzero(is_suspect[hashes.astype(np.uint16)])
        _, first_suspects, kinds = np.unique(hashes[suspects], return_index=True, return_inverse=True)
        leaders, is_first = suspects[first_suspects[kinds]], np.ones(len(hashes), bool)
        is_first[suspects] = leaders == suspects
        groups = is_first.cumsum() - 1
        groups[suspects] = groups[leaders]
        return cls(np.flatnonzero(is_first), groups, np.bincount(groups))

    @property
    def n_repeated(self) -> int:
        return len(self.group_of) - len(self.firsts)


@dataclass(frozen=True, eq=False)
class Prepared:
    survey: Survey
    preparation: Preparation
    #: Whether the mean is subtracted. A ``FitDesign`` centres by itself.
    centre: bool
    #: Which of the surveyed columns vary, and the copies among those and among the rows.
    varying: Array
    column_copies: Copies
    row_copies: Copies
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
        return len(self.row_copies.firsts) - self.centre - len(self.survey.explained), len(self.energies)

    @property
    def kept(self) -> Array:
        """Each prepared column's place among the surveyed ones."""
        return self.varying[self.column_copies.firsts]

    @property
    def n_stored(self) -> Array:
        return self.survey.summary.n_stored[self.kept]

    @cached_property
    def row_weights(self) -> Array | None:
        """Weights that put all copies of a row into the first, or none if all rows differ."""
        if not self.row_copies.n_repeated:
            return None
        weights = np.zeros(self.n_rows, self.preparation.dtype)
        weights[self.row_copies.firsts] = np.sqrt(self.row_copies.sizes)
        return weights

    @property
    def product_type(self) -> np.dtype:
        """The least precision for products.

        A sparse one is centred afterwards, which cancels a large mean.
        """
        offsets = (self.survey.summary.mean[self.kept] * self.preparation.scale) ** 2 * self.n_rows
        is_off_centre = self.source.is_sparse and offsets.sum() > MAX_OFFSET * self.energies.sum()
        return np.dtype(float) if is_off_centre else self.preparation.dtype

    def rescaled(self, factors: Array) -> "Prepared":
        preparation = replace(self.preparation, scale=self.preparation.scale * factors)
        return replace(self, preparation=preparation, energies=self.energies * factors**2)

    def standardised(self, deviations: Array) -> tuple["Prepared", Array]:
        """With each gene divided by a deviation, given per prepared column.

        Also gives the columns' factors.
        """
        factors = np.sqrt(self.column_copies.sizes) / deviations
        return replace(self.rescaled(factors), unit=1.0), factors

    @property
    def divisors(self) -> Array:
        """What each surveyed column is divided by, in the result's units. 1 if it does not vary."""
        copies, divisors = self.column_copies, np.ones(len(self.survey.columns))
        divisors[self.varying] = (np.sqrt(copies.sizes) / self.preparation.scale / self.unit)[copies.group_of]
        return divisors

    def in_double_precision(self) -> "Prepared":
        return replace(self, preparation=replace(self.preparation, dtype=np.dtype(float)))

    def zero_level(self, largest: float) -> float:
        """Eigenvalues of the Gram matrix below this are rounding error, in the product or in the data."""
        n, longer = min(self.shape), max(self.shape)
        mean_eigenvalue = self.energies.sum() / n
        offset = self.preparation.mean * self.preparation.scale
        mean_square = np.mean(self.energies / self.n_rows + offset**2)
        return max(
            2 * np.sqrt(n) * precision(self.preparation.dtype) * mean_eigenvalue,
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


def prepare(survey: Survey, *, centre: bool, min_size: int = MIN_SIZE) -> Prepared:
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
    columns, rows = Copies.of(summary.column_hashes[varying]), Copies.of(row_hashes)
    kept = varying[columns.firsts]
    _require_freedom(len(rows.firsts), survey.design.rank if survey.design else 0)
    require_size((len(rows.firsts), len(kept)), survey.axes, min_size, "distinct, varying ")

    unit = float(2 ** np.round(np.log2(energies.max() / n_rows) / 2))
    is_extreme = not 1 / _MAX_SINGLE_UNIT < unit < _MAX_SINGLE_UNIT
    # A mean cancels before anything is squared, so it may be far larger than what covariates take.
    is_faint = energies < np.maximum(_EXPLAINED_MOSTLY * summary.spread, _EXPLAINED_MOSTLY**2 * totals)
    needs_double = is_extreme or is_faint[kept].any()
    preparation = Preparation(
        columns=survey.columns,
        mean=summary.mean * centre,
        scale=np.full(len(energies), 1 / unit),
        dtype=np.dtype(float) if needs_double else dtype,
        design=survey.design,
        effects=survey.effects,
    )
    matrix = Prepared(
        survey, preparation.take(kept), centre, varying, columns, rows, unit, energies[kept] / unit**2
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
