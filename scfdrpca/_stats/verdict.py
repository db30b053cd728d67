"""Whether the method's assumptions seem to hold."""

from collections.abc import Mapping

import numpy as np

from .._types import Array
from .spectrum import Spectrum

#: The rank rule stops at a half, and is unreliable well before that.
_MAX_OUTLIER_SHARE = 0.25
#: Well-prepared real data reach 1.35, and smoothing over 15 neighbours mostly passes 1.5.
_MAX_BULK_SPREAD = 1.5
#: With fewer cells than this, a rough bulk needs no other explanation.
_FEW_SAMPLES = 100
#: Up to so many features leave signal in the residuals, and few values for a bulk.
_FEW_FEATURES = 100
#: With more, the residuals of unsmoothed neighbours correlate by up to this over the number of features.
_LEFTOVER_SIGNAL = 12
#: Neighbours' residuals correlate by up to 0.023 in real data, and from 0.09 after the lightest smoothing.
_MAX_CORRELATION = 0.05
#: So many standard errors arise by chance once in 30,000 runs.
_STANDARD_ERRORS = 4
#: Weak components come and go with the gap factor. A swing counts from this share, and this number, on.
_MAX_SWING_SHARE = 0.25
_MAX_SWING = 2


def bulk_spread(spectrum: Spectrum, loadings: Array, gene_energies: Array) -> float:
    """The bulk's ``Σλ²`` over what independent noise with the same gene variances would give."""
    rank = loadings.shape[1]
    energies = np.maximum(gene_energies - loadings**2 @ spectrum.values[:rank] ** 2, 0)
    expected = (energies**2).sum() + energies.sum() ** 2 / (spectrum.degrees_of_freedom[0] - rank)
    return float((spectrum.values[rank:] ** 4).sum() / expected) if expected > 0 else float("inf")


def doubt_bulk(spectrum: Spectrum, n_outliers: int, spread: float = 1.0) -> dict[str, str]:
    """Look for signs that the small values are not a bulk of noise."""
    n_values, is_degenerate = len(spectrum.values), False
    # A covariance of few samples has many zeros and a sound bulk; a data matrix does not.
    if spectrum.n_zero > n_values and not (spectrum.symmetric and n_values > 10 * max(n_outliers, 5)):
        sign = f"only {n_values} of {min(spectrum.shape)} values in the spectrum are non-zero"
        is_degenerate = True
    elif n_outliers > _MAX_OUTLIER_SHARE * n_values:
        sign = f"{n_outliers} of {n_values} values in the spectrum are outliers"
    elif spread > _MAX_BULK_SPREAD:
        sign = f"the small values spread {spread:.1f} times as widely as independent noise would"
    elif spectrum.median_gap == 0:
        sign, is_degenerate = "most values in the spectrum are tied", True
    else:
        return {}
    if not spectrum.symmetric and spectrum.shape[0] < _FEW_SAMPLES:
        return {
            "few_samples": f"With few samples ({spectrum.shape[0]} degrees of freedom) too little is left to "
            f"measure the noise from: {sign}. Take the stated FDR as a rough guide. Bring more samples, "
            f"remove known groups with covariates, or bound the rank with max_rank."
        }
    if spectrum.shape[1] <= _FEW_FEATURES and not is_degenerate:
        return _few_features(spectrum.shape[1], sign)
    return {
        "no_bulk": f"No clear bulk of noise: {sign}, so the stated FDR may not hold. Imputed, smoothed and "
        "low-rank data look like this. Use the matrix from before such a step."
    }


def _few_features(n_features: int, sign: str) -> dict[str, str]:
    return {
        "few_features": f"With few features ({n_features}) the noise is hard to tell from the signal: "
        f"{sign}. Take the stated FDR as a rough guide. Bring more features; or, if they are a small panel "
        "of chosen markers, use them all without a PCA."
    }


def doubt_independence(correlations: Array, concentrations: Array, n_features: int) -> dict[str, str]:
    """``correlations`` are those between some cells' residuals and their neighbours'.

    Cells with a handful of genes are neighbours because they have the same ones, so the limit rises with
    ``concentrations``: one over the number of genes that hold each residual.
    """
    if len(correlations) < 2:
        return {}
    mean, error = correlations.mean(), correlations.std(ddof=1) / np.sqrt(len(correlations))
    if mean <= max(_MAX_CORRELATION + concentrations.mean(), _STANDARD_ERRORS * error):
        return {}
    if n_features <= _FEW_FEATURES or mean <= _LEFTOVER_SIGNAL / n_features:
        return _few_features(n_features, f"the residuals of neighbouring cells correlate by {mean:.2f}")
    return {
        "smoothed": f"Neighbouring cells share their noise (correlation {mean:.2f}), which then passes for "
        "signal, so too many components are kept. Smoothed and imputed data, and metacells that overlap, "
        "look like this. Use the matrix from before such a step."
    }


def doubt_cap(n_computed: int, rank: int) -> dict[str, str]:
    """For a solver that stopped early. If most of its outliers were noise, so are those that it left."""
    if 2 * rank < n_computed:
        return {}
    return {
        "rank_capped": f"The truncated solver stopped at its cap of {n_computed} singular values with "
        f"outliers still coming, so the rank ({rank}) may be too low and too few components kept. Use "
        "svd_solver='covariance_eigh' on fewer genes, or pass rank or max_rank."
    }


def doubt_stability(counts: Mapping[float, int]) -> dict[str, str]:
    """``counts`` holds the number selected at each gap factor."""
    fewest, most = min(counts.values()), max(counts.values())
    if most - fewest <= max(_MAX_SWING, _MAX_SWING_SHARE * most):
        return {}
    listed = ", ".join(f"{count} at {factor:g}" for factor, count in sorted(counts.items()))
    return {
        "unstable": f"The number of components swings with gap_factor ({listed}), so the edge of the bulk "
        "is unclear. Look at pl.spacings; a larger gap_factor is the safer choice, and a smaller one finds "
        "more."
    }
