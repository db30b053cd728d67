"""The pass before a fit, which gives its checks, sums and digest, and the cells' part in a fit."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array
from .arrays import MappedSource, as_source
from .blocks import Block, float_type
from .design import Design, FitDesign
from .sources import Source
from .summary import Summary

#: The rank rule may call half of the values outliers, and the bulk needs five.
MIN_SIZE = 10
#: Enough to hold a few dozen genes that are seen in a few dozen cells.
_SAMPLE_SHAPE = (1000, 600)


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
        problem = "is empty" if min(shape) == 0 else "is too small to measure its noise"
        raise ValueError(
            f"The matrix {problem}: it has {shape[0]} {qualifier}{axes[0]} and "
            f"{shape[1]} {qualifier}{axes[1]}. Bring at least {MIN_SIZE} of each."
        )


@dataclass(frozen=True, eq=False)
class CellWeights:
    #: What each cell's squares count for. A cell with 0 stays out of the fit, and is scored all the same.
    values: Array
    #: The scores are not weighted, so their ratio of noise to signal is up to this many times the fit's.
    noise_inflation: float

    @property
    def rows(self) -> Array:
        """The cells of the fit."""
        return np.flatnonzero(self.values)

    def of_rows(self, rows: Array) -> "CellWeights":
        values = self.values[rows]
        return replace(self, values=values / values[values > 0].mean())

    def only(self, rows: Array) -> "CellWeights":
        """With a weight of 0 for all other cells."""
        values = np.zeros(len(self.values))
        values[rows] = self.of_rows(rows).values
        return replace(self, values=values)

    @property
    def factors(self) -> Array:
        """What those cells' rows are multiplied by."""
        return np.sqrt(self.values[self.rows])


@dataclass(frozen=True, eq=False)
class Survey:
    source: Source
    columns: Array
    #: What messages call the rows and the columns.
    axes: tuple[str, str]
    summary: Summary
    #: Evenly spaced rows and columns, as they are.
    sample: Array
    design: Design | None
    #: The design's transpose times the chosen columns.
    design_sums: Array
    #: The fit heeds these two through ``fitted``. Everything else here describes the values as they are.
    weights: CellWeights | None = None
    #: Each cell's batch, as a number. The fit is within the batches, and the scores keep their means.
    batches: Array | None = None

    @property
    def is_plain(self) -> bool:
        return self.weights is None and self.batches is None

    @property
    def cell_weights(self) -> CellWeights:
        return self.weights or CellWeights(np.ones(self.source.shape[0]), 1.0)

    @cached_property
    def distinct_rows(self) -> Array:
        """Without the empty ones and the later copies of a row, whose noise would add up to a component."""
        _, firsts = np.unique(self.row_hashes, return_index=True)
        firsts = np.sort(firsts[self.row_hashes[firsts] != 0])
        # With so few, the fit names what is wrong with the whole matrix.
        return firsts if len(firsts) >= MIN_SIZE else np.arange(self.source.shape[0])

    @cached_property
    def distinct(self) -> "Survey":
        return self.of_rows(self.distinct_rows)

    def of_rows(self, rows: Array) -> "Survey":
        """For a fit of only these rows. If there are weights, the others stay with a weight of 0."""
        if len(rows) == self.source.shape[0]:
            return self
        if self.weights is not None:
            return replace(self, weights=self.weights.only(rows))
        return self._of_source(self.source.view_rows(rows), self.columns, rows)

    def loaded(self, rows: Array) -> "Survey":
        """Of a copy of these rows in memory."""
        source = as_source(self.source.take_rows(rows).load(self.columns))
        source.progress = self.source.progress
        return self._of_source(source, np.arange(len(self.columns)), rows)

    def _of_source(self, source: Source, columns: Array, rows: Array) -> "Survey":
        design = self.design and self.design.of_rows(rows)
        return replace(
            survey(source, columns, self.axes, design),
            weights=self.weights and self.weights.of_rows(rows),
            batches=None if self.batches is None else self.batches[rows],
        )

    def of_columns(self, places: Array) -> "Survey":
        """Of some of the surveyed columns, which takes a pass unless they are all."""
        if len(places) == len(self.columns):
            return self
        columns = self.columns[places]
        found = survey(self.source.holding(columns), columns, self.axes, self.design)
        return replace(found, weights=self.weights, batches=self.batches)

    @cached_property
    def fit_design(self) -> FitDesign:
        rows = self.cell_weights.rows
        batches = np.zeros(len(rows), int) if self.batches is None else self.batches[rows]
        _, groups = np.unique(batches, return_inverse=True)
        return FitDesign.scaling(self.design and self.design.of_rows(rows), groups, self.cell_weights.factors)

    @cached_property
    def fitted(self) -> "Survey":
        """Of the fitted cells, each times the root of its weight. Unless plain, that takes a pass."""
        if self.is_plain:
            return self
        source = self.source
        if self.weights is not None:
            scale_rows = partial(_scaled_rows, np.sqrt(self.weights.values))
            source = MappedSource(source, scale_rows, float_type(source.dtype))
            if not self.weights.values.all():
                source = source.view_rows(self.weights.rows)
        return survey(source, self.columns, self.axes, self.fit_design)

    def as_fitted(self, scores: Array) -> Array:
        """From all cells' scores to those of the rows that were decomposed."""
        if self.is_plain:
            return scores
        design = self.fit_design
        weighted = scores[self.cell_weights.rows] * self.cell_weights.factors[:, None]
        effects = design.whitening @ (design.whitening.T @ (design.matrix.T @ weighted))
        return weighted - design.matrix @ effects

    @property
    def baseline(self) -> tuple[Array, Array | None]:
        """The columns' means, and the covariates' effects around those. No batch has a part in either."""
        if self.is_plain:
            return self.summary.mean, self.effects
        n_groups = len(self.fit_design.group_sizes)
        weights = self.cell_weights.values / self.cell_weights.values.sum()
        mean = self.fitted.design_sums[-n_groups:].sum(axis=0) / self.fit_design.group_sizes.sum()
        if self.design is None:
            return mean, None
        slopes = (self.fit_design.whitening @ self.fitted.explained)[:-n_groups]
        return mean, np.vstack([slopes, -(weights @ self.design.matrix)[:-1] @ slopes])

    def energies(self, *, centre: bool) -> tuple[Array, Array]:
        """Each column's sum of squares, before and after the design is removed."""
        summary = self.summary
        before = summary.spread if centre else summary.spread + summary.n_rows * summary.mean**2
        return before, before - (self.explained**2).sum(axis=0)

    @property
    def sampled_rows(self) -> Array:
        return evenly_spaced(self.source.shape[0], len(self.sample))

    @property
    def sampled_columns(self) -> Array:
        """Their places among the chosen columns."""
        return evenly_spaced(len(self.columns), self.sample.shape[1])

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

    @cached_property
    def explained(self) -> Array:
        """The columns' coordinates in an orthonormal basis of the covariates."""
        if self.design is None:
            return np.empty((0, len(self.columns)))
        return self.design.whitening.T @ self.design_sums

    @property
    def effects(self) -> Array | None:
        """The least-squares coefficients of the centred columns on the design."""
        return None if self.design is None else self.design.whitening @ self.explained

    @property
    def is_signed(self) -> bool:
        return bool(self.summary.lowest.min() < 0)

    @property
    def looks_like_counts(self) -> bool:
        # Values of only 0 and 1 have equal sums and sums of squares.
        mean = self.summary.mean
        variance = self.summary.spread / self.summary.n_rows
        return self.summary.is_counts and not np.allclose(variance + mean**2, mean, rtol=1e-9, atol=0)


def _scaled_rows(factors: Array, x: Any, rows: Array, columns: Array) -> Array:
    factors = factors[rows].astype(x.dtype)
    if sparse.issparse(x):
        return x.data * factors.repeat(np.diff(x.indptr))
    return x * factors[:, None]


def evenly_spaced(length: int, count: int) -> Array:
    return np.unique(np.linspace(0, length - 1, count).astype(int))


def survey(
    source: Source,
    columns: Array | None = None,
    axes: tuple[str, str] = ("cells", "genes"),
    design: Design | None = None,
) -> Survey:
    columns = np.arange(source.shape[1]) if columns is None else columns
    findings = source.reduce(_looker(source, columns, axes, design), _merge, columns, "reading")
    return _survey_of(findings, source, columns, axes, design)


def survey_with_base(source: MappedSource, columns: Array, design: Design | None) -> tuple[Survey, Survey]:
    """Of the values, and of the matrix that they are made from, in one pass."""
    axes = ("cells", "genes")
    look = _looker(source, columns, axes, design)
    task = partial(_look_at_both, look, partial(source.derive, columns))
    own, of_base = source.base.reduce(task, _merge_both, columns, "reading")
    values = _survey_of(own, source, columns, axes, design)
    base = _survey_of(of_base, source.base, columns, axes, design)
    return values, base


_Findings = tuple[Summary, list[Array], Array]


def _looker(
    source: Source, columns: Array, axes: tuple[str, str], design: Design | None
) -> Callable[[Block], _Findings]:
    shape = source.shape[0], len(columns)
    require_size(shape, axes, min_size=1)
    sampled_rows, sampled_columns = map(evenly_spaced, shape, _SAMPLE_SHAPE)
    return partial(_look, sampled_rows, sampled_columns, design)


def _survey_of(
    findings: _Findings, source: Source, columns: Array, axes: tuple[str, str], design: Design | None
) -> Survey:
    summary, sample, design_sums = findings
    if not np.isfinite(summary.mean).all():
        raise NonFiniteError(columns[~np.isfinite(summary.mean)])
    return Survey(source, columns, axes, summary, np.concatenate(sample), design, design_sums)


def _look_at_both(
    look: Callable[[Block], _Findings], derive: Callable[[Block], Any], block: Block
) -> list[_Findings]:
    return [look(derive(block)), look(block)]


def _merge_both(first: list[_Findings], second: list[_Findings]) -> list[_Findings]:
    return list(map(_merge, first, second))


def _look(rows: Array, columns: Array, design: Design | None, block: Block) -> _Findings:
    first = block.positions[0]
    stop = block.positions[-1] + 1
    sample = block.pick(block.locate(rows)[1]).take(columns).as_array()
    # NaN and infinity end up in the means, where they are found.
    with np.errstate(all="ignore"):
        sums = np.empty(0) if design is None else block.weighted_sums(design.matrix[first:stop])
        summary = block.summarise()
    return summary, [sample.toarray() if sparse.issparse(sample) else sample], sums


def _merge(first: _Findings, second: _Findings) -> _Findings:
    with np.errstate(all="ignore"):
        return first[0].merge(second[0]), first[1] + second[1], first[2] + second[2]
