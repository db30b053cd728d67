"""The prepared matrix: a user's array, with the genes, the transform, the weights and the design of a fit.

Nothing is read until it is asked for. One pass gives the sums, and all that a fit needs to know follows
from those. Constant genes are left out of a fit, and copies of a gene become one column of the same total
weight. Neither changes the PCA.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar, cast

import numpy as np
from scipy import sparse

from .._messages import listed
from .._progress import Progress
from .._types import Array
from .blocks import Block, float_type, with_data
from .dask import DaskSource, is_dask
from .design import Design, basis_factor, fit_design
from .sources import DenseSource, Source, SparseSource, library_of, require_usable
from .sums import Moments, Sums, are_counts, evenly_spaced, hashes
from .transforming import RowFunction, transformed_block

T = TypeVar("T")

#: The rank rule may call half of the values outliers, and the bulk needs five.
MIN_SIZE = 10
#: Enough to hold a few dozen genes that are seen in a few dozen cells.
_SAMPLE_SHAPE = (1000, 600)
#: A gene with less than this share of the largest gene's energy is lost to rounding.
_NEGLIGIBLE_ENERGY = 1e-20
#: If the design leaves less than this share of a gene's energy, that is rounding.
_EXPLAINED_FULLY = 1e-10
#: Past this, sums of squares leave the range of a double.
_MAX_MAGNITUDE = 1e100


@dataclass(frozen=True, eq=False)
class CellWeights:
    #: What each cell's squares count for. A cell with 0 stays out of the fit, and is scored all the same.
    values: Array
    #: The scores are not weighted, so their ratio of noise to signal is up to this many times the fit's.
    noise_inflation: float


@dataclass(frozen=True, eq=False)
class Matrix:
    source: Source
    columns: Array
    #: What turns the stored counts into values.
    transform: RowFunction | None = None
    weights: CellWeights | None = None
    covariates: Design | None = None
    #: Each cell's batch, as a number. The fit is within the batches, and the scores keep their means.
    batches: Array | None = None
    centre: bool = True
    #: The cells that may be fitted, in ascending order, if not all.
    subset: Array | None = None
    #: What messages call the rows and the columns, and each of the source's columns.
    axes: tuple[str, str] = ("cells", "genes")
    names: Any = None
    progress: Progress = field(default_factory=partial(Progress, enabled=False))

    @classmethod
    def of(cls, x: Any, **fields: Any) -> "Matrix":
        """With all columns of an array of any kind."""
        source = _as_source(x)
        return cls(source, np.arange(source.shape[1]), **fields)

    def __getstate__(self) -> dict[str, Any]:
        """A task goes to Dask's workers without the array that it reads."""
        return self.__dict__ | {"source": None, "progress": None, "names": None}

    @property
    def n_cells(self) -> int:
        return self.source.shape[0]

    @property
    def dtype(self) -> np.dtype:
        """Of the values."""
        return self.source.dtype if self.transform is None else np.dtype(np.float32)

    # --- Reading ---

    def run(
        self,
        task: Callable[[Block], Any],
        label: str,
        combine: Callable[[T, T], T] | None = None,
        *,
        rows: Array | None = None,
        task_bytes: int = 0,
    ) -> Any:
        """One pass. The task gets each block as it is stored, and takes it on with the next two methods.

        Gives the results combined in order, or else as a list. ``combine`` must not change its arguments.
        """
        return self.source.run(task, combine, rows, self.columns, self.progress, label, task_bytes)

    def values(self, stored: Block) -> Block:
        return stored if self.transform is None else transformed_block(self.transform, stored, self.columns)

    def weighted(self, values: Block) -> Block:
        """The fitted cells, each times the root of its weight. Their positions count only those."""
        places, rows = values.locate(self.rows)
        x = values.pick(rows).values
        if self.weights is not None:
            roots = self.roots[places].astype(x.dtype)
            x = (
                with_data(x, x.data * roots.repeat(np.diff(x.indptr)))
                if values.is_sparse
                else x * roots[:, None]
            )
        return replace(values, values=x, positions=places)

    def load(self, rows: Array | None = None) -> Any:
        """A copy of the values in memory, as a NumPy or CSR array."""
        return Block.stacked(self.run(self.values, "loading", rows=rows)).values

    def stored_hashes(self) -> Array:
        """As in the sums, but whatever the values hold."""
        return np.concatenate([of_rows for of_rows, _ in self.run(hashes, "comparing")])

    def head(self) -> "Matrix":
        """The first cells' values, in memory. They show how a matrix was prepared, and take no whole pass."""
        require_size((self.n_cells, len(self.columns)), self.axes, min_size=1)
        values = self.load(np.arange(min(self.n_cells, _SAMPLE_SHAPE[0])))
        return Matrix.of(
            values, axes=self.axes, names=None if self.names is None else self.names[self.columns]
        )

    def of_cells(self, rows: Array, values: Any) -> "Matrix":
        """Other values, for some of the cells with their weights, covariates and batches."""
        return Matrix.of(
            values,
            weights=self.weights and replace(self.weights, values=self.weights.values[rows]),
            covariates=self.covariates and replace(self.covariates, matrix=self.covariates.matrix[rows]),
            batches=None if self.batches is None else self.batches[rows],
            centre=self.centre,
            progress=self.progress,
        )

    # --- The cells ---

    @cached_property
    def rows(self) -> Array:
        """The cells of the fit."""
        rows = np.arange(self.n_cells) if self.subset is None else self.subset
        return rows if self.weights is None else rows[self.weights.values[rows] > 0]

    @cached_property
    def roots(self) -> Array:
        """The roots of their weights, which have a mean of 1."""
        weights = np.ones(len(self.rows)) if self.weights is None else self.weights.values[self.rows]
        return np.sqrt(weights / weights.mean())

    @cached_property
    def groups(self) -> Array:
        """Their batches, numbered from 0 without a gap."""
        if self.batches is None:
            return np.zeros(len(self.rows), int)
        return np.unique(self.batches[self.rows], return_inverse=True)[1]

    @cached_property
    def group_sizes(self) -> Array:
        return np.bincount(self.groups, self.roots**2)

    @cached_property
    def design(self) -> Any:
        """What is regressed out of the weighted cells: the covariates, and then a column for each batch."""
        if self.centre:
            return fit_design(self.covariates, self.rows, self.groups, self.roots)
        if self.covariates is not None or self.batches is not None:
            raise ValueError(
                "Removing covariates or batches centres the genes. Leave out zero_center=False, or those."
            )
        return sparse.csr_array((len(self.rows), 0))

    @cached_property
    def to_basis(self) -> Array:
        """``design @ to_basis`` is an orthonormal basis of the design."""
        return basis_factor(self.design, self.group_sizes) if self.centre else np.empty((0, 0))

    def as_fitted(self, scores: Array) -> Array:
        """From all cells' scores to those of the rows that are decomposed."""
        weighted = scores[self.rows] * self.roots[:, None]
        return weighted - self.design @ (self.to_basis @ (self.to_basis.T @ (self.design.T @ weighted)))

    @cached_property
    def first_copies(self) -> Array:
        """The cells that are neither empty nor a later copy, whose noise would add up to a component."""
        row_hashes = self.sums.row_hashes
        _, firsts = np.unique(row_hashes, return_index=True)
        return np.sort(firsts[row_hashes[firsts] != 0])

    @cached_property
    def distinct(self) -> "Matrix":
        """With only those cells fitted. With too few, the fit names what is wrong with the whole matrix."""
        if len(self.first_copies) < MIN_SIZE or np.isin(self.rows, self.first_copies).all():
            return self
        return replace(self, subset=self.first_copies)

    # --- The sums ---

    @cached_property
    def sums(self) -> Sums:
        shape = self.n_cells, len(self.columns)
        require_size(shape, self.axes, min_size=1)
        sampled_rows = evenly_spaced(self.n_cells, _SAMPLE_SHAPE[0])
        sums = self.run(
            partial(self._sum_block, self.design, sampled_rows, self.sampled_columns), "reading", Sums.merge
        )
        if not (is_finite := np.isfinite(sums.moments.mean)).all():
            raise non_finite_error(self.columns[~is_finite], self.names, self.axes[1])
        return sums

    def _sum_block(self, design: Any, sampled_rows: Array, sampled_columns: Array, stored: Block) -> Sums:
        with np.errstate(all="ignore"):  # NaN and infinity end up in the means, where they are found.
            values = self.values(stored)
            fitted = self.weighted(values)
            moments = Moments.of(fitted, design[fitted.positions]) if fitted.shape[0] else None
            row_hashes, column_hashes = hashes(values)
            stored_hashes = row_hashes if self.transform is None else hashes(stored)[0]
        is_counts = are_counts(values.values.data if values.is_sparse else values.values)
        sample = values.pick(values.locate(sampled_rows)[1]).take(sampled_columns).values
        sample = sample.toarray() if values.is_sparse else sample
        return Sums(moments, stored_hashes, row_hashes, column_hashes, is_counts, sample)

    @property
    def moments(self) -> Moments:
        return cast(Moments, self.sums.moments)

    @property
    def sampled_columns(self) -> Array:
        """The places among ``columns`` of those in the sums' sample."""
        return evenly_spaced(len(self.columns), _SAMPLE_SHAPE[1])

    @property
    def is_signed(self) -> bool:
        return bool(self.moments.lowest.min() < 0)

    @property
    def n_bytes(self) -> int:
        """The memory that the values would take."""
        return int(self.moments.n_stored.sum()) * (
            float_type(self.dtype).itemsize + 4 * self.source.is_sparse
        )

    @cached_property
    def regression(self) -> tuple[Array, Array, Array]:
        """The design's effects on each column, and the column's sum of squares with and without them."""
        moments = self.moments
        # Without weights the mean can go first, and so a large one cancels before anything is squared.
        offset = moments.mean * (self.centre and self.weights is None)
        explained = self.to_basis.T @ (moments.design_sums - np.outer(self.design.sum(axis=0), offset))
        effects = self.to_basis @ explained
        effects[-len(self.group_sizes) :] += offset
        before = moments.spread + moments.n_rows * (moments.mean - offset) ** 2
        return effects, before, before - (explained**2).sum(axis=0)

    @property
    def baseline(self) -> tuple[Array, Array | None]:
        """The columns' means, and the covariates' effects around those. No batch has a part in either."""
        if not self.centre:
            return np.zeros(len(self.columns)), None
        n_groups = len(self.group_sizes)
        mean = self.moments.design_sums[-n_groups:].sum(axis=0) / self.group_sizes.sum()
        if self.covariates is None:
            return mean, None
        slopes = self.regression[0][:-n_groups]
        covariate_means = self.roots @ self.design[:, :-n_groups] / self.group_sizes.sum()
        return mean, np.vstack([slopes, -covariate_means @ slopes])

    # --- The genes of a fit ---

    @cached_property
    def leaders(self) -> Array:
        """For each column, the place of its first copy, or -1 if nothing of it is left to fit."""
        _, before, left = self.regression
        varying = np.flatnonzero(
            left > np.maximum(_NEGLIGIBLE_ENERGY * before.max(), _EXPLAINED_FULLY * before)
        )
        _, firsts, kinds = np.unique(self.sums.column_hashes[varying], return_index=True, return_inverse=True)
        leaders = np.full(len(self.columns), -1)
        leaders[varying] = varying[firsts[kinds]]
        return leaders

    @cached_property
    def kept(self) -> Array:
        """The places among ``columns`` of those that are decomposed."""
        return np.flatnonzero(self.leaders == np.arange(len(self.columns)))

    @cached_property
    def n_copies(self) -> Array:
        """How many columns each of those stands for."""
        return np.bincount(self.leaders[self.leaders >= 0])[self.kept]

    @cached_property
    def n_distinct(self) -> int:
        return len(np.unique(self.sums.row_hashes[self.rows]))

    @property
    def shape(self) -> tuple[int, int]:
        """The degrees of freedom of a fit."""
        return self.n_distinct - self.to_basis.shape[1], len(self.kept)

    def fitted(self, values: Block) -> Block:
        """The rows and columns that are decomposed, with their weights."""
        return self.weighted(values).take(self.kept)

    def per_gene(self, values: Array, fill: float) -> Array:
        """A row for each of ``columns``, from one for each kept column."""
        full = np.full((len(self.columns), *values.shape[1:]), fill, float)
        is_varying = self.leaders >= 0
        full[is_varying] = values[np.searchsorted(self.kept, self.leaders[is_varying])]
        return full

    def require_fit(self, min_size: int = MIN_SIZE) -> None:
        """Refuse a matrix that is too small, or in which nothing varies."""
        require_size((self.n_cells, len(self.columns)), self.axes, min_size)
        if not self.moments.spread.any():
            raise ValueError(
                f"The matrix is constant: none of its {self.axes[1]} varies. Check that it is the matrix "
                "you meant."
            )
        size = np.max([np.abs(self.moments.mean).max(), np.sqrt(self.moments.spread.max())])
        if not 1 / _MAX_MAGNITUDE < size < _MAX_MAGNITUDE:
            raise ValueError("The matrix holds values too large or too small to square. Change its units.")
        if not len(self.kept):
            raise ValueError("The covariates or batches explain the whole matrix. Pass fewer of them.")
        n_taken = self.to_basis.shape[1] - 1
        if n_taken > 0 and self.n_distinct - n_taken < MIN_SIZE:
            raise ValueError(
                f"The covariates and batches take {n_taken} degrees of freedom from {self.n_distinct} "
                f"cells, and {MIN_SIZE} must be left to measure the noise. Pass fewer covariates, or merge "
                "their levels."
            )
        require_size((self.n_distinct, len(self.kept)), self.axes, min_size, "distinct, varying ")


def _as_source(x: Any) -> Source:
    require_usable(x)
    kind: type[Source]
    if is_dask(x):
        kind = DaskSource
    elif sparse.issparse(x) or (hasattr(x, "group") and getattr(x, "format", None) in {"csr", "csc"}):
        kind = SparseSource
    elif isinstance(x, np.ndarray) or library_of(x) in {"h5py", "zarr"}:
        kind = DenseSource
    else:
        raise TypeError(
            f"A matrix of type {type(x).__module__}.{type(x).__name__} is not supported. Pass a NumPy array, "
            "a SciPy sparse matrix, a Dask array or a matrix backed by h5ad or zarr."
        )
    if len(x.shape) != 2:
        raise ValueError(f"The matrix must have two dimensions, but its shape is {x.shape}.")
    if np.dtype(x.dtype).kind not in "biuf":
        raise TypeError(
            f"The matrix must hold real numbers, but its dtype is {x.dtype}. Convert it with .astype(float)."
        )
    return kind(x)


def require_size(
    shape: tuple[int, int], axes: tuple[str, str], min_size: int = MIN_SIZE, qualifier: str = ""
) -> None:
    if min(shape) < min_size:
        problem = "is empty" if min(shape) == 0 else "is too small to measure its noise"
        raise ValueError(
            f"The matrix {problem}: it has {shape[0]} {qualifier}{axes[0]} and "
            f"{shape[1]} {qualifier}{axes[1]}. Bring at least {MIN_SIZE} of each."
        )


def non_finite_error(columns: Array, names: Any, noun: str) -> ValueError:
    return ValueError(
        f"The matrix holds NaN or infinity in {len(columns)} of its {noun}: "
        f"{listed(columns if names is None else names[columns])}. An outer join of data sets leaves NaN in "
        "the genes that one of them lacks: join with join='inner', or with fill_value=0. Scaling a gene that "
        f"is constant does it too. Drop those {noun}, leave them out with mask_var, or fill the values."
    )
