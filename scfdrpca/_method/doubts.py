"""Signs that the method's assumptions do not hold, and what to tell the user.

A doubt is a function that gives ``{name: message}``, or nothing. Its name needs an entry in ``PHRASES``.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._linalg.noisiest import probe_positions
from .._linalg.products import Products
from .._linalg.spectrum import Spectrum
from .._matrix import Matrix
from .._matrix.blocks import Block
from .._types import Array
from .factors import Factors
from .missed_steps import MISSED_STEPS

PHRASES = {
    "raw_counts": "raw counts",
    "scaled_counts": "counts that were only scaled",
    "not_normalised": "values not normalised",
    "not_logged": "values not log-transformed",
    "smoothed": "smoothed values",
    "logged_counts": "counts that seem to be logarithms",
    "overflow": "counts that overflowed",
    "empty_droplets": "empty droplets",
    "mixed_features": "features of several kinds",
    "shared_noise": "cells that share their noise",
    "few_samples": "few samples",
    "few_features": "few features",
    "no_bulk": "no clear edge of the noise",
    "unstable": "a selection that depends on the gap factor",
    "rank_capped": "a rank capped by the solver",
}

#: With one of these doubts of a fit the stated FDR means nothing. Doubts about counts are always errors.
FATAL = (*MISSED_STEPS, "smoothed")


# --- Doubts from the spectrum and the residuals ---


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
    n_values = len(spectrum.values)
    is_degenerate = False
    # A covariance of few samples has many zeros and a sound bulk; a data matrix does not.
    if spectrum.n_zero > n_values and not (spectrum.symmetric and n_values > 10 * max(n_outliers, 5)):
        sign = f"only {n_values} of {min(spectrum.shape)} values in the spectrum are non-zero"
        is_degenerate = True
    elif n_outliers > _MAX_OUTLIER_SHARE * n_values:
        sign = f"{n_outliers} of {n_values} values in the spectrum are outliers"
    elif spread > _MAX_BULK_SPREAD:
        sign = f"the small values spread {spread:.1f} times as widely as independent noise would"
    elif spectrum.median_spacing == 0:
        sign = "most values in the spectrum are tied"
        is_degenerate = True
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
        "no_bulk": f"The noise has no clear edge: {sign}, so the stated FDR may not hold. Imputed, smoothed "
        "and low-rank data look like this. Use the matrix from before such a step."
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
    mean = correlations.mean()
    error = correlations.std(ddof=1) / np.sqrt(len(correlations))
    if mean <= max(_MAX_CORRELATION + concentrations.mean(), _STANDARD_ERRORS * error):
        return {}
    if n_features <= _FEW_FEATURES or mean <= _LEFTOVER_SIGNAL / n_features:
        return _few_features(n_features, f"the residuals of neighbouring cells correlate by {mean:.2f}")
    return {
        "smoothed": f"Neighbouring cells share their noise (correlation {mean:.2f}), which then passes for "
        "signal, so too many components are kept. Smoothed and imputed data, and metacells that overlap, "
        "look like this. Use the matrix from before such a step."
    }


def without_smoothing(doubts: Mapping[str, str]) -> dict[str, str]:
    """Smoothing leaves no whole counts behind. Clones and replicates share their noise too, and are sound."""
    return {name: text for name, text in doubts.items() if name != "smoothed"} | {
        "shared_noise": "Neighbouring cells share more than their type explains, as the cells of small "
        "clones and the replicates of a sample do. What they share counts as signal, and adds components. "
        "If the rows are metacells that overlap, that is noise: use cells, or metacells that do not overlap."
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
    fewest = min(counts.values())
    most = max(counts.values())
    if most - fewest <= max(_MAX_SWING, _MAX_SWING_SHARE * most):
        return {}
    listed = ", ".join(f"{count} at {factor:g}" for factor, count in sorted(counts.items()))
    return {
        "unstable": f"The number of components swings with gap_factor ({listed}), so the edge of the noise "
        "is unclear. Look at pl.spacings; a larger gap_factor is the safer choice, and a smaller one finds "
        "more."
    }


# --- Whether neighbouring cells share their noise ---
# A few evenly spaced cells, the probes, are compared with their nearest neighbours.


#: The nearest few are those most likely to have been mixed into a cell.
_N_NEIGHBOURS = 3


@dataclass(frozen=True, eq=False)
class ProbeNeighbours:
    """Probes by neighbours: their distance, and the correlation of their residuals."""

    distances: Array
    correlations: Array

    def merge(self, other: "ProbeNeighbours") -> "ProbeNeighbours":
        distances = np.hstack([self.distances, other.distances])
        kept = np.argsort(distances, axis=1, kind="stable")[:, :_N_NEIGHBOURS]
        correlations = np.hstack([self.correlations, other.correlations])
        return ProbeNeighbours(*(np.take_along_axis(each, kept, 1) for each in (distances, correlations)))

    @property
    def per_probe(self) -> Array:
        return self.correlations[np.isfinite(self.distances).all(axis=1)].mean(axis=1)


class Probes:
    def __init__(
        self, products: Products, factors: Factors, gene_noise: Array, directions: Array, lengths: Array
    ) -> None:
        """Distances are along ``directions``, each times its length: the factors, then components."""
        noisiest = products.noisiest.block
        self._centring = products.centring
        self._lengths = lengths
        dtype = products.centring.dtype
        self._weights = factors.weights.astype(dtype)
        self._loadings = factors.loadings.astype(dtype)
        # In units of their whole variance, a few genes without signal would hold a deep cell's residual.
        self._gene_weights = (gene_noise**-0.5).astype(dtype)
        axes = directions[:, factors.count :]
        self._axes = (axes / np.linalg.norm(axes, axis=0)).astype(dtype)
        is_probe = np.isin(noisiest.positions, probe_positions(len(products.matrix.rows)))
        # Without factors, no cell is nearer than another.
        is_probe &= factors.count > 0
        self._positions = noisiest.positions[is_probe]
        rows = self._centring.dense(noisiest.pick(np.flatnonzero(is_probe)))
        self._coordinates = rows @ directions * lengths
        self._residuals = self._unit_residuals(rows)
        #: One over the number of genes that hold a probe's residual.
        self.concentration = (self._residuals**4).sum(axis=1)

    def _unit_residuals(self, rows: Array) -> Array:
        """What the factors leave of these prepared rows, with all genes counting alike."""
        residuals = rows - rows @ self._weights @ self._loadings.T
        # Neighbours agree along the components that they were sought on, even where those are noise.
        residuals -= residuals @ self._axes @ self._axes.T
        residuals *= self._gene_weights
        return residuals / np.sqrt((residuals**2).sum(axis=1, keepdims=True) + np.finfo(rows.dtype).tiny)

    def nearest(self, block: Block, scores: Array) -> ProbeNeighbours:
        """The probes' neighbours in this block, whose cells have these scores along the directions."""
        coordinates = scores * self._lengths
        # A probe's own length is the same in all its distances, and is left out.
        distances = (coordinates**2).sum(axis=1) - 2 * self._coordinates @ coordinates.T
        distances[block.locate(self._positions)] = np.inf
        count = min(_N_NEIGHBOURS, block.shape[0])
        nearest = np.argpartition(distances, count - 1, axis=1)[:, :count]
        cells = np.unique(nearest)
        cosines = self._residuals @ self._unit_residuals(self._centring.dense(block.pick(cells))).T
        return ProbeNeighbours(
            np.take_along_axis(distances, nearest, 1),
            np.take_along_axis(cosines, np.searchsorted(cells, nearest), 1),
        )


# --- Notices of empty and repeated cells and genes, which leave the result right ---


#: Below these shares, copies arise by chance: among shallow cells, and among genes seen in one cell.
_REPEATED_CELL_SHARE = 0.01
_REPEATED_GENE_SHARE = 0.1
#: Fewer nearly empty cells than this are found in most data.
_LEFT_OUT_SHARE = 0.01


def input_notices(whole: Matrix) -> tuple[str, ...]:
    found = []
    matrix = whole.distinct
    n_cells = whole.n_cells
    n_empty = int((whole.sums.row_hashes == 0).sum())
    n_copies = n_cells - n_empty - len(whole.first_copies)
    n_shallow = len(whole.first_copies) - len(matrix.rows)
    n_repeated_genes = int(matrix.n_copies.sum()) - len(matrix.kept)
    if n_empty:
        found.append(
            f"{n_empty} of {n_cells} cells are all zero in the chosen genes. They were left out of the fit, "
            "and their scores say nothing about them. Drop them, for example with sc.pp.filter_cells."
        )
    if n_shallow >= _LEFT_OUT_SHARE * n_cells:
        found.append(
            f"{n_shallow} of {n_cells} cells have far fewer counts than the others, and too few to reach the "
            "common depth. They were left out of the fit and scored afterwards. Drop them with "
            "sc.pp.filter_cells; or, if they are sound, normalise with their lowest total as the depth."
        )
    if n_copies >= _REPEATED_CELL_SHARE * n_cells:
        found.append(
            f"{n_copies} of {n_cells} cells are exact duplicates of others. They were left out of the fit "
            "and scored afterwards. If a sample was loaded twice, drop the copy."
        )
    if n_repeated_genes > _REPEATED_GENE_SHARE * matrix.shape[1]:
        found.append(
            f"{n_repeated_genes} genes are exact duplicates of others. They stay in the PCA, "
            "but count as no further evidence. Drop the copies, or rare genes with sc.pp.filter_genes."
        )
    return tuple(found)
