"""The real data sets and the recipes that prepare them, for benchmarks and tests."""

import os
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc

VARIABLE = "SCFDRPCA_DATA"
FILES = {
    "pbmc3k": "pbmc3k_raw.h5ad",
    "paul": "paul_myeloid.h5ad",
    "tian": "tian_rna_mixture.h5ad",
    "chen": "chen_cortex.h5ad",
    "baron": "baron_pancreas.h5ad",
    "kang_stimulated": "kang_stimulated.h5ad",
    "kang_donors": "kang_donors.h5ad",
    "xenium": "xenium_pancreas.h5ad",
    "klein": "klein_spike_ins.h5ad",
    "zheng_sorted": "zheng_sorted.h5ad",
    "zheng_293t": "zheng_293t.h5ad",
    "tian_5_lines": "tian_5_lines.h5ad",
    "han": "han_bladder.h5ad",
    "packer": "packer_worm_embryo.h5ad",
    "haber": "haber_intestine.h5ad",
    "buenrostro": "buenrostro_atac.h5ad",
    "mimitou": "mimitou_proteins.h5ad",
    "tian_two_protocols": "tian_lines_two_protocols.h5ad",
    "marques": "marques_oligodendrocytes.h5ad",
    "howick": "howick_falciparum.h5ad",
    "young": "young_kidney.h5ad",
}
#: Rules and constants are chosen on the first sets, and tested on the second.
TUNING, HELD_OUT = ("pbmc3k", "paul", "tian", "chen"), ("baron", "kang_stimulated", "kang_donors")
LABELLED = (*TUNING, *HELD_OUT)
#: Further RNA sets with labels.
MORE_LABELLED = ("zheng_sorted", "tian_5_lines", "han", "packer", "haber")
#: All sets of single-cell RNA-seq. The last is one cell line, with no labels.
RNA = (*LABELLED, *MORE_LABELLED, "zheng_293t")
#: The RNA sets that hold most of their genes, and those that hold 2,000 or fewer.
WHOLE = (
    "pbmc3k",
    "zheng_sorted",
    "han",
    "packer",
    "tian",
    "tian_5_lines",
    "tian_two_protocols",
    "marques",
    "howick",
)
PANELS = ("baron", "chen", "kang_stimulated", "kang_donors", "haber", "paul", "young")
#: Labelled sets of ATAC peaks and of surface proteins.
NOT_RNA = ("buenrostro", "mimitou")
RECIPES = ("log-normalised", "scaled", "unclipped", "pearson")


def folder() -> Path:
    if not os.environ.get(VARIABLE):
        raise SystemExit(f"Set {VARIABLE} to the folder with {', '.join(FILES.values())}.")
    return Path(os.environ[VARIABLE])


def counts(name: str, *, labelled: bool = True) -> ad.AnnData:
    """Raw counts. With ``labelled``, only the cells that have a ``cell_type``."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The files predate anndata's current format.
        adata = ad.read_h5ad(folder() / FILES[name])
    adata.var_names_make_unique()
    if name == "pbmc3k" and labelled:
        labels = pd.read_csv(folder() / "pbmc3k_cell_types.csv", index_col="barcode")["cell_type"]
        adata.obs["cell_type"] = labels.reindex(adata.obs_names).astype("category")
        adata = adata[adata.obs["cell_type"].notna()].copy()
    return adata


def sampled(adata: ad.AnnData, n_cells: int, rng: np.random.Generator) -> ad.AnnData:
    """At most so many cells, in their order."""
    return adata[np.sort(rng.permutation(adata.n_obs)[:n_cells])].copy()


def thinned(adata: ad.AnnData, share: float | np.ndarray, rng: np.random.Generator) -> ad.AnnData:
    """``share`` is one for all cells, or one for each."""
    adata = adata.copy()
    shares = np.broadcast_to(share, adata.n_obs).repeat(np.diff(adata.X.indptr))
    adata.X.data = rng.binomial(adata.X.data.astype(int), shares).astype(np.float32)
    adata.X.eliminate_zeros()
    return adata


def prepare(adata: ad.AnnData, recipe: str, n_genes: int | None = 1000) -> ad.AnnData:
    """The most variable genes after one of ``RECIPES``. ``obs["depth"]`` keeps the total counts."""
    adata = adata.copy()
    sc.pp.filter_genes(adata, min_cells=3)
    sc.pp.filter_cells(adata, min_counts=1)
    adata.obs["depth"] = np.asarray(adata.X.sum(axis=1)).ravel()
    n_genes = min(n_genes or adata.n_vars, adata.n_vars)
    if recipe == "pearson":
        sc.experimental.pp.highly_variable_genes(adata, n_top_genes=n_genes, subset=True)
        adata = adata[np.asarray(adata.X.sum(axis=1)).ravel() > 0].copy()
        sc.experimental.pp.normalize_pearson_residuals(adata)
        adata.X = np.asarray(adata.X, np.float32)
        return adata
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=n_genes, subset=True)
    if recipe != "log-normalised":
        adata.X = sc.pp.scale(adata.X.toarray(), max_value={"scaled": 10, "unclipped": None}[recipe])
    return adata


def gene_counts(name: str) -> tuple[int | None, ...]:
    """500, 2,000 and all genes, as far as a data set has them."""
    return {"paul": (500,), "pbmc3k": (500, 2000, None), "tian": (500, 2000, None)}.get(name, (500, 2000))


def _filtered_pbmc3k() -> ad.AnnData:
    adata = counts("pbmc3k", labelled=False)
    adata.var["mt"] = adata.var_names.str.startswith("MT-")
    sc.pp.calculate_qc_metrics(adata, qc_vars=["mt"], percent_top=None, log1p=False, inplace=True)
    sc.pp.filter_cells(adata, min_genes=200)
    sc.pp.filter_genes(adata, min_cells=3)
    return adata


def pbmc3k_paper() -> ad.AnnData:
    """The paper's recipe: 2700 x 1872, dense and scaled."""
    adata = _filtered_pbmc3k()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, min_mean=0.0125, max_mean=3, min_disp=0.5, subset=True)
    sc.pp.regress_out(adata, ["total_counts", "pct_counts_mt"])
    sc.pp.scale(adata, max_value=10)
    return adata


def pbmc3k_unscaled(n_genes: int = 2000) -> ad.AnnData:
    """Log-normalised and sparse. All genes stay, and ``highly_variable`` marks the top ones."""
    adata = _filtered_pbmc3k()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=n_genes)
    return adata


def indian_pines_covariance() -> np.ndarray:
    """The covariance of the logged and standardised bands."""
    from tensorly.datasets import load_indian_pines

    cube = np.asarray(load_indian_pines().tensor, float)
    return np.corrcoef(np.log(cube.reshape(-1, cube.shape[-1])), rowvar=False)
