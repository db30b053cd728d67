"""Overlaps when each gene has its own noise variance."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from .equal import inverse_distances
from .factors import FactorModel
from .spectrum import Spectrum


@dataclass(frozen=True, eq=False)
class GeneLevel:
    overlaps: dict[str, Array]
    #: Per outlier, whether its signal exceeds what noise gives by chance.
    is_signal: Array
    #: Genes by outliers: the diagonal of the bulk's ``(λ - XᵀX)⁻¹`` at each outlier's λ.
    resolvent: Array


def bulk_energies(spectrum: Spectrum, loadings: Array, gene_energies: Array) -> Array:
    """Each gene's sum of squares once the components in ``loadings`` are removed."""
    return np.maximum(gene_energies - loadings**2 @ spectrum.values[: loadings.shape[1]] ** 2, 0)


def bulk_resolvent(spectrum: Spectrum, loadings: Array, gene_energies: Array) -> Array:
    """``Σ_(l>r) v_lj² / (λ_i - λ_l)``, null space included, without the bulk's vectors.

    The first two terms of its series in ``1 / λ_i`` are known per gene. The rest is known in total,
    and is shared out by each gene's energy in the bulk.
    """
    rank = loadings.shape[1]
    outliers, bulk = spectrum.values[:rank] ** 2, spectrum.values[rank:] ** 2
    weight_in_bulk = np.maximum(1 - (loadings**2).sum(axis=1), 0)
    energies = bulk_energies(spectrum, loadings, gene_energies)
    shares = energies / max(energies.sum(), np.finfo(float).tiny)
    return (weight_in_bulk[:, None] + np.outer(shares, inverse_distances(outliers, bulk) @ bulk)) / outliers


def outlier_resolvent(spectrum: Spectrum, loadings: Array, noise_shares: Array) -> Array:
    """The same sum over the smaller outliers. As far as they are noise, they belong to the bulk."""
    lam = spectrum.values[: loadings.shape[1]] ** 2
    return loadings**2 @ (np.triu(inverse_distances(lam, lam), 1) * noise_shares).T


def gene_level_overlaps(
    spectrum: Spectrum, loadings: Array, gene_energies: Array, model: FactorModel
) -> GeneLevel:
    """Take out of each outlier the part that the noise variances explain."""
    n_cells, _ = spectrum.degrees_of_freedom
    sigma, noise = spectrum.values[: loadings.shape[1]], model.noise_variances
    lam, bounds = sigma**2, model.overlaps(sigma, loadings)
    resolvent = bulk_resolvent(spectrum, loadings, gene_energies)
    resolvent += outlier_resolvent(spectrum, loadings, np.maximum(1 - bounds["genes"], 0))
    q, p = noise @ loadings**2, noise**2 @ loadings**2

    # A cell's noise enters its own score magnified by 1 / (1 - δ). From δ = 1 on, all is noise.
    one_less_delta = 1 - noise @ resolvent
    stable = one_less_delta > 0
    one_less_delta = np.where(stable, one_less_delta, 1)
    cells = stable * np.clip(1 - n_cells * q / (lam * one_less_delta**2), 0, 1)

    g = n_cells / one_less_delta
    energy = lam - 2 * g * q + g**2 * p / lam - noise.sum()
    signal = lam * (one_less_delta * cells) ** 2
    two_standard_errors = 2 * np.sqrt(2 * (noise**2).sum())
    genes = np.clip(signal / (np.maximum(energy, 0) + two_standard_errors), 0, 1)
    overlaps = {"genes": np.minimum(genes, bounds["genes"]), "cells": np.minimum(cells, bounds["cells"])}
    return GeneLevel(overlaps, signal > two_standard_errors, resolvent)
