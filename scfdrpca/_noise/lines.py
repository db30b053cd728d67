"""Sums over the lines that a vector lies on, weighted by their noise. A line is a gene or a cell."""

from typing import NamedTuple

import numpy as np

from .._matrix.compiling import exact_kernel, subroutine
from .._matrix.lanes import add, entry, load, padded, width, zeros
from .._matrix.strips import STRIP
from .._stats.per_entry import LineNoise
from .._types import Array

#: The rows of both parts of a ``LineSums``.
N_SUMS = 8


class LineSums(NamedTuple):
    """With a column for each vector. Parts add up."""

    #: What ``per_entry.overlaps`` takes for a side.
    side: Array
    #: What ``local.own_noise`` takes.
    where: Array

    @classmethod
    def of(cls, noise: LineNoise, squares: Array, sigma: Array, dtype: np.dtype) -> "LineSums":
        """``squares`` holds the squared unit vectors, as columns."""
        squares = padded(squares, dtype)
        energies, sums = np.ones(squares.shape[1], dtype), np.zeros((N_SUMS, squares.shape[1]))
        energies[: len(sigma)] = sigma**2
        _add_all_lines(np.column_stack(noise).astype(dtype, order="C"), squares, energies, sums)
        return cls.from_rows(sums[:, : len(sigma)])

    @classmethod
    def from_rows(cls, sums: Array) -> "LineSums":
        return cls(sums[:-2], sums[-2:])


@exact_kernel
def _add_all_lines(noise: Array, squares: Array, energies: Array, sums: Array) -> None:
    for first in range(0, len(squares), STRIP):
        add_lines(noise, squares, first, min(first + STRIP, len(squares)), energies, sums)


@subroutine
def add_lines(noise: Array, squares: Array, first: int, stop: int, energies: Array, sums: Array) -> None:
    """Each line has a row in ``noise``, with its ``LineNoise``, and one in ``squares``."""
    n_columns = len(energies)
    for j in range(0, n_columns, width(squares)):
        energy = load(energies, j)
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zeros(squares)
        for a in range(first, stop):
            total, own, square = (
                entry(noise, 3 * a),
                entry(noise, 3 * a + 1),
                load(squares, a * n_columns + j),
            )
            # An entry cannot feed back through itself, and one that rivals σ saturates.
            crossed = max(entry(noise, 3 * a + 2), own) - own
            damping = energy / (energy + (own / total if total else total))
            direct, indirect = total * damping, crossed * damping
            weighted_direct, weighted_indirect = square * direct, square * indirect
            s0, s1 = s0 + weighted_direct, s1 + weighted_indirect
            s2, s3 = s2 + weighted_direct * direct, s3 + weighted_direct * indirect
            s4, s5 = s4 + weighted_indirect * indirect, s5 + total * square
            s6, s7 = s6 + total * square * (1 - square), s7 + square * square
        for i, each in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
            add(sums, i * n_columns + j, each)
