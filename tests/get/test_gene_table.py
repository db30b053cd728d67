import anndata as ad
import numpy as np
import pandas as pd
import pytest

from scfdrpca import FDRWarning, get, tl
from tests.support import assert_close, expression, fitted, loaded, saved


@pytest.fixture
def adata():
    adata = fitted()
    symbols = ["A", "twice", "twice", None, "", *(f"S{i}" for i in range(5, adata.n_vars))]
    adata.var["symbol"] = pd.Categorical(symbols)
    return adata


def test_weighted_loadings_are_those_of_a_plain_svd_of_the_weighted_genes():
    mask = np.arange(200) < 150
    adata = fitted(scale="noise", mask_var=mask)
    x = expression()[:, mask] / adata.var["fdr_pca_scale"].to_numpy()[mask]
    expected = np.abs(np.linalg.svd(x - x.mean(axis=0), full_matrices=False)[2][1])
    table = get.genes(adata, rank_by="weighted_loading").query("component == 2")
    assert list(table) == ["component", "gene", "loading", "weighted_loading"]
    assert_close(table["weighted_loading"].abs(), np.sort(expected)[::-1])
    assert list(table["gene"][:10]) == list(adata.var_names[np.argsort(-expected)[:10]])
    with pytest.warns(FDRWarning, match="subset"):
        assert list(get.genes(adata[:, 140:], wide="loading")) == list(adata.var_names[140:150])


def test_the_default_table_is_ranked_by_the_test_once_there_is_one(adata):
    assert get.genes(adata).equals(get.genes(adata, rank_by="weighted_loading"))
    with pytest.raises(ValueError, match=r"significant_genes first.*rank_by"):
        get.genes(adata, rank_by="z")
    tl.significant_genes(adata)
    table = get.genes(adata).query("component == 1")
    assert list(table) == ["component", "gene", "loading", "z", "q"]
    assert table["z"].abs().is_monotonic_decreasing


@pytest.mark.parametrize("lazily", [False, True])
def test_symbols_may_repeat_or_be_missing(adata, lazily, tmp_path):
    path = saved(adata, tmp_path / "a.zarr")
    adata = ad.experimental.read_lazy(path) if lazily else loaded(path)
    shown = ["A", "twice (1)", "twice (2)", "3", "4", "S5"]
    assert list(get.genes(adata, wide="loading", gene_symbols="symbol"))[:6] == shown
    assert set(shown) < set(get.genes(adata, rank_by="weighted_loading", gene_symbols="symbol")["gene"])


def test_numeric_symbols_stay_whole(adata):
    adata.var["entrez"] = [np.nan, *range(1001, 1200)]
    assert list(get.genes(adata, wide="loading", gene_symbols="entrez"))[:2] == ["0", "1001"]


def test_denoised_accepts_symbols(adata):
    asked, names = ["S5", "twice (2)", "1", "3"], ["5", "2", "1", "3"]
    table = get.denoised(adata, asked, gene_symbols="symbol")
    assert list(table) == asked
    np.testing.assert_array_equal(table, get.denoised(adata, names))
    with pytest.warns(FDRWarning, match="have changed"):
        subset = get.denoised(adata[:50], asked, gene_symbols="symbol"), get.denoised(adata[:50], names)
    np.testing.assert_array_equal(*subset)


@pytest.mark.parametrize(
    ("gene", "column", "message"),
    [
        ("twice", "symbol", r"Ask for 'twice \(1\)', 'twice \(2\)'"),
        ("B", "symbol", r"not in adata.var\['symbol'\]: 'B'"),
        ("A", None, "pass it as gene_symbols"),
        ("A", "name", "gene_symbols.*'symbol'"),
    ],
)
def test_a_name_that_finds_no_single_gene(adata, gene, column, message):
    with pytest.raises(ValueError, match=message):
        get.denoised(adata, gene, gene_symbols=column)
