from pathlib import Path

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse
from sklearn.decomposition import PCA

from scfdrpca import FDRWarning
from scfdrpca.tl import project
from tests.support import assert_close, counts, expression, fitted, loaded, saved, untouched

X, MASK = expression(), np.arange(200) % 7 > 0
ORDER = np.random.default_rng(0).permutation(200)
PEER = PCA(4, svd_solver="full").fit(X[:500, MASK].astype(float))


def named(x, genes=None):
    genes = range(x.shape[1]) if genes is None else genes
    return ad.AnnData(x, var=pd.DataFrame(index=[f"gene{j}" for j in genes]))


@pytest.fixture
def reference():
    return fitted(named(X[:500]), mask_var=MASK)


@pytest.mark.parametrize("kind", ["dense", "csr", "csc", "backed", "lazy", "dask"])
def test_new_cells_with_shuffled_genes(kind, reference, tmp_path):
    kinds = {"dense": np.asarray, "csc": sparse.csc_matrix, "dask": lambda x: da.from_array(x, (30, 70))}
    query = named(kinds.get(kind, sparse.csr_matrix)(X[500:, ORDER]), ORDER)
    if kind == "backed":
        query = ad.read_h5ad(saved(query, tmp_path / "a.h5ad"), backed="r")
    elif kind == "lazy":
        query = ad.experimental.read_lazy(saved(query, tmp_path / "a.zarr"))
    project(query, reference)
    assert_close(query.obsm["X_pca"], PEER.transform(X[500:, MASK]))


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
@pytest.mark.parametrize("options", [{}, {"zero_center": False}, {"key_added": "k", "mask_var": MASK}])
def test_own_cells_get_their_scores_after_a_reload(options, suffix, tmp_path):
    reference, key = fitted(named(X), **options), options.get("key_added")
    again = loaded(saved(reference, tmp_path / f"a{suffix}"))
    again.X = None
    query = project(named(X[:, ORDER], ORDER), again, key=key, copy=True)
    assert_close(query.obsm[key or "X_pca"], reference.obsm[key or "X_pca"], 1e-6)


def test_format_1_takes_its_means_from_the_matrix():
    reference = loaded(Path(__file__).parents[1] / "store" / "saved" / "format_1.h5ad")
    query = ad.AnnData(reference[:20, ::-1].to_df())
    with untouched(reference):
        project(query, reference)
    assert_close(query.obsm["X_pca"], reference.obsm["X_pca"][:20])
    with pytest.raises(ValueError, match="fdr_pca again"):
        project(query, reference[:100].copy())


def test_a_reference_that_was_subset_or_renamed(reference):
    expected = PEER.transform(X[500:, MASK])
    assert_close(project(named(X[500:]), reference[:50, ORDER[:99]], copy=True).obsm["X_pca"], expected)
    reference.var_names = [f"gene{j}" for j in ORDER]
    assert_close(project(named(X[500:, ::-1], ORDER[::-1]), reference, copy=True).obsm["X_pca"], expected)


def test_missing_genes_take_the_mean(reference):
    filled = X[500:].copy()
    filled[:, :10] = X[:500, :10].mean(axis=0)
    lost = (PEER.components_[:, : MASK[:10].sum()] ** 2).sum() / 4
    with pytest.warns(FDRWarning, match=f"lacks 8 .* {lost:.1%} of the loadings"):
        query = project(named(X[500:, 10:], range(10, 200)), reference, copy=True)
    assert_close(query.obsm["X_pca"], PEER.transform(filled[:, MASK]))


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
@pytest.mark.parametrize(
    ("x", "genes", "message"),
    [
        (X[:, :60], range(60), "Too many are missing"),
        (X, range(200, 400), "name genes alike.*'gene200'"),
        (X, [1, *range(1, 200)], "query has duplicate.*'gene1'"),
        (counts(), range(200), "raw counts"),
        (np.where(np.arange(200) == 3, np.nan, X), range(200), "NaN.*'gene3'"),
    ],
)
def test_queries_that_do_not_fit(x, genes, message, reference):
    query = named(x, genes)
    with untouched(query), pytest.raises(ValueError, match=message):
        project(query, reference)


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_duplicate_names_work_only_in_the_same_order():
    genes = np.arange(200) // 2
    reference = fitted(named(X, genes))
    assert_close(project(named(X, genes), reference, copy=True).obsm["X_pca"], reference.obsm["X_pca"])
    with pytest.raises(ValueError, match="reference has duplicate"):
        project(named(X[:, ::-1], genes[::-1]), reference)


@pytest.mark.parametrize(
    ("x", "message"), [(sc.pp.scale(X, copy=True), "negative"), (np.expm1(X) * 2.1, "log1p")]
)
def test_another_preparation_is_refused_or_warned_of(x, message, reference):
    query = named(x)
    with pytest.raises(ValueError, match=f"{message}.*check_values=False"):
        project(query, reference)
    assert not query.obsm
    with pytest.warns(FDRWarning, match=message):
        project(query, reference, check_values=False)


def test_the_querys_own_pca_is_named(reference):
    with pytest.warns(FDRWarning, match="PCA of its own"):
        project(fitted(named(X)), reference)


def test_layers_and_obsm():
    reference = named(np.zeros_like(X))
    reference.layers["log"] = reference.obsm["protein"] = X
    query, expected = reference.copy(), fitted(X).obsm["X_pca"]
    for options in ({"layer": "log"}, {"obsm": "protein"}):
        assert_close(project(query, fitted(reference, **options), copy=True).obsm["X_pca"], expected)
    assert_close(
        project(named(X), fitted(reference, layer="log"), layer=None, copy=True).obsm["X_pca"], expected
    )
