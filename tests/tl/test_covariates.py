import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import scfdrpca
from scfdrpca import FDRPCA, FDRWarning, get, tl
from scfdrpca._cli import main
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

NAMES = ["batch", "depth"]


def study(n_cells=600, n_genes=200, kind=sparse.csr_matrix, n_batches=3):
    """Cell types, with each batch's genes stretched and a trend in depth."""
    rng = np.random.default_rng(1)
    batch, depth = rng.integers(n_batches, size=n_cells), rng.lognormal(7, 0.3, n_cells)
    x = (
        expression(n_cells, n_genes)
        * rng.lognormal(0, 0.4, (n_batches, n_genes))[batch]
        * depth[:, None] ** 0.3
    )
    adata = clustered(kind((x / 8).astype(np.float32)))
    adata.obs["batch"], adata.obs["depth"] = pd.Categorical([f"b{each}" for each in batch]), depth
    return adata


def design(obs):
    return np.column_stack([pd.get_dummies(obs["batch"]), obs["depth"]]).astype(float)


def residuals(adata):
    x, d = adata.to_df().to_numpy(float), design(adata.obs)
    return x - d @ np.linalg.lstsq(d, x, rcond=None)[0]


@pytest.mark.parametrize("scale", [None, "noise"])
@pytest.mark.parametrize("solver", ["covariance_eigh", "block_lanczos", "arpack"])
@pytest.mark.parametrize("shape", [(600, 200), (200, 600)])
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
def test_equals_a_dense_regression(kind, shape, solver, scale):
    adata = study(*shape, kind)
    expected = fitted(residuals(adata), svd_solver="covariance_eigh", scale=scale)
    fitted(adata, covariates=NAMES, svd_solver=solver, scale=scale)
    found = adata.uns["fdr_pca"]
    assert (found["n_comps"], found["effective_shape"][0]) == (
        expected.uns["fdr_pca"]["n_comps"],
        shape[0] - 4,
    )
    # The dense matrix cannot know of its three lost degrees of freedom, which the weights count.
    share = 0.02 if scale else 1e-4
    assert_close(adata.obsm["X_pca"], expected.obsm["X_pca"], share)
    assert_close(adata.uns["pca"]["variance_ratio"], expected.uns["pca"]["variance_ratio"], share)
    np.testing.assert_allclose(found["fdr"][:10], expected.uns["fdr_pca"]["fdr"][:10], atol=0.003)
    divisors = adata.var["fdr_pca_scale"].to_numpy() if scale else 1
    assert_close(adata.obsm["X_pca"], svd_scores(residuals(adata) / divisors, found["n_comps"]))


@pytest.mark.parametrize("n_batches", [3, 40])
def test_every_kind_of_array(n_batches, tmp_path):
    adata, chunked = (
        study(n_batches=n_batches),
        study(kind=lambda x: da.from_array(x, (70, 50)), n_batches=n_batches),
    )
    lazy = ad.experimental.read_lazy(saved(adata, tmp_path / "a.zarr"))
    backed = ad.read_h5ad(saved(adata, tmp_path / "a.h5ad"), backed="r")
    assert_close(fitted(adata, covariates=NAMES).obsm["X_pca"][:, :4], svd_scores(residuals(adata), 4))
    for each in (lazy, backed, chunked, study(kind=sparse.csc_matrix, n_batches=n_batches)):
        assert_same_pca(fitted(each, covariates=NAMES), adata)


def test_redundant_columns_just_work():
    adata = study()
    obs = adata.obs
    obs["site"], obs["twice"], obs["same"], obs["one"] = (
        obs["batch"] == "b0",
        2e9 * obs["depth"] + 5,
        "a",
        1.0,
    )
    obs["batch"] = obs["batch"].cat.add_categories("unused")
    redundant = fitted(adata.copy(), covariates=[*NAMES, "site", "twice", "same", "one", "depth"])
    assert_same_pca(redundant, fitted(adata, covariates=NAMES))
    assert redundant.uns["fdr_pca"]["effective_shape"][0] == 596
    assert_same_pca(fitted(adata.copy(), covariates="same"), fitted(adata, covariates=[]))


@pytest.mark.parametrize("scale", [None, "noise"])
@pytest.mark.parametrize("size", [1, 1000])
@pytest.mark.parametrize("shape", [(600, 200), (60, 1000)])
def test_noise_with_batch_shifts_selects_nothing(shape, size, scale):
    batch = np.arange(shape[0]) % 6
    noise = scfdrpca.simulate.shuffle_genes(expression(*shape) + spiked(*shape, ())[0])
    adata = clustered(
        (noise + size * np.random.default_rng(0).normal(size=(6, shape[1]))[batch]).astype("f4")
    )
    adata.obs["batch"] = batch.astype(str)
    with no_doubts():
        assert fitted(adata, 0.2, scale=scale).uns["fdr_pca"]["n_comps"] >= 5
        assert fitted(adata, 0.2, scale=scale, covariates="batch").uns["fdr_pca"]["n_comps"] == 0


def test_a_gene_that_a_covariate_explains_drops_out():
    adata = study(kind=np.asarray)
    adata.X[:, 0] = adata.obs["batch"] == "b1"
    assert not fitted(adata, covariates="batch", scale="noise").varm["PCs"][0].any()


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([None, *"ab" * 299, "a"], {}, "missing values, in 1 of"),
        ([np.nan, *range(599)], {}, "missing values"),
        ([np.inf, *range(599)], {}, "finite"),
        ([f"cell{a}" for a in range(600)], {}, "600 levels for 600 cells"),
        (range(600), {"covariates": ["batch", "donor"]}, "'donor' is not in adata.obs.*'batch'"),
        (range(600), {"zero_center": False}, "zero_center"),
    ],
)
def test_bad_covariates(values, options, message):
    adata = study()
    adata.obs["bad"] = values
    with untouched(adata), pytest.raises(ValueError, match=message):
        fitted(adata, **{"covariates": "bad", **options})


def test_too_few_degrees_of_freedom_and_values_for_names():
    adata = clustered(spiked(16, 100)[0])
    adata.obs["pair"] = (np.arange(16) // 2).astype(str)
    with pytest.raises(ValueError, match="take 7 degrees of freedom from 16"):
        fitted(adata, covariates="pair")
    with pytest.raises(TypeError, match="names of columns"):
        fitted(adata, covariates=adata.obs["pair"])


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
def test_reselect_and_calibrate_after_a_reload(suffix, tmp_path):
    adata = loaded(saved(fitted(study(), covariates=NAMES), tmp_path / f"a{suffix}"))
    tl.reselect(adata, 0.3, side="cells")
    assert_same_pca(adata, fitted(study(), 0.3, side="cells", covariates=NAMES))
    table = tl.calibrate(adata, "type", alphas=[0.1], n_draws=3)
    np.testing.assert_allclose(table["realised_fdr"], table["estimated_fdr"], atol=0.03)
    adata.obs["depth"] = adata.obs["depth"].to_numpy()[::-1]
    with pytest.raises(ValueError, match="covariates have changed"):
        tl.reselect(adata, 0.2)


def test_new_cells_lose_the_references_effects():
    adata = study()
    reference, query = (
        fitted(adata[:500].copy(), covariates=NAMES),
        adata[500:][adata.obs["batch"][500:] != "b0"].copy(),
    )
    x, d = reference.X.toarray(), design(reference.obs)
    effects = np.linalg.lstsq(d, x, rcond=None)[0]
    own = design(adata.obs)[query.obs_names.astype(int)]
    expected = (query.X.toarray() - own @ effects) @ reference.varm["PCs"]
    assert_close(tl.project(query, reference, copy=True).obsm["X_pca"], expected)

    pca = FDRPCA(0.1)
    assert_close(pca.fit_transform(x, covariates=reference.obs[NAMES]), reference.obsm["X_pca"])
    assert_close(pca.transform(query.X, covariates=query.obs), expected)
    with pytest.raises(ValueError, match="both fit and transform"):
        pca.transform(x)

    query.obs["batch"], own[:, :3] = "new", d[:, :3].mean(axis=0)
    with pytest.warns(FDRWarning, match="'batch' equal to 'new'"):
        tl.project(query, reference)
    assert_close(query.obsm["X_pca"], (query.X.toarray() - own @ effects) @ reference.varm["PCs"])
    del query.obs["depth"]
    with pytest.raises(ValueError, match="'depth' is not in"):
        tl.project(query, reference)


def test_denoised_values_keep_the_effects():
    adata = fitted(study(), covariates=NAMES, mask_var=np.arange(200) > 5)
    genes, d = ["0", "3", "30", "60"], design(adata.obs)
    effects = (
        np.linalg.lstsq(d, each, rcond=None)[0] for each in (get.denoised(adata, genes), adata.to_df()[genes])
    )
    assert_close(*effects, 1e-3)


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
def test_the_command_line(suffix, tmp_path):
    adata = study()
    adata.var["mine"] = np.arange(200)
    path = str(saved(adata, file := tmp_path / f"a{suffix}"))
    assert (
        main(
            [
                "run",
                path,
                "-o",
                path,
                "--alpha",
                "0.1",
                "--backed",
                "--scale",
                "noise",
                "--covariates",
                *NAMES,
            ]
        )
        == 0
    )
    assert_same_pca(loaded(file), fitted(adata, covariates=NAMES, scale="noise"))
    pd.testing.assert_frame_equal(loaded(file).var, adata.var, check_index_type=False)
    assert main(["run", path, "-o", path]) == 0
    assert list(loaded(file).var) == ["mine"]


@pytest.mark.parametrize(("n_batches", "dtype"), [(3, "uint8"), (6, "float64"), (8, "Int64"), (30, "int32")])
def test_numbered_batches_are_labels_by_their_name_or_else_refused(n_batches, dtype):
    rng, batches = np.random.default_rng(0), np.arange(600) // 7 % n_batches
    adata = clustered(rng.normal(size=(600, 200)) + rng.normal(size=(n_batches, 200))[batches])
    adata.obs["batch"] = adata.obs["run"] = pd.array(batches, dtype)
    assert result(adata, covariates="batch")["n_comps"] == 0
    message = f"'run' holds only {n_batches} different whole numbers.*category.*batch_key.*standardise"
    with untouched(adata), pytest.raises(ValueError, match=message):
        fitted(adata, covariates="run")
    with pytest.raises(ValueError, match=message):
        FDRPCA().fit(adata.X, covariates=adata.obs["run"])


def test_counts_two_batches_and_fractions_are_slopes():
    adata, cells = clustered(), np.arange(600)
    adata.obs["n_genes"] = np.random.default_rng(0).poisson(40, 600)
    adata.obs["sex"], adata.obs["dose"] = cells % 2, cells % 7 / 4
    assert fitted(adata, covariates=["n_genes", "sex", "dose"]).uns["fdr_pca"]["n_comps"] == 4


@pytest.mark.parametrize(
    ("target", "flags"), [("a.h5ad", ["--backed"]), ("a.zarr", ["--covariates", "batch"])]
)
def test_the_command_line_takes_numbers_as_categories(target, flags, tmp_path, capsys):
    adata = study()
    expected = svd_scores(residuals(adata), 4)
    adata.obs["batch"] = adata.obs["batch"].cat.codes
    files = [str(saved(adata, tmp_path / "a.h5ad")), "-o", str(tmp_path / target)]
    assert main(["run", *files, "--covariates", "depth", "--categorical", "batch", *flags]) == 0
    assert "integers" not in capsys.readouterr().err
    again = loaded(tmp_path / target)
    pd.testing.assert_series_equal(again.obs["batch"], adata.obs["batch"], check_index_type=False)
    tl.reselect(again, 0.1)
    assert_close(again.obsm["X_pca"][:, :4], expected)
    assert main(["run", *files, "--categorical", "donor"]) == 1
    assert "--categorical='donor' is not in adata.obs" in capsys.readouterr().err
