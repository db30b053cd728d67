"""From counts to the values that are decomposed, alike for a reference and for new cells.

The value of a count is the mean logarithm that it would give at a common depth. At an infinite depth no cell
is thinned, and each modality has its customary form, ``log(1 + count * cell's factor * feature's factor)``:

- ``rna``: each cell is scaled to the same total.
- ``atac``: the same, and each peak is divided by its mean count. This is Signac's TF-IDF.
- ``protein``: each cell is divided by the geometric mean of one plus its counts. This is the centred log
  ratio (CLR) within a cell, as Seurat and muon have it.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._linalg.arrays import MappedSource, mapped
from .._linalg.sources import Source
from .._linalg.survey import CellWeights, Survey, evenly_spaced
from .._types import Array, Modality
from .counts import Totals

#: The customary total of a cell.
_TARGET_SUM = 1e4
#: The target stays within these multiples of the median total. On the tuning data of docs/evidence.md, label
#: recovery rises from the first to the second, and hardly past it.
_TARGET_RANGE = np.array([1, 4])
#: So many entries show whether a matrix holds a normalisation's values, and they must agree so closely.
_CHECKED_ENTRIES = 1000
_ROUNDING = 1e-5


def is_clr(modality: Modality, depth: float | None) -> bool:
    return modality == "protein" and depth == np.inf


@dataclass(frozen=True, eq=False)
class Normalisation:
    modality: Modality
    depth: float
    #: What each cell's counts are scaled to. A CLR has none.
    target_sum: float | None
    #: Each feature's part of the totals, per cell of the reference.
    means: Array
    #: Where the counts come scaled to one total, that total. Each cell's own then brings them back.
    scaled_to: float | None = None

    @classmethod
    def of(
        cls, totals: Totals, modality: Modality, depth: float | None = None, target_sum: float | None = None
    ) -> "Normalisation":
        """The data choose what is not given."""
        if depth is None:
            depth = common_depth(totals.cells)
        if target_sum is None and modality == "atac" and depth == np.inf:
            target_sum = _TARGET_SUM
        if target_sum is None and not is_clr(modality, depth):
            median = np.median(totals.cells[totals.cells > 0])
            target_sum = float(np.clip(_TARGET_SUM, *(median * _TARGET_RANGE)))
        return cls(modality, depth, target_sum, totals.features / len(totals.cells), totals.scaled_to)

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

    def weights(self, totals: Array) -> CellWeights | None:
        weights = cell_weights(totals, self.depth)
        return None if weights is None else CellWeights(weights, noise_inflation(totals, weights))

    def matrix(self, counts: Any, totals: Array, features: Array) -> Any:
        """A new matrix. ``features`` holds the reference's for each column."""
        return mapped(counts, partial(self._of_rows, totals, features))

    def source(self, counts: Source, totals: Array, features: Array) -> Source:
        """Normalised block by block, with no copy."""
        return MappedSource(counts, partial(self._of_rows, totals, features), np.dtype(np.float32))

    def _of_rows(self, totals: Array, features: Array, x: Any, rows: Array, columns: Array) -> Array:
        stored = x if sparse.issparse(x) else sparse.csr_array(x)
        cells = np.repeat(np.arange(len(rows)), np.diff(stored.indptr))
        counts = stored.data.astype(np.float32, copy=False)
        if self.scaled_to is not None:
            counts = np.round(counts * (totals[rows] / self.scaled_to)[cells])
        values = self._of_counts(counts, cells, totals[rows], features[columns], stored.indices)
        if sparse.issparse(x):
            return values
        return sparse.csr_array((values, stored.indices, stored.indptr), shape=x.shape).toarray()

    def _of_counts(
        self, counts: Array, cells: Array, totals: Array, features: Array, columns: Array
    ) -> Array:
        """``cells`` and ``columns`` hold each count's place among ``totals`` and among ``features``."""
        if self.target_sum is None:
            cell_factors = np.exp(-totals / len(self.means))
        elif self.depth == np.inf:
            cell_factors = self.target_sum * _inverse(totals)
        else:
            return mean_logarithms(counts, cells, totals, self.depth, self.target_sum)
        scaled = counts.astype(np.float32) * cell_factors.astype(np.float32)[cells]
        if self.is_tf_idf:
            scaled *= _inverse(self.means[features]).astype(np.float32)[columns]
        return np.log1p(scaled)

    def gave(self, survey: Survey, totals: Array, features: Array) -> bool:
        """Whether each sampled value is what some whole count gives in a cell of that total."""
        totals = totals[survey.sampled_rows]
        features = features[survey.columns[survey.sampled_columns]]
        cells, columns = np.nonzero(survey.sample)
        if survey.is_signed or not len(cells):
            return False
        checked = evenly_spaced(len(cells), _CHECKED_ENTRIES)
        cells = cells[checked]
        columns = columns[checked]
        values = survey.sample[cells, columns]

        # Values rise with the count, so its binary digits can be found from the highest down.
        counts = np.zeros(len(values))
        for digit in 2.0 ** np.arange(31, -1, -1):
            tried = self._of_counts(counts + digit, cells, totals, features, columns)
            counts += digit * (tried <= values * (1 + _ROUNDING))
        nearest = self._of_counts(counts, cells, totals, features, columns)
        return bool((nearest >= values * (1 - _ROUNDING)).all())


def _inverse(values: Array) -> Array:
    """A cell or a feature with no counts stays at zero."""
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)


# --- The mean logarithm at a common depth, and the cells' weights ---


#: A cell is nearly empty if its total is below this share of this quantile of the totals.
_EMPTY_SHARE = 0.25
_SHALLOW_QUANTILE = 0.1
#: With this step in log u, and from this value of u times the target on, the integral has six digits.
_STEP = 0.65
_START = 1e-6
#: Past this u, exp(-u) is too small to matter.
_END = 18
#: Whole counts below this are computed once for each cell, however many genes have them.
_TABLE_WIDTH = 512


def common_depth(totals: Array) -> float:
    """The lowest total among the cells that are not nearly empty."""
    totals = totals[totals > 0]
    least = _EMPTY_SHARE * np.quantile(totals, _SHALLOW_QUANTILE)
    return float(totals[totals >= least].min())


def cell_weights(totals: Array, depth: float) -> Array | None:
    """Each cell's weight in the fit, or None if all count alike.

    Counting noise falls with a cell's total. Past the median total the weight stays, since other noise takes
    over. Nearly empty cells cannot reach the common depth, so their values show their own, and they get 0.
    """
    if np.isinf(depth) or not totals.any():
        return None
    is_fitted = totals >= min(depth, common_depth(totals))
    weights = np.minimum(totals, np.median(totals[is_fitted]))
    weights[~is_fitted] = 0
    if np.ptp(weights) == 0:
        return None
    return weights / weights[is_fitted].mean()


def noise_inflation(totals: Array, weights: Array) -> float:
    """The most by which the plain scores' ratio of noise to signal exceeds that of the weighted scores.

    That is reached if all noise is counting noise, and if the signal lies in the cells of full weight.
    """
    is_fitted = weights > 0
    noise = 1 / totals[is_fitted]
    return float(weights.max() * noise.sum() / (weights[is_fitted] @ noise))


def mean_logarithms(counts: Array, cells: Array, totals: Array, depth: float, target_sum: float) -> Array:
    """``E log(1 + Y target_sum / depth)`` for each count, where Y is what thinning its cell to depth leaves.

    ``cells`` holds each count's place among ``totals``.
    """
    whole = np.minimum(counts, _TABLE_WIDTH - 1).astype(np.intp)
    keys = cells * _TABLE_WIDTH + whole
    is_used = np.zeros(len(totals) * _TABLE_WIDTH, bool)
    is_used[keys] = True
    used = np.flatnonzero(is_used)
    others = np.flatnonzero(whole != counts)

    distinct_counts = np.append(used % _TABLE_WIDTH, counts[others])
    distinct_cells = np.append(used // _TABLE_WIDTH, cells[others])
    distinct = _integral(distinct_counts, distinct_cells, totals, depth, target_sum)

    table = np.empty(len(is_used), np.float32)
    table[used] = distinct[: len(used)]
    values = table[keys]
    values[others] = distinct[len(used) :]
    return values


def _integral(counts: Array, cells: Array, totals: Array, depth: float, target_sum: float) -> Array:
    """``∫ (1 - (1 - q (1 - exp(-c u)))^count) exp(-u) / u du``, by the trapezoidal rule in log u."""
    totals = np.where(totals > 0, totals, depth)
    thinned = np.minimum(totals, depth)
    q = thinned / totals
    c = target_sum / thinned
    nodes = np.exp(np.arange(np.log(_END), np.log(_START / max(target_sum, 1)), -_STEP))
    # In a cell that is not thinned the base reaches 0, whose logarithm would not be finite.
    log_bases = np.log1p(np.maximum(q * np.expm1(-np.outer(nodes, c)), np.finfo(float).eps - 1))

    counts = counts.astype(float)
    values = np.zeros(len(counts))
    for u, log_base in zip(nodes, log_bases, strict=True):
        values += _STEP * np.exp(-u) * (1 - np.exp(counts * log_base[cells]))
    return values
