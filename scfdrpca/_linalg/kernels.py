"""The compiled loops. They check no index, so sparse rows must have passed ``require_sound``.

numba renews its cache only when a kernel's own file changes, so this file imports nothing from the package.
Indices are cast to unsigned, which spares the check for negative ones.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import wraps
from pickle import UnpicklingError
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

_PANEL_WIDTH = 32
#: A panel for all genes is larger than a core's own cache, so each row is asked for this many entries early.
_AHEAD = 16


def is_enabled() -> bool:
    return not numba.config.DISABLE_JIT


def cache_in(folder: str) -> None:
    """Give numba a folder for the functions that are defined from now on, whoever defines them."""
    numba.config.CACHE_DIR = folder


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that releases the GIL, and keep it on disk for as long as the cache works."""
    compiled = uncached = numba.njit(nogil=True)(function)
    with suppress(RuntimeError):  # A read-only installation and home leave no place for the cache.
        compiled = numba.njit(nogil=True, cache=True)(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if threading.current_thread() is threading.main_thread():
            # An interrupt amid compiling can leave numba's lock held, and only the main thread gets one.
            with ThreadPoolExecutor(1) as executor:
                return executor.submit(call, *arguments).result()
        try:
            return compiled(*arguments)
        except (OSError, EOFError, UnpicklingError):  # The disk is full, or a cached file was cut short.
            compiled = uncached
            return uncached(*arguments)

    return call


@numba.njit(inline="always")
def _hash(value: float) -> np.uint64:
    bits = np.float64(value + 0.0).view(np.uint64)
    bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    return bits ^ (bits >> np.uint64(32))


@kernel
def add_dense_to_sums(values: np.ndarray, sums: tuple[np.ndarray, ...]) -> None:
    """Add the rows to a ``RunningSums``. Each inner loop is simple enough for vector instructions."""
    first_row, deviations, squares, lowest, highest, column_keys, column_hashes, row_keys, row_hashes = sums
    for a in range(len(values)):
        row = values[a]
        row_key = row_keys[a]
        row_hash = np.uint64(0)
        for j in range(len(row)):
            deviation = row[j] - first_row[j]
            deviations[j] += deviation
            squares[j] += deviation * deviation
        for j in range(len(row)):
            lowest[j] = np.minimum(lowest[j], row[j])
            highest[j] = np.maximum(highest[j], row[j])
        for j in range(len(row)):
            bits = _hash(np.float64(row[j]))
            column_hashes[j] += bits * row_key
            row_hash += bits * column_keys[j]
        row_hashes[a] = row_hash


@kernel
def add_sparse_to_sums(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    sums: tuple[np.ndarray, ...],
    counts: np.ndarray,
) -> None:
    """Add the stored entries to a ``RunningSums``, and count them by column."""
    first_row, deviations, squares, lowest, highest, column_keys, column_hashes, row_keys, row_hashes = sums
    for a in range(len(indptr) - 1):
        for p in range(np.uint64(indptr[a]), np.uint64(indptr[a + 1])):
            j = np.uint32(indices[p])
            value = np.float64(data[p])
            deviation = value - first_row[j]
            deviations[j] += deviation
            squares[j] += deviation * deviation
            lowest[j] = min(lowest[j], value)
            highest[j] = max(highest[j], value)
            counts[j] += 1
            bits = _hash(value)
            column_hashes[j] += bits * row_keys[a]
            row_hashes[a] += bits * column_keys[j]


@kernel
def write_stored(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    mean: np.ndarray,
    multipliers: np.ndarray,
    out: np.ndarray,
) -> None:
    """``out = (rows - mean) * multipliers`` at the stored entries."""
    for a in range(len(indptr) - 1):
        for p in range(np.uint64(indptr[a]), np.uint64(indptr[a + 1])):
            j = np.uint32(indices[p])
            out[a, j] = (data[p] - mean[j]) * multipliers[j]


@kernel
def add_lower_gram(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, n_columns: int, out: np.ndarray
) -> None:
    """Add the dot product of rows a and b to ``out[a, b]``, for b <= a.

    The transpose is built on the way, so that each of its columns lists just the rows up to a.
    """
    starts = np.zeros(n_columns + 1, np.int64)
    for p in range(len(indices)):
        starts[indices[p] + 1] += 1
    ends = np.zeros(n_columns + 1, np.int64)
    for column in range(n_columns):
        starts[column + 1] += starts[column]
        ends[column] = starts[column]
    earlier_rows = np.empty(len(data), np.uint32)
    earlier_values = np.empty(len(data), data.dtype)
    # In single precision, many equal terms would drift.
    sums = np.zeros(len(indptr), np.float64)
    for a in range(len(indptr) - 1):
        for p in range(indptr[a], indptr[a + 1]):
            j = np.uint32(indices[p])
            value = data[p]
            earlier_rows[ends[j]] = a
            earlier_values[ends[j]] = value
            ends[j] += 1
            for q in range(np.uint64(starts[j]), np.uint64(ends[j])):
                sums[earlier_rows[q]] += value * earlier_values[q]
        for b in range(a + 1):
            out[a, b] += sums[b]
            sums[b] = 0


@kernel
def times_panels(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, panels: np.ndarray, out: np.ndarray
) -> None:
    """``out[:, i] = rows @ panels[i]``. Each panel in turn stays in the cache."""
    for i in range(len(panels)):
        for a in range(len(indptr) - 1):
            _row_times_panel(indices, data, indptr[a], indptr[a + 1], panels[i], out[a, i])


@intrinsic
def _row_times_panel(
    typing: Any, indices: Any, data: Any, start: Any, stop: Any, panel: Any, out: Any
) -> tuple[Any, Callable[..., None]]:
    """``out[:] = sum(data[p] * panel[indices[p]] for p in range(start, stop))``, for contiguous arrays.

    numba has no vector type, and would keep the 32 sums in memory. In registers they take half the time.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        columns, factors, rows, target = (
            context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in (0, 1, 4, 5)
        )
        first, last = arguments[2:4]
        row_type = ir.VectorType(context.get_value_type(out.dtype), _PANEL_WIDTH)
        rows, target = (builder.bitcast(each, row_type.as_pointer()) for each in (rows, target))

        def row_of(entry: Any) -> Any:
            return builder.gep(rows, [builder.load(builder.gep(columns, [entry]))])

        before = builder.block
        test, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)

        with builder.goto_block(test):
            p = builder.phi(first.type)
            total = builder.phi(row_type)
            p.add_incoming(first, before)
            total.add_incoming(row_type(None), before)
            builder.cbranch(builder.icmp_signed("<", p, last), body, after)

        with builder.goto_block(body):
            ahead = builder.add(p, p.type(_AHEAD))
            _prefetch(builder, row_of(builder.select(builder.icmp_signed("<", ahead, last), ahead, p)))
            row = builder.load(row_of(p), align=4)
            factor = context.cast(builder, builder.load(builder.gep(factors, [p])), data.dtype, out.dtype)
            repeated = builder.insert_element(row_type(None), factor, ir.IntType(32)(0))
            repeated = builder.shuffle_vector(
                repeated, repeated, ir.VectorType(ir.IntType(32), _PANEL_WIDTH)(None)
            )
            term = builder.fmul(repeated, row, flags=["contract"])
            total.add_incoming(builder.fadd(total, term, flags=["contract"]), body)
            p.add_incoming(builder.add(p, p.type(1)), body)
            builder.branch(test)

        builder.position_at_end(after)
        builder.store(total, target, align=4)

    return numba.void(indices, data, numba.int64, numba.int64, panel, out), generate


def _prefetch(builder: Any, address: Any) -> None:
    """Ask for the two cache lines at this address."""
    integer = ir.IntType(32)
    pointer = builder.bitcast(address, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, integer, integer, integer])
    prefetch = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
    for_reading = integer(0)
    keep_close = integer(3)
    is_data = integer(1)
    for offset in (0, 64):
        builder.call(prefetch, [builder.gep(pointer, [integer(offset)]), for_reading, keep_close, is_data])
