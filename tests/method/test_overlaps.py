import numpy as np
import pytest

from tests.support import result, spiked

STRENGTHS = np.array([4.0, 3.0, 2.0])


@pytest.mark.parametrize(("noise", "tolerance"), [("equal", 0.015), ("unequal", 0.04)])
@pytest.mark.parametrize("shape", [(1600, 800), (800, 1600), (3000, 500)])
def test_overlaps_match_the_closed_forms(shape, noise, tolerance):
    c, squares = min(shape) / max(shape), STRENGTHS**2
    short = 1 - c * (1 + squares) / (squares * (squares + c))
    long = 1 - (c + squares) / (squares * (squares + 1))
    genes, cells = (short, long) if shape[1] < shape[0] else (long, short)
    found = result(spiked(*shape, STRENGTHS)[0], noise=noise)
    assert found["rank"] == 3
    np.testing.assert_allclose(found["overlap_genes"][:3], genes, atol=tolerance)
    np.testing.assert_allclose(found["overlap_cells"][:3], cells, atol=tolerance)


def test_curves_follow_from_the_overlaps():
    found = result(spiked(400, 200)[0], side="both")
    k = np.arange(1, 201)
    for side in ("genes", "cells"):
        total = np.array([found[f"overlap_{side}"][:each].sum() for each in k])
        np.testing.assert_allclose(found[f"fdr_{side}"], 1 - total / k)
    np.testing.assert_array_equal(found["fdr"], np.maximum(found["fdr_genes"], found["fdr_cells"]))


def test_a_noisy_gene_is_no_signal():
    x = spiked(1000, 300, strengths=())[0]
    x[:, :5] *= np.arange(4, 9)
    assert result(x, noise="equal")["n_comps"] == 5
    found = result(x, alpha=0.2)
    assert (found["n_comps"], found["rank"], found["n_outliers"]) == (0, 0, 5)


def test_rank_leaves_out_noisy_genes_beside_a_signal():
    x = spiked(20_000, 300, (3, 2.5, 2), noise_scale=np.append(np.linspace(1.3, 2, 10), np.ones(290)))[0]
    found = result(x)
    assert found["rank"] == 3
    assert found["n_outliers"] >= 12


def true_overlaps(found, genes):
    return ((genes.T @ found["basis"]["loadings"]) ** 2).sum(axis=0)


@pytest.mark.parametrize(("n_cells", "n_genes", "factor"), [(40, 40, 6), (60, 20, 8), (100, 30, 4)])
def test_a_noisy_block_is_no_signal(n_cells, n_genes, factor):
    scale = np.ones((1000, 400))
    scale[:n_cells, :n_genes] = factor
    x, _, genes = spiked(1000, 400, strengths=(8, 7, 6), noise_scale=scale)
    paper = result(x, noise="equal")
    assert 1 - true_overlaps(paper, genes)[: paper["n_comps"]].mean() > 0.3
    assert result(x)["n_comps"] == 3


@pytest.mark.parametrize("strengths", [(3, 2.5, 2), (5, 4.5, 4), (9, 8, 7)])
def test_a_second_bulk_of_noisy_genes_is_no_signal(strengths):
    x, _, genes = spiked(2000, 400, strengths, noise_scale=np.where(np.arange(400) < 40, 4, 1))
    found = result(x)
    assert (found["rank"], found["n_outliers"] >= 40) == (3, True)
    excess = found["overlap_genes"][:40] - true_overlaps(found, genes)[:40]
    assert excess.max() < 0.05
    assert excess[:3].min() > -0.15
