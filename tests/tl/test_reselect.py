import numpy as np
import pytest

import scfdrpca
from scfdrpca._method import fit
from scfdrpca.tl import reselect
from tests.support import fitted, loaded, no_doubts, saved, slots, spiked, untouched

X = spiked(600, 200, (12, 9, 7, 5, 4, 3, 2, 1.6))[0]


def assert_same_slots(actual, expected):
    actual, expected = slots(actual), slots(expected)
    assert actual.keys() == expected.keys()
    for path, value in expected.items():
        if isinstance(value, str):
            assert actual[path] == value
        else:
            np.testing.assert_allclose(actual[path], value, atol=1e-6, err_msg=path)


@pytest.mark.parametrize("suffix", [None, ".h5ad", ".zarr"])
@pytest.mark.parametrize("change", [{"alpha": 0.3}, {"alpha": 0.02}, {"side": "cells"}, {"min_comps": 20}])
@pytest.mark.parametrize("options", [{}, {"svd_solver": "arpack", "mask_var": np.arange(200) > 9}])
def test_equals_a_fresh_call_without_a_decomposition(options, change, suffix, tmp_path, monkeypatch):
    adata = fitted(X, 0.05, **options)
    adata = loaded(saved(adata, tmp_path / f"a{suffix}")) if suffix else adata
    before = adata.uns["fdr_pca"]["n_comps"]
    with no_doubts():
        fresh = fitted(X, **{"alpha": 0.05, **options, **change})
        monkeypatch.delattr(fit, "decompose")
        reselect(adata, **change)
    assert adata.uns["fdr_pca"]["n_comps"] != before
    assert_same_slots(adata, fresh)


def test_reaches_past_the_stored_loadings():
    with no_doubts():
        again = reselect(fitted(X), 0.95, copy=True)
        assert again.uns["fdr_pca"]["n_comps"] > 100
        assert_same_slots(again, fitted(X, 0.95))


def test_key_and_calibration_are_kept():
    adata = fitted(key_added="k")
    table = scfdrpca.tl.calibrate(adata, "type", key="k", n_draws=1)
    reselect(adata, 0.3, key="k")
    assert set(adata.obsm) == {"k"}
    assert adata.uns["fdr_k"]["params"]["alpha"] == 0.3
    np.testing.assert_array_equal(adata.uns["fdr_k"]["calibration"]["realised_fdr"], table["realised_fdr"])


def with_two_values_swapped(adata):
    adata.X[[0, 1], 0] = adata.X[[1, 0], 0]
    return adata


@pytest.mark.filterwarnings("ignore:Observation names are not unique")
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda adata: adata[:500].copy(), "cells have changed"),
        (lambda adata: adata[[1, *range(1, 600)]].copy(), "values in the matrix have changed"),
        (lambda adata: adata[:, 1:].copy(), "genes have changed"),
        (with_two_values_swapped, "values in the matrix have changed"),
    ],
)
def test_refuses_changed_data(change, message):
    adata = change(fitted(X.copy()))
    with untouched(adata), pytest.raises(ValueError, match=message):
        reselect(adata, 0.2)
