import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import scfdrpca
from scfdrpca._store import slots as _slots
from tests.support import clustered, expression, fitted, saved, untouched


def refused(adata, message, error=ValueError, **options):
    with untouched(adata), pytest.raises(error, match=message):
        scfdrpca.tl.fdr_pca(adata, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"alpha": alpha}, "between 0 and 1") for alpha in (0, 1, -0.1, 50, np.nan, "0.1", None)),
        ({"side": "left"}, "'genes', 'cells', 'both'"),
        ({"noise": "white"}, "noise must be"),
        ({"svd_solver": "randomized"}, "svd_solver must be"),
        ({"layer": "counts"}, "'counts' is not in adata.layers"),
        ({"obsm": "X_umap"}, "not in adata.obsm.*'X_pca'"),
        ({"obsm": "X_pca", "layer": "a"}, "only one"),
        ({"obsm": "X_pca", "mask_var": np.ones(200, bool)}, "cannot go with obsm"),
        ({"mask_var": "hvg"}, "'hvg' is not in adata.var"),
        ({"mask_var": np.ones(3, bool)}, "one value per gene"),
        ({"mask_var": np.arange(200)}, "boolean"),
        ({"mask_var": np.zeros(200, bool)}, "selects no gene"),
        ({"mask_var": pd.array([None] + [True] * 199, "boolean")}, "missing values"),
        ({"rank": 199}, "leaves no values"),
        ({"rank": 199, "svd_solver": "arpack"}, "leaves no values"),
        ({"rank": 2.5}, "whole number"),
        ({"rank": 5, "max_rank": 3}, "above max_rank"),
        ({"max_rank": -1}, "whole number"),
        ({"gap_factor": 0}, "positive"),
        ({"min_comps": 201}, "more than the 200"),
        ({"dtype": "int32"}, "float type"),
        ({"zero_center": None}, "True or False"),
        ({"key_added": "a/b"}, "key_added"),
        ({"rng": "seed"}, "rng must be"),
    ],
)
def test_bad_options(options, message):
    refused(fitted(), message, **options)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.empty((0, 50)), "empty"),
        (np.empty((50, 0)), "empty"),
        (np.zeros((50, 50)), "constant"),
        (np.full((50, 50), 0.1), "constant"),
        (expression(5, 100), "5 cells"),
        (expression(100, 4), "4 genes"),
        (np.tile(expression(4, 100), (50, 1)), "4 distinct"),
        (expression().astype(float) * 1e200, "too large"),
        (expression().astype(float) * 1e60, "dtype='float64'"),
    ],
)
def test_bad_matrices(x, message, kind):
    refused(ad.AnnData(kind(x)), message)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_non_finite_genes_are_named(value, kind):
    x = expression()
    x[0, 7] = x[99, 150] = value
    adata = clustered(kind(x))
    adata.var_names = [f"gene{j}" for j in range(200)]
    refused(adata, "NaN or infinity.*'gene7', 'gene150'")
    refused(adata, "genes: 'gene150'", mask_var=np.arange(200) > 10)
    assert fitted(adata, mask_var=np.isfinite(x).all(axis=0)).obsm["X_pca"].shape == (600, 4)


def test_other_bad_input():
    refused(ad.AnnData(obs=clustered().obs), "X is empty")
    refused(clustered(expression().astype(complex)), "real numbers", TypeError)
    with pytest.raises(TypeError, match="select_subspace"):
        scfdrpca.tl.fdr_pca(expression())


@pytest.mark.parametrize("place", ["inside a row", "first", "last"])
def test_damaged_indices_do_not_crash(place):
    adata = clustered()
    entry, index = {"inside a row": (5, 10_000), "first": (0, -1), "last": (-1, adata.n_vars)}[place]
    adata.X.indices[entry] = index
    refused(adata, "damaged")


def test_backed_objects_that_cannot_hold_a_result(tmp_path):
    adata = ad.read_h5ad(saved(clustered(), tmp_path / "a.h5ad"), backed="r")
    refused(adata, "copy=False", copy=True)
    refused(adata[:300], "view of a backed")


def test_a_warning_made_an_error_leaves_no_trace():
    with warnings.catch_warnings():
        warnings.simplefilter("error", scfdrpca.FDRWarning)
        refused(fitted(), "No component", scfdrpca.FDRWarning, alpha=1e-6)


def test_an_interrupt_in_the_last_pass_leaves_no_trace(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    adata = fitted()
    monkeypatch.setattr("scfdrpca._matrix.scores._scores", interrupt)
    refused(adata, None, KeyboardInterrupt, alpha=0.3)


def test_an_interrupt_between_two_slots_is_rolled_back(monkeypatch):
    adata, assign = fitted(), _slots._assign

    def assign_one_then_interrupt(target, values):
        monkeypatch.undo()
        assign(target, dict(list(values.items())[:1]))
        raise KeyboardInterrupt

    monkeypatch.setattr(_slots, "_assign", assign_one_then_interrupt)
    refused(adata, None, KeyboardInterrupt, alpha=0.3)
