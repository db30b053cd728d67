"""All eigenvalues of a symmetric matrix, and only as many eigenvectors as are asked for."""

import numpy as np
from scipy.linalg import LinAlgError, eigh_tridiagonal, eigvalsh_tridiagonal, lapack

from .._types import Array


class SymmetricEigen:
    """Keeps the tridiagonal form, the costly part, which ``eigh`` would compute for each request."""

    def __init__(self, symmetric: Array) -> None:
        work = int(lapack.dsytrd_lwork(len(symmetric), lower=True)[0])
        packed, self._diagonal, self._off, self._tau, _ = lapack.dsytrd(symmetric.T, lower=True, lwork=work)
        # The reflectors are packed[1:, :-1]. Starting one entry later gives LAPACK that without a copy.
        n = len(packed)
        self._reflectors = packed.ravel(order="F")[1 : 1 + n * (n - 1)].reshape((n, n - 1), order="F")
        #: In descending order.
        self.values: Array = eigvalsh_tridiagonal(self._diagonal, self._off, lapack_driver="sterf")[::-1]

    def vectors(self, count: int) -> Array:
        """Eigenvectors of the ``count`` largest eigenvalues, as columns."""
        n = len(self.values)
        if count == 0 or n == 1:
            return np.ones((n, count))
        wanted = {"select": "i", "select_range": (n - count, n - 1)}
        try:
            _, vectors = eigh_tridiagonal(self._diagonal, self._off, lapack_driver="stemr", **wanted)
        except LinAlgError:  # The fast driver can fail on tight clusters.
            _, vectors = eigh_tridiagonal(self._diagonal, self._off, lapack_driver="stebz", **wanted)
        vectors = vectors[:, ::-1].copy()
        arguments = "L", "N", self._reflectors, self._tau, vectors[1:]
        work = int(lapack.dormqr(*arguments, -1)[1][0])
        vectors[1:] = lapack.dormqr(*arguments, work)[0]
        return vectors


def with_fixed_signs(vectors: Array) -> Array:
    """Make each column's largest entry positive, as scanpy does."""
    # Of entries that tie up to rounding the first decides, so that threads cannot flip a sign.
    sizes = np.abs(vectors)
    leading = np.argmax(sizes >= (1 - 1e-6) * sizes.max(axis=0), axis=0)
    return vectors * np.sign(vectors[leading, np.arange(vectors.shape[1])])
