"""A copy of sparse rows for many products with their transpose, which take about half the time from it.

CSR adds each entry to a far-off row of the result. Here the entries of one column in a *slice* of rows form a
*run*, whose sum stays in registers, while the slice's part of the other factor stays in the nearest cache.
"""

import numpy as np

from ..._types import Array
from ..compiling import exact_kernel
from ..lanes import add, entry, load, prefetch, width, zeros
from ..threads import side_by_side
from .csr import Rows
from .panels import as_panels, empty_panels, from_panels

#: Rows in a slice, which one byte tells apart.
_HEIGHT = 256
#: Columns in a *group*, which is a thread's job. Its part of the result stays in the core's own cache.
_GROUP = 1024
#: Runs between asking for a row of the result and adding to it.
_AHEAD = 4
#: The copy takes five bytes for each entry in single precision, so 125 MB at most.
_MAX_ENTRIES = 25_000_000
#: At this mean length a product gains a fifth or more. At half of it, one with few columns gains nothing.
_MIN_LENGTH = 8


def is_worth_copying(n_rows: int, n_columns: int, n_entries: int) -> bool:
    return _MIN_LENGTH * n_columns * n_rows / _HEIGHT <= n_entries <= _MAX_ENTRIES


class Runs:
    def __init__(self, rows: Rows, n_threads: int) -> None:
        self._n_columns, self._n_threads = rows.n_columns, n_threads
        tops, n_groups = range(0, rows.n_rows, _HEIGHT), -(-rows.n_columns // _GROUP)
        self._entries = np.empty(len(rows.data), np.uint8), np.empty(len(rows.data), rows.data.dtype)
        #: By group and slice: the place of the first entry, and each run's column in the group and length.
        self._starts = np.empty((n_groups, len(tops)), np.int64)
        self._columns, self._lengths = np.zeros((2, n_groups, len(tops), _GROUP + _AHEAD), np.uint16)
        side_by_side(lambda top: self._copy(rows, top), tops, n_threads)

    def _copy(self, rows: Rows, top: int) -> None:
        by_column, at = rows.between(top, top + _HEIGHT).transposed(), top // _HEIGHT
        lengths = np.zeros((len(self._starts), _GROUP), np.int16)
        lengths.ravel()[: self._n_columns] = np.diff(by_column.indptr)
        # In order of length, the processor foresees where a run ends.
        self._columns[:, at, :_GROUP] = order = np.argsort(-lengths, axis=1, kind="stable")
        self._lengths[:, at, :_GROUP] = np.take_along_axis(lengths, order, 1)
        columns = (order + _GROUP * np.arange(len(order))[:, None]).ravel()[: self._n_columns]
        runs, first = by_column.pick(columns), rows.indptr[top]
        self._starts[:, at] = first + runs.indptr[:-1:_GROUP]
        for whole, own in zip(self._entries, (runs.indices, runs.data), strict=True):
            whole[first : first + len(own)] = own

    def transposed_times(self, dense: Array) -> Array:
        panels = as_panels(dense)
        out = empty_panels(self._n_columns, dense.shape[1], dense.dtype)

        def add_group(g: int) -> None:
            runs = self._entries, self._starts[g], self._columns[g], self._lengths[g]
            for panel, own in zip(panels, out, strict=True):
                _add_runs(*runs, panel, own[g * _GROUP :])

        side_by_side(add_group, range(len(self._starts)), self._n_threads)
        return from_panels(out, dense.shape[1])


@exact_kernel
def _add_runs(
    entries: tuple[Array, Array], starts: Array, columns: Array, lengths: Array, panel: Array, out: Array
) -> None:
    """``out += group.T @ panel``. A length of 0 ends a slice's runs."""
    rows, values = entries
    half = width(panel)
    for i in range(len(starts)):
        p, run, top = entry(starts, i), i * columns.shape[1], 2 * half * _HEIGHT * i
        while entry(lengths, run):
            ahead = 2 * half * entry(columns, run + _AHEAD)
            prefetch(out, ahead)
            prefetch(out, ahead + half)
            stop = p + entry(lengths, run)
            # Two sums, so that neither waits for the other.
            left = right = other_left = other_right = zeros(panel)
            while p + 1 < stop:
                place, value = top + 2 * half * entry(rows, p), entry(values, p)
                left, right = left + value * load(panel, place), right + value * load(panel, place + half)
                place, value = top + 2 * half * entry(rows, p + 1), entry(values, p + 1)
                other_left += value * load(panel, place)
                other_right += value * load(panel, place + half)
                p += 2
            if p < stop:
                place, value = top + 2 * half * entry(rows, p), entry(values, p)
                left, right = left + value * load(panel, place), right + value * load(panel, place + half)
            place = 2 * half * entry(columns, run)
            add(out, place, left + other_left)
            add(out, place + half, right + other_right)
            p, run = stop, run + 1
