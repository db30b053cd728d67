"""What a prediction of low rank leaves of the prepared rows, a strip at a time."""

from typing import NamedTuple

import numpy as np

from .._types import Array
from .blocks import Block
from .blocks.base import frozen
from .blocks.csr import Rows
from .compiling import subroutine
from .lanes import add, entry, load, padded, store, width
from .prepared import Prepared
from .strips import by_lanes, write_product

#: With a mean up to this many deviations from 0, single precision keeps four digits of a residual.
_MAX_OFFSET = 1e3


class BlockResiduals(NamedTuple):
    """What ``write_residuals`` takes."""

    sparse: tuple[Array, Array, Array]
    dense: Array
    scale: Array
    loadings: Array
    design: tuple[Array, Array, Array]
    effects: Array


class Residuals:
    """The prediction takes in the means and the covariates, so no row needs preparing."""

    def __init__(self, matrix: Prepared, loadings: Array) -> None:
        self._preparation = preparation = matrix.preparation
        means, deviations = preparation.mean * preparation.scale, np.sqrt(matrix.energies / matrix.n_rows)
        is_off_centre = (np.abs(means) > _MAX_OFFSET * deviations).any()
        self.dtype = np.dtype(float) if is_off_centre else matrix.product_type
        self._loadings = by_lanes(np.vstack([means, loadings.T]), self.dtype)
        effects = np.empty((0, len(means))) if preparation.effects is None else preparation.effects
        self._effects = padded(effects * preparation.scale, self.dtype)

    def of(self, block: Block) -> BlockResiduals:
        design = self._preparation.design
        rows = (
            Rows.empty(block.shape[0], float) if design is None else Rows.of(design.matrix[block.positions])
        )
        scale = frozen(self._preparation.scale, float)
        return BlockResiduals(*block.both_forms(), scale, self._loadings, rows.arrays, self._effects)


@subroutine
def write_residuals(residuals: BlockResiduals, top: int, count: int, scores: Array, out: Array) -> None:
    """``scores @ loadings.T`` less ``count`` prepared rows from ``top`` on. Zeros fill up the lanes."""
    (indptr, indices, data), dense, scale, loadings, (starts, levels, amounts), effects = residuals
    write_product(out, scores, loadings)
    for a in range(count):
        row, place = top + a, a * out.shape[1]
        for p in range(entry(starts, row), entry(starts, row + 1)):
            for j in range(0, out.shape[1], width(out)):
                add(out, place + j, entry(amounts, p) * load(effects, entry(levels, p) * out.shape[1] + j))
        for p in range(entry(indptr, row), entry(indptr, row + 1)):
            j = entry(indices, p)
            store(out, place + j, entry(out, place + j) - entry(data, p) * entry(scale, j))
        for j in range(dense.shape[1]):
            value = entry(dense, row * dense.shape[1] + j)
            store(out, place + j, entry(out, place + j) - value * entry(scale, j))
