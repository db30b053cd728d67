"""The bulk of a spectrum by stochastic Lanczos quadrature, from products alone."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.optimize import brentq

from .._types import Array

#: The quadrature resolves about one part of the bulk per step.
N_STEPS = 60
_ROUNDING_WEIGHT = 1e-10


def probe_count(dimension: int) -> int:
    """The error falls with the product of the two, so a large matrix needs fewer probes."""
    return 16 if dimension < 8000 else 4


def bulk_quantiles(times: Callable[[Array], Array], probes: Array, count: int) -> Array:
    """Descending estimates of the square roots of ``count`` eigenvalues.

    ``times`` multiplies by a positive semi-definite matrix, and the columns of ``probes`` are random
    vectors in a ``count``-dimensional subspace that it keeps.
    """
    diagonals, off_diagonals = _lanczos(times, probes, min(N_STEPS, count))
    levels = (np.arange(count) + 0.5) / count
    quantiles = np.zeros(count)
    for diagonal, off_diagonal in zip(diagonals, off_diagonals, strict=True):
        nodes, vectors = eigh_tridiagonal(diagonal, off_diagonal[:-1], lapack_driver="stev")
        # Rounding lets the directions that were projected out come back, as nodes at 0 of next to no weight.
        is_real = vectors[0] ** 2 > _ROUNDING_WEIGHT
        nodes, weights = nodes[is_real], vectors[0, is_real] ** 2
        # Each node stands for the values around it, so half of its weight lies below it.
        quantiles += np.interp(levels, np.cumsum(weights) - weights / 2, np.sqrt(np.maximum(nodes, 0)))
    return quantiles[::-1] / probes.shape[1]


def _lanczos(times: Callable[[Array], Array], probes: Array, n_steps: int) -> tuple[Array, Array]:
    """Run all probes at once. Quadrature needs no reorthogonalisation."""
    diagonals, off_diagonals = np.zeros((2, probes.shape[1], n_steps))
    current, previous, norm = probes / np.linalg.norm(probes, axis=0), 0 * probes, np.zeros(probes.shape[1])
    for step in range(n_steps):
        image = times(current) - norm * previous
        diagonals[:, step] = np.einsum("ij,ij->j", image, current)
        image -= diagonals[:, step] * current
        off_diagonals[:, step] = norm = np.linalg.norm(image, axis=0)
        previous, current = current, image / np.where(norm > 0, norm, 1)
    return diagonals, off_diagonals


def median_gap(known_gaps: Array, mean_gaps: Array) -> float:
    """The median of some known gaps and of others whose local means are known.

    Neighbouring values of a random matrix repel, and their gaps follow Wigner's surmise.
    """
    largest = max(known_gaps.max(), mean_gaps.max())
    if largest <= 0:
        return 0.0
    mean_gaps = np.maximum(mean_gaps, 1e-12 * largest)

    def excess_below(gap: float) -> float:
        below = (known_gaps < gap).sum() - np.expm1(-np.pi / 4 * (gap / mean_gaps) ** 2).sum()
        return float(below - (len(known_gaps) + len(mean_gaps)) / 2)

    return float(brentq(excess_below, 0, 10 * largest, xtol=1e-9 * largest))
