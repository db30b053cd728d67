"""Release 0.4 ran the recipe and tested the genes: on counts in X, and on counts per million in a layer.

The counts are ``marked((50, 50, 50), n_genes=120)``, thinned unequally. Four cells are nearly empty.
"""

from pathlib import Path

import anndata as ad
import numpy as np
import pytest

import scfdrpca
from tests.pp.support import dense
from tests.support import assert_close, assert_same_pca, loaded, saved

pytestmark = pytest.mark.filterwarnings("ignore::scfdrpca.FDRWarning")


@pytest.fixture(params=["x", "cpm"])
def old(request):
    return loaded(Path(__file__).parent / "saved" / f"recipe_0.4_{request.param}.h5ad")


def counts_of(adata):
    return ad.AnnData(adata.to_df("counts" if "counts" in adata.layers else None))


def test_it_plots_projects_and_reports(old):
    assert all(ax.has_data() for ax in scfdrpca.pl.summary(old, show=False))
    assert scfdrpca.pl.informative_genes(old, show=False).has_data()
    assert_close(scfdrpca.tl.project(counts_of(old), old, copy=True).obsm["X_pca"], old.obsm["X_pca"])
    assert "no less than" not in scfdrpca.get.report(old)


@pytest.mark.parametrize("name", ["a.h5ad", "a.zarr"])
def test_it_keeps_its_own_weights_through_a_new_selection(old, name, tmp_path):
    adata = scfdrpca.tl.reselect(old, copy=True)
    with ad.settings.override(allow_write_nullable_strings=True):
        adata = loaded(saved(adata, tmp_path / name))
    scfdrpca.tl.significant_genes(adata)
    assert_same_pca(adata, old)
    assert_close(adata.varm["fdr_pca_zscores"], old.varm["fdr_pca_zscores"], 1e-3)


def test_a_rerun_gives_todays_result_and_leaves_x(old):
    before = dense(old.X).copy()
    fresh = scfdrpca.pp.recipe_fdr(counts_of(old), copy=True)
    scfdrpca.pp.recipe_fdr(old, layer=old.uns["fdr_pca"]["params"].get("layer"))
    assert_same_pca(old, fresh)
    np.testing.assert_array_equal(dense(old.X), before)


def test_a_new_fit_on_its_values_has_weights_and_takes_counts():
    old = loaded(Path(__file__).parent / "saved" / "recipe_0.4_x.h5ad")
    settings = {name: old.uns["recipe_fdr"][name] for name in ("depth", "target_sum")}
    expected = scfdrpca.pp.recipe_fdr(counts_of(old), copy=True, **settings)
    scfdrpca.tl.fdr_pca(old, scale="noise")
    assert_same_pca(old, expected)
    assert_close(scfdrpca.tl.project(counts_of(old), old, copy=True).obsm["X_pca"], old.obsm["X_pca"])
