"""What users do next with the result."""

import numpy as np
import pytest
import scanpy as sc

from scfdrpca import FDRWarning
from tests.support import assert_close, clustered, fitted

# The default weights import UMAP, which takes over a minute to compile. The neighbours are the same.
WEIGHTS = {"method": "gauss"}


def assert_graph_is_from_our_pca(adata):
    sc.pp.neighbors(adata, **WEIGHTS)
    scores, distances = adata.obsm["X_pca"], adata.obsp["distances"].tocoo()
    assert_close(distances.data, np.linalg.norm(scores[distances.row] - scores[distances.col], axis=1), 1e-3)


def test_neighbors_tsne_and_dendrogram():
    adata = fitted()
    assert_graph_is_from_our_pca(adata)
    sc.tl.tsne(adata)
    sc.tl.dendrogram(adata, "type")
    assert adata.obsm["X_tsne"].shape == (600, 2)
    means = [adata.obsm["X_pca"][group::5].mean(axis=0) for group in range(5)]
    assert_close(adata.uns["dendrogram_type"]["correlation_matrix"], np.corrcoef(means))


@pytest.mark.parametrize("n_genes", [200, 180], ids=["all genes", "a subset"])
@pytest.mark.parametrize(
    ("mask", "dtype"),
    [
        ("highly_variable", bool),
        ("highly_variable", int),
        ("other", bool),
        (None, bool),
        ([True] * 200, bool),
    ],
)
def test_ingest_projects_onto_our_components(mask, dtype, n_genes, monkeypatch):
    # The projection does not use this search index, which takes over a minute to compile.
    monkeypatch.setattr(sc.tl.Ingest, "_init_pynndescent", lambda *_, **__: None, raising=False)
    adata = clustered()
    adata.X = adata.X.toarray()
    adata.var["highly_variable"], adata.var["other"] = np.arange(200) < 150, np.arange(200) > 30
    adata.var = adata.var.astype(dtype)
    query = adata[:, :n_genes].copy()
    sc.pp.neighbors(fitted(adata, mask_var=mask), **WEIGHTS)
    dropped = adata.X[:, n_genes:] - adata.X[:, n_genes:].mean(axis=0)
    sc.tl.ingest(query, adata[:, :n_genes].copy(), embedding_method="pca")
    assert_close(query.obsm["X_pca"], adata.obsm["X_pca"] - dropped @ adata.varm["PCs"][n_genes:])


def test_scanpy_plots():
    import matplotlib.pyplot as plt

    adata = fitted()
    points = sc.pl.pca(adata, show=False).collections[0].get_offsets()
    assert_close(np.sort(points, axis=0), np.sort(adata.obsm["X_pca"][:, :2], axis=0))
    sc.pl.pca_loadings(adata, show=False)
    assert len(plt.gcf().axes) == 3
    sc.pl.pca_variance_ratio(adata, show=False)
    assert [text.get_text() for text in plt.gca().texts] == ["PC1", "PC2", "PC3", "PC4"]


@pytest.mark.mudata
def test_a_modality_of_a_mudata(tmp_path):
    import mudata

    mdata = mudata.MuData({"rna": clustered()})
    fitted(mdata["rna"])
    mdata.write(tmp_path / "a.h5mu")
    assert mudata.read_h5mu(tmp_path / "a.h5mu")["rna"].uns["fdr_pca"]["n_comps"] == 4


def test_a_left_over_pca_is_moved_aside():
    adata = clustered()
    sc.pp.pca(adata, n_comps=20, key_added="pca")
    with pytest.warns(FDRWarning, match="pca_previous"):
        fitted(adata)
    assert (adata.obsm["pca_previous"].shape, adata.varm["pca_previous"].shape) == ((600, 20), (200, 20))
    assert_graph_is_from_our_pca(adata)
