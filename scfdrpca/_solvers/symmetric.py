"""The spectrum of a dense symmetric matrix."""

from collections.abc import Callable

import numpy as np

from .._backend.base import precision
from .._matrix.survey import NonFiniteError, require_size
from .._stats.spectrum import Spectrum
from .._types import Array
from .eigen import SymmetricEigen, with_fixed_signs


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
    size, asymmetry = float(np.abs(x).max()), float(np.abs(x - x.T).max())
    if asymmetry > np.sqrt(eps) * size:
        raise ValueError(
            f"The matrix is not symmetric: it differs from its transpose by up to {asymmetry:.3g}. "
            "Use select_subspace, or pass (x + x.T) / 2."
        )
    return size
