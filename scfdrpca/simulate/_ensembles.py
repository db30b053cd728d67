"""The paper's seven kinds of noise and three kinds of signal."""

import numpy as np

from .._checks import check_choice, check_count
from .._types import Array, Seed

#: Per ensemble, the paper's upper estimate of the strength below which a signal drowns in the noise.
DETECTION_LIMITS = {
    "Wigner": 1.0,
    "Wishart": 1.4,
    "WishartFactor": 1.1,
    "Fisher": 1.4,
    "FisherFactor": 1.9,
    "Uniform": 2.1,
    "UniformFactor": 2.5,
}
_SHIFTS = {"well-separated": 1.0, "barely-separated": 0.0, "entangled": -10 * 1.3**-9}

#: The names of the noise ensembles. Those that end in ``Factor`` are rectangular, the others symmetric.
ENSEMBLES = tuple(DETECTION_LIMITS)
#: The names of the signal regimes.
REGIMES = tuple(_SHIFTS)


def is_symmetric(ensemble: str) -> bool:
    check_choice("ensemble", ensemble, ENSEMBLES)
    return not ensemble.endswith("Factor")


def noise(ensemble: str, n: int, rng: Seed = 0) -> Array:
    """Draw a noise matrix from one of ``ENSEMBLES``: n by n if symmetric, else n by 2n.

    Each starts from ``F = G W``, where G is n by m and Gaussian with variance 1/m. W is the identity, a
    sample covariance of 3m Gaussian rows (Fisher), or diagonal with entries ``sqrt(10 * uniform)``.
    A factor is F, Wishart is ``F Fᵀ``, Fisher and Uniform are ``(F + Fᵀ) / 2`` with m = n, and Wigner is
    ``(F + Fᵀ) / √2``, whose entries have variance 1/n.

    Examples
    --------
    >>> import scfdrpca
    >>> scfdrpca.simulate.noise("WishartFactor", 50).shape
    (50, 100)
    """
    symmetric, n = is_symmetric(ensemble), check_count("n", n, minimum=1)
    generator = np.random.default_rng(rng)
    m = n if symmetric and ensemble != "Wishart" else 2 * n
    factor = generator.standard_normal((n, m)) / np.sqrt(m)
    if ensemble.startswith("Fisher"):
        # Bartlett's triangle has the covariance of 3m Gaussian rows, from a sixth of the numbers.
        root = np.tril(generator.standard_normal((m, m)), -1)
        np.fill_diagonal(root, np.sqrt(generator.chisquare(3 * m - np.arange(m))))
        factor = factor @ root @ root.T / (3 * m)
    elif ensemble.startswith("Uniform"):
        factor *= np.sqrt(10 * generator.random(m))
    if not symmetric:
        return factor
    if ensemble == "Wishart":
        return factor @ factor.T
    return (factor + factor.T) / (np.sqrt(2) if ensemble == "Wigner" else 2)


def signal_strengths(ensemble: str, regime: str, rank: int = 20) -> Array:
    """The signal's eigenvalues or singular values in one of ``REGIMES``: ``limit + shift + 10 * 1.3^(1-i)``.

    The shift is 1 if well separated and 0 if barely. If entangled, it puts the tenth value at the
    ensemble's detection limit.
    """
    check_choice("ensemble", ensemble, ENSEMBLES)
    check_choice("regime", regime, REGIMES)
    steps = np.arange(check_count("rank", rank))
    return DETECTION_LIMITS[ensemble] + _SHIFTS[regime] + 10 * 1.3**-steps
