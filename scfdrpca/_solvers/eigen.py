"""All eigenvalues of a symmetric matrix, and only as many eigenvectors as are asked for."""

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal, get_lapack_funcs, lapack

from .._matrix.threads import own_threads, symmetric_product, threads_for_square
from .._types import Array
from .bisection import bisected_values

#: Further vectors that a refinement takes in, since rounding mixes each mostly with its neighbours.
_SPARE = 8


class SymmetricEigen:
    """Keeps the tridiagonal form, the costly part, which ``eigh`` would compute for each request.

    That step is bound by memory, so single precision halves its time. The matrix must then be a Gram matrix,
    and the vectors are refined against it.
    """

    def __init__(self, symmetric: Array, dtype: type = np.float64) -> None:
        n, self._symmetric = len(symmetric), symmetric
        packed: Array = symmetric.astype(dtype).T
        reduce, size, self._apply = get_lapack_funcs(("sytrd", "sytrd_lwork", "ormqr"), (packed,))
        with threads_for_square(n):
            packed, diagonal, off, self._tau, _ = reduce(
                packed, lower=True, lwork=int(size(n, lower=True)[0]), overwrite_a=True
            )
        self._diagonal, self._off = diagonal.astype(float), off.astype(float)
        # The reflectors are packed[1:, :-1]. Starting one entry later gives LAPACK that without a copy.
        self._reflectors = packed.ravel(order="F")[1 : 1 + n * (n - 1)].reshape((n, n - 1), order="F")
        #: In descending order.
        self.values: Array = (
            bisected_values(diagonal, off)
            if dtype == np.float32
            else eigvalsh_tridiagonal(diagonal, off, lapack_driver="sterf")[::-1]
        )

    def vectors(self, count: int) -> Array:
        """Eigenvectors of the ``count`` largest eigenvalues, as columns."""
        n, dtype = len(self.values), self._reflectors.dtype
        if count == 0 or n == 1:
            return np.ones((n, count))
        is_single = dtype == np.float32
        with own_threads():
            vectors = self._tridiagonal_vectors(min(count + _SPARE * is_single, n))[:, ::-1].astype(dtype)
            arguments = "L", "N", self._reflectors, self._tau, vectors[1:]
            vectors[1:] = self._apply(*arguments, int(self._apply(*arguments, -1)[1][0]))[0]
            return self._refined(vectors.astype(float))[:, :count] if is_single else vectors

    def _tridiagonal_vectors(self, count: int) -> Array:
        """In ascending order. Inverse iteration is quickest for a few, as the values are known."""
        n = len(self.values)
        if 8 * count <= n:
            one_block = np.ones(n, np.int32), np.full(n, n, np.int32)
            vectors, failures = lapack.dstein(
                self._diagonal, self._off, self.values[:count][::-1], *one_block
            )
            if not failures:
                return vectors
        wanted = {"select": "i", "select_range": (n - count, n - 1)}
        try:
            return eigh_tridiagonal(self._diagonal, self._off, lapack_driver="stemr", **wanted)[1]
        except np.linalg.LinAlgError:  # The fast driver can fail on tight clusters.
            return eigh_tridiagonal(self._diagonal, self._off, lapack_driver="stebz", **wanted)[1]

    def _refined(self, vectors: Array) -> Array:
        """The best vectors in the span of these, by Rayleigh and Ritz."""
        basis = vectors @ np.linalg.inv(np.linalg.cholesky(vectors.T @ vectors)).T
        images = symmetric_product(self._symmetric, basis.astype(self._symmetric.dtype))
        return basis @ np.linalg.eigh(basis.T @ images)[1][:, ::-1]


def with_fixed_signs(vectors: Array) -> Array:
    """Make each column's largest entry positive, as scanpy does."""
    # Of entries that tie up to rounding the first decides, so that threads cannot flip a sign.
    sizes = np.abs(vectors)
    leading = np.argmax(sizes >= (1 - 1e-6) * sizes.max(axis=0), axis=0)
    return vectors * np.sign(vectors[leading, np.arange(vectors.shape[1])])
