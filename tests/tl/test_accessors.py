"""The arguments use, mask and out, as scanpy 1.13 takes them."""

import inspect
from importlib.util import find_spec

import numpy as np
import pytest
import scanpy as sc

import scfdrpca
from tests.support import assert_close, clustered, expression, fitted, slots, svd_scores, untouched

X, GENES = expression(), np.arange(200)
CALLS = [
    ({}, X[:, :150]),
    ({"mask": None}, X),
    ({"mask": "var.vst.variable"}, X[:, 30:]),
    ({"mask": GENES >= 20}, X[:, 20:]),
    ({"use": "X"}, X[:, :150]),
    ({"use": "layers.double"}, 2 * X[:, :150]),
    ({"use": "obsm.part"}, X[:, 10:]),
    ({"out": "obsm.k"}, X[:, :150]),
    ({"out": {"embedding": "obsm.k", "loadings": "varm.k"}}, X[:, :150]),
    ({"out": {"embedding": "obsm.X_pca", "loadings": "varm.PCs"}}, X[:, :150]),
    ({"out": {"embedding": "obsm.k"}, "use": "obsm.part"}, X[:, 10:]),
]
if find_spec("anndata.acc"):
    from anndata.acc import A

    CALLS += [
        ({"mask": A.var["vst.variable"], "use": A.layers["double"], "out": A.obsm["k"]}, 2 * X[:, 30:]),
        ({"mask": A.varm["sets"][:, 1], "use": A.X}, X[:, 40:]),
        ({"mask": "varm.sets.1"}, X[:, 40:]),
        ({"use": A.obsm["part"]}, X[:, 10:]),
    ]


def annotated():
    adata = clustered()
    adata.var["highly_variable"], adata.var["vst.variable"] = GENES < 150, GENES >= 30
    adata.layers["double"], adata.obsm["part"] = 2 * X, X[:, 10:]
    adata.varm["sets"] = np.column_stack([GENES < 99, GENES >= 40])
    return adata


@pytest.mark.parametrize(("options", "matrix"), CALLS)
def test_the_same_matrix_goes_to_the_same_slots_as_in_scanpy(options, matrix):
    ours, theirs = fitted(annotated(), **options), annotated()
    (key,) = set(ours.obsm) - {"part"}
    assert_close(ours.obsm[key], svd_scores(matrix, 4))
    if "use" in inspect.signature(sc.pp.pca).parameters:
        sc.pp.pca(theirs, 4, **options)
        assert (set(ours.obsm), set(ours.varm)) == (set(theirs.obsm), set(theirs.varm))
        for path, value in slots(theirs).items():
            if isinstance(value, np.ndarray):
                assert_close(slots(ours)[path].astype(float), value.astype(float), 1e-3)


def test_mask_var_none_still_means_all_genes():
    assert_close(fitted(annotated(), mask_var=None).obsm["X_pca"], svd_scores(X, 4))


def test_out_true_returns_and_writes_nothing():
    adata = annotated()
    adata.obsm["pca"] = np.ones((600, 2))
    with untouched(adata):
        result = scfdrpca.tl.fdr_pca(adata, 0.1, out=True)
    assert_close(result.embedding, svd_scores(X[:, :150], 4))
    assert_close((X - X.mean(axis=0)) @ result.loadings, result.embedding)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"mask": "var.highly_variable", "mask_var": None}, TypeError, "only one"),
        ({"mask": None, "mask_var": None}, TypeError, "only one"),
        ({"mask": "highly_variable"}, ValueError, "use mask_var"),
        ({"mask": "obs.type"}, ValueError, "one value per gene"),
        ({"use": "X", "layer": "double"}, TypeError, "only one"),
        ({"use": "double"}, ValueError, "layers.NAME"),
        ({"use": "varm.sets"}, ValueError, "layers.NAME"),
        ({"out": "obsm.k", "key_added": "k"}, TypeError, "only one"),
        ({"out": "layers.k"}, TypeError, "obsm.NAME"),
        ({"out": {"loadings": "varm.k"}}, TypeError, "'embedding'"),
        ({"out": {"embedding": "obsm.k", "loadings": "varm.j"}}, ValueError, "'loadings': 'varm.k'"),
        ({"out": True, "copy": True}, ValueError, "copy"),
    ],
)
def test_what_cannot_work_is_refused(options, error, message):
    adata = annotated()
    with untouched(adata), pytest.raises(error, match=message):
        scfdrpca.tl.fdr_pca(adata, **options)
