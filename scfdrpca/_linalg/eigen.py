"""All eigenvalues of a symmetric matrix, and only as many eigenvectors as are asked for.

``eigh`` would reduce the matrix to tridiagonal form once for the values and again for the vectors, whose
number depends on the values. LAPACK's steps are called one by one here, so that the form is kept.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal, get_lapack_funcs, lapack

from .._types import Array
from .blocks import precision
from .resources import limit_blas
from .spectrum import Spectrum
from .survey import NonFiniteError, require_size

#: A refinement takes in this many more vectors, as rounding mixes each with its neighbours.
_SPARE = 4
#: A residual may be these shares of its own value and of the largest. Four real data sets, each in
#: several recipes, reach a quarter of the sum.
_OWN_ERROR = 1e-5
_LARGEST_ERROR = 1e-6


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
        self._gram = gram
        self._single = SymmetricEigen(gram, np.float32)
        self.values = self._single.values

    def vectors(self, count: int) -> Array:
        """They are refined by Rayleigh and Ritz, and found anew in double precision if that fails."""
        basis = self._single.vectors(min(count + _SPARE, len(self.values)))
        images = self._gram @ basis.astype(self._gram.dtype)
        basis = basis.astype(float)
        rotation = ritz_pairs(basis.T @ images, whitening(basis.T @ basis))[1][:, :count]
        vectors = basis @ rotation
        values = self.values[:count]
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


def with_fixed_signs(vectors: Array) -> Array:
    """Make each column's largest entry positive, as scanpy does."""
    # Of entries that tie up to rounding the first decides, so that threads cannot flip a sign.
    sizes = np.abs(vectors)
    leading = np.argmax(sizes >= (1 - 1e-6) * sizes.max(axis=0), axis=0)
    return vectors * np.sign(vectors[leading, np.arange(vectors.shape[1])])


# --- Bases for the span of a few vectors, from their inner products alone ---


#: Among unit vectors, a direction with less energy than this is lost to rounding.
_DEPENDENT = 1e-10


def whitening(products: Array) -> Array:
    """What turns vectors with these inner products into an orthonormal basis of their span."""
    lengths = np.sqrt(np.diag(products)) + np.finfo(float).tiny ** 0.25
    cosines = products / lengths / lengths[:, None]
    with suppress(np.linalg.LinAlgError), np.errstate(over="ignore"):
        inverse = np.linalg.inv(np.linalg.cholesky(cosines)).T
        if (inverse**2).sum() < 1 / _DEPENDENT:  # Then no direction is lost, and this is far quicker.
            return inverse / lengths[:, None]
    values, rotation = np.linalg.eigh(cosines)
    kept = values > _DEPENDENT
    return rotation[:, kept] / np.sqrt(values[kept]) / lengths[:, None]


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
        raise NonFiniteError(np.flatnonzero(~is_finite))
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
