"""The totals of counts, and whether they are counts of cells at all."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._matrix import Matrix
from .._matrix.blocks import Block, with_data
from .._matrix.sums import are_whole, evenly_spaced
from .._matrix.transforming import transformed_array
from .._types import Array

#: A cell's values are multiples of a unit if this share of the small ones are, each within this share.
_MULTIPLE_SHARE = 0.95
_MULTIPLE_ERROR = 0.01
#: Larger multiples lie within that error of a whole number anyway.
_SMALL_MULTIPLE = 20
#: In a panel, a deep cell's smallest count can be this high.
_HIGHEST_SMALLEST = 3


@dataclass(frozen=True, eq=False)
class Totals:
    """Sums of counts. For a CLR, they are sums of ``log(1 + count)``."""

    cells: Array
    features: Array
    #: How many cells have each feature.
    n_seen: Array
    #: NaN if any value is.
    lowest: float
    highest: float
    #: Each cell's highest value if some of its values are not whole, and else 0.
    fractional_tops: Array
    #: Where counts come scaled, each cell's sum as it is stored. ``cells`` then has its total of counts.
    scaled_to: Array | None = None

    @classmethod
    def of(cls, matrix: Matrix, *, for_clr: bool = False) -> "Totals":
        return matrix.run(partial(_block_totals, for_clr), "counting", _join)

    @property
    def is_whole(self) -> bool:
        return not self.fractional_tops.any()

    @property
    def is_in_range(self) -> bool:
        return self.lowest >= 0 and self.highest < np.inf


def _block_totals(for_clr: bool, block: Block) -> Totals:
    x = block.values
    values = x.data if block.is_sparse else x
    lowest = float(values.min(initial=0))
    highest = float(values.max(initial=0))
    tops = np.zeros(x.shape[0], np.float32) if are_whole(values) else _fractional_tops(sparse.csr_array(x))
    is_seen = with_data(x, (values != 0).astype(np.int32)) if block.is_sparse else x != 0
    n_seen = is_seen.T @ np.ones(x.shape[0], np.int32) if block.is_sparse else is_seen.sum(axis=0)
    with np.errstate(all="ignore"):  # Values out of range are refused afterwards.
        if for_clr:
            x = x.log1p() if block.is_sparse else np.log1p(x)
        # Single precision adds whole numbers exactly up to 16 million, and a copy in doubles would be slow.
        return Totals(
            x.sum(axis=1).astype(float),
            x.sum(axis=0).astype(float),
            n_seen.astype(int),
            lowest,
            highest,
            tops,
        )


def _join(above: Totals, below: Totals) -> Totals:
    return Totals(
        cells=np.concatenate([above.cells, below.cells]),
        features=above.features + below.features,
        n_seen=above.n_seen + below.n_seen,
        lowest=float(np.minimum(above.lowest, below.lowest)),
        highest=float(np.maximum(above.highest, below.highest)),
        fractional_tops=np.concatenate([above.fractional_tops, below.fractional_tops]),
    )


def _fractional_tops(x: Any) -> Array:
    has_fractions = _per_cell(np.logical_or, x, x.data != x.data.round())
    return np.where(has_fractions, _per_cell(np.maximum, x, np.abs(x.data)), 0)


def _per_cell(reduction: np.ufunc, x: Any, entries: Array) -> Array:
    """Over each row's stored entries. An empty row gives 0."""
    is_seen = np.diff(x.indptr) > 0
    reduced = reduction.reduceat(entries, x.indptr[:-1][is_seen])
    filled = np.zeros(len(is_seen), reduced.dtype)
    filled[is_seen] = reduced
    return filled


def with_own_totals(matrix: Matrix, totals: Totals) -> Totals:
    """Whole counts that were scaled within each cell still show its depth, by its smallest value."""
    if totals.is_whole:
        return totals
    units = np.nan_to_num(np.concatenate(matrix.run(partial(_count_units, None), "counting")), nan=1)
    is_scaled = units != 1
    if not is_scaled.any():
        return totals
    cells = np.where(is_scaled, np.round(totals.cells / units), totals.cells)
    return replace(totals, cells=cells, scaled_to=totals.cells)


def _count_units(base: float | None, block: Block) -> Array:
    """What one count is worth in each cell, once a logarithm to this base is undone. NaN if none fits."""
    x = sparse.csr_array(block.values, copy=True)
    x.eliminate_zeros()
    values = x.data if base is None else _unlogged(x.data, base)
    n_values = np.diff(x.indptr)
    smallest = _per_cell(np.minimum, x, values)

    units = np.full(len(smallest), np.nan)
    for count in range(_HIGHEST_SMALLEST, 0, -1):
        multiples = values / (smallest / count).repeat(n_values)
        is_small = multiples < _SMALL_MULTIPLE
        is_whole = np.abs(multiples - multiples.round()) < _MULTIPLE_ERROR * multiples
        n_small = _per_cell(np.add, x, is_small.astype(int))
        n_whole = _per_cell(np.add, x, (is_small & is_whole).astype(int))
        units = np.where(n_whole >= _MULTIPLE_SHARE * n_small, smallest / count, units)

    # Counts that are shared between genes leave halves among values that are mostly whole.
    is_mostly_whole = 2 * _per_cell(np.add, x, (values == values.round()).astype(int)) > n_values
    return np.where((is_mostly_whole & (smallest <= 1)) | (n_values == 0), 1, units)


# --- Logarithms, and the counts behind them ---


#: No logarithm of a count reaches this.
HIGHEST_LOG = 30
#: So many cells are examined for them, and this share of their values must come back as whole multiples.
_N_EXAMINED = 500
_PLAIN_SHARE = 0.8
#: The counts are taken if this share of the cells have a unit.
_RECOVERED_SHARE = 0.99
#: Estimated counts keep many whole values, and logarithms have none.
_WHOLE_SHARE = 0.3
#: In units of a typical value, a common gene's variance is at least its mean in counts, and far less in logs.
_POISSON_SHARE = 0.7
_N_COMMON_GENES = 10
#: After normalising, a cell's lowest value falls as it shows more genes. This bounds their correlation.
_NORMALISED_CORRELATION = -0.5


def _unlogged(values: Array, base: float) -> Array:
    return np.expm1(values.astype(float) * np.log(base))


def may_be_logged(totals: Totals) -> Array:
    """The cells whose values are fractional and small."""
    return np.flatnonzero((totals.fractional_tops > 0) & (totals.fractional_tops <= HIGHEST_LOG))


def plain_base(matrix: Matrix, totals: Totals) -> float | None:
    """The base, if those cells hold ``log(1 + x)`` of whole counts, perhaps scaled within each cell."""
    cells = may_be_logged(totals)
    if not len(cells) or not totals.is_in_range:
        return None
    x = sparse.csr_array(matrix.load(cells[evenly_spaced(len(cells), _N_EXAMINED)]))
    if is_proportional(x):
        return None
    for base in (np.e, 2, 10):
        if multiple_share(with_data(x, _unlogged(x.data, base))) > _PLAIN_SHARE:
            return base
    return None


def has_counted_cells(matrix: Matrix, totals: Totals) -> bool:
    """Whether some cells cannot be logarithms. To the base 2, those of counts of 1, 3 and 7 are whole too."""
    if totals.highest > HIGHEST_LOG:
        return True
    cells = np.flatnonzero(totals.fractional_tops == 0)
    if not len(cells):
        return False
    x = sparse.csr_array(matrix.load(cells[evenly_spaced(len(cells), _N_EXAMINED)]))
    return bool((_per_cell(np.add, x, (x.data == 2).astype(int)) >= MIN_SEEN).any())


def recovered_counts(matrix: Matrix, base: float) -> Any | None:
    """A new array of the whole counts behind these logarithms, unless too many cells give none."""
    units = np.concatenate(matrix.run(partial(_count_units, base), "counting"))
    if np.isfinite(units).mean() < _RECOVERED_SHARE:
        return None
    return transformed_array(partial(_whole_counts, base, units), matrix.source.x)


def _whole_counts(base: float, units: Array, x: Any, rows: Array, columns: Array) -> Array:
    if sparse.issparse(x):
        values = _unlogged(x.data, base)
        own = units[rows].repeat(np.diff(x.indptr))
    else:
        values = _unlogged(x, base)
        own = units[rows, None]
    # A cell with no unit keeps its scaled counts.
    return np.where(np.isnan(own), values, np.round(values / own))


def is_logged(matrix: Matrix, totals: Totals) -> bool:
    """Of values in range. Fractional counts and TPM are not."""
    if totals.is_whole or totals.highest > HIGHEST_LOG:
        return False
    if plain_base(matrix, totals) is not None:
        return True
    sample = matrix.sums.sample.astype(float)
    return not is_mostly_whole(sample) and not is_proportional(sample) and looks_logged(sample)


def is_mostly_whole(sample: Array) -> bool:
    values = sample[sample > 0]
    return not len(values) or bool(np.mean(values == np.round(values)) >= _WHOLE_SHARE)


def looks_logged(sample: Array) -> bool:
    """For cells by genes of fractional values, of which none is negative or above ``HIGHEST_LOG``."""
    is_seen = sample > 0
    values = sample[is_seen]
    common = sample[:, np.argsort(sample.mean(axis=0))[-_N_COMMON_GENES:]]
    common = common[:, common.any(axis=0)]
    if np.median(common.var(axis=0) / common.mean(axis=0)) < _POISSON_SHARE * np.quantile(values, 0.25):
        return True
    # Among rare genes alone, a logarithm has that variance too.
    cells = is_seen.any(axis=1)
    lowest = np.where(is_seen, sample, np.inf).min(axis=1)[cells]
    n_seen = is_seen.sum(axis=1)[cells]
    if np.ptp(lowest) == 0 or np.ptp(n_seen) == 0:
        return False
    return bool(np.corrcoef(lowest, n_seen)[0, 1] < _NORMALISED_CORRELATION)


# --- Signs of empty droplets, and of antibodies among genes ---


# An unfiltered matrix is mostly empty droplets, with a trough between their totals and the cells'.
_EMPTY_SHARE = 0.6
_EMPTY_TOTAL = 150
_CELLS_OVER_EMPTY = 10
_TROUGH = 0.5
#: A run of so many features is longer than that of the mitochondrial genes, which most cells have too.
_RUN = 30
_MAX_ANTIBODIES = 400
#: The shares of the cells that have a typical antibody, and a typical gene.
_COMMON = 0.4
_RARE = 0.1


def knee(totals: Array) -> float | None:
    """A total that parts empty droplets from cells, if the matrix has both."""
    ordered = np.sort(totals)
    # A quarter of all counts lie in cells that are deeper than this.
    deep = ordered[np.searchsorted(ordered.cumsum(), 0.75 * ordered.sum())]
    shallow = max(np.quantile(ordered, _EMPTY_SHARE), 1)
    if shallow > _EMPTY_TOTAL or deep < _CELLS_OVER_EMPTY * shallow:
        return None
    edges = 2 ** np.arange(np.log2(shallow), np.log2(deep) + 1, 0.5)
    n_cells, _ = np.histogram(ordered, edges)
    peaks_above = np.maximum.accumulate(n_cells[::-1])[::-1]
    # The dip must also be more than chance.
    is_trough = n_cells < np.minimum(_TROUGH * peaks_above, peaks_above - 4 * np.sqrt(peaks_above))
    if not is_trough.any():
        return None
    cut = float(edges[np.flatnonzero(is_trough)[np.argmin(n_cells[is_trough])]])
    return cut if np.median(ordered[ordered < cut]) < _EMPTY_TOTAL else None


def dense_end(seen_shares: Array) -> Array:
    """The features at one end of the list, if most cells have them and the others are suddenly rare."""
    places = np.arange(len(seen_shares))
    for order in (places[::-1], places):
        shares = seen_shares[order]
        for length in range(min(_MAX_ANTIBODIES, len(shares) // 2), _RUN - 1, -1):
            is_step = shares[length - 1] > _COMMON and np.median(shares[length : length + _RUN]) < _RARE
            if not is_step or np.median(shares[length:]) > 2 * _RARE:
                continue
            if min(np.quantile(shares[start:length], 0.25) for start in (0, length - _RUN)) > _COMMON:
                return np.sort(order[:length])
    return places[:0]


# --- Signs of whole counts behind normalised values ---

#: Fewer cells or values than this tell too little.
MIN_SEEN = 10
#: No logarithm of a normalised count is as large.
MAX_LOGARITHM = 20
#: Single precision, through a few steps of preparation.
ROUNDING = 1e-3


def smallest_values(values: Array) -> Array:
    """Each cell's smallest positive value, which is usually a count of 1. Infinite for an empty cell."""
    return np.where(values > 0, values, np.inf).min(axis=1)


def multiple_share(values: Any) -> float:
    """Of the values above their cell's smallest, the share that are whole multiples of that."""
    x = sparse.csr_array(values, dtype=float, copy=True)
    x.data[x.data < 0] = 0
    x.eliminate_zeros()
    ratios = x.data / _per_cell(np.minimum, x, x.data).repeat(np.diff(x.indptr))
    ratios = ratios[ratios > 1 + ROUNDING]
    return float(np.mean(np.abs(ratios - ratios.round()) < 10 * ROUNDING)) if len(ratios) >= MIN_SEEN else 0.0


def is_proportional(values: Any) -> bool:
    """Without a logarithm, a cell's values are whole multiples of its smallest."""
    return multiple_share(values) > 0.5


def is_plain_logarithm(values: Array) -> bool:
    """Whether they are ``log(1 + x)`` of counts that were scaled within each cell."""
    return bool(values.max() < MAX_LOGARITHM) and is_proportional(np.expm1(values))


def is_plain_in_any_base(values: Array) -> bool:
    return any(is_plain_logarithm(values * np.log(base)) for base in (np.e, 2, 10))


def is_other_preparation(values: Matrix) -> bool:
    """Whether the values are counts, scaled counts or their plain logarithms."""
    sample = values.sums.sample.astype(float)
    if values.is_signed:
        return False
    return values.sums.is_counts or is_proportional(sample) or is_plain_in_any_base(sample)


def shows_counts(values: Matrix) -> bool:
    """The same of what is stored, before any transform of ours. Means of counts over cells are not."""
    stored = replace(values, transform=None).head()
    sample = stored.sums.sample
    # Those are multiples of one fraction, while scaled counts have a unit for each cell.
    is_averaged = 2 * len(np.unique(smallest_values(sample))) < len(sample) and is_proportional(sample)
    return stored.sums.is_counts or (is_other_preparation(stored) and not is_averaged)
