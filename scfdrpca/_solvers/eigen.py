"""All eigenvalues of a symmetric matrix, and only as many eigenvectors as are asked for."""

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal, lapack

from .._matrix.threads import own_threads, threads_for_square
from .._types import Array
from .tridiagonal.vectors import top_vectors

#: How far from orthogonal the vectors may be.
_MAX_COSINE = 1e-12


class SymmetricEigen:
    """In double precision, by LAPACK. Keeps the tridiagonal form, which ``eigh`` would compute each time."""

    def __init__(self, symmetric: Array) -> None:
        n, packed = len(symmetric), symmetric.astype(float).T
        with threads_for_square(n):
            packed, self._diagonal, self._off, self._tau, _ = lapack.dsytrd(
                packed, lower=True, lwork=int(lapack.dsytrd_lwork(n, lower=True)[0]), overwrite_a=True
            )
        # The reflectors are packed[1:, :-1]. Starting one entry later gives LAPACK that without a copy.
        self._reflectors = packed.ravel(order="F")[1 : 1 + n * (n - 1)].reshape((n, n - 1), order="F")
        #: In descending order.
        self.values: Array = eigvalsh_tridiagonal(self._diagonal, self._off, lapack_driver="sterf")[::-1]

    def vectors(self, count: int) -> Array:
        """Eigenvectors of the ``count`` largest eigenvalues, as columns."""
        if count == 0 or len(self.values) == 1:
            return np.ones((len(self.values), count))
        with own_threads():
            vectors = top_vectors(self._diagonal, self._off, self.values[:count], _MAX_COSINE).copy()
            arguments = "L", "N", self._reflectors, self._tau, vectors[1:]
            vectors[1:] = lapack.dormqr(*arguments, int(lapack.dormqr(*arguments, -1)[1][0]))[0]
        return vectors


def with_fixed_signs(vectors: Array) -> Array:
    """Make each column's largest entry positive, as scanpy does."""
    # Of entries that tie up to rounding the first decides, so that threads cannot flip a sign.
    sizes = np.abs(vectors)
    leading = np.argmax(sizes >= (1 - 1e-6) * sizes.max(axis=0), axis=0)
    return vectors * np.sign(vectors[leading, np.arange(vectors.shape[1])])
