"""The rows that the noise model needs whole: the noisiest cells, and some evenly spaced ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._matrix import Matrix
from .._matrix.blocks import Block
from .._matrix.centring import Centring
from .._matrix.sums import evenly_spaced
from .._types import Array

#: Among many cells only the very noisiest can make a component, and among few these are all.
N_NOISIEST = 1024
#: Each probe is compared with its neighbours. Their mean correlation then has an error near 0.007.
_N_PROBES = 32


def probe_positions(n_rows: int) -> Array:
    return evenly_spaced(n_rows, _N_PROBES)


@dataclass(frozen=True, eq=False)
class NoisiestCells:
    #: The weighted rows, not yet centred.
    block: Block
    #: Each row's sum of squares, with every gene divided by its deviation.
    noisiness: Array
    #: Over all rows that were seen, each column's largest centred value, before any scaling.
    peaks: Array

    @classmethod
    def among(cls, block: Block, noisiness: Array, peaks: Array) -> "NoisiestCells":
        kept = np.sort(np.argsort(-noisiness, kind="stable")[:N_NOISIEST])
        return cls(block.pick(kept), noisiness[kept], peaks)

    def merge(self, below: "NoisiestCells") -> "NoisiestCells":
        block = Block.stacked([self.block, below.block])
        return self.among(
            block, np.append(self.noisiness, below.noisiness), np.maximum(self.peaks, below.peaks)
        )


def noisiest_picker(matrix: Matrix, centring: Centring, energies: Array) -> Callable[[Block], NoisiestCells]:
    """The task that picks a block's rows. No scaling of the genes changes which it picks."""
    peaks = None
    if centring.design.shape[1] <= 1:
        # With only a mean to remove, the sums show the peaks.
        moments = matrix.moments
        mean = moments.mean * matrix.centre
        peaks = np.maximum(moments.highest - mean, mean - moments.lowest)[matrix.kept]
    return partial(_pick, centring, 1 / energies, probe_positions(len(matrix.rows)), peaks)


def _pick(
    centring: Centring, weights: Array, probes: Array, peaks: Array | None, block: Block
) -> NoisiestCells:
    noisiness = centring.row_squares(block, weights)
    noisiness[block.locate(probes)[1]] = np.inf
    return NoisiestCells.among(block, noisiness, centring.column_peaks(block) if peaks is None else peaks)
