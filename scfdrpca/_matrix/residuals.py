"""What a prediction of low rank leaves of the prepared rows."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._types import Array
from .blocks import Block
from .preparation import blank_tiles
from .prepared import Prepared

#: With a mean up to this many deviations from 0, single precision keeps four digits of a residual.
_MAX_OFFSET = 1e3


class Residuals:
    """One product gives the prediction with the means and the covariates, so no row needs preparing."""

    def __init__(self, matrix: Prepared, loadings: Array) -> None:
        self._preparation = preparation = matrix.preparation
        means, deviations = preparation.mean * preparation.scale, np.sqrt(matrix.energies / matrix.n_rows)
        is_off_centre = (np.abs(means) > _MAX_OFFSET * deviations).any()
        self.dtype = np.dtype(float) if is_off_centre else preparation.dtype
        effects = [] if preparation.effects is None else [preparation.effects * preparation.scale]
        self._loadings = np.ascontiguousarray(np.vstack([loadings.T, means, *effects]), self.dtype)

    def tiles(self, block: Block, scores: Array) -> Iterator[tuple[slice, Array]]:
        """``scores @ loadings.T`` less the prepared rows, in ``blank_tiles``."""
        design = self._preparation.shifts(block.positions)[0].astype(self.dtype)
        is_apart = sparse.issparse(design)
        scores = np.hstack([scores, np.ones((len(scores), 1)), *[design] * (not is_apart)], dtype=self.dtype)
        loadings, effects = np.split(self._loadings, [scores.shape[1]])
        for rows, tile in blank_tiles(block, self.dtype):
            np.matmul(scores[rows], loadings, out=tile)
            if is_apart:
                tile += design[rows] @ effects
            block.subtract(rows.start, self._preparation.scale, tile)
            yield rows, tile
