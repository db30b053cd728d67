"""BLAS's sum of Gram matrices in place. NumPy cannot add to a product, and SciPy's wrapper holds the GIL."""

import ctypes
from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
import scipy
import scipy.linalg  # Loads its BLAS before any limit on threads is set.
from numba.extending import get_cython_function_address

from .._types import Array

_ROUTINES = {np.dtype(np.float32): "ssyrk", np.dtype(np.float64): "dsyrk"}


@cache
def _routine(dtype: np.dtype) -> tuple[Callable[..., None], type]:
    """The function, which takes ten pointers, and the type of its integers."""
    address = get_cython_function_address("scipy.linalg.cython_blas", _ROUTINES[dtype])
    is_wide = scipy.show_config(mode="dicts")["Build Dependencies"]["blas"].get("cython blas ilp64")
    integer = ctypes.c_int64 if is_wide else ctypes.c_int
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 10)(address), integer


def upper_gram(tiles: Iterable[Array], n_columns: int, dtype: np.dtype) -> Array:
    """The sum of ``tile.T @ tile``, with zeros below the diagonal."""
    syrk, integer = _routine(dtype)
    total, one = np.zeros((n_columns, n_columns), dtype), np.ones(1, dtype).ctypes
    side = ctypes.byref(integer(n_columns))
    for tile in tiles:
        # BLAS checks nothing, and this fails on any other width.
        rows = np.ascontiguousarray(tile, dtype).reshape(len(tile), n_columns)
        height = ctypes.byref(integer(len(rows)))
        # BLAS sees both arrays transposed. OpenBLAS is faster on its lower triangle than on its upper one.
        syrk(b"L", b"N", side, height, one, rows.ctypes, side, one, total.ctypes, side)
    return total
