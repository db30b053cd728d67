"""The eigenproblem of a Gram matrix in single precision.

LAPACK's reduction reads the matrix once per row, and so is bound by memory. By way of a band it is read
once per sixteen rows. LAPACK has that too, but without vectors, and SciPy does not offer it.
"""

import math
from functools import cached_property, partial
from operator import call

import numpy as np

from .._matrix.blocks.base import precision
from .._matrix.tall import square_product
from .._matrix.threads import count_parts, own_threads, side_by_side, thread_count
from .._stats.spans import ritz_pairs, whitening
from .._types import Array
from .eigen import SymmetricEigen
from .tridiagonal.band import Band
from .tridiagonal.band_vectors import GROUP, band_vectors
from .tridiagonal.bisection import bisected_values
from .tridiagonal.chase import chased
from .tridiagonal.tiles import WIDTH

#: A refinement takes in at least this many more vectors, as rounding mixes each with its neighbours.
_SPARE = 4
#: A residual may be these shares of its own value and of the largest. Four real data sets, each in
#: several recipes, reach a quarter of the sum.
_OWN_ERROR, _LARGEST_ERROR = 1e-5, 1e-6


class GramEigen:
    """Like ``SymmetricEigen``, for a matrix in units near 1."""

    def __init__(self, gram: Array, n_expected: int) -> None:
        """The chase has work for only one thread, so the others look for ``n_expected`` vectors."""
        self._gram, self._band, self._n_expected = gram, Band(gram), n_expected
        n_threads = count_parts(len(gram))
        jobs = partial(chased, self._band.pairs, len(gram)), partial(self._from_top_half, n_threads - 1)
        tridiagonal, self._early = side_by_side(call, jobs, n_threads)
        self.values = bisected_values(*tridiagonal)

    def vectors(self, count: int) -> Array:
        """Eigenvectors of the ``count`` largest eigenvalues, as columns."""
        with own_threads():
            found = self._refined(self._early if count <= self._n_expected else None, count)
            if found is None:
                found = self._refined(self._from_whole_band(count), count)
        return self._in_double.vectors(count) if found is None else found

    def _from_top_half(self, n_threads: int) -> Array | None:
        """The band is that of block Lanczos, so its top vectors have mostly died away by its middle."""
        n, count = len(self._band.pairs) // 2 * WIDTH, self._n_expected
        if not n_threads or _with_spare(count) > n:
            return None
        pairs = self._band.pairs[: n // WIDTH].copy()
        to_bottom, pairs[-1, 1] = pairs[-1, 1].copy(), 0
        values = bisected_values(*chased(pairs, n), _with_spare(count))
        basis = _orthonormal(band_vectors(pairs, n, values, n_threads))
        if basis is None:
            return None
        residuals = np.linalg.norm(to_bottom.T @ basis[-WIDTH:], axis=0)
        is_converged = (residuals < precision(pairs.dtype) * values)[:count].all()
        return self._band.restored(basis, n_threads) if is_converged else None

    def _from_whole_band(self, count: int) -> Array | None:
        n, values = len(self._gram), self.values[: _with_spare(count)]
        basis = _orthonormal(band_vectors(self._band.pairs, n, values, count_parts(n)))
        return None if basis is None else self._band.restored(basis, thread_count())

    def _refined(self, basis: Array | None, count: int) -> Array | None:
        """The best vectors in its span, by Rayleigh and Ritz, if they belong to the largest values."""
        if basis is None:
            return None
        images, basis = square_product(self._gram, basis.astype(self._gram.dtype)), basis.astype(float)
        turn = ritz_pairs(basis.T @ images, whitening(basis.T @ basis))[1][:, :count]
        vectors, values = basis @ turn, self.values[:count]
        residuals = np.linalg.norm(images @ turn.astype(images.dtype) - vectors * values, axis=0)
        return vectors if (residuals <= _OWN_ERROR * values + _LARGEST_ERROR * self.values[0]).all() else None

    @cached_property
    def _in_double(self) -> SymmetricEigen:
        return SymmetricEigen(self._gram)


def _with_spare(count: int) -> int:
    return GROUP * math.ceil((count + _SPARE) / GROUP)


def _orthonormal(vectors: Array) -> Array | None:
    """Nothing if a pivot was 0, or if close values led to the same vector."""
    with np.errstate(all="ignore"):
        products = vectors.T @ vectors
    if not np.isfinite(products).all():
        return None
    basis = vectors @ whitening(products)
    return basis if basis.shape == vectors.shape else None
