"""The Gram matrix of sparse columns while it is summed: flat, and in little more than half of the room."""

from typing import NamedTuple

import numpy as np

from .._types import Array
from .compiling import exact_kernel
from .lanes import entry, store
from .threads import count_parts, in_parts

#: Rows that are mirrored at once, which fill a cache line of each row above.
_STRIP = 16


class Packing(NamedTuple):
    """First all columns by the frequent ones, with these on top. Then the lower triangle of the rare ones."""

    frequent: Array
    rare: Array

    @property
    def row_starts(self) -> Array:
        """In the triangle, and then its end."""
        return np.arange(len(self.rare) + 1).cumsum()

    @property
    def _triangle_start(self) -> int:
        return len(self.frequent) * (len(self.frequent) + len(self.rare))

    @property
    def size(self) -> int:
        return self._triangle_start + int(self.row_starts[-1])

    def parts(self, packed: Array) -> tuple[Array, Array, Array]:
        """Views of frequent by frequent columns, of rare by frequent ones, and of the triangle."""
        n_frequent, start = len(self.frequent), self._triangle_start
        beside = packed[:start].reshape(n_frequent + len(self.rare), n_frequent)
        return beside[:n_frequent], beside[n_frequent:], packed[start:]

    def unpacked(self, packed: Array, offsets: Array) -> Array:
        """The square in the columns' own order, less ``offsets`` of the rare columns times itself."""
        n_frequent, places = len(self.frequent), np.argsort(np.append(*self))
        starts, out = self._triangle_start + self.row_starts, np.empty((len(places),) * 2, packed.dtype)

        def unpack(part: int, n_parts: int) -> None:
            tops = np.arange(part * _STRIP, len(out), n_parts * _STRIP)
            _unpack(packed, n_frequent, starts, offsets, places, tops, np.empty_like(out[0]), out)

        in_parts(unpack, count_parts(len(out)))
        return out


@exact_kernel
def _unpack(
    packed: Array,
    n_frequent: int,
    starts: Array,
    offsets: Array,
    places: Array,
    tops: Array,
    line: Array,
    out: Array,
) -> None:
    """Both kinds of column keep their order, so a row's entries up to the diagonal lie in few places."""
    n = len(out)
    for i in range(len(tops)):
        top = entry(tops, i)
        stop = min(top + _STRIP, n)
        for row in range(top, stop):
            place = entry(places, row)
            for k in range(n_frequent):
                store(line, k, entry(packed, place * n_frequent + k))
            if place < n_frequent:
                for k in range(n_frequent, n_frequent + row - place):
                    store(line, k, entry(packed, k * n_frequent + place))
            else:
                start, offset = entry(starts, place - n_frequent), entry(offsets, place - n_frequent)
                for k in range(place - n_frequent + 1):
                    store(line, n_frequent + k, entry(packed, start + k) - offset * entry(offsets, k))
            for column in range(row + 1):
                store(out, row * n + column, entry(line, entry(places, column)))
        for column in range(stop):
            for row in range(max(top, column), stop):
                store(out, column * n + row, entry(out, row * n + column))
