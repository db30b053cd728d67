"""Read a loom file as the plain HDF5 that it is.

anndata has dropped its reader, and loompy refuses the tables that R stores among the attributes.
"""

import html
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import numpy as np
import pandas as pd
from scipy import sparse

from .._warnings import warn
from .errors import Refusal

_READ = ("matrix", "layers", "col_attrs", "row_attrs")
#: Global attributes that describe the file, and not the data.
_ABOUT_THE_FILE = {"LOOM_SPEC_VERSION", "CreationDate", "last_modified", "version", "chunks", "RVersion"}
#: Loom stores matrices dense, so they are read in blocks of about this many entries.
_BLOCK_ENTRIES = 2**24


def read_loom(path: Path) -> ad.AnnData:
    with h5py.File(path) as root:
        n_genes, n_cells = root["matrix"].shape
        obs, obsm = _annotations(root["col_attrs"], n_cells, "CellID")
        var, varm = _annotations(root["row_attrs"], n_genes, "Gene")
        x = _cells_by_genes(root["matrix"])
        layers = {name: _cells_by_genes(layer) for name, layer in root.get("layers", {}).items()}
        if left_out := _unread(root):
            warn(f"These parts of {path} are left out: {', '.join(left_out)}.")
    x = x if x.dtype.kind == "f" else x.astype(np.float32)
    return ad.AnnData(x, obs=obs, var=var, obsm=obsm, varm=varm, layers=layers)


def _cells_by_genes(matrix: h5py.Dataset) -> Any:
    n_genes, n_cells = matrix.shape
    # Whole chunks, so that none is unpacked twice.
    width = matrix.chunks[1] if matrix.chunks else 1
    step = width * max(_BLOCK_ENTRIES // (width * max(n_genes, 1)), 1)
    # SciPy's sparse matrices cannot hold half precision.
    dtype = np.promote_types(matrix.dtype, np.float32) if matrix.dtype.kind == "f" else matrix.dtype
    blocks = (matrix[:, start : start + step].T for start in range(0, max(n_cells, 1), step))
    return sparse.vstack([sparse.csr_matrix(block.astype(dtype)) for block in blocks], format="csr")


def _annotations(group: h5py.Group, length: int, names_key: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The attributes with one value per row as a table, and those with several by name."""
    attributes = {name: each for name, each in group.items() if isinstance(each, h5py.Dataset)}
    for each in attributes.values():
        if each.shape[:1] != (length,):
            raise Refusal(
                f"In {group.file.filename}, {each.name} has shape {each.shape}, but the matrix calls for "
                f"{length} rows. Export the loom file again, with genes as rows and cells as columns."
            )
    table, wide = pd.DataFrame(index=pd.RangeIndex(length).astype(str)), {}
    if names_key in attributes:
        table.index = pd.Index(_decoded(attributes.pop(names_key)[...]).ravel(), name=names_key).astype(str)
    for name, each in attributes.items():
        values = each[...]
        if fields := values.dtype.names:
            wide[name] = pd.DataFrame({field: _decoded(values[field]) for field in fields}, table.index)
        elif values.size == length:
            table[name] = _decoded(values).ravel()
        else:
            wide[name] = _decoded(values)
    return table, wide


def _decoded(values: np.ndarray) -> np.ndarray:
    """Loom 2 writes characters beyond ASCII as XML entities, and loom 3 as UTF-8."""
    if values.dtype.kind not in "OS":
        return values
    return np.frompyfunc(lambda text: html.unescape(text.decode()), 1, 1)(values)


def _unread(root: h5py.File) -> list[str]:
    """Graphs, global attributes, and whatever else a tool has added."""
    parts = []
    for name, entry in root.items():
        if name in ("col_attrs", "row_attrs"):
            parts += [f"{name}/{key}" for key, each in entry.items() if isinstance(each, h5py.Group)]
        elif name not in _READ and isinstance(entry, h5py.Group):
            parts += [f"{name}/{key}" for key in entry if key not in _ABOUT_THE_FILE]
        elif name not in _READ:
            parts.append(name)
    return parts + [f"attrs/{key}" for key in root.attrs if key not in _ABOUT_THE_FILE]
