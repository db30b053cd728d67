"""A few whole rows, picked on the way through the matrix: the loudest, and some evenly spaced ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array
from .blocks import Block, as_block
from .prepared import Prepared
from .survey import evenly_spaced

#: Among many cells only the very loudest can make a component, and among few these are all.
N_LOUD = 1024
#: Each probe is compared with its neighbours. Their mean correlation then has an error near 0.007.
_N_PROBES = 32


def probe_positions(n_rows: int) -> Array:
    return evenly_spaced(n_rows, _N_PROBES)


@dataclass(frozen=True, eq=False)
class Selected:
    positions: Array
    loudness: Array
    #: As they are in the source, dense or sparse.
    values: Any
    #: Over all rows that were seen, each column's largest prepared value, in the source's units.
    peaks: Array

    def _loudest(self) -> "Selected":
        if len(self.positions) <= N_LOUD:
            return self
        near = np.flatnonzero(self.loudness >= np.partition(self.loudness, -N_LOUD)[-N_LOUD])
        kept = near[np.sort(np.argsort(-self.loudness[near], kind="stable")[:N_LOUD])]
        return Selected(self.positions[kept], self.loudness[kept], self.values[kept], self.peaks)

    def merge(self, below: "Selected") -> "Selected":
        parts = [self.values, below.values]
        values = sparse.vstack(parts, format="csr") if sparse.issparse(self.values) else np.concatenate(parts)
        return Selected(
            np.r_[self.positions, below.positions],
            np.r_[self.loudness, below.loudness],
            values,
            np.maximum(self.peaks, below.peaks),
        )._loudest()

    def block(self, rows: Array | slice = slice(None)) -> Block:
        return as_block(self.values[rows], self.positions[rows], np.arange(self.values.shape[1]))


class Selector:
    """The task that picks a block's rows.

    Loudness gives every gene the same weight, so no scaling changes it.
    """

    def __init__(self, matrix: Prepared) -> None:
        self._preparation, self._weights = matrix.preparation, 1 / matrix.energies
        self._row_weights, self._probes = matrix.row_weights, probe_positions(matrix.n_rows)
        summary, mean = matrix.survey.summary, matrix.preparation.mean
        self._range = np.maximum(summary.highest[matrix.kept] - mean, mean - summary.lowest[matrix.kept])

    def _peaks(self, block: Block) -> Array:
        return self._range if self._preparation.design is None else self._preparation.column_peaks(block)

    def __call__(self, block: Block) -> Selected:
        loudness = self._preparation.row_squares(block, self._weights)
        if self._row_weights is not None:
            loudness *= self._row_weights[block.positions] ** 2
        loudness[np.isin(block.positions, self._probes)] = np.inf
        return Selected(block.positions, loudness, block.as_array(), self._peaks(block))._loudest()
