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
    x = spiked(20_000, 300, strengths=(3, 2.5, 2))[0]
    x[:, :10] *= np.linspace(1.3, 2, 10)
    found = result(x)
    assert found["rank"] == 3
    assert found["n_outliers"] >= 12


def test_a_noisy_block_is_no_signal():
    x, _, genes = spiked(1000, 400, strengths=(8, 7, 6))
    x[:12, :12] *= 25
    found = result(x, alpha=0.1)
    true = 1 - np.cumsum(((genes.T @ found["basis"]["loadings"]) ** 2).sum(axis=0)) / np.arange(1, 51)
    assert true[result(x, noise="equal")["n_comps"] - 1] > 0.3
    assert found["n_comps"] >= 2
    assert true[found["n_comps"] - 1] <= 0.1
