"""The totals of counts, and whether they are counts of cells at all."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from .._matrix import Matrix
from .._matrix.blocks import Block, with_data
from .._matrix.sums import are_whole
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
    is_whole: bool
    #: Where counts come scaled, each cell's sum as it is stored. ``cells`` then has its total of counts.
    scaled_to: Array | None = None

    @classmethod
    def of(cls, matrix: Matrix, *, for_clr: bool = False) -> "Totals":
        return matrix.run(partial(_block_totals, for_clr), "counting", _join)

    @property
    def is_in_range(self) -> bool:
        return self.lowest >= 0 and self.highest < np.inf


def _block_totals(for_clr: bool, block: Block) -> Totals:
    x = block.values
    values = x.data if block.is_sparse else x
    lowest = float(values.min(initial=0))
    highest = float(values.max(initial=0))
    is_whole = are_whole(values)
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
            is_whole,
        )


def _join(above: Totals, below: Totals) -> Totals:
    return Totals(
        cells=np.concatenate([above.cells, below.cells]),
        features=above.features + below.features,
        n_seen=above.n_seen + below.n_seen,
        lowest=float(np.minimum(above.lowest, below.lowest)),
        highest=float(np.maximum(above.highest, below.highest)),
        is_whole=above.is_whole and below.is_whole,
    )


def is_logged(matrix: Matrix, totals: Totals) -> bool:
    """Of values in range. Fractional counts and TPM are not."""
    if totals.is_whole or totals.highest > HIGHEST_LOG:
        return False
    sample = matrix.sums.sample.astype(float)
    if is_mostly_whole(sample) or is_proportional(sample):
        return False
    return looks_logged(sample) or _is_plain_in_any_base(sample)


def with_own_totals(matrix: Matrix, totals: Totals) -> Totals:
    """Whole counts that were scaled within each cell still show its depth, by its smallest value."""
    if totals.is_whole:
        return totals
    units = np.concatenate(matrix.run(_count_units, "counting"))
    is_scaled = units != 1
    if not is_scaled.any():
        return totals
    cells = np.where(is_scaled, np.round(totals.cells / units), totals.cells)
    return replace(totals, cells=cells, scaled_to=totals.cells)


def _count_units(block: Block) -> Array:
    """What one count is worth in each cell. It is 1 where the values are no multiples of a unit."""
    x = sparse.csr_array(block.values, copy=True)
    x.eliminate_zeros()
    n_values = np.diff(x.indptr)
    is_seen = n_values > 0
    starts = x.indptr[:-1][is_seen]
    n_values = n_values[is_seen]
    smallest = np.minimum.reduceat(x.data, starts)

    found = np.ones(len(smallest))
    for count in range(_HIGHEST_SMALLEST, 0, -1):
        multiples = x.data / (smallest / count).repeat(n_values)
        is_small = multiples < _SMALL_MULTIPLE
        is_whole = np.abs(multiples - multiples.round()) < _MULTIPLE_ERROR * multiples
        n_small = np.add.reduceat(is_small, starts, dtype=int)
        n_whole = np.add.reduceat(is_small & is_whole, starts, dtype=int)
        found = np.where(n_whole >= _MULTIPLE_SHARE * n_small, smallest / count, found)

    # Counts that are shared between genes leave halves among values that are mostly whole.
    is_mostly_whole = 2 * np.add.reduceat(x.data == x.data.round(), starts, dtype=int) > n_values
    units = np.ones(block.shape[0])
    units[is_seen] = np.where(is_mostly_whole & (smallest <= 1), 1, found)
    return units


# --- Signs of logarithms and of empty droplets ---


#: No logarithm of a count reaches this.
HIGHEST_LOG = 30
#: Estimated counts keep many whole values, and logarithms have none.
_WHOLE_SHARE = 0.3
#: In units of a typical value, a common gene's variance is at least its mean in counts, and far less in logs.
_POISSON_SHARE = 0.7
_N_COMMON_GENES = 10
#: After normalising, a cell's lowest value falls as it shows more genes. This bounds their correlation.
_NORMALISED_CORRELATION = -0.5

# An unfiltered matrix is mostly empty droplets, with a trough between their totals and the cells'.
_EMPTY_SHARE = 0.6
_EMPTY_TOTAL = 150
_CELLS_OVER_EMPTY = 10
_TROUGH = 0.5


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


def is_proportional(values: Array) -> bool:
    """Without a logarithm, a cell's values are whole multiples of its smallest."""
    ratios = values / smallest_values(values)[:, None]
    ratios = ratios[ratios > 1 + ROUNDING]
    return len(ratios) >= MIN_SEEN and bool(np.mean(np.abs(ratios - ratios.round()) < 10 * ROUNDING) > 0.5)


def is_plain_logarithm(values: Array) -> bool:
    """Whether they are ``log(1 + x)`` of counts that were scaled within each cell."""
    return bool(values.max() < MAX_LOGARITHM) and is_proportional(np.expm1(values))


def _is_plain_in_any_base(values: Array) -> bool:
    return any(is_plain_logarithm(values * np.log(base)) for base in (np.e, 2, 10))


def is_other_preparation(values: Matrix) -> bool:
    """Whether the values are counts, scaled counts or their plain logarithms."""
    sample = values.sums.sample.astype(float)
    if values.is_signed:
        return False
    return values.sums.is_counts or is_proportional(sample) or _is_plain_in_any_base(sample)
