"""What each gene is divided by: its noise, and how far it tells batches apart."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from .._linalg.products import Products
from .._linalg.spectrum import SPARE_DIRECTIONS
from .._matrix import Matrix
from .._types import Array
from .factors import Factors, factor_round

#: The start is far from the factors, so this takes twice the rounds of a start from the PCA.
_ROUNDS = 8
#: Directions at the start. They double while nearly all of them turn out to be factors.
_FIRST_DIRECTIONS = 60
# Both were chosen for the recovery of cell types in the tuning data (docs/evidence.md).
#: In deviations of its noise, a gene's largest entry counts as far out from here on, as in ``sc.pp.scale``.
_PEAK = 10
#: The most that one entry may hold of a gene's noise.
_PEAK_SHARE = 0.25
#: A gene that never reaches 0 counts as unseen if it has less than this share of the typical variance.
_UNSEEN_SHARE = 0.25


def noise_deviations(
    products: Products, n_rounds: int = _ROUNDS, count_wanted: Callable[[Factors], int] = attrgetter("count")
) -> tuple[Array, Factors]:
    """Each prepared column's noise as a standard deviation, and the factors that leave it, from products."""
    matrix = products.matrix
    noisiest = products.noisiest
    n_cells = matrix.shape[0]
    variances = products.energies / matrix.shape[0]
    peaks = noisiest.peaks * products.centring.multipliers
    least = _least_noise(matrix, variances)
    # The noisiest cells are a start that depends neither on chance nor on the order of cells or genes.
    noisiness = products.centring.row_squares(noisiest.block, 1 / variances)
    order = np.argsort(-noisiness, kind="stable")
    most = min(min(matrix.shape) - 1, len(noisiness))

    def covariance_times(vectors: Array) -> Array:
        return products.gram_times(vectors) / n_cells

    images = np.empty((len(variances), 0))
    noise = _guarded(np.maximum(variances, least), peaks, n_cells)
    rounds_left = n_rounds
    count = min(_FIRST_DIRECTIONS, most)
    while rounds_left:
        more = products.centring.dense(noisiest.block.pick(np.sort(order[images.shape[1] : count])))
        start = np.hstack([images, more.T])
        factors = factor_round(covariance_times, start, noise, n_cells, products.product_type)
        noise = _guarded(np.maximum(variances * factors.noise_shares(variances), least), peaks, n_cells)
        images = factors.images
        rounds_left -= 1
        if count_wanted(factors) > count - SPARE_DIRECTIONS and count < most:
            rounds_left = n_rounds // 2
            count = min(2 * count, most)
    return np.sqrt(noise), factors


def _least_noise(matrix: Matrix, variances: Array) -> Array:
    """Among residuals, a gene with no count in these cells lies just below 0, where it only traces depth.

    Its spread says nothing about its noise, so it gets a typical gene's.
    """
    is_unseen = matrix.moments.highest[matrix.kept] < 0
    typical = np.median(variances[~is_unseen]) if not is_unseen.all() else 0
    return typical * (is_unseen & (variances < _UNSEEN_SHARE * typical))


def _guarded(noise: Array, peaks: Array, n_cells: int) -> Array:
    """Raise the noise of genes that are seen in few cells, whose weights would let those cells take over."""
    noise = np.maximum(noise, peaks**2 / max(_PEAK**2, _PEAK_SHARE * n_cells))
    # Going all the way would also silence the markers of rare cell types, whose peaks are signal.
    tamed = np.minimum((peaks / _PEAK) ** 2, noise.mean())
    return np.maximum(noise, np.sqrt(noise * tamed))


# --- Batches, whose different mixes of cell types must cost no gene its weight ---


#: A gene's variance between batches counts as this many times as much noise.
_PENALTY = 3
#: The same where a batch has no count of the gene at all, as when it was mapped to another reference.
_ABSENCE_PENALTY = 100
#: An axis that lies only on genes of little weight must not explain those genes' shifts away.
_RIDGE = 0.05
_BATCH_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class BatchEffects:
    #: What each gene is divided by.
    divisors: Array
    #: For each batch, the squared length of the shift that no axis explains, in units of the noise.
    offsets: Array


def batch_effects(means: Array, sizes: Array, is_absent: Array, axes: Array) -> BatchEffects:
    """``means`` are batches by genes, in units of each gene's noise. ``axes`` are orthonormal columns."""
    shares = sizes / sizes.sum()
    shifts = means - shares @ means
    # By chance, a batch's mean has the variance of one cell over its size.
    chance = np.maximum(1 / sizes - 1 / sizes.sum(), 0)[:, None]

    def excess_variance(residuals: Array, is_counted: Array | bool) -> Array:
        return np.maximum(shares @ ((residuals**2 - chance) * is_counted), 0)

    variances = 1 + _ABSENCE_PENALTY * excess_variance(shifts, is_absent)
    for _ in range(_BATCH_ROUNDS):
        weighted = axes / variances[:, None]
        products = axes.T @ weighted + _RIDGE * np.eye(axes.shape[1])
        residuals = shifts - np.linalg.solve(products, (shifts @ weighted).T).T @ axes.T
        variances = 1 + _PENALTY * excess_variance(residuals, True)
        variances += _ABSENCE_PENALTY * excess_variance(residuals, is_absent)
    return BatchEffects(np.sqrt(variances), (residuals**2 - chance).sum(axis=1))


def measure_batches(products: Products, deviations: Array, factors: Factors) -> BatchEffects:
    """``deviations`` are the prepared columns' noise, and ``factors`` their signal within the batches."""
    matrix = products.matrix
    groups = slice(-len(matrix.group_sizes), None)
    means = products.centring.effects[groups] * products.centring.multipliers / deviations
    is_absent = matrix.moments.design_sums[groups][:, matrix.kept] == 0
    axes, _ = np.linalg.qr(factors.loadings / deviations[:, None])
    return batch_effects(means, matrix.group_sizes, is_absent, axes)
