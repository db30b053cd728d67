import numpy as np
import pytest
from scipy import sparse

from scfdrpca import FDRWarning
from scfdrpca import _resources as resources
from scfdrpca._linalg import solvers, truncated
from tests.support import assert_close, clustered, fitted, result, spiked, svd_scores, untouched

TRUNCATED = pytest.mark.parametrize("solver", ["block_lanczos", "arpack"])
MANY = spiked(1200, 600, np.linspace(40, 8, 70))[0]


def test_auto_is_exact_on_small_data():
    assert fitted().uns["fdr_pca"]["solver"] == "covariance_eigh"


def test_auto_truncates_a_large_sparse_square():
    x = sparse.random(9000, 9000, density=0.002, format="csr", random_state=np.random.default_rng(0))
    found = result(x)
    assert (found["solver"], found["n_comps"]) == ("block_lanczos", 0)


def test_auto_truncates_when_memory_is_short(monkeypatch):
    monkeypatch.setattr(solvers, "available_bytes", lambda: 10**5)
    assert fitted().uns["fdr_pca"]["solver"] == "block_lanczos"


def test_a_forced_exact_solver_refuses_at_once():
    adata = clustered(sparse.csr_matrix((400_000, 400_000), dtype=np.float32))
    with untouched(adata), pytest.raises(MemoryError, match=r"needs about 2,566.6 GB.*'arpack'"):
        fitted(adata, svd_solver="covariance_eigh")


def test_a_forced_truncated_solver_refuses(monkeypatch):
    monkeypatch.setattr(resources, "available_bytes", lambda: 1000)
    with pytest.raises(MemoryError, match=r"needs about.*'covariance_eigh'"):
        fitted(svd_solver="arpack")


@pytest.mark.parametrize("noise", ["equal", "unequal"])
@pytest.mark.parametrize("x", [MANY, MANY.T], ids=["tall", "wide"])
@TRUNCATED
def test_triplets_grow_until_the_rank_is_found(solver, x, noise):
    adata = fitted(x, 0.02, svd_solver=solver, noise=noise)
    found, expected = adata.uns["fdr_pca"], np.linalg.svd(x - x.mean(axis=0), compute_uv=False)
    assert found["rank"] == 70 < found["n_computed"] < 200
    assert_close(adata.obsm["X_pca"][:, :70], svd_scores(x, 70))
    bulk = slice(found["n_computed"], len(found["singular_values"]))
    assert_close(found["singular_values"][bulk], expected[bulk], 0.03)
    assert found["median_gap"] == pytest.approx(np.median(-np.diff(expected)), rel=0.15)


@pytest.mark.parametrize("strength", [3, 10])
@TRUNCATED
def test_triplets_grow_past_many_outliers_of_equal_size(solver, strength):
    found = result(spiked(3000, 800, np.full(100, strength))[0], svd_solver=solver)
    assert found["rank"] == 100


@TRUNCATED
def test_the_estimated_values_tell_how_far_to_go(solver, monkeypatch):
    counts, estimate = [], truncated._estimate_spectrum

    def counting(search, rule):
        counts.append(len(search.values))
        return estimate(search, rule)

    monkeypatch.setattr(truncated, "_estimate_spectrum", counting)
    x = spiked(1500, 900, np.linspace(60, 8, 160))[0]
    assert result(x, svd_solver=solver, noise="equal")["rank"] == 160
    # With only the margin of 20 at a time, it would take seven rounds.
    assert len(counts) <= 3
    assert 180 <= counts[-1] < 300


@TRUNCATED
def test_a_cap_on_triplets_warns(solver, monkeypatch):
    monkeypatch.setattr(truncated, "MAX_TRIPLETS", 75)
    with pytest.warns(FDRWarning, match="cap of 75"):
        assert "rank_capped" in fitted(MANY, svd_solver=solver).uns["fdr_pca"]["verdict"]["doubts"]


@TRUNCATED
def test_the_truncated_solver_repeats_for_a_given_rng(solver):
    first, again, other = (fitted(svd_solver=solver, rng=seed).uns["fdr_pca"] for seed in (1, 1, 2))
    np.testing.assert_array_equal(first["fdr"], again["fdr"])
    assert not np.array_equal(first["singular_values"], other["singular_values"])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(2500, 1200), (1200, 2500)])
def test_scores_that_reach_into_the_bulk_are_precise(shape, dtype):
    x = spiked(*shape)[0].astype(dtype)
    with pytest.warns(FDRWarning, match="min_comps"):
        adata = fitted(x, min_comps=50, svd_solver="block_lanczos")
    assert_close(adata.obsm["X_pca"], svd_scores(x, 50), 1e-4)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_blocks_are_added_until_the_scores_have_converged(store, monkeypatch):
    monkeypatch.setattr(truncated, "_MIN_STEPS", 5)
    x = spiked(1500, 900)[0]
    with pytest.warns(FDRWarning, match="min_comps"):
        adata = fitted(store(x), min_comps=60, svd_solver="block_lanczos")
    assert_close(adata.obsm["X_pca"], svd_scores(x, 60), 1e-4)
