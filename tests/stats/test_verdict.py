import numpy as np
import pytest
from scipy import sparse
from sklearn.neighbors import kneighbors_graph

import scfdrpca
from benchmarks.data import indian_pines_covariance
from scfdrpca import FDRWarning
from tests.support import counts, expression, fitted, no_doubts, result, spiked, svd_scores


def smoothed(x):
    """Imputation by averaging over neighbours."""
    graph = kneighbors_graph(svd_scores(x, 20), 15, include_self=True) / 15
    return graph @ (graph @ x)


def low_rank(x):
    u, s, vt = np.linalg.svd(x, full_matrices=False)
    return (u[:, :20] * s[:20]) @ vt[:20]


def test_sound_data_pass():
    assert fitted().uns["fdr_pca"]["verdict"] == {"ok": True, "doubts": {}}


@pytest.mark.parametrize("solver", ["covariance_eigh", "block_lanczos", "arpack"])
@pytest.mark.parametrize("impute", [smoothed, low_rank])
def test_imputed_data_have_no_bulk(impute, solver):
    with pytest.warns(FDRWarning) as caught:
        verdict = fitted(impute(expression()), svd_solver=solver).uns["fdr_pca"]["verdict"]
    assert not verdict["ok"]
    assert verdict["doubts"]["no_bulk"] in [str(each.message) for each in caught]


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
def test_raw_counts_are_doubted(kind):
    assert "raw_counts" in result(kind(counts().astype(np.float32)))["verdict"]["doubts"]
    assert "raw_counts" not in result(kind(counts() > 0))["verdict"]["doubts"]


def test_a_swing_with_gap_factor_is_doubted():
    # Twelve values in a clump, whose gap to the bulk passes the threshold but not twice the threshold.
    values = np.concatenate([np.linspace(3.21, 3.1, 12), np.linspace(3, 1, 188)])
    values[:12] += 0.03
    with pytest.warns(FDRWarning, match="swings with gap_factor"):
        found = scfdrpca.select_eigenspace(np.diag(values), alpha=0.9)
    assert list(found.doubts) == ["unstable"]


def test_indian_pines_has_no_bulk():
    covariance = indian_pines_covariance()
    with no_doubts():
        found = [scfdrpca.select_eigenspace(covariance, gap_factor=factor) for factor in (0.5, 1, 2)]
    assert [each.rank for each in found] == [70, 64, 45]
    assert all("no_bulk" in each.doubts for each in found[:2])


@pytest.mark.parametrize("recipe", ["paper", "unscaled"])
def test_one_round_of_smoothing_pbmc3k_is_doubted(recipe, pbmc3k):
    adata = pbmc3k(recipe)
    x = adata[:, adata.var["highly_variable"]].X
    graph = kneighbors_graph(svd_scores(x, 30), 15, include_self=True) / 15
    assert "no_bulk" in result(graph @ x)["verdict"]["doubts"]


def test_a_low_bound_on_the_rank_is_no_cause_for_doubt():
    assert result(spiked(600, 200, (12, 10, 8, 6, 5))[0], max_rank=3)["verdict"]["ok"]


def test_regressed_out_covariates_are_no_cause_for_doubt():
    x = spiked(150, 400)[0]
    covariates = np.linalg.qr(np.random.default_rng(1).normal(size=(150, 3)))[0]
    found = fitted(x - covariates @ (covariates.T @ x), alpha=0.2).uns["fdr_pca"]
    assert (found["rank"], found["verdict"]["ok"]) == (4, True)
