"""Other ways from counts to scores. Each gives one or more embeddings, of which the best one counts."""

import anndata as ad
import numpy as np
import scanpy as sc
from scipy import sparse
from sklearn.utils.extmath import randomized_svd

from .embedding import FIXED

N_GENES = 2000
#: BiPCA's defaults, 51 trials on each of 5 submatrices, take about 20 times as long.
BIPCA_OPTIONS = {"qits": 11, "n_subsamples": 0}


def _fixed_counts(x: object) -> list[np.ndarray]:
    scores = sc.pp.pca(x, n_comps=max(FIXED))
    return [scores[:, :k] for k in FIXED]


def _logged(counts: ad.AnnData, target_sum: float | None = None) -> ad.AnnData:
    adata = ad.AnnData(counts.X.astype(np.float32))
    sc.pp.normalize_total(adata, target_sum=target_sum)
    sc.pp.log1p(adata)
    return adata


def default(counts: ad.AnnData) -> list[np.ndarray]:
    adata = _logged(counts)
    sc.pp.highly_variable_genes(adata, n_top_genes=min(N_GENES, adata.n_vars), subset=True)
    return _fixed_counts(adata.X)


def scaled(counts: ad.AnnData) -> list[np.ndarray]:
    genes = sc.pp.highly_variable_genes(
        counts, flavor="seurat_v3", n_top_genes=min(N_GENES, counts.n_vars), inplace=False
    )
    x = _logged(counts).X[:, genes["highly_variable"].to_numpy()]
    return _fixed_counts(sc.pp.scale(x.toarray(), max_value=10))


def pearson(counts: ad.AnnData) -> list[np.ndarray]:
    adata = counts.copy()
    sc.experimental.pp.highly_variable_genes(adata, n_top_genes=min(N_GENES, adata.n_vars), subset=True)
    sc.experimental.pp.normalize_pearson_residuals(adata)
    # A cell with no count in these genes has no residuals.
    return _fixed_counts(np.nan_to_num(np.asarray(adata.X, np.float32)))


def all_genes(counts: ad.AnnData) -> list[np.ndarray]:
    return _fixed_counts(_logged(counts).X)


def bipca(counts: ad.AnnData) -> list[np.ndarray]:
    """At its own rank: its scores, and the PCA of its denoised counts."""
    from bipca import BiPCA

    x = counts.X[:, sc.pp.filter_genes(counts.X, min_cells=20)[0]].toarray().astype(float)
    fitted = BiPCA(verbose=0, n_components=-1, **BIPCA_OPTIONS).fit(x)
    denoised = np.asarray(fitted.transform(), np.float32)
    return [np.asarray(fitted.transform(counts=False)), sc.pp.pca(denoised, n_comps=int(fitted.mp_rank))]


def tf_idf(counts: ad.AnnData) -> sparse.csr_matrix:
    """As Signac has it."""
    x = sparse.csr_matrix(counts.X, dtype=float)
    return x.multiply(1e4 / x.sum(axis=1)).multiply(x.shape[0] / x.sum(axis=0)).log1p().tocsr()


def lsi(counts: ad.AnnData) -> list[np.ndarray]:
    """Components 2 to 30: as they are, and standardised as Signac and muon leave them."""
    u, sigma, _ = randomized_svd(tf_idf(counts), 30, n_oversamples=100, n_iter=10, random_state=0)
    return [(u * sigma)[:, 1:], ((u - u.mean(axis=0)) / u.std(axis=0))[:, 1:]]


def protein_pcs(counts: ad.AnnData) -> list[np.ndarray]:
    """30 components after a CLR within each cell: Seurat's and muon's form, and the textbook's."""
    x = counts.to_df().to_numpy(float)
    centres = np.log1p(x).mean(axis=1, keepdims=True)
    return [sc.pp.pca(each, n_comps=30) for each in (np.log1p(x / np.exp(centres)), np.log1p(x) - centres)]
