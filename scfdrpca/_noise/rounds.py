"""One round of the search for factors."""

from collections.abc import Callable

import numpy as np

from .._stats.factors import Factors, count_factors
from .._stats.spans import ritz_pairs, whitening
from .._types import Array

#: Up to this loss of precision, vectors need not be made orthogonal. Real data lose a factor of 1 to 6.
_MAX_LOSS = 16
#: Squared lengths between this and its inverse leave single precision the room for further products.
_MAX_SQUARE = 1e16


def factor_round(
    covariance_times: Callable[[Array], Array], start: Array, noise: Array, n_cells: int, dtype: np.dtype
) -> Factors:
    """One step from the span of ``start`` towards the top directions of the genes divided by their noise.

    ``dtype`` is the precision of the products.
    """
    weight = 1 / np.sqrt(noise)[:, None]
    basis, to_basis = _span(start, weight, dtype)
    basis *= weight.astype(dtype)
    images = covariance_times(basis).astype(dtype, copy=False)
    strengths, rotation = ritz_pairs(basis.T @ images, to_basis)
    rotation = rotation.astype(dtype)
    k, images = count_factors(strengths, n_cells, len(noise)), images @ rotation
    weights = (basis @ rotation[:, :k]).astype(float)
    return Factors(weights, images[:, :k] / strengths[:k], strengths[:k], n_cells, images, noise)


def _span(start: Array, weight: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """A tall and a small matrix, whose product is an orthonormal basis of the weighted vectors."""
    with np.errstate(over="ignore", invalid="ignore"):
        weighted = np.multiply(start, weight.astype(dtype), dtype=dtype)
        products = (weighted.T @ weighted).astype(float)
    if _is_near_orthogonal(products):
        return weighted, whitening(products)
    weighted = start * weight
    basis = weighted @ whitening(weighted.T @ weighted)
    return basis.astype(dtype, copy=False), np.eye(basis.shape[1])


def _is_near_orthogonal(products: Array) -> bool:
    squares = np.diag(products)
    if not ((squares > 1 / _MAX_SQUARE) & (squares < _MAX_SQUARE)).all():
        return False
    try:  # This fails if an eigenvalue of their cosines is below the limit.
        np.linalg.cholesky(products - np.diag(squares) / _MAX_LOSS)
    except np.linalg.LinAlgError:
        return False
    return True
