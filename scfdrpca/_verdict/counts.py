"""Whether a matrix holds counts of cells, and if not, why."""

import numpy as np

from .._types import Array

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
