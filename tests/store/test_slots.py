import shutil
from pathlib import Path

import anndata as ad
import numpy as np
import pytest

import scfdrpca
from scfdrpca import get, pl
from scfdrpca._store.formats import FORMAT_VERSION
from tests.support import fitted, loaded, no_doubts, saved, slots, spiked

SAVED = sorted((Path(__file__).parent / "saved").glob("format_*.h5ad"))


def draw_all(adata):
    for plot in (pl.singular_values, pl.fdr_curve, pl.spacings, pl.elbow):
        assert plot(adata, show=False).has_data()
    assert all(ax.has_data() for ax in pl.summary(adata, show=False))


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
@pytest.mark.parametrize(
    "options", [{}, {"rank": 0}, {"svd_solver": "arpack"}, {"mask_var": np.arange(200) > 9, "rng": None}]
)
def test_round_trip(options, suffix, tmp_path):
    with no_doubts():
        adata = fitted(**options)
    scfdrpca.tl.calibrate(adata, "type", n_draws=1)
    again = loaded(saved(adata, tmp_path / f"a{suffix}"))
    np.testing.assert_equal(slots(again), slots(adata))
    draw_all(again)
    assert pl.calibration(again, show=False).has_data()
    assert get.components(again).equals(get.components(adata))


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_earlier_format_opens(version, suffix, tmp_path):
    """The files hold ``fitted(expression(150, 60), 0.2)`` after ``calibrate``. Never rewrite one.

    From format 2 on they also have ``scale``, ``covariates`` and tested genes.
    """
    adata = loaded(Path(shutil.copy(SAVED[version - 1], tmp_path)))
    assert adata.uns["fdr_pca"]["format_version"] == version
    # anndata 0.13 wrote the cells' names in a type that 0.12 writes only on request.
    with ad.settings.override(allow_write_nullable_strings=True):
        adata = loaded(saved(adata, tmp_path / f"again{suffix}"))
    draw_all(adata)
    assert pl.calibration(adata, show=False).has_data()
    assert get.components(adata)["selected"].sum() == adata.obsm["X_pca"].shape[1]
    scores = adata.obsm["X_pca"]
    np.testing.assert_allclose(scfdrpca.tl.project(adata, adata, copy=True).obsm["X_pca"], scores, atol=1e-4)
    if version > 1:
        assert len(get.genes(adata)) == 60 * scores.shape[1]
        assert pl.genes(adata, show=False)[0].has_data()
    scfdrpca.tl.reselect(adata)
    np.testing.assert_allclose(adata.obsm["X_pca"], scores, atol=1e-4)


def test_overlaps_behind_the_outliers_survive_a_reload(tmp_path):
    scale = np.random.default_rng(0).uniform(0.4, 1.5, 400)
    with no_doubts():
        adata = fitted(spiked(1200, 400, (6, *np.linspace(1.4, 1, 8)), 0, scale)[0], 0.4)
        before = adata.uns["fdr_pca"]
        assert len(before["overlap_genes"]) > before["n_outliers"]
        again = loaded(saved(adata, tmp_path / "a.h5ad"))
        scfdrpca.tl.reselect(again)
    for name in ("n_outliers", "overlap_genes", "fdr"):
        np.testing.assert_array_equal(again.uns["fdr_pca"][name], before[name])
    draw_all(again)


def test_a_later_format_asks_for_an_upgrade():
    adata = fitted()
    adata.uns["fdr_pca"]["format_version"] += 1
    with pytest.raises(ValueError, match="Upgrade"):
        pl.summary(adata)
