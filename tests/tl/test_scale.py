import anndata as ad
import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import scfdrpca
from scfdrpca import FDRPCA, get, tl
from tests.support import (
    assert_close,
    assert_same_pca,
    clustered,
    expression,
    fitted,
    loaded,
    no_doubts,
    result,
    saved,
    spiked,
    svd_scores,
    untouched,
)

DEVIATIONS = np.geomspace(0.2, 8, 200)
X = expression()


@pytest.mark.parametrize("shape", [(3000, 200), (150, 200)])
def test_the_scale_is_the_noise_and_not_the_total(shape):
    x = spiked(*shape, (14, 11, 9))[0] * DEVIATIONS
    expected = DEVIATIONS / np.sqrt(max(shape))
    errors = np.log(fitted(x, scale="noise").var["fdr_pca_scale"] / expected)
    assert abs(errors.mean()) < 0.02
    assert errors.std() < 1 / np.sqrt(shape[0])
    assert np.log(x.std(axis=0) / expected).mean() > 0.3


def test_more_factors_than_the_first_directions():
    x = spiked(3000, 400, np.linspace(12, 6, 80))[0]
    assert np.median(fitted(x, scale="noise").var["fdr_pca_scale"]) == pytest.approx(3000**-0.5, rel=0.04)


def test_weights_find_what_noisy_genes_hide():
    x = spiked(4000, 200, (1.6, 1.4, 1.2), noise_scale=np.where(np.arange(200) < 20, 6, 1))[0]
    assert (result(x, 0.2)["n_comps"], result(x, 0.2, scale="noise")["n_comps"]) == (0, 3)
    # Neighbours are sought along those genes too, which is no sign of smoothing.
    assert "smoothed" not in result(x, 0.2)["verdict"]["doubts"]


def test_a_gene_seen_in_one_cell_stays_small():
    x = X.copy()
    x[:, 1], x[7, 1] = 0, 3
    assert 3 / fitted(x, scale="noise").var["fdr_pca_scale"].iloc[1] < 1.01 * np.sqrt(600) / 2


@pytest.mark.parametrize("solver", ["covariance_eigh", "block_lanczos", "arpack"])
@pytest.mark.parametrize("shape", [(600, 200), (200, 600)])
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
def test_it_is_the_pca_of_the_divided_genes(kind, shape, solver):
    x, mask = expression(*shape), np.arange(shape[1]) % 9 > 0
    x[:, 4], x[:, 5] = x[:, 3], 0
    adata = fitted(kind(x), scale="noise", mask_var=mask, svd_solver=solver)
    scale, loadings = adata.var["fdr_pca_scale"].to_numpy(), adata.varm["PCs"]
    divided = (x / scale)[:, mask]
    assert_close(adata.obsm["X_pca"], svd_scores(divided, 4))
    assert_close(adata.obsm["X_pca"], (x - x.mean(axis=0)) @ loadings)
    assert_close((loadings.T * scale**2) @ loadings, np.eye(4))
    assert_close(
        adata.uns["pca"]["variance_ratio"], svd_scores(divided, 4).var(axis=0) / divided.var(axis=0).sum()
    )
    assert_same_pca(adata, fitted(divided, svd_solver=solver))


def test_every_kind_of_array_and_order_gives_one_result(tmp_path):
    expected, adata = fitted(X, scale="noise"), clustered()
    lazy = ad.experimental.read_lazy(saved(adata, tmp_path / "a.zarr"))
    backed = ad.read_h5ad(saved(adata, tmp_path / "a.h5ad"), backed="r")
    for each in (adata, lazy, backed, da.from_array(X, (70, 50)), X[:, ::-1], X * np.float32(1e20)):
        assert_same_pca(fitted(each, scale="noise"), expected)
    assert_close(fitted(X[::-1], scale="noise").obsm["X_pca"][::-1], expected.obsm["X_pca"])
    assert "fdr_pca_scale" not in fitted(lazy).var.columns


def test_it_reaches_the_other_functions(tmp_path):
    adata = fitted(X * DEVIATIONS.astype(np.float32), scale="noise", key_added="k")
    adata = loaded(saved(adata, tmp_path / "a.h5ad"))
    assert list(adata.var) == ["fdr_k_scale"]
    assert_close(tl.project(ad.AnnData(adata.X), adata, key="k", copy=True).obsm["k"], adata.obsm["k"])
    pca = FDRPCA(0.1, scale="noise").fit(adata.X)
    assert_close(pca.transform(adata.X), adata.obsm["k"])
    assert_close(pca.transform(pca.inverse_transform(adata.obsm["k"])), adata.obsm["k"])

    means = np.array([adata.X[start::5].mean(axis=0) for start in range(5)])[np.arange(600) % 5]
    errors = (get.denoised(adata, adata.var_names, key="k").to_numpy() - means) / adata.X.std(axis=0)
    assert errors.std() < 0.15
    adata.obs["total_counts"] = np.random.default_rng(0).random(600)
    table = tl.calibrate(adata, "type", key="k", alphas=[0.1], n_draws=3)
    np.testing.assert_allclose(table["realised_fdr"], table["estimated_fdr"], atol=0.02)

    tl.reselect(adata, 0.3, key="k")
    assert_close(adata.obsm["k"], svd_scores(adata.X / adata.var["fdr_k_scale"].to_numpy(), 5))
    assert list(fitted(adata, key_added="k").var) == []


@pytest.mark.parametrize("seed", range(3))
def test_shuffled_genes_select_nothing(seed):
    assert result(scfdrpca.simulate.shuffle_genes(X, seed), 0.2, scale="noise")["n_comps"] == 0


def test_uncentred_and_on_obsm():
    adata = clustered()
    adata.obsm["protein"] = X
    with no_doubts():
        fitted(adata, scale="noise", obsm="protein", zero_center=False)
    assert_close(adata.obsm["X_pca"], X @ adata.uns["pca"]["components"])
    assert list(adata.var) == []


@pytest.mark.parametrize("scale", [True, "sd", 1])
def test_other_scales_are_refused(scale):
    adata = clustered()
    with untouched(adata), pytest.raises(ValueError, match="'noise' or None"):
        fitted(adata, scale=scale)


def test_residuals_of_genes_without_counts_get_no_weight():
    depth = np.random.default_rng(0).lognormal(0, 0.4, (600, 1))
    x = np.hstack([spiked(600, 200)[0] * 600**0.5, -np.sqrt(depth * np.linspace(1e-3, 3e-3, 50))])
    adata = fitted(x, scale="noise")
    assert adata.uns["fdr_pca"]["rank"] == 4
    assert adata.var["fdr_pca_scale"].min() > 0.8
