"""From counts to the values that are decomposed, alike for a reference and for new cells.

Every modality has the form ``log(1 + count * cell's factor * feature's factor)``, so zeros stay zeros.

- ``rna``: each cell is scaled to the same total.
- ``atac``: the same, and each peak is divided by its mean count. This is TF-IDF, as Signac and muon have it.
- ``protein``: each cell is divided by the geometric mean of one plus its counts. This is the centred log
  ratio (CLR) within a cell, as Seurat and muon have it.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._backend import Block
from .._matrix.arrays import Source
from .._matrix.arrays.logged import LoggedSource, logged
from .._types import Array, Modality

#: The customary total of a cell.
_TARGET_SUM = 1e4
#: RNA's target stays within these multiples of the median total. On the tuning data of docs/recipe.md, label
#: recovery rises from the first to the second, and hardly past it.
_TARGET_RANGE = np.array([1, 4])


@dataclass(frozen=True, eq=False)
class Totals:
    """Sums of counts. For proteins, they are sums of ``log(1 + count)``."""

    cells: Array
    features: Array

    @classmethod
    def of(cls, source: Source, columns: Array, modality: Modality) -> "Totals | None":
        """Over these columns, or None if they hold anything but counts."""
        return source.reduce(partial(_block_totals, modality), _join, columns, "counting")


def _block_totals(modality: Modality, block: Block) -> Totals | None:
    x = block.as_array()
    values = x.data if block.is_sparse else x
    if values.min(initial=0) < 0 or values.max(initial=0) == np.inf or (np.floor(values) != values).any():
        return None
    if modality == "protein":
        x = x.log1p() if block.is_sparse else np.log1p(x)
    # Single precision adds whole numbers exactly up to 16 million, and a copy in doubles would be slow.
    return Totals(x.sum(axis=1).astype(float), x.sum(axis=0).astype(float))


def _join(above: Totals | None, below: Totals | None) -> Totals | None:
    if above is None or below is None:
        return None
    return Totals(np.concatenate([above.cells, below.cells]), above.features + below.features)


@dataclass(frozen=True, eq=False)
class Normalisation:
    modality: Modality
    #: What each cell's counts are scaled to. Proteins have none.
    target_sum: float | None
    #: Each feature's part of the totals, per cell of the reference.
    means: Array

    @classmethod
    def of(cls, totals: Totals, modality: Modality, target_sum: float | None = None) -> "Normalisation":
        if target_sum is None and modality == "atac":
            target_sum = _TARGET_SUM
        if target_sum is None and modality == "rna":
            median = np.median(totals.cells[totals.cells > 0])
            target_sum = float(np.clip(_TARGET_SUM, *(median * _TARGET_RANGE)))
        return cls(modality, target_sum, totals.features / len(totals.cells))

    def share(self, features: Array) -> float:
        """The part of the reference's totals that these features hold."""
        return float(self.means[features].sum() / self.means.sum())

    def cell_factors(self, totals: Array, is_present: Array) -> Array:
        """``totals`` are over the features that are present. The others count as in the reference."""
        if self.target_sum is None:
            return np.exp(-(totals + self.means[~is_present].sum()) / len(self.means))
        return self.target_sum * self.share(is_present) * _inverse(totals)

    @property
    def feature_factors(self) -> Array | None:
        return _inverse(self.means) if self.modality == "atac" else None

    def of_reference(self, counts: Any, totals: Array) -> Any:
        """A new matrix, from counts that have all of the reference's features in its order."""
        return logged(counts, self.cell_factors(totals, np.ones(len(self.means), bool)), self.feature_factors)

    def of_query(self, counts: Source, totals: Array, is_present: Array, features: Array) -> Source:
        """Normalised block by block, with no copy. ``features`` holds the reference's for each column."""
        factors = self.feature_factors
        return LoggedSource(
            counts, self.cell_factors(totals, is_present), None if factors is None else factors[features]
        )


def _inverse(values: Array) -> Array:
    """A cell or a feature with no counts stays at zero."""
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)
