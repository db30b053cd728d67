import numpy as np
import pytest
import scanpy as sc
from scipy import sparse
from sklearn.neighbors import kneighbors_graph

import scfdrpca
from benchmarks.data import indian_pines_covariance
from scfdrpca import FDRWarning
from scfdrpca._linalg.spectrum import Spectrum
from scfdrpca._method.selection import Estimate, Outliers, select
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
    with pytest.raises(ValueError, match=r"[Ii]mputed.*check_values=False"):
        fitted(impute(expression()), svd_solver=solver)
    with pytest.warns(FDRWarning) as caught:
        verdict = fitted(impute(expression()), svd_solver=solver, check_values=False).uns["fdr_pca"][
            "verdict"
        ]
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


def test_smoothing_is_not_taken_for_a_missed_normalisation(real_data):
    scfdrpca.pp.recipe_fdr(adata := real_data.counts("pbmc3k"))
    x = kneighbors_graph(adata.obsm["X_pca"], 15) @ adata[:, adata.var["highly_variable"]].X / 15
    doubts = result(x)["verdict"]["doubts"]
    assert "smoothed" in doubts
    assert "not_normalised" not in doubts


def test_a_low_bound_on_the_rank_is_no_cause_for_doubt():
    assert result(spiked(600, 200, (12, 10, 8, 6, 5))[0], max_rank=3)["verdict"]["ok"]


def test_regressed_out_covariates_are_no_cause_for_doubt():
    x = spiked(150, 400)[0]
    covariates = np.linalg.qr(np.random.default_rng(1).normal(size=(150, 3)))[0]
    found = fitted(x - covariates @ (covariates.T @ x), alpha=0.2).uns["fdr_pca"]
    assert (found["rank"], found["verdict"]["ok"]) == (4, True)


def uneven_counts():
    rng = np.random.default_rng(0)
    rates = rng.lognormal(-1, 1, 300) * rng.lognormal(0, 0.7, (5, 300))[np.arange(800) % 5]
    return rng.poisson(rates * rng.lognormal(0, 0.5, (800, 1))).astype(np.float32)


def prepared(steps):
    x = uneven_counts()
    depth = x.sum(axis=1, keepdims=True)
    design, expected = np.hstack([depth, depth**0]), depth * x.sum(axis=0) / x.sum()
    for step in steps.split():
        x = {
            "normalise": lambda x: x / depth * 200,
            "log": np.log1p,
            "root": np.sqrt,
            "pearson": lambda x: (x - expected) / np.sqrt(expected + expected**2 / 100),
            "regress": lambda x: x - design @ np.linalg.lstsq(design, x, rcond=None)[0],
            "scale": lambda x: np.minimum((x - x.mean(axis=0)) / x.std(axis=0), 10),
        }[step](x)
    return x


@pytest.mark.parametrize(
    ("steps", "doubt"),
    [
        ("normalise log", None),
        ("normalise log scale", None),
        ("normalise log regress scale", None),
        ("normalise root", None),
        ("pearson", None),
        ("normalise", "not_logged"),
        ("normalise scale", "not_logged"),
        ("log", "not_normalised"),
        ("log scale", "not_normalised"),
        ("scale", "scaled_counts"),
        ("regress scale", "scaled_counts"),
    ],
)
def test_a_missed_step_is_named(steps, doubt):
    for kind in (np.asarray, sparse.csr_matrix):
        assert set(result(kind(prepared(steps)))["verdict"]["doubts"]) == ({doubt} - {None})


@pytest.mark.parametrize("mask_var", [None, "highly_variable"])
def test_scanpys_sample_was_scaled_without_a_logarithm(mask_var):
    """Its values are also rounded to three decimals."""
    sample = sc.datasets.pbmc68k_reduced()
    logged = sample.raw.X.toarray()
    assert np.corrcoef(sample.X[:, 3], np.expm1(logged[:, 3]))[0, 1] > 0.9999
    genes = slice(None) if mask_var is None else sample.var[mask_var].to_numpy()
    assert list(result(sample.X[:, genes])["verdict"]["doubts"]) == ["not_logged"]
    assert result(logged[:, genes])["verdict"]["ok"]


def test_estimated_counts_without_a_logarithm_are_doubted():
    x = prepared("normalise") * np.random.default_rng(1).lognormal(0, 1, (800, 300)) * 100
    assert "not_logged" in result(x)["verdict"]["doubts"]


@pytest.mark.parametrize("options", [{}, {"scale": "noise"}, {"svd_solver": "block_lanczos"}])
@pytest.mark.parametrize("steps", ["normalise log", "pearson"])
def test_light_smoothing_is_doubted(steps, options):
    x = prepared(steps)
    x = (x + kneighbors_graph(svd_scores(x, 30), 5) @ x / 5) / 2
    assert "smoothed" in result(x, **options)["verdict"]["doubts"]


def test_few_samples_are_not_blamed_on_imputation():
    doubts = result(spiked(30, 1000, np.linspace(30, 8, 12))[0])["verdict"]["doubts"]
    assert list(doubts) == ["few_samples"]
    assert "more samples" in doubts["few_samples"]


def test_only_the_papers_model_is_unstable_if_a_larger_factor_finds_less():
    """Under the default, each outlier is judged by itself."""
    spectrum = Spectrum.complete(np.linspace(2, 1, 100), (200, 100))
    half, own, double = (Outliers(f, 1, r, r, {"genes": np.ones(r)}) for f, r in ((0.5, 12), (1, 12), (2, 3)))
    assert list(select(Estimate(spectrum, own, (half, double)), 0.05, "genes").doubts) == ["unstable"]
    assert not select(Estimate(spectrum, own, (half, double), trusts_outliers=False), 0.05, "genes").doubts
    assert select(Estimate(spectrum, double, (half, own), trusts_outliers=False), 0.05, "genes").doubts
