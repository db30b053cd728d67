"""A result serves while the values are the same, whatever their names, order and place."""

from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from scfdrpca import FDRWarning, get, tl
from tests.support import assert_close, clustered, expression, fitted, loaded, no_doubts, saved, untouched

RNG = np.random.default_rng(0)
CELLS, GENES, MASK = RNG.permutation(600), RNG.permutation(200), np.arange(200) % 7 > 0
DEPTH = RNG.normal(size=600)
OPTIONS = [{}, {"mask_var": "chosen", "scale": "noise", "covariates": ["batch", "depth"]}]


def study(form=sparse.csr_matrix):
    adata = clustered(form(expression()))
    adata.obs["batch"], adata.obs["depth"] = np.where(np.arange(600) % 3, "a", "b"), DEPTH
    adata.var["chosen"] = MASK
    return adata


def renamed(adata):
    adata.obs_names, adata.var_names = "cell" + adata.obs_names, "gene" + adata.var_names
    return adata


def with_names_swapped(adata):
    adata.var_names = adata.var_names[GENES]
    return adata


CHANGES = {
    "renamed": renamed,
    "names swapped": with_names_swapped,
    "cells sorted": lambda adata: adata[CELLS].copy(),
    "cells sorted and renamed": lambda adata: renamed(adata[CELLS].copy()),
    "both sorted": lambda adata: adata[CELLS][:, GENES].copy(),
}


def assert_like_a_fresh_run(adata, fresh, **where):
    """``fresh`` has the same run at alpha 0.3."""
    genes = fresh.var_names[:30]
    assert_close(get.denoised(adata, genes, **where), get.denoised(fresh, genes), 1e-3)
    tl.reselect(adata, 0.3, **where)
    assert_close(adata.obsm["X_pca"], fresh.obsm["X_pca"], 1e-3)
    assert_close(adata.varm["PCs"], fresh.varm["PCs"], 1e-3)
    assert_close(tl.project(fresh, adata, layer=None, copy=True).obsm["X_pca"], fresh.obsm["X_pca"], 1e-3)


@pytest.mark.filterwarnings("ignore:The query had a PCA of its own")
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_results_follow_the_new_names_and_order(change, options, form):
    adata, fresh = change(fitted(study(form), **options)), fitted(change(study(form)), **options)
    z, expected = (tl.significant_genes(each, copy=True).varm["fdr_pca_zscores"] for each in (adata, fresh))
    np.testing.assert_allclose(z, expected, atol=0.01)
    assert_like_a_fresh_run(adata, fitted(fresh, 0.3, **options))
    tl.reselect(adata, 0.1)


def test_calibrate_after_sorting():
    adata, fresh = CHANGES["both sorted"](fitted(study())), fitted(CHANGES["both sorted"](study()))
    tables = (tl.calibrate(each, "type", n_draws=1)["realised_fdr"] for each in (adata, fresh))
    assert_close(*tables)


@pytest.mark.filterwarnings("ignore:The query had a PCA of its own")
def test_genes_outside_the_mask_may_go():
    adata = fitted(study(), mask_var="chosen")[:, MASK].copy()
    assert_like_a_fresh_run(adata, fitted(study()[:, MASK].copy(), 0.3))


@pytest.mark.filterwarnings("ignore:The query had a PCA of its own")
def test_a_matrix_that_has_moved(tmp_path):
    adata = fitted(study())
    adata.layers["log"], adata.X = adata.X, adata.X * 2
    with pytest.raises(ValueError, match=r"values in the matrix have changed.*pass it as layer"):
        tl.significant_genes(adata)
    with pytest.warns(FDRWarning, match="pass it as layer"):
        get.denoised(adata, "1")
    tl.significant_genes(adata, layer="log")
    tl.calibrate(adata, "type", n_draws=1, layer="log")
    assert_like_a_fresh_run(adata, fitted(study(), 0.3), layer="log")
    adata = loaded(saved(adata, tmp_path / "a.h5ad"))
    assert adata.uns["pca"]["params"]["layer"] == "log"
    adata.X = adata.layers.pop("log")
    tl.reselect(adata, layer=None)
    assert "layer" not in adata.uns["pca"]["params"]


def with_a_value_changed(adata):
    adata.X[5, 1] += 1
    return adata


def with_covariates_left_behind(adata):
    adata.obs["depth"] = DEPTH
    return adata


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (with_a_value_changed, "values in the matrix have changed"),
        (lambda adata: with_a_value_changed(renamed(adata)), "other values"),
        (with_covariates_left_behind, "covariates have changed"),
        (lambda adata: renamed(adata[:, GENES].copy()), "both renamed and moved"),
    ],
)
def test_sorting_hides_no_change(change, message):
    adata = change(fitted(study(np.asarray), **OPTIONS[1])[CELLS].copy())
    with untouched(adata), pytest.raises(ValueError, match=message):
        tl.reselect(adata, 0.2)


@pytest.mark.parametrize("version", [1, 2])
def test_earlier_formats_can_be_renamed_and_after_reselect_sorted(version):
    adata = renamed(loaded(Path(__file__).parent / "saved" / f"format_{version}.h5ad"))
    scores = adata.obsm["X_pca"]
    with pytest.raises(ValueError, match="have changed"):
        tl.reselect(adata[::-1].copy())
    with no_doubts():
        again = tl.reselect(tl.reselect(adata, copy=True)[::-1, ::-1].copy(), copy=True)
    assert_close(again.obsm["X_pca"], scores[::-1])
