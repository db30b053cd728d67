"""A block of dense rows."""

from functools import reduce

import numpy as np

from ..._types import Array
from . import kernels
from .base import SLAB_ENTRIES, Block, Frame, add_into, float_type, frozen
from .summary import Summary, hash_keys


class DenseBlock(Block):
    def __init__(self, rows: Array, start: int, columns: Array) -> None:
        if len(columns) < rows.shape[1]:
            rows = np.take(rows, columns, axis=1)
        self.values = frozen(rows, float_type(rows.dtype))
        self.start, self.shape = start, (len(rows), len(columns))

    def unframed(self) -> Array:
        return self.values

    def summarise(self) -> Summary:
        n_rows, n_columns = self.shape
        # Sums about the first row lose nothing to a large mean.
        shift, sums = self.values[0].astype(float), np.zeros((2, n_columns))
        hashes = np.zeros(n_rows, np.uint64), np.zeros(n_columns, np.uint64)
        keys = hash_keys(self.start, n_rows), hash_keys(0, n_columns)
        kernels.summarise_dense(self.values, shift, *keys, sums, *hashes)
        return Summary.from_shifted_sums(shift, sums, np.full(n_columns, n_rows), hashes, self.values.ravel())

    def fill(self, frame: Frame, first: int, out: Array) -> None:
        kernels.centre_dense(self.values[first:], frame.mean, frame.scale, out)

    def gram(self, frame: Frame) -> Array:
        return reduce(add_into, (slab.T @ slab for _, slab in self.tiles(frame, SLAB_ENTRIES)))

    @staticmethod
    def finish_gram(total: Array, frame: Frame, n_rows: int) -> Array:
        return total.astype(float, copy=False)

    def project(self, frame: Frame, directions: Array) -> Array:
        return np.concatenate([projected for _, _, projected in self.projected_tiles(frame, directions)])
