"""The totals of counts, and whether they are counts of cells at all."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from .._linalg.blocks import Block
from .._linalg.sources import Source
from .._linalg.summary import are_whole
from .._linalg.survey import survey
from .._types import Array

#: Single precision, in the sum of a cell's scaled counts.
_TOTAL_ROUNDING = 1e-3


@dataclass(frozen=True, eq=False)
class Totals:
    """Sums of counts. For a CLR, they are sums of ``log(1 + count)``."""

    cells: Array
    features: Array
    #: NaN if any value is.
    lowest: float
    highest: float
    is_whole: bool
    #: Where the counts were scaled to one total in all cells, that total. ``cells`` then has their own.
    scaled_to: float | None = None

    @classmethod
    def of(cls, source: Source, columns: Array, *, for_clr: bool = False) -> "Totals":
        return source.reduce(partial(_block_totals, for_clr), _join, columns, "counting")

    @property
    def is_in_range(self) -> bool:
        return self.lowest >= 0 and self.highest < np.inf


def _block_totals(for_clr: bool, block: Block) -> Totals:
    x = block.as_array()
    values = x.data if block.is_sparse else x
    lowest = float(values.min(initial=0))
    highest = float(values.max(initial=0))
    is_whole = are_whole(values)
    with np.errstate(all="ignore"):  # Values out of range are refused afterwards.
        if for_clr:
            x = x.log1p() if block.is_sparse else np.log1p(x)
        # Single precision adds whole numbers exactly up to 16 million, and a copy in doubles would be slow.
        return Totals(x.sum(axis=1).astype(float), x.sum(axis=0).astype(float), lowest, highest, is_whole)


def _join(above: Totals, below: Totals) -> Totals:
    return Totals(
        cells=np.concatenate([above.cells, below.cells]),
        features=above.features + below.features,
        lowest=float(np.minimum(above.lowest, below.lowest)),
        highest=float(np.maximum(above.highest, below.highest)),
        is_whole=above.is_whole and below.is_whole,
    )


def is_logged(source: Source, columns: Array, totals: Totals) -> bool:
    """Of values in range. Fractional counts and TPM are not."""
    if totals.is_whole or totals.highest > HIGHEST_LOG:
        return False
    sample = survey(source, columns).sample.astype(float)
    if is_mostly_whole(sample):
        return False
    return looks_logged(sample) or any(is_plain_logarithm(sample * np.log(base)) for base in (np.e, 2, 10))


def with_own_totals(source: Source, columns: Array, totals: Totals) -> Totals:
    """Whole counts that were scaled to one total still show each cell's depth, by its smallest value."""
    seen = totals.cells[totals.cells > 0]
    if totals.is_whole or np.ptp(seen) > _TOTAL_ROUNDING * seen.max():
        return totals
    if not is_proportional(survey(source, columns).sample.astype(float)):
        return totals
    units = source.stack(_smallest_values, columns, "counting", np.empty(source.shape[0]))
    return replace(totals, cells=np.round(totals.cells / units), scaled_to=float(np.median(seen)))


def _smallest_values(block: Block) -> Array:
    x = sparse.csr_array(block.as_array(), dtype=float, copy=True)
    x.eliminate_zeros()
    x.data = 1 / x.data
    return 1 / np.maximum(x.max(axis=1).toarray().ravel(), np.finfo(float).tiny)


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
