"""A block of sparse rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._types import Array
from . import kernels
from .base import Block, Frame, frozen
from .csr import Rows
from .summary import Summary, hash_keys

_GRAM_ROWS = 4096


class SparseBlock(Block):
    def __init__(self, rows: Any, start: int, columns: Array) -> None:
        self.rows = Rows.of(rows).take(columns)
        self.start, self.shape = start, (self.rows.n_rows, len(columns))

    def unframed(self) -> Any:
        return self.rows.to_scipy()

    def summarise(self) -> Summary:
        n_rows, n_columns = self.shape
        first, shift, sums = self.rows.between(0, 1), np.zeros(n_columns), np.zeros((3, n_columns))
        shift[first.indices] = first.data
        hashes = np.zeros(n_rows, np.uint64), np.zeros(n_columns, np.uint64)
        keys = hash_keys(self.start, n_rows), hash_keys(0, n_columns)
        kernels.summarise_sparse(self.rows.arrays, shift, *keys, sums, *hashes)
        n_stored = sums[2].astype(np.int64)
        with np.errstate(all="ignore"):
            sums[:2] += (n_rows - n_stored) * np.array([-shift, shift**2])
        return Summary.from_shifted_sums(shift, sums, n_stored, hashes, self.rows.data)

    def fill(self, frame: Frame, first: int, out: Array) -> None:
        kernels.centre_sparse(self.rows.between(first, first + len(out)).arrays, frame.mean, frame.scale, out)

    def gram(self, frame: Frame) -> Array:
        """The lower triangle, with the frequent columns first and the rare ones not yet centred.

        Frequent columns are densified for BLAS. A rare column's mean is small beside its spread, so
        centring it afterwards loses no precision.
        """
        frequent, rare = np.flatnonzero(frame.is_frequent), np.flatnonzero(~frame.is_frequent)
        n_frequent = len(frequent)
        gram = np.zeros((self.shape[1], self.shape[1]))
        for first in range(0, self.shape[0], _GRAM_ROWS):
            rows = self.rows.between(first, first + _GRAM_ROWS)
            dense = framed_columns(rows, frame, frequent)
            gram[:n_frequent, :n_frequent] += dense.T @ dense
            by_column = rows.take(rare).scaled(frame.scale[rare]).transposed().arrays
            kernels.times_dense(by_column, frozen(dense, dense.dtype), gram[n_frequent:])
            kernels.add_lower_products(by_column, rows.n_rows, gram[n_frequent:, n_frequent:])
        return gram

    @staticmethod
    def finish_gram(total: Array, frame: Frame, n_rows: int) -> Array:
        offset = (frame.mean * frame.scale)[~frame.is_frequent]
        n_frequent = len(total) - len(offset)
        total[n_frequent:, n_frequent:] -= np.outer(n_rows * offset, offset)
        mirror_lower(total)
        order = np.argsort(np.argsort(~frame.is_frequent, kind="stable"))
        return np.take(total[order], order, axis=1, out=total, mode="clip")

    def project(self, frame: Frame, directions: Array) -> Array:
        directions = directions * frame.scale[:, None]
        return self.rows.times(directions) - frame.mean @ directions

    def projected_tiles(self, frame: Frame, directions: Array) -> Iterator[tuple[int, Array, Array]]:
        projected = self.project(frame, directions)
        return ((first, tile, projected[first : first + len(tile)]) for first, tile in self.tiles(frame))


def framed_columns(rows: Rows, frame: Frame, columns: Array) -> Array:
    dense = np.empty((rows.n_rows, len(columns)), frame.dtype)
    kernels.centre_sparse(rows.take(columns).arrays, frame.mean[columns], frame.scale[columns], dense)
    return dense


def mirror_lower(square: Array, width: int = 128) -> None:
    """Copy the lower triangle over the upper, in strips that fit the cache."""
    for start in range(0, len(square), width):
        strip, after = slice(start, start + width), slice(start + width, None)
        square[strip, strip] = np.tril(square[strip, strip]) + np.tril(square[strip, strip], -1).T
        square[strip, after] = square[after, strip].T
