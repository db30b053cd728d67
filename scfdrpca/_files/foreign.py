"""Read the formats of other tools: loom and 10x."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import anndata as ad
import h5py

from .._checks import listed
from .._warnings import warn
from .loom import read_loom
from .matrix_market import read_matrix_market

_GENE_FEATURES = "Gene Expression"


@contextmanager
def scanpy_loaded() -> Iterator[Any]:
    """scanpy fails on import if numba finds no folder for its cache, as in a read-only container."""
    with ExitStack() as stack:
        try:
            import scanpy
        except RuntimeError:
            from .._backend.kernels import cache_in

            cache_in(stack.enter_context(tempfile.TemporaryDirectory()))
            import scanpy
        yield scanpy


def read_10x_h5(path: Path) -> ad.AnnData:
    with h5py.File(path) as root:
        # Before version 3, Cell Ranger wrote one group per genome.
        genomes = [] if "matrix" in root else [n for n, each in root.items() if isinstance(each, h5py.Group)]
    with scanpy_loaded() as scanpy:
        if len(genomes) > 1:
            return _joined({name: scanpy.read_10x_h5(path, genome=name) for name in genomes})
        return scanpy.read_10x_h5(path, gex_only=False)


def _joined(genomes: dict[str, ad.AnnData]) -> ad.AnnData:
    """All genes side by side with a column that names their genome, as later versions have them."""
    adata = ad.concat(genomes, axis="var", join="outer", label="genome")
    message = f"The genes of all genomes are read: {listed(genomes)}. var['genome'] tells them apart."
    if any(each.n_obs < adata.n_obs for each in genomes.values()):
        message += " A cell that the file lists under one genome only gets zeros for the others' genes."
    warn(message)
    return adata


def only_genes(adata: ad.AnnData) -> ad.AnnData:
    """Keep only the genes, as scanpy's readers do by default, but say so."""
    types = adata.var.get("feature_types")
    if types is None or (is_gene := (types == _GENE_FEATURES).to_numpy()).all() or not is_gene.any():
        return adata
    warn(f"Only the genes are read. These features are left out: {', '.join(types[~is_gene].unique())}.")
    return adata[:, is_gene].copy()


READERS = {"loom": read_loom, "10x h5": read_10x_h5, "10x mtx": read_matrix_market}
