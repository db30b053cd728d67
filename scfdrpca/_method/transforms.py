"""From counts to the values that are decomposed, alike for a reference and for new cells.

The value of a count is the mean logarithm that it would give at a common depth. At an infinite depth no cell
is thinned, and each modality has its customary form, ``log(1 + count * cell's factor * feature's factor)``:

- ``rna``: each cell is scaled to the same total.
- ``atac``: the same, and each peak is divided by its mean count. This is Signac's TF-IDF.
- ``protein``: each cell is divided by the geometric mean of one plus its counts. This is the centred log
  ratio (CLR) within a cell, as Seurat and muon have it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, cast

import numpy as np
from scipy import sparse

from .._matrix import CellWeights, Matrix
from .._matrix.transforming import transformed_array
from .._types import Array, Modality
from .counts import Totals, with_own_totals

#: The customary total of a cell.
_TARGET_SUM = 1e4
#: The target stays within these multiples of the median total. On the tuning data of docs/evidence.md, label
#: recovery rises from the first to the second, and hardly past it.
_TARGET_RANGE = np.array([1, 4])
#: A cell counts for at least this share of a deep one. With less, a shallow type would get no axis.
_LEAST_WEIGHT = 0.25


def is_clr(modality: Modality, depth: float | None) -> bool:
    return modality == "protein" and depth == np.inf


def check_settings(modality: Modality, depth: Any, target_sum: Any) -> tuple[float | None, float | None]:
    if depth is not None and not (isinstance(depth, Real) and float(depth) >= 1):
        raise ValueError(f"depth must be a total of counts, 1 or more, or np.inf, but is {depth!r}.")
    if target_sum is not None and not (isinstance(target_sum, Real) and 0 < float(target_sum) < np.inf):
        raise ValueError(f"target_sum must be a positive number, such as 1e4, but is {target_sum!r}.")
    depth = None if depth is None else float(depth)
    if target_sum is not None and is_clr(modality, depth):
        raise ValueError("At an infinite depth proteins get a CLR, which takes no target_sum.")
    return depth, None if target_sum is None else float(target_sum)


@dataclass(frozen=True, eq=False)
class Normalisation:
    modality: Modality
    depth: float
    #: What each cell's counts are scaled to. A CLR has none.
    target_sum: float | None
    #: Each feature's part of the totals, per cell of the reference.
    means: Array
    #: A cell with a lower total is nearly empty, and has no part in the fit.
    least_total: float = 0
    least_weight: float = _LEAST_WEIGHT

    @classmethod
    def of(
        cls, totals: Totals, modality: Modality, depth: float | None = None, target_sum: float | None = None
    ) -> "Normalisation":
        """The data choose what is not given."""
        lowest = common_depth(totals.cells)
        if depth is None:
            depth = lowest
        if target_sum is None and modality == "atac" and depth == np.inf:
            target_sum = _TARGET_SUM
        if target_sum is None and not is_clr(modality, depth):
            median = np.median(totals.cells[totals.cells > 0])
            target_sum = float(np.clip(_TARGET_SUM, *(median * _TARGET_RANGE)))
        return cls(modality, depth, target_sum, totals.features / len(totals.cells), min(depth, lowest))

    @property
    def is_clr(self) -> bool:
        return is_clr(self.modality, self.depth)

    @property
    def is_tf_idf(self) -> bool:
        return self.modality == "atac" and self.depth == np.inf

    def share(self, features: Array) -> float:
        """The part of the reference's totals that these features hold."""
        return float(self.means[features].sum() / self.means.sum())

    def completed(self, totals: Array, is_present: Array) -> Array:
        """``totals`` are over the features that are present. The others count as in the reference."""
        if self.is_clr:
            return totals + self.means[~is_present].sum()
        return totals * _inverse(np.array([self.share(is_present)]))

    def weighted(self, values: Matrix, totals: Array) -> Matrix:
        """With each cell's weight in the fit, unless all count alike.

        Counting noise falls with a cell's total. Past the median total the weight stays, since other noise
        takes over. Nearly empty cells cannot reach the common depth, so their values show their own.
        """
        is_fitted = totals >= self.least_total
        if np.isinf(self.depth) or not is_fitted.any() or not values.centre:
            return values
        median = np.median(totals[is_fitted])
        weights = np.clip(totals, self.least_weight * median, median) * is_fitted
        if np.ptp(weights) == 0:
            return values
        weights /= weights[is_fitted].mean()
        return replace(values, weights=CellWeights(weights, noise_inflation(totals, weights)))

    def applied(
        self, counts: Matrix, totals: Array, features: Array, scaled_to: Array | float | None
    ) -> Matrix:
        """The counts as a fit reads them. ``scaled_to`` is each cell's stored sum, if not its total."""
        to_counts = None
        if scaled_to is not None:
            to_counts = np.divide(totals, scaled_to, out=np.ones(len(totals)), where=totals > 0)
        return self.weighted(replace(counts, transform=Transform(self, totals, features, to_counts)), totals)


def normalise(
    counts: Matrix, found: Totals, modality: Modality, depth: float | None, target_sum: float | None
) -> tuple[Matrix, Normalisation, Totals]:
    """The values, and what they rest on. ``found`` are the plain sums of the counts."""
    totals = Totals.of(counts, for_clr=True) if is_clr(modality, depth) else with_own_totals(counts, found)
    normalisation = Normalisation.of(totals, modality, depth, target_sum)
    values = normalisation.applied(counts, totals.cells, _features(counts), totals.scaled_to)
    return values, normalisation, totals


def _features(counts: Matrix) -> Array:
    """For each stored column, its place among the matrix's columns. Any other gets a nearby one."""
    places = np.searchsorted(counts.columns, np.arange(counts.source.shape[1]))
    return np.minimum(places, len(counts.columns) - 1)


def written_out(values: Matrix) -> Any:
    """A new array of the transformed counts, in all stored columns."""
    return transformed_array(cast(Transform, values.transform), values.source.x)


def customary_values(parts: dict[Modality, Matrix], found: Totals) -> Any:
    """What other tools expect in ``X``. ``found`` are the totals of the first part."""
    transforms: list[tuple[Array, Transform]] = []
    for modality, counts in parts.items():
        is_protein = modality == "protein"
        totals = Totals.of(counts, for_clr=is_protein) if transforms or is_protein else found
        means = totals.features / counts.n_cells
        normalisation = Normalisation(modality, np.inf, None if is_protein else _TARGET_SUM, means)
        transforms.append((counts.columns, Transform(normalisation, totals.cells, _features(counts))))
    dtype = np.float64 if counts.dtype == np.float64 else np.float32
    return transformed_array(partial(_side_by_side, transforms), counts.source.x, dtype)


@dataclass(frozen=True, eq=False)
class Transform:
    """A normalisation for the cells and features of one matrix, as a function of its rows."""

    normalisation: Normalisation
    totals: Array
    #: The normalisation's feature for each column of the matrix.
    features: Array
    #: Where counts come scaled, what each cell's values are multiplied by to give them back.
    to_counts: Array | None = None

    def __call__(self, x: Any, rows: Array, columns: Array) -> Array:
        stored = x if sparse.issparse(x) else sparse.csr_array(x)
        n_entries = np.diff(stored.indptr)
        counts = stored.data if stored.dtype == np.float64 else stored.data.astype(np.float32, copy=False)
        if self.to_counts is not None:
            factors = self.to_counts[rows].repeat(n_entries)
            counts = np.where(factors == 1, counts, np.round(counts * factors))

        normalisation = self.normalisation
        totals = self.totals[rows]
        if normalisation.target_sum is None:
            values = _log_ratios(counts, n_entries, np.exp(totals / len(normalisation.means)))
        elif normalisation.depth < np.inf:
            values = mean_logarithms(counts, n_entries, totals, normalisation.depth, normalisation.target_sum)
        else:
            if normalisation.is_tf_idf:
                idf = _inverse(normalisation.means[self.features[columns]]).astype(counts.dtype)
                counts = counts * idf[stored.indices]
            values = _log_ratios(counts, n_entries, totals.astype(counts.dtype) / normalisation.target_sum)

        if sparse.issparse(x):
            return values
        return sparse.csr_array((values, stored.indices, stored.indptr), shape=x.shape).toarray()


def _log_ratios(counts: Array, n_entries: Array, divisors: Array) -> Array:
    """The steps are scanpy's, so that the values round as its own do."""
    divisors = np.where(divisors > 0, divisors, 1).astype(counts.dtype)
    return np.log1p(counts / divisors.repeat(n_entries))


def _side_by_side(parts: Sequence[tuple[Array, Transform]], x: Any, rows: Array, columns: Array) -> Array:
    """Each part is some columns with their own transform. The first part also serves all other columns."""
    values = parts[0][1](x, rows, columns)
    for own_columns, transform in parts[1:]:
        is_own = np.isin(columns, own_columns)
        values = np.where(
            is_own[x.indices] if sparse.issparse(x) else is_own, transform(x, rows, columns), values
        )
    return values


def _inverse(values: Array) -> Array:
    """A cell or a feature with no counts stays at zero."""
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)


# --- The mean logarithm at a common depth, and the cells' weights ---


#: A cell is nearly empty if its total is below each of these shares of these quantiles of the totals.
#: By the second, a shallow type is not, once it holds 1% of the cells.
_EMPTY_SHARES = np.array([0.25, 0.5])
_EMPTY_QUANTILES = (0.1, 0.01)
#: Fewer counts than this show no type, however many cells have so few.
_FEWEST_COUNTS = 10
#: With this step in log u, and from this value of u times the target on, the integral has six digits.
_STEP = 0.65
_START = 1e-6
#: Past this u, exp(-u) is too small to matter.
_END = 18
#: Whole counts below this are computed once for each cell, however many genes have them.
_TABLE_WIDTH = 48
#: The other counts take a value at each node, which for so many stay in the cache.
_OTHERS_AT_ONCE = 2048


def common_depth(totals: Array) -> float:
    """The lowest total among the cells that are not nearly empty."""
    totals = totals[totals > 0]
    below_most, below_all = _EMPTY_SHARES * np.quantile(totals, _EMPTY_QUANTILES)
    least = min(below_most, max(below_all, _FEWEST_COUNTS))
    return float(totals[totals >= least].min())


def noise_inflation(totals: Array, weights: Array) -> float:
    """The most by which the plain scores' ratio of noise to signal exceeds that of the weighted scores.

    That is reached if all noise is counting noise, and if the signal lies in the cells of full weight.
    """
    is_fitted = weights > 0
    noise = 1 / totals[is_fitted]
    return float(weights.max() * noise.sum() / (weights[is_fitted] @ noise))


def mean_logarithms(counts: Array, n_entries: Array, totals: Array, depth: float, target_sum: float) -> Array:
    """``E log(1 + Y target_sum / depth)`` for each count, where Y is what thinning its cell to depth leaves.

    It is ``∫ (1 - (1 - q (1 - exp(-c u)))^count) exp(-u) / u du``, by the trapezoidal rule in log u. The
    counts come cell by cell, and ``n_entries`` says how many each has.
    """
    totals = np.where(totals > 0, totals, depth)
    thinned = np.minimum(totals, depth)
    q = thinned / totals
    c = target_sum / thinned
    nodes = np.exp(np.arange(np.log(_END), np.log(_START / max(target_sum, 1)), -_STEP))
    weights = _STEP * np.exp(-nodes)
    # In a cell that is not thinned the base reaches 0, whose logarithm would not be finite.
    bases = np.maximum(1 + q[:, None] * np.expm1(-np.outer(c, nodes)), np.finfo(float).eps)

    whole = np.clip(counts.astype(np.int32), 0, _TABLE_WIDTH - 1)
    table = np.zeros((len(totals), whole.max(initial=0) + 1), np.float32)
    powers = np.ones_like(bases)
    for count in range(1, table.shape[1]):
        powers *= bases
        table[:, count] = weights.sum() - powers @ weights
    values = table.take((np.arange(len(totals)) * table.shape[1]).repeat(n_entries) + whole)

    log_bases = np.log(bases)
    others = np.flatnonzero(whole != counts)
    for part in np.array_split(others, len(others) // _OTHERS_AT_ONCE + 1):
        cells = np.searchsorted(n_entries.cumsum(), part, side="right")
        values[part] = weights.sum() - np.exp(counts[part, None] * log_bases[cells]) @ weights
    return values
