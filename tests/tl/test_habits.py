"""scanpy's arguments and settings."""

from types import SimpleNamespace

import numpy as np
import pytest
import scanpy as sc

import scfdrpca
from scfdrpca import FDRWarning, _scanpy, get, pl
from scfdrpca._store import slots
from tests.support import assert_close, clustered, expression, fitted, loaded, saved, svd_scores, untouched


def test_random_state_is_the_seed():
    assert fitted(random_state=7).uns["fdr_pca"]["params"]["rng"] == 7
    first, again, unseeded = (
        fitted(random_state=state).uns["fdr_pca"]["params"]["rng"]
        for state in (np.random.RandomState(1), np.random.RandomState(1), None)
    )
    assert first == again != unseeded


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n_comps": 30}, TypeError, "alpha.*min_comps.*max_rank"),
        ({"chunked": True}, TypeError, "in blocks"),
        ({"alhpa": 0.1}, TypeError, "unexpected keyword argument 'alhpa'"),
        ({"use_highly_variable": True}, TypeError, "mask_var='highly_variable'"),
        ({"random_state": 1, "rng": 2}, ValueError, "only one"),
    ],
)
def test_arguments_that_cannot_work(options, error, message):
    adata = clustered()
    with untouched(adata), pytest.raises(error, match=message):
        scfdrpca.tl.fdr_pca(adata, **options)


def test_the_stored_mask_can_index_the_genes():
    adata = fitted(mask_var=np.arange(200) < 150)
    assert adata.varm["PCs"][adata.uns["pca"]["params"]["mask_var"]].shape == (150, 4)


@pytest.mark.parametrize("reader", [get.components, pl.summary, pl.fdr_curve, pl.spacings])
@pytest.mark.parametrize("options", [{"n_comps": 20}, {"n_comps": 4, "mask_var": np.arange(200) < 99}])
def test_a_later_pca_is_noticed(options, reader, tmp_path):
    adata = fitted()
    sc.pp.pca(adata, key_added="other", **options)
    reader(adata)
    sc.pp.pca(adata, **options)
    with pytest.warns(FDRWarning, match="Another PCA"):
        reader(loaded(saved(adata, tmp_path / "a.h5ad")))


def test_under_the_preview_preset_both_sets_of_slots_are_ours(monkeypatch):
    if hasattr(sc, "Preset"):
        # Choosing the preset for real would ask for optional packages that a PCA does not use.
        settings = SimpleNamespace(preset=sc.Preset.ScanpyV2Preview, verbosity=1, n_jobs=-1)
        monkeypatch.setattr(_scanpy, "_settings", lambda: settings)
    else:
        monkeypatch.setattr(slots, "preset_pca_key", lambda: "pca")
    adata = fitted()
    monkeypatch.undo()
    scfdrpca.tl.reselect(adata, 0.3)
    assert set(adata.obsm) == {"pca", "X_pca"}
    assert_close(adata.obsm["pca"], svd_scores(expression(), 5))
    assert_close(adata.varm["pca"], adata.varm["PCs"])


def test_an_unknown_stored_setting_is_named():
    adata = fitted()
    adata.uns["fdr_pca"]["params"]["whiten"] = True
    with pytest.raises(ValueError, match=r"'whiten'.*upgrade"):
        get.components(adata)


def test_nan_from_an_outer_join_is_explained():
    joined = sc.concat(
        [clustered(expression()), clustered(expression()[:, :190])], join="outer", index_unique="-"
    )
    with pytest.raises(ValueError, match=r"10 of its genes.*outer join"):
        fitted(joined)
