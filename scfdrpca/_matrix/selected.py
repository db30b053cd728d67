"""A few whole rows, picked on the way through the matrix: the loudest, and some evenly spaced ones."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from .blocks import Block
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
    #: As they are in the source, dense or sparse.
    block: Block
    loudness: Array
    #: Over all rows that were seen, each column's largest prepared value, in the source's units.
    peaks: Array

    @property
    def positions(self) -> Array:
        return self.block.positions

    def _loudest(self) -> "Selected":
        if len(self.loudness) <= N_LOUD:
            return self
        least = np.partition(self.loudness, -N_LOUD)[-N_LOUD]
        is_kept = self.loudness > least
        is_kept[np.flatnonzero(self.loudness == least)[: N_LOUD - np.count_nonzero(is_kept)]] = True
        kept = np.flatnonzero(is_kept)
        return Selected(self.block.pick(kept), self.loudness[kept], self.peaks)

    def merge(self, below: "Selected") -> "Selected":
        return Selected(
            self.block.above(below.block),
            np.append(self.loudness, below.loudness),
            np.maximum(self.peaks, below.peaks),
        )._loudest()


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
        loudness[block.locate(self._probes)[1]] = np.inf
        return Selected(block, loudness, self._peaks(block))._loudest()
