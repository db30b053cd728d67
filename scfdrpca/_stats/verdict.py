"""Whether the method's assumptions seem to hold, and the selection that carries the answer."""

from .._types import Array
from .per_gene import bulk_energies
from .selection import Estimate, Selection, count_within
from .spectrum import Spectrum

_MAX_OUTLIER_SHARE = 0.25
_MAX_BULK_SPREAD = 1.5
_MAX_SWING_SHARE = 0.25
_MAX_SWING = 2

RAW_COUNTS = {
    "raw_counts": "The matrix looks like raw counts (non-negative integers), so the top components will "
    "follow sequencing depth and a few large genes. Normalise and log-transform it first, for example with "
    "sc.pp.normalize_total and sc.pp.log1p."
}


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


def _doubt_stability(estimate: Estimate, alpha: float, side: str) -> dict[str, str]:
    length = len(estimate.spectrum.values)
    counts = {
        each.gap_factor: count_within(each.fdr(side, length), alpha)
        for each in (estimate.outliers, *estimate.alternatives)
    }
    fewest, most = min(counts.values()), max(counts.values())
    if most - fewest <= max(_MAX_SWING, _MAX_SWING_SHARE * most):
        return {}
    listed = ", ".join(f"{count} at {factor:g}" for factor, count in sorted(counts.items()))
    return {
        "unstable": f"The number of components swings with gap_factor ({listed}), so the edge of the bulk "
        "is unclear. Look at pl.spacings; a larger gap_factor is the safer choice."
    }


def select(estimate: Estimate, alpha: float, side: str, min_comps: int = 0) -> Selection:
    """Keep the most components that alpha allows, and at least ``min_comps``."""
    length = len(estimate.spectrum.values)
    if min_comps > length:
        raise ValueError(
            f"min_comps={min_comps} is more than the {length} components that the matrix has. Lower it."
        )
    n_comps = max(count_within(estimate.outliers.fdr(side, length), alpha), min_comps)
    # Stability depends on alpha, so an earlier selection's doubt does not carry over.
    doubts = {name: message for name, message in estimate.doubts.items() if name != "unstable"}
    doubts |= _doubt_stability(estimate, alpha, side)
    return Selection(estimate, alpha, side, n_comps, doubts)
