"""The noise pass, against the sums of docs/method.md on whole dense matrices."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from scfdrpca._matrix import preparation
from scfdrpca._matrix.arrays import as_source, base, dense
from scfdrpca._matrix.design import Design
from scfdrpca._matrix.prepared import prepare
from scfdrpca._matrix.selected import probe_positions
from scfdrpca._matrix.survey import survey
from scfdrpca._noise import entries
from scfdrpca._noise.entries import entry_pass
from scfdrpca._noise.estimate import map_blocks
from scfdrpca._noise.factors import factor_model
from scfdrpca._solvers.exact import exact, exact_products
from scfdrpca._stats import local

CHOSEN, N_AXES = np.array([0, 1, 2, 5, *range(8, 22)]), 7


def with_noisy_cells_and_copies(n_cells, n_genes, rank):
    rng = np.random.default_rng(0)
    rates = np.exp(rng.normal(size=(n_cells, rank)) @ rng.normal(size=(rank, n_genes)) / rank**0.5)
    x = np.log1p(rng.poisson(rates)) * rng.uniform(0.8, 1.2, rates.shape)
    x[[3, -2]] = 8 * rng.random((2, n_genes))
    # The first cell is a probe, and its nearest neighbour has copies.
    x[[12, 40, 77]], x[90] = x[0] + 0.1 * rng.random(n_genes), x[3]
    return x


def side_and_where(total, own, crossed, squares, sigma):
    damping = 1 / (1 + (own / np.where(total, total, 1))[:, None] / sigma**2)
    direct, indirect = total[:, None] * damping, np.maximum(crossed - own, 0)[:, None] * damping
    terms = direct, indirect, direct**2, direct * indirect, indirect**2, total[:, None]
    return np.array([(squares * each).sum(axis=0) for each in terms]), total @ (squares * (1 - squares))


def expected_of(z, found, model):
    """Each group of identical cells is one line, in the place of the first."""
    factors, sigma = model.factors, found.spectrum.values
    _, firsts, counts = np.unique(z.round(9), axis=0, return_index=True, return_counts=True)
    copies, weights = np.zeros(len(z)), np.ones(len(z))
    copies[firsts], weights[model.noisy_cells] = counts, model.noisy_weights
    assert copies.max() > 1 > weights.min()
    scores = z @ factors.weights
    residuals, shares = (
        z - scores @ factors.loadings.T,
        scores**2 / factors.energies * (copies * weights)[:, None],
    )
    kept_share = 1 - np.minimum(shares.sum(axis=1), 0.99)
    s = residuals**2 * (copies / kept_share)[:, None] / (1 - factors.gene_leverage)
    noise = (residuals**2).sum(axis=0) / (1 - factors.gene_leverage) / (1 - factors.rank / factors.n_cells)
    v2 = found.loadings[:, CHOSEN] ** 2
    u2 = (z @ found.loadings[:, CHOSEN] / sigma[CHOSEN]) ** 2 * copies[:, None]
    genes, cells = s.sum(axis=0), s.sum(axis=1)
    lines = {
        "genes": (genes, (s**2).sum(axis=0), cells @ s, v2),
        "cells": (cells, (s**2).sum(axis=1), s @ noise, u2),
    }
    relative, seen = s @ (factors.n_cells / noise) * weights, shares.T * kept_share
    weighed = local.WeighedFactors(
        factors, genes, v2.T, local.CellSums(relative @ shares, seen @ shares, seen @ u2)
    )
    sums, own = {}, weighed.missing_noise()
    for side, mean in (("genes", genes.mean()), ("cells", genes.sum() / factors.n_cells)):
        sums[side], where = side_and_where(*lines[side], sigma[CHOSEN])
        own[side] += where + mean * (lines[side][3] ** 2).sum(axis=0)

    energies = (z**2).sum(axis=0)
    places = np.hstack([scores, z @ found.loadings[:, :N_AXES] / np.sqrt(energies.mean() / factors.n_cells)])
    probes = [a for a in probe_positions(len(z)) if copies[a] == 1]
    distances = cdist(places[probes], places)
    distances[:, copies == 0] = np.inf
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
    monkeypatch.setattr(base, "_SPARSE_ENTRIES", block_entries)
    monkeypatch.setattr(entries, "_ROWS", 100)
    monkeypatch.setattr(preparation, "_TILE_ENTRIES", 1)
    monkeypatch.setattr(dense, "SLAB_ENTRIES", block_entries)
    x, batches = (
        with_noisy_cells_and_copies(n_cells, n_genes, rank).astype(dtype),
        np.arange(n_cells) // 100 % n_batches,
    )
    design = Design.of(pd.DataFrame({"batch": batches.astype(str)})) if n_batches > 1 else None
    matrix = prepare(survey(as_source(store(x)), design=design), centre=True)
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
