import anndata as ad
import dask.array as da
import numpy as np
import pytest
import scanpy as sc
from scipy import sparse, stats

import scfdrpca
from scfdrpca import get, tl
from tests.support import (
    assert_close,
    clustered,
    expression,
    fitted,
    loaded,
    no_doubts,
    saved,
    spiked,
    untouched,
)
from tests.tl.test_covariates import NAMES, residuals, study

X = expression()


def with_tests(x=None, **options):
    adata = fitted(x, **options)
    tl.significant_genes(adata, key=options.get("key_added"))
    return adata


def plain_z(x, k):
    """The published formula on a plain SVD."""
    x = x - x.mean(axis=0, dtype=float)
    u, sigma, vt = (each for each in np.linalg.svd(x, full_matrices=False))
    signs = np.sign(vt[np.arange(k), np.abs(vt[:k]).argmax(axis=1)])
    u, v, energy = u[:, :k] * signs, vt[:k].T * signs, (x**2).sum(axis=0)[:, None]
    return (x.T @ u - energy * v / sigma[:k]) / np.sqrt(np.maximum((x**2).T @ u**2, energy / len(x)))


@pytest.mark.parametrize("kind", ["dense", "csr", "csc", "backed", "dask"])
def test_z_and_q(kind, tmp_path):
    kinds = {"dense": np.asarray, "csc": sparse.csc_matrix, "dask": lambda x: da.from_array(x, (70, 50))}
    adata, mask = clustered(kinds.get(kind, sparse.csr_matrix)(X)), np.arange(200) % 7 > 0
    if kind == "backed":
        adata = ad.read_h5ad(saved(adata, tmp_path / "a.h5ad"), backed="r")
    z, q = (with_tests(adata, mask_var=mask).varm[f"fdr_pca_{name}"] for name in ("zscores", "qvalues"))
    assert np.isnan(q[~mask]).all()
    assert_close(z[mask], plain_z(X[:, mask], 4), 1e-3)
    p = 2 * stats.norm.sf(np.abs(z[mask, 2]))
    ranks = stats.rankdata(p)
    assert_close(q[mask, 2], [(p * len(p) / ranks)[p >= each].min() for each in p])


def test_with_weights_and_covariates():
    adata = with_tests(study(), scale="noise", covariates=NAMES, key_added="k")
    expected = plain_z(residuals(adata) / adata.var["fdr_k_scale"].to_numpy(), adata.obsm["k"].shape[1])
    assert_close(adata.varm["fdr_k_zscores"], expected, 4e-3)


def test_genes_of_noise_get_standard_normal_scores():
    """In a weak component of few genes, a gene's own part in the scores is large."""
    z = []
    for seed in range(10):
        x = np.hstack([spiked(1000, 20, (1.5,), seed)[0], spiked(1000, 60, (), seed + 100)[0]])
        with no_doubts():
            z.append(with_tests(x, min_comps=1, alpha=0.2).varm["fdr_pca_zscores"][20:, 0])
    assert np.std(z) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("scale", [None, "noise"])
def test_shuffled_genes_are_seldom_called(scale):
    x = expression(1000, 600)
    x[:, 300:] = scfdrpca.simulate.shuffle_genes(x[:, 300:])
    calls = with_tests(x, scale=scale).varm["fdr_pca_qvalues"] <= 0.1
    assert calls[300:].sum() <= 0.1 * calls.sum()
    assert calls[:300].any(axis=1).mean() > 0.6


def test_constant_genes_and_copies_add_no_evidence():
    expected = with_tests(X).varm["fdr_pca_zscores"]
    with no_doubts():
        adata = with_tests(np.tile(np.hstack([X, np.zeros((600, 1), "f4")]), (2, 2)))
    assert_close(adata.varm["fdr_pca_zscores"][201:401], expected, 1e-3)
    assert (adata.varm["fdr_pca_qvalues"][200] == 1).all()


@pytest.mark.parametrize("change", [lambda adata: tl.reselect(adata, 0.3), fitted])
def test_a_new_selection_drops_the_tests(change):
    change(adata := with_tests())
    assert set(adata.varm) == {"PCs"}
    with pytest.raises(ValueError, match="significant_genes first"):
        get.genes(adata, rank_by="z")


def test_stale_results_are_refused():
    adata = with_tests()
    with pytest.raises(ValueError, match="cells have changed"):
        tl.significant_genes(adata[:100].copy())
    sc.pp.pca(adata, n_comps=4, mask_var=np.arange(200) < 99)
    for reader in (tl.significant_genes, get.genes):
        with untouched(adata), pytest.raises(ValueError, match="Another PCA"):
            reader(adata)


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
def test_the_table(suffix, tmp_path):
    adata = loaded(saved(with_tests(mask_var=np.arange(200) >= 50), tmp_path / f"a{suffix}"))
    table, wide = get.genes(adata), get.genes(adata, wide="z")
    assert table["component"].tolist() == np.repeat([1, 2, 3, 4], 150).tolist()
    assert table.groupby("component")["q"].is_monotonic_increasing.all()
    places = table["gene"].astype(int), table["component"] - 1
    for column, name in {"loading": "PCs", "z": "fdr_pca_zscores", "q": "fdr_pca_qvalues"}.items():
        np.testing.assert_array_equal(table[column], adata.varm[name][places])
    assert (wide.index[0], wide.columns[0]) == ("PC1", "50")
    np.testing.assert_array_equal(wide.T, adata.varm["fdr_pca_zscores"][50:])


def test_no_component_gives_an_empty_table():
    with no_doubts():
        assert get.genes(with_tests(spiked(300, 100, ())[0])).shape == (0, 5)
