"""Bases for the span of a few vectors, from their inner products alone."""

from contextlib import suppress

import numpy as np

from .._types import Array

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
