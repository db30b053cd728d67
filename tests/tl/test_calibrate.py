import numpy as np
import pytest

from scfdrpca import FDRWarning
from scfdrpca.tl import calibrate
from tests.support import clustered, expression, fitted, no_doubts, untouched


@pytest.mark.parametrize("options", [{}, {"side": "cells"}, {"side": "both"}, {"zero_center": False}])
def test_the_realised_fdr_matches_the_estimate(options):
    adata = fitted(alpha=0.12, **options)
    adata.obs["total_counts"] = np.random.default_rng(0).random(600)
    table = calibrate(adata, "type", alphas=[0.1], n_draws=4)
    assert table["alpha"].tolist() == [0.1, 0.12]
    assert (table["side"] == options.get("side", "genes")).all()
    assert (table["n_comps"] >= 4).all()
    np.testing.assert_allclose(table["realised_fdr"], table["estimated_fdr"], atol=0.02)
    assert table.equals(calibrate(adata, "type", alphas=[0.1], n_draws=4))


def test_it_exposes_the_stored_noise_model():
    x = expression()
    x[:, :30:3] *= np.arange(4, 14)
    adata = clustered(x)
    adata.obs["one"], adata.obs["total_counts"] = "all", np.arange(600)
    with no_doubts():
        fitted(adata, noise="equal")
    with pytest.warns(FDRWarning, match="realised FDR"):
        table = calibrate(adata, "one", n_draws=3)
    assert table["realised_fdr"].min() > 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groupby": "leiden"}, "not in adata.obs.*'type'"),
        ({"groupby": "number"}, "600 distinct values"),
        ({"groupby": "type", "depth": "text"}, "a number for every cell"),
        ({"groupby": "type", "n_draws": 0}, "n_draws"),
        ({"groupby": "type", "alphas": [2]}, "alpha"),
        ({"groupby": "type", "key": "other"}, "fdr_pca first"),
    ],
)
def test_bad_options(options, message):
    adata = fitted()
    adata.obs["number"], adata.obs["text"] = np.arange(600), "deep"
    with untouched(adata), pytest.raises(ValueError, match=message):
        calibrate(adata, **options)
