"""All eigenvalues of a symmetric matrix, and only as many eigenvectors as are asked for.

``eigh`` would reduce the matrix to tridiagonal form once for the values and again for the vectors, whose
number depends on the values. LAPACK's steps are called one by one here, so that the form is kept.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal, get_lapack_funcs, lapack

from .._matrix.threads import limit_blas
from .._stats.spans import ritz_pairs, whitening
from .._types import Array

#: A refinement takes in this many more vectors, as rounding mixes each with its neighbours.
_SPARE = 4
#: A residual may be these shares of its own value and of the largest. Four real data sets, each in
#: several recipes, reach a quarter of the sum.
_OWN_ERROR, _LARGEST_ERROR = 1e-5, 1e-6


class SymmetricEigen:
    def __init__(self, symmetric: Array, dtype: type = np.float64) -> None:
        """``dtype`` is the precision of the reduction."""
        n = len(symmetric)
        packed: Array = symmetric.astype(dtype, order="C").T
        sytrd, work_size, self._ormqr = get_lapack_funcs(("sytrd", "sytrd_lwork", "ormqr"), dtype=dtype)
        packed, diagonal, off, self._tau, _ = sytrd(
            packed, lower=True, lwork=int(work_size(n, lower=True)[0]), overwrite_a=True
        )
        self._tridiagonal = diagonal.astype(float), off.astype(float)
        # The reflectors are packed[1:, :-1]. Starting one entry later gives LAPACK that without a copy.
        self._reflectors = packed.ravel(order="F")[1 : 1 + n * (n - 1)].reshape((n, n - 1), order="F")
        #: In descending order.
        self.values: Array = eigvalsh_tridiagonal(*self._tridiagonal, lapack_driver="sterf")[::-1]

    def vectors(self, count: int) -> Array:
        """Eigenvectors of the ``count`` largest eigenvalues, as columns."""
        if count == 0 or len(self.values) == 1:
            return np.ones((len(self.values), count))
        # These steps are too small for threads, and SciPy's would go on spinning when NumPy's take over.
        with limit_blas(1):
            vectors = _tridiagonal_vectors(*self._tridiagonal, self.values[:count]).astype(self._tau.dtype)
            # The vectors die away into subnormal numbers, with which a product takes fifty times as long.
            vectors[np.abs(vectors) < np.finfo(vectors.dtype).eps ** 2] = 0
            arguments = "L", "N", self._reflectors, self._tau, vectors[1:]
            vectors[1:] = self._ormqr(*arguments, int(self._ormqr(*arguments, -1)[1][0]))[0]
        return vectors


class SingleEigen:
    """The same in single precision, which takes half the time, for a Gram matrix in units near 1."""

    def __init__(self, gram: Array) -> None:
        self._gram, self._single = gram, SymmetricEigen(gram, np.float32)
        self.values = self._single.values

    def vectors(self, count: int) -> Array:
        """They are refined by Rayleigh and Ritz, and found anew in double precision if that fails."""
        basis = self._single.vectors(min(count + _SPARE, len(self.values)))
        images, basis = self._gram @ basis.astype(self._gram.dtype), basis.astype(float)
        rotation = ritz_pairs(basis.T @ images, whitening(basis.T @ basis))[1][:, :count]
        vectors, values = basis @ rotation, self.values[:count]
        if vectors.shape[1] == count:
            residuals = np.linalg.norm(images @ rotation - vectors * values, axis=0)
            if (residuals <= _OWN_ERROR * values + _LARGEST_ERROR * self.values[0]).all():
                return vectors
        return self._double.vectors(count)

    @cached_property
    def _double(self) -> SymmetricEigen:
        return SymmetricEigen(self._gram)


def _tridiagonal_vectors(diagonal: Array, off: Array, values: Array) -> Array:
    """The vectors of the largest eigenvalues, which are given. Inverse iteration is quickest for a few."""
    n, count = len(diagonal), len(values)
    if 8 * count <= n:
        one_block = np.ones(n, np.int32), np.full(n, n, np.int32)
        vectors, n_failures = lapack.dstein(diagonal, off, values[::-1], *one_block)
        if not n_failures:
            return vectors[:, ::-1]
    wanted = {"select": "i", "select_range": (n - count, n - 1)}
    try:
        return eigh_tridiagonal(diagonal, off, lapack_driver="stemr", **wanted)[1][:, ::-1]
    except np.linalg.LinAlgError:  # The fast driver can fail on tight clusters.
        return eigh_tridiagonal(diagonal, off, lapack_driver="stebz", **wanted)[1][:, ::-1]


def with_fixed_signs(vectors: Array) -> Array:
    """Make each column's largest entry positive, as scanpy does."""
    # Of entries that tie up to rounding the first decides, so that threads cannot flip a sign.
    sizes = np.abs(vectors)
    leading = np.argmax(sizes >= (1 - 1e-6) * sizes.max(axis=0), axis=0)
    return vectors * np.sign(vectors[leading, np.arange(vectors.shape[1])])
