"""Compiled loops over a block.

Indices are cast to unsigned where they address an array, which spares the check for negative ones.
The caller makes all arrays, since kernels cannot allocate.
"""

import numpy as np

from ..._types import Array
from ..compiling import exact_kernel, kernel, subroutine
from ..lanes import add, entry, load, prefetch, store, width

#: A panel with more rows than this leaves a core's own cache, and each is then fetched some entries ahead.
_CACHED_ROWS, _AHEAD = 4096, 16


@subroutine
def _hash(value: float) -> np.uint64:
    """Scramble a value's bits. Both zeros give 0."""
    bits = np.float64(value + 0.0).view(np.uint64)
    bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    return bits ^ (bits >> np.uint64(32))


@exact_kernel
def summarise_dense(
    values: Array,
    shift: Array,
    row_keys: Array,
    keys: Array,
    sums: Array,
    ends: Array,
    row_hashes: Array,
    hashes: Array,
) -> None:
    totals, squares, lowest, highest = sums[0], sums[1], ends[0], ends[1]
    for a in range(values.shape[0]):
        row, row_key, row_hash = values[a], row_keys[a], np.uint64(0)
        for j in range(len(row)):
            deviation = row[j] - shift[j]
            totals[j] += deviation
            squares[j] += deviation * deviation
        for j in range(len(row)):
            # With min and max, LLVM writes through a mask, which takes some processors five times as long.
            lowest[j] = np.minimum(lowest[j], row[j])
            highest[j] = np.maximum(highest[j], row[j])
        for j in range(len(row)):
            hashed = _hash(np.float64(row[j]))
            hashes[j] += hashed * row_key
            row_hash += hashed * keys[j]
        row_hashes[a] = row_hash


@exact_kernel
def summarise_sparse(
    rows: tuple[Array, Array, Array],
    shift: Array,
    row_keys: Array,
    keys: Array,
    sums: Array,
    row_hashes: Array,
    hashes: Array,
) -> None:
    indptr, indices, data = rows
    for a in range(len(indptr) - 1):
        row_key, row_hash = row_keys[a], np.uint64(0)
        for p in range(np.uint64(indptr[a]), np.uint64(indptr[a + 1])):
            j, value = np.uint32(indices[p]), np.float64(data[p])
            deviation, hashed = value - shift[j], _hash(value)
            sums[j, 0] += deviation
            sums[j, 1] += deviation * deviation
            sums[j, 2] = min(sums[j, 2], value)
            sums[j, 3] = max(sums[j, 3], value)
            sums[j, 4] += 1
            hashes[j] += hashed * row_key
            row_hash += hashed * keys[j]
        row_hashes[a] = row_hash


@exact_kernel
def centre_dense(values: Array, mean: Array, scale: Array, out: Array) -> None:
    for a in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[a, j] = (values[a, j] - mean[j]) * scale[j]


@exact_kernel
def centre_sparse(rows: tuple[Array, Array, Array], mean: Array, scale: Array, out: Array) -> None:
    """Only the stored entries."""
    indptr, indices, data = rows
    for a in range(out.shape[0]):
        for p in range(np.uint64(indptr[a]), np.uint64(indptr[a + 1])):
            column = np.uint32(indices[p])
            out[a, column] = (data[p] - mean[column]) * scale[column]


@exact_kernel
def is_canonical(rows: tuple[Array, Array, Array], n_columns: int) -> bool:
    """Whether each row's indices rise, and are in range."""
    indptr, indices, _ = rows
    # One long loop is far quicker than one per row. It also counts the steps back between rows.
    n_faults = 0
    for p in range(np.uint64(1), np.uint64(indptr[-1])):
        n_faults += indices[p] <= indices[p - np.uint64(1)]
    for a in range(len(indptr) - 1):
        start, stop = indptr[a], indptr[a + 1]
        if stop > start:
            n_faults -= start > 0 and indices[start] <= indices[start - 1]
            n_faults += indices[start] < 0 or indices[stop - 1] >= n_columns
    return n_faults == 0


@exact_kernel
def take_columns(
    rows: tuple[Array, Array, Array], places: Array, last_written: Array, out: tuple[Array, Array, Array]
) -> bool:
    """Move column j to ``places[j]``, or drop it if that is -1, and add up repeated entries.

    ``last_written`` starts as -1 for each new column. Returns false on an index that is out of range.
    """
    indptr, indices, data = rows
    new_indptr, new_indices, new_data = out
    size = 0
    for a in range(len(indptr) - 1):
        row_start, previous, is_sorted = size, -1, True
        for p in range(np.uint64(indptr[a]), np.uint64(indptr[a + 1])):
            j = indices[p]
            if np.uint32(j) >= len(places):
                return False
            # Always writing, and moving on only for a kept entry, avoids a branch that no CPU can predict.
            place = places[np.uint32(j)]
            new_indices[np.uint64(size)], new_data[np.uint64(size)] = place, data[p]
            size += place >= 0
            is_sorted &= j > previous
            previous = j
        if not is_sorted:
            row_end, size = size, row_start
            for q in range(row_start, row_end):
                place = new_indices[q]
                if last_written[place] >= row_start:
                    new_data[last_written[place]] += new_data[q]
                else:
                    last_written[place], new_indices[size], new_data[size] = size, place, new_data[q]
                    size += 1
        new_indptr[a + 1] = size
    return True


@exact_kernel
def pick_rows(rows: tuple[Array, Array, Array], starts: Array, out: tuple[Array, Array, Array]) -> None:
    """Fill each row of ``out`` with the entries from its place in ``starts`` on."""
    (_, indices, data), (new_indptr, new_indices, new_data) = rows, out
    for a in range(len(starts)):
        for i in range(new_indptr[a + 1] - new_indptr[a]):
            store(new_indices, new_indptr[a] + i, entry(indices, starts[a] + i))
            store(new_data, new_indptr[a] + i, entry(data, starts[a] + i))


@subroutine
def _add_scattered(out: Array, factor: float, places: Array, values: Array, q: int, stop: int) -> None:
    """``out[places[q:stop]] += factor * values[q:stop]``, where no place is repeated.

    Four are read before any is written. Some processors make each read wait for the write before it.
    """
    while q + 4 <= stop:
        a, b, c, d = entry(places, q), entry(places, q + 1), entry(places, q + 2), entry(places, q + 3)
        out[a], out[b], out[c], out[d] = (
            out[a] + factor * entry(values, q),
            out[b] + factor * entry(values, q + 1),
            out[c] + factor * entry(values, q + 2),
            out[d] + factor * entry(values, q + 3),
        )
        q += 4
    while q < stop:
        out[entry(places, q)] += factor * entry(values, q)
        q += 1


@kernel
def add_lower_products(
    rows: tuple[Array, Array, Array],
    seen: tuple[Array, Array, Array],
    ends: Array,
    sums: Array,
    starts: Array,
    out: Array,
) -> None:
    """Add the dot product of rows j and l to ``out[starts[j] + l]``, for l <= j.

    The transpose is built in ``seen`` on the way, so each column lists just the rows up to ``ends``. A row's
    products land in ``sums``, which stays in the cache. In single precision, many equal terms would drift.
    """
    indptr, indices, data = rows
    begins, seen_rows, seen_values = seen
    for j in range(len(sums)):
        for p in range(indptr[j], indptr[j + 1]):
            column, value = np.uint32(indices[p]), data[p]
            end = ends[column]
            _add_scattered(sums, value, seen_rows, seen_values, begins[column], end)
            sums[j] += value * value
            store(seen_rows, end, j)
            store(seen_values, end, value)
            ends[column] = end + 1
        target = out[starts[j] :]
        for k in range(j + 1):
            target[k] += sums[k]
            sums[k] = 0


@kernel
def add_column_products(rows: tuple[Array, Array, Array], out: Array) -> None:
    """Add the dot product of columns j and l to ``out[j, l]``, for l <= j. Quick while ``out`` is cached."""
    indptr, indices, data = rows
    for a in range(len(indptr) - 1):
        first, stop = indptr[a], indptr[a + 1]
        if (stop - first) % 2:
            one = np.uint32(entry(indices, first))
            out[one, one] += entry(data, first) * entry(data, first)
        # Two entries share a walk over those before them.
        for p in range(first + (stop - first) % 2, stop, 2):
            one, other = np.uint32(entry(indices, p)), np.uint32(entry(indices, p + 1))
            value, other_value = entry(data, p), entry(data, p + 1)
            for q in range(first, p + 1):
                column, factor = np.uint32(entry(indices, q)), entry(data, q)
                out[one, column] += value * factor
                out[other, column] += other_value * factor
            out[other, other] += other_value * other_value
    # Unsorted rows leave products above the diagonal.
    for j in range(len(out)):
        for k in range(j + 1, len(out)):
            if out[j, k] != 0:
                out[k, j], out[j, k] = out[k, j] + out[j, k], 0


@subroutine
def _fetch_ahead(panel: Array, indices: Array, p: int) -> None:
    if len(panel) > _CACHED_ROWS:
        place = 2 * width(panel) * entry(indices, min(p + _AHEAD, len(indices) - 1))
        prefetch(panel, place)
        prefetch(panel, place + width(panel))


@kernel
def times_panels(
    rows: tuple[Array, Array, Array], panels: Array, offsets: Array, n_columns: int, out: Array
) -> None:
    """``out = offsets + rows @ panels`` up to ``n_columns``. Each panel in turn stays in the cache."""
    indptr, indices, data = rows
    half = width(panels)
    for i in range(len(panels)):
        panel, has_right = panels[i], n_columns > 2 * half * i + half
        for a in range(len(indptr) - 1):
            left, right = load(offsets, 2 * half * i), load(offsets, 2 * half * i + half)
            for p in range(indptr[a], indptr[a + 1]):
                place, value = 2 * half * entry(indices, p), entry(data, p)
                _fetch_ahead(panel, indices, p)
                left += value * load(panel, place)
                if has_right:
                    right += value * load(panel, place + half)
            place = 2 * half * (a * len(panels) + i)
            store(out, place, left)
            store(out, place + half, right)


@kernel
def transposed_times_panels(rows: tuple[Array, Array, Array], dense: Array, panels: Array) -> None:
    """``panels += rows.T @ dense``."""
    indptr, indices, data = rows
    half = width(panels)
    for i in range(len(panels)):
        panel = panels[i]
        for a in range(len(indptr) - 1):
            place = 2 * half * (a * len(panels) + i)
            left, right = load(dense, place), load(dense, place + half)
            for p in range(indptr[a], indptr[a + 1]):
                place, value = 2 * half * entry(indices, p), entry(data, p)
                _fetch_ahead(panel, indices, p)
                add(panel, place, value * left)
                add(panel, place + half, value * right)


@kernel
def times_vector(rows: tuple[Array, Array, Array], vector: Array, out: Array) -> None:
    """``out += rows @ vector``."""
    indptr, indices, data = rows
    for a in range(len(indptr) - 1):
        total = 0.0
        for p in range(np.uint64(indptr[a]), np.uint64(indptr[a + 1])):
            total += data[p] * vector[np.uint32(indices[p])]
        out[a] += total


@kernel
def transposed_times_vector(rows: tuple[Array, Array, Array], vector: Array, out: Array) -> None:
    """``out += rows.T @ vector``."""
    indptr, indices, data = rows
    for a in range(len(indptr) - 1):
        for p in range(np.uint64(indptr[a]), np.uint64(indptr[a + 1])):
            out[np.uint32(indices[p])] += data[p] * vector[a]


@kernel
def add_row_squares(rows: tuple[Array, Array, Array], shift: Array, weights: Array, out: Array) -> None:
    """Add what the stored entries change in ``(rows - shift)² @ weights``."""
    indptr, indices, data = rows
    for a in range(len(indptr) - 1):
        total = 0.0
        for p in range(np.uint64(indptr[a]), np.uint64(indptr[a + 1])):
            j, value = np.uint32(indices[p]), np.float64(data[p])
            total += weights[j] * value * (value - 2 * shift[j])
        out[a] += total


@kernel
def add_weighted_rows(
    rows: tuple[Array, Array, Array], weights: tuple[Array, Array, Array], out: Array
) -> None:
    """``out += weights.T @ rows``."""
    indptr, indices, data = rows
    for a in range(len(indptr) - 1):
        for q in range(weights[0][a], weights[0][a + 1]):
            target, weight = out[weights[1][q]], weights[2][q]
            for p in range(np.uint64(indptr[a]), np.uint64(indptr[a + 1])):
                target[np.uint32(indices[p])] += weight * data[p]


@kernel
def raise_peaks(
    rows: tuple[Array, Array, Array],
    shift: Array,
    design: tuple[Array, Array, Array],
    effects: Array,
    out: Array,
) -> None:
    """Raise ``out`` to each stored entry's ``|rows - shift - design @ effects.T|``."""
    indptr, indices, data = rows
    for a in range(len(indptr) - 1):
        first, stop = np.uint64(design[0][a]), np.uint64(design[0][a + 1])
        for p in range(np.uint64(indptr[a]), np.uint64(indptr[a + 1])):
            j = np.uint32(indices[p])
            residual = data[p] - shift[j]
            for q in range(first, stop):
                residual -= design[2][q] * effects[j, np.uint32(design[1][q])]
            out[j] = max(out[j], abs(residual))
