"""The paper's seven kinds of noise and three kinds of signal, and its repeated draws."""

import warnings
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._checks import check_alpha, check_choice, check_count
from .._messages import FDRWarning
from .._method.selection import count_within, false_share
from .._progress import Progress
from .._subspace import select_eigenspace, select_subspace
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
    symmetric = is_symmetric(ensemble)
    n = check_count("n", n, minimum=1)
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


@dataclass(frozen=True, eq=False)
class MonteCarlo:
    """The result of :func:`monte_carlo`, with a row per repetition."""

    #: The true share of noise in the top k components, for k = 1, 2, ...
    true_fdr: Array
    #: The method's estimate of it.
    estimated_fdr: Array
    #: The rank estimate.
    rank: Array

    def selected_fdr(self, alpha: float) -> float:
        """The true FDR of the selection at ``alpha``: the mean share of noise, 0 where nothing is kept."""
        counts = np.array([count_within(curve, check_alpha(alpha)) for curve in self.estimated_fdr])
        if counts.max() == self.estimated_fdr.shape[1]:
            raise ValueError(f"The selection at alpha={alpha} reaches the curves' end. Raise max_comps.")
        return float(np.mean(self.true_fdr[np.arange(len(counts)), counts - 1] * (counts > 0)))


def sample(ensemble: str, signal: str | Array, n: int, rng: Seed = 0) -> Array:
    """Draw :func:`noise`, and add a signal along the first axes, which thus span the true subspace.

    ``signal`` is one of ``REGIMES``, or the signal's strengths.
    """
    strengths = _strengths(ensemble, signal)
    x = noise(ensemble, n, rng)
    if len(strengths) > n:
        raise ValueError(f"n={n} is less than the signal's rank, {len(strengths)}. Raise it.")
    x[np.diag_indices(len(strengths))] += strengths
    return x


def monte_carlo(
    ensemble: str,
    signal: str | Array,
    n: int,
    *,
    repetitions: int = 100,
    max_comps: int = 40,
    side: Literal["left", "right"] = "left",
    rank: int | None = None,
    gap_factor: float = 1.0,
    rng: Seed = 0,
) -> MonteCarlo:
    """Run the paper's algorithm on repeated draws of :func:`sample`, and measure its true FDR.

    The curves reach ``max_comps``. ``side``, ``"left"`` or ``"right"``, matters for a rectangular
    ensemble; ``rank`` and ``gap_factor`` go to the algorithm.

    Examples
    --------
    >>> import scfdrpca
    >>> run = scfdrpca.simulate.monte_carlo("Wigner", "well-separated", 200, repetitions=5)
    >>> run.selected_fdr(alpha=0.1) < 0.11
    True
    """
    check_choice("side", side, ("left", "right"))
    generator = np.random.default_rng(rng)
    strengths = _strengths(ensemble, signal)
    max_comps = min(check_count("max_comps", max_comps, minimum=1), n)
    true = []
    estimated = []
    ranks = []
    with Progress(ensemble) as progress, warnings.catch_warnings():
        warnings.simplefilter("ignore", FDRWarning)
        progress.stage(f"n={n}", check_count("repetitions", repetitions, minimum=1))
        for _ in range(repetitions):
            x = sample(ensemble, strengths, n, generator)
            if is_symmetric(ensemble):
                found = select_eigenspace(x, rank=rank, gap_factor=gap_factor, min_comps=max_comps)
            else:
                found = select_subspace(x, side=side, rank=rank, gap_factor=gap_factor, min_comps=max_comps)
            true.append(false_share((found.vectors[: len(strengths), :max_comps] ** 2).sum(axis=0)))
            estimated.append(found.fdr[:max_comps])
            ranks.append(found.rank)
            progress.advance()
    return MonteCarlo(np.array(true), np.array(estimated), np.array(ranks))


def _strengths(ensemble: str, signal: str | Array) -> Array:
    return signal_strengths(ensemble, signal) if isinstance(signal, str) else np.asarray(signal, float)
