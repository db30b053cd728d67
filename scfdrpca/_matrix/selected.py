"""The rows that the noise model needs whole: the noisiest cells, and some evenly spaced ones."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._backend import Block
from .._types import Array
from .prepared import Prepared
from .survey import evenly_spaced

#: Among many cells only the very noisiest can make a component, and among few these are all.
N_NOISIEST = 1024
#: Each probe is compared with its neighbours. Their mean correlation then has an error near 0.007.
_N_PROBES = 32


def probe_positions(n_rows: int) -> Array:
    return evenly_spaced(n_rows, _N_PROBES)


@dataclass(frozen=True, eq=False)
class Selected:
    #: The rows as they are in the source, dense or sparse.
    block: Block
    #: Each row's sum of squares, with every gene divided by its deviation.
    noisiness: Array
    #: Over all rows that were seen, each column's largest prepared value, in the source's units.
    peaks: Array

    @property
    def positions(self) -> Array:
        return self.block.positions

    def _noisiest(self) -> "Selected":
        if len(self.noisiness) <= N_NOISIEST:
            return self
        least = np.partition(self.noisiness, -N_NOISIEST)[-N_NOISIEST]
        is_kept = self.noisiness > least
        is_kept[np.flatnonzero(self.noisiness == least)[: N_NOISIEST - np.count_nonzero(is_kept)]] = True
        kept = np.flatnonzero(is_kept)
        return Selected(self.block.pick(kept), self.noisiness[kept], self.peaks)

    def merge(self, below: "Selected") -> "Selected":
        return Selected(
            self.block.above(below.block),
            np.append(self.noisiness, below.noisiness),
            np.maximum(self.peaks, below.peaks),
        )._noisiest()


class Selector:
    """The task that picks a block's rows. No scaling of the genes changes which it picks."""

    def __init__(self, matrix: Prepared) -> None:
        self._preparation, self._weights = matrix.preparation, 1 / matrix.energies
        self._row_weights, self._probes = matrix.row_weights, probe_positions(matrix.n_rows)
        summary = matrix.survey.summary
        mean = (
            summary.mean[matrix.kept] if matrix.preparation.is_weighted_centring else matrix.preparation.mean
        )
        self._range = np.maximum(summary.highest[matrix.kept] - mean, mean - summary.lowest[matrix.kept])

    def _peaks(self, block: Block) -> Array:
        preparation = self._preparation
        if preparation.design is None or preparation.is_weighted_centring:
            return self._range
        return preparation.column_peaks(block)

    def __call__(self, block: Block) -> Selected:
        noisiness = self._preparation.row_squares(block, self._weights)
        if self._row_weights is not None:
            noisiness *= self._row_weights[block.positions] ** 2
        noisiness[block.locate(self._probes)[1]] = np.inf
        return Selected(block, noisiness, self._peaks(block))._noisiest()


def with_selected(task: Callable[[Block], Array], select: Selector, block: Block) -> tuple[Array, Selected]:
    """Lets another task's pass pick the rows too."""
    return task(block), select(block)
