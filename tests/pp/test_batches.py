import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import scfdrpca
from benchmarks.batches import mixing, planted_study, unequal_mixes
from benchmarks.embedding import recovery
from scfdrpca import FDRWarning
from scfdrpca._method.gene_weights import batch_effects
from scfdrpca.pp import recipe_fdr
from tests.cli.support import run
from tests.pp.support import FORMS, dense, logged, marked, unchanged, unequal
from tests.support import assert_close, assert_same_pca, loaded, no_doubts, saved


def study(effect=0.3, n_batches=3, **options):
    rng, counts = np.random.default_rng(0), unequal(**options)
    types = counts.obs["type"].to_numpy()
    adata = planted_study(counts, types, unequal_mixes(types, n_batches, rng), effect, rng)
    adata.var = counts.var
    return adata


@pytest.fixture(scope="module")
def done():
    return recipe_fdr(study(), batch_key="batch", copy=True)


def labels(adata):
    return adata.obs["type"].to_numpy(), pd.factorize(adata.obs["batch"])[0]


@pytest.mark.parametrize("covariates", [None, "age"])
@pytest.mark.parametrize("scale", [None, "noise"])
@pytest.mark.parametrize("n_genes", [300, 900])
def test_axes_are_those_within_batches_and_scores_keep_the_means(n_genes, scale, covariates, size):
    adata = logged(study(n_genes=n_genes))
    adata.obs["age"] = np.cos(np.arange(600)) + adata.obs["batch"]
    with no_doubts():
        scfdrpca.tl.fdr_pca(adata, 0.2, batch_key="batch", scale=scale, covariates=covariates, min_comps=3)
    x = dense(adata.X) / adata.var["fdr_pca_scale"].to_numpy()
    age = (adata.obs[["age"]] - adata.obs["age"].mean()).to_numpy() * bool(covariates)
    design = np.column_stack([age, np.eye(3)[adata.obs["batch"]]])
    effects = np.linalg.lstsq(design, x, rcond=None)[0]
    axes = np.linalg.svd(x - design @ effects, full_matrices=False)[2][:3].T
    axes *= np.sign(axes[np.abs(axes).argmax(axis=0), range(3)])
    assert_close(adata.obsm["X_pca"][:, :3], (x - x.mean(axis=0) - age @ effects[:1]) @ axes, 1e-3)


def test_a_genes_weight_follows_its_variance_between_batches():
    axis = np.r_[0, 0, np.full(100, 0.1)]
    means = np.outer([1, -1], 4 * axis)
    means[:, :2] = [[2, 1], [0, 0]]
    is_absent = np.zeros((2, 102), bool)
    is_absent[1, 1] = True
    found = batch_effects(means, np.array([50, 50]), is_absent, axis[:, None])
    # Each mean differs from the overall one by a variance of 0.01 by chance.
    assert found.divisors[:2] ** 2 == pytest.approx([1 + 3 * 0.99, 1 + 3 * 0.24 + 100 * 0.12])
    assert found.divisors[2:] == pytest.approx(1)


def test_batches_mix_though_their_types_do_not(done):
    with no_doubts():
        plain = recipe_fdr(study(), copy=True)
    assert mixing(plain.obsm["X_pca"], *labels(plain)) < 30
    assert mixing(done.obsm["X_pca"], *labels(done)) > 80
    assert recovery(done.obsm["X_pca"], labels(done)[0]) > 99


def test_batch_effects_alone_give_no_component():
    with no_doubts():
        assert recipe_fdr(study(sizes=(600,)), copy=True).obsm["X_pca"].shape[1] > 0
        assert recipe_fdr(study(sizes=(600,)), batch_key="batch", copy=True).obsm["X_pca"].shape[1] == 0


@pytest.mark.parametrize("is_private", [False, True])
def test_a_rare_type_of_one_sample_keeps_its_neighbours(is_private):
    """Its markers may also have no count at all in the other samples."""
    rng, counts = np.random.default_rng(0), marked((490, 490, 490, 30))
    types = counts.obs["type"].to_numpy()
    adata = planted_study(counts, types, np.where(types == 3, 0, np.arange(1500) % 3), 0.3, rng)
    if is_private:
        adata.X = dense(adata.X) * ~np.outer(types != 3, counts.var["marks"] == 3)
    recipe_fdr(adata, batch_key="batch")
    assert recovery(adata.obsm["X_pca"], types == 3) > 95


def test_genes_that_a_sample_lacks_make_no_component():
    counts = marked()
    first, second = counts[::2].copy(), counts[1::2].copy()
    second.var_names = np.where(np.arange(700) % 10, second.var_names, second.var_names + "-1")
    adata = ad.concat([first, second], join="outer", label="batch")
    assert mixing(recipe_fdr(adata, copy=True).obsm["X_pca"], *labels(adata)) < 10
    recipe_fdr(adata, batch_key="batch")
    assert mixing(adata.obsm["X_pca"], *labels(adata)) > 90


def test_a_sample_of_one_type_is_named():
    adata = marked((150,) * 5)
    adata.obs["batch"] = np.where(adata.obs["type"] == 4, "sorted", ["a", "b"] * 375)
    with pytest.warns(FDRWarning, match="each other: 'sorted'\\. .*leave out batch_key"):
        recipe_fdr(adata, batch_key="batch")


@pytest.mark.parametrize("relabel", [lambda each: each / 10, lambda each: each.map({0: "z", 1: "/", 2: "7"})])
def test_values_are_labels(relabel, done):
    adata = study()
    adata.obs["sample no."] = relabel(adata.obs.pop("batch"))
    recipe_fdr(adata, batch_key="sample no.")
    assert_same_pca(adata, done)
    shares = scfdrpca.get.associations(adata)
    assert_close(shares["sample no."], scfdrpca.get.associations(done, "batch")["batch"])


@pytest.mark.parametrize("form", ["dense", "sparse dask", "backed"])
def test_every_form_gives_the_same(form, done, tmp_path):
    adata = study()
    if form == "backed":
        adata = ad.read_h5ad(saved(adata, tmp_path / "a.h5ad"), backed="r")
    else:
        adata.X = FORMS[form](adata.X)
    recipe_fdr(adata, batch_key="batch")
    assert_same_pca(adata, done)


def test_the_steps_and_the_command_equal_the_recipe(done, tmp_path):
    steps = scfdrpca.pp.normalize_depth(study(), copy=True)
    scfdrpca.pp.informative_genes(steps, batch_key="batch")
    scfdrpca.tl.fdr_pca(steps, 0.2, scale="noise", batch_key="batch")
    assert sparse.issparse(steps.X)
    assert_same_pca(steps, done)
    path = saved(study(), tmp_path / "a.h5ad")
    assert run(path, "-o", path, "--recipe", "rna", "--batch-key", "batch") == 0
    assert_same_pca(loaded(path), done)


def test_many_batches_and_batches_of_one_cell():
    adata = marked()
    adata.obs["batch"] = np.r_[np.arange(590) % 150, 1000 + np.arange(10)]
    recipe_fdr(adata, batch_key="batch", max_cells=400)
    assert recovery(adata.obsm["X_pca"], adata.obs["type"].to_numpy()) > 99


@pytest.mark.parametrize(
    ("values", "message"),
    [(np.r_[np.nan, np.zeros(599)], "missing values, in 1 of"), (np.arange(600), "600 different values")],
)
def test_bad_batches_change_nothing(values, message):
    adata = marked()
    adata.obs["batch"] = values
    with unchanged(adata), pytest.raises(ValueError, match=message):
        recipe_fdr(adata, batch_key="batch")


def test_later_tools_after_a_reload(done, tmp_path):
    adata = loaded(saved(done.copy(), tmp_path / "a.zarr"))
    query = ad.AnnData(adata.to_df("counts")[:100])
    scfdrpca.tl.project(query, adata)
    assert_close(query.obsm["X_pca"], done.obsm["X_pca"][:100])

    adata.obs["batch"] = "donor " + (2 - adata.obs["batch"]).astype(str)
    scfdrpca.tl.reselect(adata)
    assert_same_pca(adata, done)
    scfdrpca.tl.significant_genes(adata)
    assert (np.nanmin(adata.varm["fdr_pca_qvalues"][adata.var["marks"] >= 0], axis=1) < 0.05).all()
    assert scfdrpca.tl.calibrate(adata, "type", alphas=[0.2], n_draws=1)["realised_fdr"].item() < 0.24
    adata.obs.loc["c0", "batch"] = "another"
    with pytest.raises(ValueError, match="batches have changed"):
        scfdrpca.tl.reselect(adata)


def test_the_table_and_the_report_give_the_batches_share(done):
    scores = pd.DataFrame(done.obsm["X_pca"].astype(float))
    share = scores.groupby(done.obs["batch"].to_numpy()).transform("mean").var().sum() / scores.var().sum()
    assert scfdrpca.get.associations(done).attrs["overall"]["batch"] == pytest.approx(share)
    text = scfdrpca.get.report(done, details=True)
    assert (
        "Genes were chosen and the axes were estimated from the variation within the batches in 'batch'"
        in text
    )
    assert f"The batches explained {share:.1%} of the variance of the PCA's scores." in text
