"""One round of the search for factors."""

from collections.abc import Callable

import numpy as np

from .._matrix.tall import inner_products, tall_product
from .._stats.factors import Factors, count_factors, whitening
from .._types import Array


def factor_round(
    covariance_times: Callable[[Array], Array], start: Array, noise: Array, n_cells: int, dtype: np.dtype
) -> Factors:
    """One step from the span of ``start`` towards the top directions of the genes divided by their noise.

    ``dtype`` is the precision of the products.
    """
    weight = 1 / np.sqrt(noise)[:, None]
    weighted = start * weight
    basis = tall_product(weighted, whitening(inner_products(weighted, weighted)))
    basis = np.multiply(basis, weight, out=np.empty(basis.shape, dtype))
    images = covariance_times(basis).astype(dtype, copy=False)
    strengths, rotation = np.linalg.eigh(inner_products(basis, images).astype(float))
    strengths, rotation = strengths[::-1], rotation[:, ::-1].astype(dtype)
    k, images = count_factors(strengths, n_cells, len(noise)), tall_product(images, rotation)
    weights = tall_product(basis, rotation[:, :k]).astype(float)
    return Factors(weights, images[:, :k] / strengths[:k], strengths[:k], n_cells, images)
