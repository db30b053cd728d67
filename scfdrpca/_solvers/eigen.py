"""All eigenvalues of a symmetric matrix, and only as many eigenvectors as are asked for.

Both classes keep the tridiagonal form, the costly part, which ``eigh`` would compute for each request.
"""

import math

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal, lapack

from .._matrix.tall import square_product
from .._matrix.threads import own_threads, side_by_side, thread_count, threads_for_square
from .._types import Array
from .tridiagonal.band import Band
from .tridiagonal.bisection import bisected_values
from .tridiagonal.chase import Chase
from .tridiagonal.tiles import NEGLIGIBLE, WIDTH, zero_tiles
from .tridiagonal.vectors import top_vectors

#: A refinement takes in at least this many more vectors, as rounding mixes each with its neighbours.
_SPARE = 4
#: How far from orthogonal the first vectors may be. Those in single precision are refined afterwards.
_SINGLE_COSINE, _DOUBLE_COSINE = 1e-2, 1e-12


class SymmetricEigen:
    """In double precision, by LAPACK."""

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
            vectors = top_vectors(self._diagonal, self._off, self.values[:count], _DOUBLE_COSINE).copy()
            arguments = "L", "N", self._reflectors, self._tau, vectors[1:]
            vectors[1:] = lapack.dormqr(*arguments, int(lapack.dormqr(*arguments, -1)[1][0]))[0]
        return vectors


class GramEigen:
    """The same in single precision, for a Gram matrix in units near 1.

    LAPACK's reduction reads the matrix once per row, and so is bound by memory. By way of a band it is read
    once per sixteen rows. LAPACK has that too, but without vectors, and SciPy does not offer it.
    """

    def __init__(self, gram: Array) -> None:
        self._gram, self._band = gram, Band(gram)
        self._chase = Chase(self._band.rows, len(gram))
        self.values = bisected_values(self._chase.diagonal, self._chase.off)

    def vectors(self, count: int) -> Array:
        """Eigenvectors of the ``count`` largest eigenvalues, as columns."""
        values = self.values[: WIDTH * math.ceil((count + _SPARE) / WIDTH)]
        with own_threads():
            rough = top_vectors(self._chase.diagonal, self._chase.off, values, _SINGLE_COSINE)
            jobs = [rough[:, first : first + WIDTH] for first in range(0, len(values), WIDTH)]
            restored = np.hstack(side_by_side(self._restored, jobs, thread_count()), dtype=float)
            return self._refined(restored)[:, :count]

    def _restored(self, vectors: Array) -> Array:
        """Up to a tile's width of vectors, in the Gram matrix's basis."""
        tiles = zero_tiles(len(vectors) // WIDTH + 2)  # The last reflections reach past the end.
        own = tiles.reshape(-1, WIDTH)[: len(vectors), : vectors.shape[1]]
        # The entries die away, and subnormal numbers are slow.
        own[:] = vectors * (vectors**2 > NEGLIGIBLE)
        self._chase.restore(tiles)
        self._band.restore(tiles)
        return own

    def _refined(self, vectors: Array) -> Array:
        """The best vectors in the span of these, by Rayleigh and Ritz."""
        basis = vectors @ np.linalg.inv(np.linalg.cholesky(vectors.T @ vectors)).T
        images = square_product(self._gram, basis.astype(self._gram.dtype))
        return basis @ np.linalg.eigh(basis.T @ images)[1][:, ::-1]


def with_fixed_signs(vectors: Array) -> Array:
    """Make each column's largest entry positive, as scanpy does."""
    # Of entries that tie up to rounding the first decides, so that threads cannot flip a sign.
    sizes = np.abs(vectors)
    leading = np.argmax(sizes >= (1 - 1e-6) * sizes.max(axis=0), axis=0)
    return vectors * np.sign(vectors[leading, np.arange(vectors.shape[1])])
