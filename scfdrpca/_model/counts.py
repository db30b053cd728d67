"""The first pass over counts: their sums, and what shows whether they are counts."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from .._backend import Block
from .._matrix.arrays import Source
from .._matrix.survey import survey
from .._types import Array
from .._verdict.counts import HIGHEST_LOG, is_mostly_whole, looks_logged
from .traits import is_plain_logarithm, is_proportional

#: Single precision, in the sum of a cell's scaled counts.
_ROUNDING = 1e-3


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
    is_whole = bool((np.floor(values) == values).all())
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
    if totals.is_whole or np.ptp(seen) > _ROUNDING * seen.max():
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
