"""Read loom and 10x files, through anndata's and scanpy's readers."""

import inspect
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import anndata as ad

from .._warnings import warn
from .errors import Refusal
from .loom import read_loom

_GENE_FEATURES = "Gene Expression"


@contextmanager
def scanpy_loaded() -> Iterator[Any]:
    """scanpy fails on import if numba finds no folder for its cache, as in a read-only container."""
    with ExitStack() as stack:
        try:
            import scanpy
        except RuntimeError:
            import numba

            numba.config.CACHE_DIR = stack.enter_context(tempfile.TemporaryDirectory())
            import scanpy
        yield scanpy


def read_10x_h5(path: Path) -> ad.AnnData:
    with scanpy_loaded() as scanpy:
        return _only_genes(scanpy.read_10x_h5(path, gex_only=False))


def read_10x_folder(path: Path) -> ad.AnnData:
    matrices = sorted([*path.glob("*matrix.mtx"), *path.glob("*matrix.mtx.gz")])
    if len(prefixes := {each.name.rpartition("matrix.mtx")[0] for each in matrices}) > 1:
        raise Refusal(f"{path} holds {len(prefixes)} 10x matrices. Give each a folder of its own.")
    options: dict[str, Any] = {"prefix": (prefix := prefixes.pop()), "gex_only": False}
    with scanpy_loaded() as scanpy:
        if matrices[-1].suffix != ".gz" and not (path / f"{prefix}genes.tsv").exists():
            if "compressed" not in inspect.signature(scanpy.read_10x_mtx).parameters:
                raise Refusal(f"This scanpy reads {path} only if its files are gzipped. Run gzip on them.")
            options["compressed"] = False
        return _only_genes(scanpy.read_10x_mtx(path, **options))


def _only_genes(adata: ad.AnnData) -> ad.AnnData:
    """Keep only the genes, as scanpy's readers do by default, but say so."""
    types = adata.var.get("feature_types")
    if types is None or (is_gene := (types == _GENE_FEATURES).to_numpy()).all() or not is_gene.any():
        return adata
    warn(f"Only the genes are read. These features are left out: {', '.join(types[~is_gene].unique())}.")
    return adata[:, is_gene].copy()


READERS = {"loom": read_loom, "10x h5": read_10x_h5, "10x folder": read_10x_folder}
