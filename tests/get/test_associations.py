import anndata as ad
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from scfdrpca import FDRWarning, get, pl
from tests.support import fitted, loaded, no_doubts, saved

LABELS = ["type", "text", "gappy_type", "flag", "gappy_flag", "numbered", "batch", "donor_id"]
NUMBERS = ["total_counts", "gappy_number", "gappy_count", "far_from_zero"]


@pytest.fixture
def adata():
    adata, rng = fitted(), np.random.default_rng(0)
    obs, types = adata.obs, np.arange(600) % 5
    # Missing values depend on the type, so that the mean of the other cells is not 0.
    gaps = rng.random(600) < 0.15 * types
    number = adata.obsm["X_pca"][:, 0] + rng.normal(size=600)
    obs["text"], obs["flag"] = np.where(types < 2, "a", "b"), types == 1
    obs["gappy_type"] = obs["type"].cat.add_categories("unused").mask(gaps)
    obs["gappy_flag"] = obs["flag"].astype("boolean").mask(gaps)
    obs["numbered"], obs["batch"] = pd.Categorical(types % 4), types % 3
    obs["donor_id"] = np.where(gaps, np.nan, types // 2)
    obs["total_counts"], obs["far_from_zero"] = number.astype(np.float32), 1e7 + number
    obs["gappy_number"] = np.where(gaps, np.where(types == 1, -np.inf, np.nan), number)
    obs["gappy_count"] = pd.Series((30 * number).round(), obs.index).astype("Int64").mask(gaps)
    return adata


def regression(adata, name):
    column = adata.obs[name]
    x = pd.get_dummies(column.astype(str)) if name in LABELS else column.to_frame()
    x = x.to_numpy(float, na_value=np.nan)
    known = column.notna().to_numpy() & np.isfinite(x).all(axis=1)
    x = x[known][:, x[known].any(axis=0)][:, int(name in LABELS) :]
    return [LinearRegression().fit(x, y).score(x, y) for y in adata.obsm["X_pca"][known].astype(float).T]


@pytest.mark.parametrize("route", ["memory", ".h5ad", ".zarr", "lazy"])
def test_shares_are_those_of_a_plain_regression(adata, route, tmp_path):
    expected = pd.DataFrame({name: regression(adata, name) for name in LABELS + NUMBERS}, index=[1, 2, 3, 4])
    if route == "lazy":
        adata = ad.experimental.read_lazy(saved(adata, tmp_path / "a.zarr"))
    elif route != "memory":
        adata = loaded(saved(adata, tmp_path / f"a{route}"))
    pd.testing.assert_frame_equal(
        get.associations(adata, LABELS + NUMBERS), expected, check_names=False, rtol=1e-7
    )


def test_the_default_columns_are_those_of_quality_and_batches_that_vary(adata):
    obs = adata.obs
    obs["percent.mt"] = obs["nCount_RNA"] = obs["total_counts"]
    obs["orig.ident"], obs["sample"], obs["pct_counts_mt"], obs["assay"] = (
        "one",
        obs.index,
        np.nan,
        obs["text"],
    )
    assert list(get.associations(adata)) == [
        "total_counts",
        "percent.mt",
        "nCount_RNA",
        "batch",
        "donor_id",
        "assay",
    ]
    with pytest.raises(ValueError, match=r"calculate_qc_metrics.*'type'"):
        get.associations(fitted())


def test_columns_that_can_say_nothing(adata):
    adata.obs = adata.obs.assign(same=0.1, word="a", empty=np.nan, unlabelled=None, barcode=adata.obs_names)
    table = get.associations(adata, ["same", "word", "empty", "unlabelled"])
    np.testing.assert_array_equal(table, [[0, 0, np.nan, np.nan]] * 4)
    with pytest.warns(FDRWarning, match="600 levels.*100% of a component by chance"):
        np.testing.assert_allclose(get.associations(adata, "barcode"), 1)


@pytest.mark.parametrize("dtype", [int, float])
def test_a_few_whole_numbers_under_another_name_are_refused(adata, dtype):
    adata.obs["day"] = adata.obs["batch"].astype(dtype)
    with pytest.raises(ValueError, match=r"3 different whole numbers.*category.*standardise"):
        get.associations(adata, "day")
    adata.obs["day"] = (adata.obs["day"] - adata.obs["day"].mean()) / adata.obs["day"].std()
    np.testing.assert_allclose(get.associations(adata, "day")["day"], regression(adata, "day"))


def test_numbers_held_as_objects_are_numbers(adata):
    adata.obs["objects"] = adata.obs["gappy_count"].astype(object)
    np.testing.assert_allclose(
        get.associations(adata, "objects")["objects"], regression(adata, "gappy_count")
    )


def test_bad_calls(adata):
    with pytest.raises(ValueError, match=r"'donor' is not in adata\.obs"):
        get.associations(adata, ["type", "donor"])
    adata.obsm["X_pca"] = adata.obsm["X_pca"][:, :2]
    with pytest.raises(ValueError, match="has replaced"):
        get.associations(adata)


def test_no_components(tmp_path):
    with no_doubts():
        adata = fitted(rank=0)
    assert get.associations(adata, "type").shape == (0, 1)
    assert "No component" in pl.associations(adata, "type", show=False).texts[0].get_text()


def test_the_heat_map_shows_the_table(adata, tmp_path):
    adata.obs[r"$\odd{$"] = adata.obs["total_counts"]
    keys = ["batch", r"$\odd{$"]
    ax = pl.associations(adata, keys, n_comps=3, show=False, save=tmp_path / "a.svg")
    expected = 100 * np.array([regression(adata, name)[:3] for name in keys])
    np.testing.assert_allclose(ax.collections[0].get_array(), expected)
    assert [label.get_text() for label in ax.get_yticklabels()] == keys
    written = {text.get_position(): text.get_text() for text in ax.texts}
    assert written[1, 1] == f"{expected[1, 0]:.0f}"
    assert len(written) == (expected >= 10).sum()
    assert (tmp_path / "a.svg").exists()
