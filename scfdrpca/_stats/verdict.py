"""Whether the method's assumptions seem to hold."""

from collections.abc import Mapping

from .._types import Array
from .per_gene import bulk_energies
from .spectrum import Spectrum

_MAX_OUTLIER_SHARE = 0.25
_MAX_BULK_SPREAD = 1.5
_MAX_SWING_SHARE = 0.25
_MAX_SWING = 2


def bulk_spread(spectrum: Spectrum, loadings: Array, gene_energies: Array) -> float:
    """The bulk's ``Σλ²`` over what independent noise with the same gene variances would give."""
    rank = loadings.shape[1]
    energies = bulk_energies(spectrum, loadings, gene_energies)
    expected = (energies**2).sum() + energies.sum() ** 2 / (spectrum.degrees_of_freedom[0] - rank)
    return float((spectrum.values[rank:] ** 4).sum() / expected) if expected > 0 else float("inf")


def doubt_bulk(spectrum: Spectrum, n_outliers: int, spread: float = 1.0) -> dict[str, str]:
    """Look for signs that the small values are not a bulk of noise."""
    n_values = len(spectrum.values)
    # A covariance of few samples has many zeros and a sound bulk; a data matrix does not.
    if spectrum.n_zero > n_values and not (spectrum.symmetric and n_values > 10 * max(n_outliers, 5)):
        sign = f"only {n_values} of {min(spectrum.shape)} values in the spectrum are non-zero"
    elif n_outliers > _MAX_OUTLIER_SHARE * n_values:
        sign = f"{n_outliers} of {n_values} values in the spectrum are outliers"
    elif spread > _MAX_BULK_SPREAD:
        sign = f"the small values spread {spread:.1f} times as widely as independent noise would"
    elif spectrum.median_gap == 0:
        sign = "most values in the spectrum are tied"
    else:
        return {}
    return {
        "no_bulk": f"No clear bulk of noise: {sign}, so the stated FDR may not hold. Imputed, smoothed and "
        "low-rank data look like this. Use the matrix from before such a step."
    }


def doubt_stability(counts: Mapping[float, int]) -> dict[str, str]:
    """``counts`` holds the number selected at each gap factor."""
    fewest, most = min(counts.values()), max(counts.values())
    if most - fewest <= max(_MAX_SWING, _MAX_SWING_SHARE * most):
        return {}
    listed = ", ".join(f"{count} at {factor:g}" for factor, count in sorted(counts.items()))
    return {
        "unstable": f"The number of components swings with gap_factor ({listed}), so the edge of the bulk "
        "is unclear. Look at pl.spacings; a larger gap_factor is the safer choice."
    }
