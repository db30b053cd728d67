import numpy as np
import pytest

import scfdrpca
from benchmarks.verdict import smoothed
from tests.support import no_doubts, result, spiked


def most_variable(x, count):
    return x[:, np.argsort(-x.var(axis=0))[:count]]


@pytest.fixture(scope="module")
def baron(real_data):
    return real_data.prepare(real_data.counts("baron"), "log-normalised", 2000).X.toarray()


@pytest.mark.parametrize("count", [25, 35, 50, 150])
def test_a_few_real_genes_are_not_blamed_on_imputation(baron, count):
    doubts = result(most_variable(baron, count))["verdict"]["doubts"]
    assert set(doubts) <= {"few_features"}


def test_a_panel_that_was_smoothed_is_still_told_so(baron):
    assert "smoothed" in result(smoothed(most_variable(baron, 150)))["verdict"]["doubts"]


def test_a_high_rank_in_few_features_is_named():
    x = spiked(2000, 30, np.linspace(12, 5, 10))[0]
    doubts = result(x)["verdict"]["doubts"]
    assert list(doubts) == ["few_features"]
    assert "few features (30)" in doubts["few_features"]
    with no_doubts():
        assert list(scfdrpca.select_eigenspace(x.T @ x).doubts) == ["few_features"]


def test_few_features_do_not_excuse_a_low_rank_reconstruction():
    u, s, vt = np.linalg.svd(spiked(2000, 50)[0], full_matrices=False)
    assert "no_bulk" in result((u[:, :20] * s[:20]) @ vt[:20])["verdict"]["doubts"]
