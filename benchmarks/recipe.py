"""How well ``pp.recipe_fdr`` recovers cell types from counts, beside other recipes at their best."""

import argparse
import warnings
from importlib.util import find_spec
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc

import scfdrpca

from . import data, recipe_peers
from .embedding import recovery
from .report import print_machine, print_table

#: By where the labels come from, and apart from the sets that have too few genes for a choice.
GROUPS = {
    "labels from the experiment": ("zheng_sorted", "tian"),
    "labels from a clustering": ("pbmc3k", "han", "packer"),
    "few genes": ("baron", "chen", "kang_stimulated", "kang_donors", "haber", "paul"),
}
RNA_PEERS = {
    "default": recipe_peers.default,
    "seurat_v3, scaled": recipe_peers.scaled,
    "Pearson": recipe_peers.pearson,
    "all genes": recipe_peers.all_genes,
    "BiPCA": recipe_peers.bipca,
}
OTHER_MODALITIES = {
    "buenrostro": ("atac", "LSI 2 to 30", recipe_peers.lsi),
    "mimitou": ("protein", "30 PCs", recipe_peers.protein_pcs),
}


def labelled(name: str) -> tuple[ad.AnnData, np.ndarray]:
    counts = data.counts(name)
    sc.pp.filter_genes(counts, min_cells=3)
    return counts, pd.factorize(counts.obs["cell_type"])[0]


def peer_recovery(name: str, peer: object, cache: Path | None) -> float:
    path = cache and cache / f"{name}_{peer.__name__}.txt"
    if path and path.exists():
        return float(path.read_text())
    if peer is recipe_peers.bipca and (find_spec("bipca") is None or name in GROUPS["few genes"]):
        return np.nan
    counts, labels = labelled(name)
    best = max(recovery(scores, labels) for scores in peer(counts))
    if path:
        path.write_text(str(best))
    return best


def usual_recovery(name: str) -> float:
    """What scanpy's users run: its default genes, and 50 components."""
    counts, labels = labelled(name)
    return recovery(recipe_peers.default(counts)[-1], labels)


def ours(name: str, modality: str = "rna") -> dict:
    adata = data.counts(name)
    labels = pd.factorize(adata.obs["cell_type"])[0]
    scale = None if modality == "atac" else "noise"
    plain = scfdrpca.pp.recipe_fdr(adata, modality=modality, depth=np.inf, scale=scale, copy=True)
    scfdrpca.pp.recipe_fdr(adata, modality=modality)
    return {
        "depth=np.inf": recovery(plain.obsm["X_pca"], labels),
        "recipe_fdr": recovery(adata.obsm["X_pca"], labels),
        "its genes": str(adata.var["highly_variable"].sum()),
        "its components": str(adata.obsm["X_pca"].shape[1]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the peers' figures between runs")
    cache = parser.parse_args().cache
    data.folder()
    print_machine()
    warnings.simplefilter("ignore")
    rows = {
        name: {"default, 50 components": usual_recovery(name)}
        | {label: peer_recovery(name, peer, cache) for label, peer in RNA_PEERS.items()}
        | ours(name)
        for names in GROUPS.values()
        for name in names
    }
    table = pd.DataFrame.from_dict(rows, orient="index")
    means = {
        f"mean, {group}": table.loc[list(names)].mean(numeric_only=True)
        for group, names in (GROUPS | {"all": tuple(rows)}).items()
    }
    table = pd.concat([table, pd.DataFrame(means).T])
    print_table("Label recovery in percent", table.rename_axis("data").reset_index(), 1)
    others = [
        {"data": name, "peer": label, "its recovery": peer_recovery(name, peer, cache)} | ours(name, modality)
        for name, (modality, label, peer) in OTHER_MODALITIES.items()
    ]
    print_table("Other modalities", pd.DataFrame(others), 1)


if __name__ == "__main__":
    main()
