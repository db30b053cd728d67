"""The noise pass, against the sums of docs/method.md on whole dense matrices."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from scfdrpca._linalg import centring, sources
from scfdrpca._linalg.arrays import as_source
from scfdrpca._linalg.centring import as_fit_matrix
from scfdrpca._linalg.design import Design
from scfdrpca._linalg.products import probe_positions
from scfdrpca._linalg.solvers import exact, exact_products
from scfdrpca._linalg.survey import survey
from scfdrpca._method import unequal_noise
from scfdrpca._method.factors import factor_model
from scfdrpca._method.overlaps import map_blocks
from scfdrpca._method.unequal_noise import entry_pass

CHOSEN, N_AXES = np.array([0, 1, 2, 5, *range(8, 22)]), 7


def with_noisy_cells(n_cells, n_genes, rank):
    rng = np.random.default_rng(0)
    rates = np.exp(rng.normal(size=(n_cells, rank)) @ rng.normal(size=(rank, n_genes)) / rank**0.5)
    x = np.log1p(rng.poisson(rates)) * rng.uniform(0.8, 1.2, rates.shape)
    x[[3, -2]] = 8 * rng.random((2, n_genes))
    return x


def side_and_where(total, own, crossed, squares, sigma):
    damping = 1 / (1 + (own / np.where(total, total, 1))[:, None] / sigma**2)
    direct, indirect = total[:, None] * damping, np.maximum(crossed - own, 0)[:, None] * damping
    terms = direct, indirect, direct**2, direct * indirect, indirect**2, total[:, None]
    return np.array([(squares * each).sum(axis=0) for each in terms]), total @ (squares * (1 - squares))


def expected_of(z, found, model):
    factors, sigma = model.factors, found.spectrum.values
    weights = np.ones(len(z))
    weights[model.noisy_cells] = model.noisy_weights
    assert weights.min() < 1
    scores = z @ factors.weights
    residuals, shares = (
        z - scores @ factors.loadings.T,
        scores**2 / factors.energies * weights[:, None],
    )
    kept_share = 1 - np.minimum(shares.sum(axis=1), 0.99)
    s = residuals**2 / kept_share[:, None] / (1 - factors.gene_leverage)
    noise = (residuals**2).sum(axis=0) / (1 - factors.gene_leverage) / (1 - factors.count / factors.n_cells)
    v2 = found.loadings[:, CHOSEN] ** 2
    u2 = (z @ found.loadings[:, CHOSEN] / sigma[CHOSEN]) ** 2
    genes, cells = s.sum(axis=0), s.sum(axis=1)
    lines = {
        "genes": (genes, (s**2).sum(axis=0), cells @ s, v2),
        "cells": (cells, (s**2).sum(axis=1), s @ noise, u2),
    }
    relative, seen = s @ (factors.n_cells / noise) * weights, shares.T * kept_share
    weighed = unequal_noise.WeighedFactors(
        factors, genes, v2.T, unequal_noise.CellSums(relative @ shares, seen @ shares, seen @ u2)
    )
    sums, own = {}, weighed.missing_noise()
    for side, mean in (("genes", genes.mean()), ("cells", genes.sum() / factors.n_cells)):
        sums[side], where = side_and_where(*lines[side], sigma[CHOSEN])
        own[side] += where + mean * (lines[side][3] ** 2).sum(axis=0)

    energies = (z**2).sum(axis=0)
    places = np.hstack([scores, z @ found.loadings[:, :N_AXES] / np.sqrt(energies.mean() / factors.n_cells)])
    probes = probe_positions(len(z))
    distances = cdist(places[probes], places)
    off_axes = residuals - residuals @ found.loadings[:, :N_AXES] @ found.loadings[:, :N_AXES].T
    cosines = 1 - cdist(off_axes[probes], off_axes, "cosine", w=1 / noise)
    correlations = np.take_along_axis(cosines, distances.argsort(axis=1)[:, 1:4], 1).mean(axis=1)
    return lines["genes"][:3], sums, own, weighed.chance_shares(), correlations


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 3e-4), (np.float64, 1e-9)])
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("n_cells", "n_genes", "rank", "n_batches", "block_entries"),
    [(288, 64, 2, 1, 10**9), (289, 65, 5, 3, 3000), (1500, 131, 18, 1, 50_000), (143, 400, 4, 2, 10**9)],
)
@pytest.mark.usefixtures("size")
def test_every_sum_of_the_pass(
    n_cells, n_genes, rank, n_batches, block_entries, store, dtype, tolerance, monkeypatch
):
    monkeypatch.setattr(sources, "_SPARSE_ENTRIES", block_entries)
    monkeypatch.setattr(unequal_noise, "_ROWS", 100)
    monkeypatch.setattr(centring, "_TILE_ENTRIES", 1)
    monkeypatch.setattr(sources, "SLAB_ENTRIES", block_entries)
    x, batches = (
        with_noisy_cells(n_cells, n_genes, rank).astype(dtype),
        np.arange(n_cells) // 100 % n_batches,
    )
    design = Design.of(pd.DataFrame({"batch": batches.astype(str)})) if n_batches > 1 else None
    matrix = as_fit_matrix(survey(as_source(store(x)), design=design), centre=True)
    found = exact(exact_products(matrix)).with_loadings(60)
    model = factor_model(found, 2 * rank)
    actual = entry_pass(found, model, CHOSEN, N_AXES, partial(map_blocks, found, None))

    z = (x - pd.DataFrame(x, dtype=float).groupby(batches).transform("mean").to_numpy()) / matrix.unit
    genes, *by_side, correlations = expected_of(z, found, model)
    np.testing.assert_allclose(actual.genes, genes, rtol=tolerance)
    noise = actual.components
    sums = {side: each[:6] for side, each in noise.sums.items()}
    for own, expected in zip((sums, noise.local, noise.chance), by_side, strict=True):
        for side in ("genes", "cells"):
            np.testing.assert_allclose(own[side], expected[side], rtol=tolerance)
    np.testing.assert_allclose(actual.neighbours[0], correlations, atol=tolerance)
