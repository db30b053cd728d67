"""All eigenvalues of a symmetric matrix, and only as many eigenvectors as are asked for.

``eigh`` would reduce the matrix to tridiagonal form once for the values and again for the vectors, whose
number depends on the values. LAPACK's steps are called one by one here, so that the form is kept.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal, get_lapack_funcs, lapack

from .._matrix import require_size
from .._matrix.blocks import precision
from .._matrix.design import whitening
from .._matrix.matrix import non_finite_error
from .._resources import limit_blas
from .._types import Array
from .products import with_fixed_signs
from .spectrum import Spectrum

#: A refinement takes in this many more vectors, as rounding mixes each with its neighbours.
_SPARE = 4


class SymmetricEigen:
    def __init__(self, symmetric: Array, dtype: type = np.float64) -> None:
        """``dtype`` is the precision of the reduction. Single takes half the time, for units near 1."""
        n = len(symmetric)
        self._symmetric = symmetric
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
        dtype = self._tau.dtype
        # These steps are too small for threads, and SciPy's would go on spinning when NumPy's take over.
        with limit_blas(1):
            vectors = _tridiagonal_vectors(*self._tridiagonal, self.values[: count + _SPARE]).astype(dtype)
            # The vectors die away into subnormal numbers, with which a product takes fifty times as long.
            vectors[np.abs(vectors) < np.finfo(dtype).eps ** 2] = 0
            arguments = "L", "N", self._reflectors, self._tau, vectors[1:]
            vectors[1:] = self._ormqr(*arguments, int(self._ormqr(*arguments, -1)[1][0]))[0]
        if dtype == np.float64:
            return vectors[:, :count]
        # Rayleigh and Ritz take out what single precision has mixed.
        images = self._symmetric @ vectors.astype(self._symmetric.dtype)
        basis = vectors.astype(float)
        return basis @ ritz_pairs(basis.T @ images, whitening(basis.T @ basis))[1][:, :count]


def _tridiagonal_vectors(diagonal: Array, off: Array, values: Array) -> Array:
    """The vectors of the largest eigenvalues, which are given. Inverse iteration is quickest for a few."""
    n = len(diagonal)
    count = len(values)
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


def ritz_pairs(products: Array, to_basis: Array) -> tuple[Array, Array]:
    """A symmetric A's best eigenvalues in the span of V, largest first, and what turns V into their vectors.

    ``products`` is ``VᵀAV``, and ``V @ to_basis`` is orthonormal.
    """
    values, rotation = np.linalg.eigh(to_basis.T @ products @ to_basis)
    return values[::-1], to_basis @ rotation[:, ::-1]


# --- The spectrum of a user's symmetric matrix ---


def symmetric_spectrum(x: Array) -> tuple[Spectrum, Callable[[int], Array]]:
    """Also returns a function that gives the top eigenvectors."""
    eps = precision(x.dtype)
    x = x.astype(float)
    unit = _checked_size(x, eps)
    eigen = SymmetricEigen((x + x.T) / (2 * unit))
    values = eigen.values
    rounding = max(np.finfo(float).eps * len(x) * np.abs(values).max(), eps * np.linalg.norm(values))
    # The zeros of a covariance would make the median gap 0. Amid negative values, a zero is just a value.
    if values[-1] >= -rounding:
        values = values[values > rounding]
    spectrum = Spectrum.complete(values * unit, (len(x), len(x)), symmetric=True)
    return spectrum, lambda count: with_fixed_signs(eigen.vectors(count))


def _checked_size(x: Array, eps: float) -> float:
    """The largest absolute entry of a matrix that is fit to use."""
    if x.shape[0] != x.shape[1]:
        raise ValueError(f"The matrix must be square and symmetric, but is {x.shape}. Use select_subspace.")
    require_size((len(x), len(x)), ("rows", "columns"))
    if not (is_finite := np.isfinite(x).all(axis=0)).all():
        raise non_finite_error(np.flatnonzero(~is_finite), None, "columns")
    if x.min() == x.max():
        raise ValueError("The matrix is constant. Check that it is the matrix you meant.")
    size = float(np.abs(x).max())
    asymmetry = float(np.abs(x - x.T).max())
    if asymmetry > np.sqrt(eps) * size:
        raise ValueError(
            f"The matrix is not symmetric: it differs from its transpose by up to {asymmetry:.3g}. "
            "Use select_subspace, or pass (x + x.T) / 2."
        )
    return size
