"""The eigenvectors of a tridiagonal matrix, for its largest values, which are known."""

import numpy as np
from scipy.linalg import eigh_tridiagonal, lapack

from ..._matrix.compiling import exact_kernel
from ..._types import Array


def lapack_vectors(diagonal: Array, off: Array, values: Array) -> Array:
    """Inverse iteration is quickest for a few."""
    n, count = len(diagonal), len(values)
    if 8 * count <= n:
        one_block = np.ones(n, np.int32), np.full(n, n, np.int32)
        vectors, failures = lapack.dstein(diagonal, off, values[::-1], *one_block)
        if not failures:
            return vectors[:, ::-1]
    wanted = {"select": "i", "select_range": (n - count, n - 1)}
    try:
        return eigh_tridiagonal(diagonal, off, lapack_driver="stemr", **wanted)[1][:, ::-1]
    except np.linalg.LinAlgError:  # The fast driver can fail on tight clusters.
        return eigh_tridiagonal(diagonal, off, lapack_driver="stebz", **wanted)[1][:, ::-1]


def top_vectors(diagonal: Array, off: Array, values: Array, max_cosine: float) -> Array:
    """Only as precise as the values. If rounding cannot tell two of these apart, LAPACK takes over."""
    vectors = np.empty((len(values), len(diagonal)))
    _twist(diagonal, np.append(off, 0), values, *np.empty((2, len(diagonal))), vectors)
    with np.errstate(all="ignore"):
        vectors /= np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None]
        is_sound = np.abs(vectors @ vectors.T - np.eye(len(values))).max() < max_cosine
    return vectors.T if is_sound else lapack_vectors(diagonal, off, values)


@exact_kernel
def _twist(diagonal: Array, off: Array, values: Array, down: Array, up: Array, out: Array) -> None:
    """Each vector by itself, from a twisted factorisation. Tied values or a pivot of 0 can make this fail.

    ``off`` ends in a 0.
    """
    n = len(diagonal)
    for k in range(len(values)):
        value, from_top, from_end = values[k], 1.0, 1.0
        for i in range(n):
            down[i] = from_top = diagonal[i] - value - off[i - 1] ** 2 / from_top
            up[-1 - i] = from_end = diagonal[-1 - i] - value - off[-1 - i] ** 2 / from_end
        # Where the two eliminations agree best, the vector has a large entry. The others follow from it.
        twist, least = 0, np.inf
        for i in range(n):
            mismatch = abs(down[i] + up[i] - diagonal[i] + value)
            if mismatch < least:
                twist, least = i, mismatch
        out[k, twist] = above = below = 1.0
        for i in range(twist - 1, -1, -1):
            out[k, i] = above = above * (-off[i] / down[i])
        for i in range(twist + 1, n):
            out[k, i] = below = below * (-off[i - 1] / up[i])
