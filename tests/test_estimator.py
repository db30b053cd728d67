import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.ensemble import BaggingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from scfdrpca import FDRPCA, FDRWarning
from tests.support import assert_close, expression, fitted, no_doubts, spiked

X = expression()


@pytest.mark.parametrize("min_comps", [0, 1])
def test_scikit_learns_checks(min_comps):
    with no_doubts():
        results = check_estimator(FDRPCA(min_comps=min_comps), on_fail=None, on_skip=None)
    assert {each["check_name"]: each["exception"] for each in results if each["status"] == "failed"} == {}
    assert sum(each["status"] == "passed" for each in results) > 40


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
def test_equals_scikit_learns_pca(kind):
    ours, theirs = FDRPCA(0.1).fit(kind(X[:500])), PCA(4, svd_solver="full").fit(X[:500].astype(float))
    names = "components mean explained_variance explained_variance_ratio singular_values noise_variance"
    for name in [*names.split(), "n_components", "n_samples", "n_features_in"]:
        assert_close(getattr(ours, f"{name}_"), getattr(theirs, f"{name}_"))
    assert_close(scores := ours.transform(kind(X[500:])), theirs.transform(X[500:]))
    assert_close(ours.inverse_transform(scores), theirs.inverse_transform(scores))
    assert_close(ours.transform(kind(X[-1:])), scores[-1:])


@pytest.mark.parametrize("options", [{}, {"side": "cells", "zero_center": False}, {"svd_solver": "arpack"}])
def test_equals_the_tool(options):
    pca, adata = FDRPCA(0.3, **options), fitted(X, 0.3, **options)
    np.testing.assert_array_equal(pca.fit_transform(X), adata.obsm["X_pca"], strict=True)
    np.testing.assert_array_equal(pca.fdr_, adata.uns["fdr_pca"]["fdr"])
    assert (pca.rank_, pca.doubts_) == (adata.uns["fdr_pca"]["rank"], {})


def test_names_pickles_and_pipelines():
    frame, labels = pd.DataFrame(X).add_prefix("gene"), np.arange(600) % 5
    pipeline = make_pipeline(FDRPCA(0.1), LogisticRegression()).set_output(transform="pandas")
    again = pickle.loads(pickle.dumps(pipeline.fit(frame[:400], labels[:400])))
    assert again.score(frame[400:], labels[400:]) > 0.95
    assert list(again[0].transform(frame)) == ["fdrpca0", "fdrpca1", "fdrpca2", "fdrpca3"]
    with pytest.raises(ValueError, match="feature names"):
        again.predict(frame.iloc[:, ::-1])


def test_a_failed_fit_leaves_the_earlier_one():
    pca = FDRPCA(0.1).fit(X)
    with pytest.raises(ValueError, match="constant"):
        pca.fit(np.ones((50, 50)))
    assert pca.transform(X).shape == (600, 4)


def test_too_little_data():
    with pytest.raises(ValueError, match="minimum of 10"):
        FDRPCA().fit(X[:9])
    with pytest.warns(FDRWarning) as caught:
        assert FDRPCA().fit_transform(spiked(300, 9)[0]).shape == (300, 0)
    assert "fewer than 10 features" in str(caught[0].message)


def test_a_seeded_member_of_an_ensemble():
    member, labels = make_pipeline(FDRPCA(0.1, rng=1), LogisticRegression()), np.arange(600) % 5
    bagging = BaggingClassifier(member, n_estimators=2, max_samples=0.8, bootstrap=False, random_state=0)
    assert bagging.fit(X[:400], labels[:400]).score(X[400:], labels[400:]) > 0.95


def test_a_subclass_with_its_own_parameters():
    class Uncentred(FDRPCA):
        def __init__(self, level=0.1, label="mine"):
            super().__init__(level, zero_center=False)
            self.level, self.label = level, label

    left, values, _ = np.linalg.svd(X.astype(float), full_matrices=False)
    assert_close(np.abs(clone(Uncentred()).fit_transform(X)), np.abs(left * values)[:, :5])
