"""The pass that measures the noise: against a brute force, a simulated truth, and other cuts of the rows."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from scfdrpca._linalg.noisiest import probe_positions
from scfdrpca._method.factors import factor_model
from scfdrpca._method.unequal_noise import entry_pass
from tests.linalg.support import decomposed
from tests.support import spiked

N_AXES = 7


def measured(x, rank, chosen, labels=None):
    found = decomposed(x, labels)
    model = factor_model(found, rank)
    noise, _ = entry_pass(found, model, chosen, N_AXES, lambda block: np.empty((block.shape[0], 0)))
    return found, model, noise


def with_known_noise(seed):
    """Genes, cells and a patch of entries differ in their noise. Also gives each entry's variance."""
    rng = np.random.default_rng(seed)
    scale = rng.uniform(0.7, 1.3, (900, 1)) * rng.uniform(0.5, 1.5, 300)
    scale[:300, :100] *= 1.5
    return spiked(900, 300, (9, 8, 7), seed, scale)[0], scale**2 / 900


def test_a_genes_noise_is_what_other_genes_fail_to_predict():
    """Leave each gene out, and regress it on the top components of the rest."""
    x = spiked(600, 24, (9, 8, 7))[0]
    x -= x.mean(axis=0)
    found, _, noise = measured(x, 3, np.arange(3))
    held_out = []
    for gene in range(24):
        scores = np.linalg.svd(np.delete(x, gene, axis=1), full_matrices=False)[0][:, :3]
        residual = x[:, gene] - scores @ (scores.T @ x[:, gene])
        # The prediction holds the other genes' noise too, by the gene's leverage.
        leverage = (np.linalg.svd(x, full_matrices=False)[2][:3, gene] ** 2).sum()
        held_out.append(residual @ residual * (1 - leverage))
    np.testing.assert_allclose(noise.genes.total * found.products.unit**2, held_out, rtol=0.06)


def test_the_sums_over_each_gene_are_those_of_the_true_variances():
    ratios = []
    for seed in range(3):
        x, variances = with_known_noise(seed)
        found, _, noise = measured(x, 3, np.arange(3))
        s = variances / found.products.unit**2
        # A Gaussian's fourth power has three times its squared variance as its mean.
        fourth = 3 * (s**2).sum(axis=0)
        true = s.sum(axis=0), fourth, s.sum(axis=1) @ s + 2 / 3 * fourth
        ratios.append(np.array(noise.genes) / true)
    # The genes of the patch, and the others.
    np.testing.assert_allclose(np.mean(ratios, axis=0).reshape(3, 3, 100).mean(axis=2), 1, atol=0.04)


def test_the_noise_along_a_component_is_that_of_the_true_variances():
    x, variances = with_known_noise(0)
    found, _, noise = measured(x, 3, np.arange(6))
    u, _, vt = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    true = {"genes": vt[:6] ** 2 @ variances.sum(axis=0), "cells": u.T[:6] ** 2 @ variances.sum(axis=1)}
    for side, sums in noise.components.sums.items():
        np.testing.assert_allclose(sums.noise * found.products.unit**2, true[side], rtol=0.05)


def with_noisy_cells(n_cells, n_genes, rank):
    rng = np.random.default_rng(0)
    rates = np.exp(rng.normal(size=(n_cells, rank)) @ rng.normal(size=(rank, n_genes)) / rank**0.5)
    x = np.log1p(rng.poisson(rates)) * rng.uniform(0.8, 1.2, rates.shape)
    x[[3, -2]] = 8 * rng.random((2, n_genes))
    return x


def test_the_probes_neighbours_are_those_of_a_full_search():
    x = with_noisy_cells(289, 65, 5)
    found, model, noise = measured(x, 10, np.arange(5))
    z = (x - x.mean(axis=0)) / found.products.unit
    axes = found.loadings[:, :N_AXES]
    scores = z @ model.factors.weights
    places = np.hstack([scores, z @ axes / np.sqrt((z**2).sum(axis=0).mean() / 288)])
    residuals = z - scores @ model.factors.loadings.T
    weights = (1 - model.factors.gene_leverage) / (residuals**2).sum(axis=0)
    residuals -= residuals @ axes @ axes.T
    probes = probe_positions(289)
    nearest = cdist(places[probes], places).argsort(axis=1)[:, 1:4]
    cosines = 1 - cdist(residuals[probes], residuals, "cosine", w=weights)
    np.testing.assert_allclose(
        noise.neighbours[0], np.take_along_axis(cosines, nearest, 1).mean(axis=1), atol=1e-9
    )


def all_sums(noise):
    own = noise.components
    by_side = [
        np.ravel(each[side]) for each in (own.sums, own.local, own.chance) for side in ("genes", "cells")
    ]
    return np.concatenate([np.ravel(noise.genes), *by_side])


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-3), (np.float64, 1e-8)])
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("n_cells", "n_genes", "rank", "n_batches"),
    [(288, 64, 2, 1), (289, 65, 5, 3), (1500, 131, 18, 1), (143, 400, 4, 2)],
)
@pytest.mark.usefixtures("size")
def test_no_sum_depends_on_how_the_rows_are_stored_or_cut(
    n_cells, n_genes, rank, n_batches, store, dtype, tolerance, request
):
    x = with_noisy_cells(n_cells, n_genes, rank)
    arguments = 2 * rank, np.array([0, 1, 2, 5, *range(8, 22)]), np.arange(n_cells) // 100 % n_batches
    whole = measured(x, *arguments)[2]
    request.getfixturevalue("small_blocks")
    cut = measured(store(x.astype(dtype)), *arguments)[2]
    np.testing.assert_allclose(all_sums(cut), all_sums(whole), rtol=tolerance)
    np.testing.assert_allclose(cut.neighbours[0], whole.neighbours[0], atol=tolerance)
