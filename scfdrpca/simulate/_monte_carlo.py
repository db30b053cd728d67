"""The true FDR beside the estimated one, by repeated draws."""

import warnings
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._checks import check_alpha, check_choice, check_count
from .._progress import Progress
from .._stats.selection import count_within, false_share
from .._subspace import select_eigenspace, select_subspace
from .._types import Array, Seed
from .._warnings import FDRWarning
from ._ensembles import is_symmetric, noise, signal_strengths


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
    strengths, x = _strengths(ensemble, signal), noise(ensemble, n, rng)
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
    generator, strengths = np.random.default_rng(rng), _strengths(ensemble, signal)
    max_comps = min(check_count("max_comps", max_comps, minimum=1), n)
    true, estimated, ranks = [], [], []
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
