"""The weights of ``scale="noise"``."""

from collections.abc import Callable
from operator import attrgetter

import numpy as np

from .._matrix.prepared import Prepared
from .._matrix.products import Products
from .._stats.factors import Factors
from .._stats.rank import SPARE_DIRECTIONS
from .._types import Array
from .rounds import factor_round

#: The start is far from the factors, so this takes twice the rounds of a start from the PCA.
_ROUNDS = 8
#: Directions at the start. They double while nearly all of them turn out to be factors.
_FIRST_DIRECTIONS = 60
# Both were chosen for the recovery of cell types in the tuning data (docs/embedding.md).
#: In deviations of its noise, a gene's largest entry counts as far out from here on, as in ``sc.pp.scale``.
_PEAK = 10
#: The most that one entry may hold of a gene's noise.
_PEAK_SHARE = 0.25
#: A gene that never reaches 0 counts as unseen if it has less than this share of the typical variance.
_UNSEEN_SHARE = 0.25


def noise_deviations(
    products: Products, n_rounds: int = _ROUNDS, count_wanted: Callable[[Factors], int] = attrgetter("rank")
) -> tuple[Array, Factors]:
    """Each prepared column's noise as a standard deviation, and the factors that leave it, from products."""
    matrix, selected = products.matrix, products.selected
    n_cells, variances = matrix.shape[0], matrix.energies / matrix.shape[0]
    peaks = selected.peaks * matrix.preparation.scale
    least = _least_noise(matrix, variances)
    # The noisiest cells are a start that depends neither on chance nor on the order of cells or genes.
    noisiness = matrix.preparation.row_squares(selected.block, 1 / variances)
    order, most = np.argsort(-noisiness, kind="stable"), min(min(matrix.shape) - 1, len(noisiness))

    def covariance_times(vectors: Array) -> Array:
        return products.gram_times(vectors) / n_cells

    images, noise = np.empty((len(variances), 0)), _guarded(np.maximum(variances, least), peaks, n_cells)
    rounds_left, count = n_rounds, min(_FIRST_DIRECTIONS, most)
    while rounds_left:
        more = matrix.preparation.dense(selected.block.pick(np.sort(order[images.shape[1] : count])))
        start = np.hstack([images, more.T])
        factors = factor_round(covariance_times, start, noise, n_cells, matrix.product_type)
        noise = _guarded(np.maximum(variances * factors.noise_shares(variances), least), peaks, n_cells)
        images, rounds_left = factors.images, rounds_left - 1
        if count_wanted(factors) > count - SPARE_DIRECTIONS and count < most:
            rounds_left, count = n_rounds // 2, min(2 * count, most)
    return np.sqrt(noise), factors


def _least_noise(matrix: Prepared, variances: Array) -> Array:
    """Among residuals, a gene with no count in these cells lies just below 0, where it only traces depth.

    Its spread says nothing about its noise, so it gets a typical gene's.
    """
    is_unseen = matrix.survey.summary.highest[matrix.kept] < 0
    typical = np.median(variances[~is_unseen]) if not is_unseen.all() else 0
    return typical * (is_unseen & (variances < _UNSEEN_SHARE * typical))


def _guarded(noise: Array, peaks: Array, n_cells: int) -> Array:
    """Raise the noise of genes that are seen in few cells, whose weights would let those cells take over."""
    noise = np.maximum(noise, peaks**2 / max(_PEAK**2, _PEAK_SHARE * n_cells))
    # Going all the way would also silence the markers of rare cell types, whose peaks are signal.
    tamed = np.minimum((peaks / _PEAK) ** 2, noise.mean())
    return np.maximum(noise, np.sqrt(noise * tamed))
