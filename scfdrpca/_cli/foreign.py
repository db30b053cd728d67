"""Read the formats of other tools: 10x and loom."""

import html
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import numpy as np
import pandas as pd
from scipy import io, sparse

from .._messages import Refusal, explaining, listed, warn
from .._store.features import gene_columns


@contextmanager
def scanpy_loaded() -> Iterator[Any]:
    """scanpy fails on import if numba finds no folder for its cache, as in a read-only container."""
    with ExitStack() as stack:
        try:
            import scanpy
        except RuntimeError:
            from .._matrix.kernels import cache_in

            cache_in(stack.enter_context(tempfile.TemporaryDirectory()))
            import scanpy
        yield scanpy


def read_10x_h5(path: Path) -> ad.AnnData:
    with h5py.File(path) as root:
        # Before version 3, Cell Ranger wrote one group per genome. CellBender adds groups of its own.
        genomes = [name for name in root if f"{name}/barcodes" in root and f"{name}/indptr" in root]
    if not genomes:
        raise Refusal(f"{path} is not a 10x file. If it is an AnnData, end its name in .h5ad.")
    with scanpy_loaded() as scanpy:
        if "matrix" in genomes:
            return scanpy.read_10x_h5(path, gex_only=False)
        parts = {name: scanpy.read_10x_h5(path, genome=name) for name in genomes}
    return _joined(parts) if len(parts) > 1 else parts[genomes[0]]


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
    genes = gene_columns(adata)
    if len(genes) == adata.n_vars:
        return adata
    others = pd.unique(np.delete(adata.var["feature_types"].to_numpy(), genes))
    warn(f"Only the genes are read. These features are left out: {', '.join(others)}.")
    return adata[:, genes].copy()


# --- A 10x matrix with its barcodes and features, as Cell Ranger writes them or GEO ships them ---
# scanpy's reader takes only Cell Ranger's own names, columns and compression.


_MATRIX = re.compile(r"(.*)\.mtx(?:\.gz)?", re.IGNORECASE)
_BARCODES = re.compile(r"(.*)barcodes?(.*)\.(?:tsv|txt|csv)(?:\.gz)?", re.IGNORECASE)
_FEATURES = re.compile(
    r"(?:(.*)(?:features|genes)(.*)\.(?:tsv|txt|csv)|(.*)peaks(.*)\.bed)(?:\.gz)?", re.IGNORECASE
)


def read_matrix_market(path: Path) -> ad.AnnData:
    """``path`` is the matrix file, or a folder that has only one."""
    _refuse_parse(path if path.is_dir() else path.parent)
    matrix = _only_matrix(path) if path.is_dir() else path
    barcodes_file = _companion(matrix, _BARCODES, "barcodes.tsv")
    features_file = _companion(matrix, _FEATURES, "features.tsv or genes.tsv")
    barcodes = _table(barcodes_file)
    features = _peaks(features_file) if ".bed" in features_file.suffixes else _table(features_file)
    if features.shape[1] == 1 and features[0].str.contains(r"[,;\s]").all():
        raise Refusal(
            f"The columns of {features_file} cannot be told apart, as in {features[0][0]!r}. Save it with "
            "tabs between them and a name that ends in .tsv."
        )
    with explaining("read", matrix):
        shape = io.mminfo(matrix)[:2]
        # kb-python has the cells as rows. The two lists' lengths tell, or for a square matrix its name.
        fits_by_cell = shape == (len(barcodes), len(features))
        is_by_cell = "cells_x_" in matrix.name or (fits_by_cell and shape[0] != shape[1])
        axes = [(features_file, len(features)), (barcodes_file, len(barcodes))]
        for (file, length), size, axis in zip(
            axes[::-1] if is_by_cell else axes, shape, ("rows", "columns"), strict=True
        ):
            _require_length(file, length, matrix, size, axis)
        stored = io.mmread(matrix)
        x = sparse.csr_matrix(stored if is_by_cell else stored.T, dtype=np.float32)
    # It also keeps the symbols in a file of their own.
    symbols_file = features_file.with_suffix(".names.txt")
    if (
        symbols_file.exists()
        and features.shape[1] == 1
        and len(symbols := _table(symbols_file)) == len(features)
    ):
        features[1] = symbols[0]
    return ad.AnnData(x, obs=pd.DataFrame(index=barcodes[0].to_numpy()), var=_var(features))


def _refuse_parse(folder: Path) -> None:
    if not _files(folder, _BARCODES) and any(folder.glob("cell_metadata.csv*")):
        raise Refusal(
            f"{folder} is from Parse Biosciences, and has no barcodes.tsv. Convert it there, in Python: "
            "import anndata, pandas; adata = anndata.io.read_mtx('count_matrix.mtx'); "
            "adata.obs = pandas.read_csv('cell_metadata.csv', index_col=0); "
            "adata.var = pandas.read_csv('all_genes.csv', index_col=0); adata.write_h5ad('counts.h5ad'). "
            "Older folders call the matrix DGE.mtx."
        )


def _files(folder: Path, pattern: re.Pattern[str]) -> dict[Path, str]:
    """The files that match, each with the rest of its name, which tells its sample."""
    # macOS puts a hidden "._" file beside each file on a foreign disk or in an archive.
    names = {path.name for path in folder.iterdir() if not path.name.startswith(".") and not path.is_dir()}
    # Of a file that was unpacked beside its archive, the archive is read.
    matches = (pattern.fullmatch(name) for name in sorted(names) if f"{name}.gz" not in names)
    return {folder / match[0]: _sample("".join(filter(None, match.groups()))) for match in matches if match}


def _sample(name: str) -> str:
    """Signs stay, since they tell samples such as CD45+ and CD45- apart."""
    return re.sub(r"matrix|counts?|[._\s]", "", name.lower())


def _only_matrix(folder: Path) -> Path:
    matrices = list(_files(folder, _MATRIX))
    if not matrices:
        raise Refusal(
            f"{folder} has no matrix.mtx, gzipped or not. Put it beside its barcodes and features. If the "
            "folder is a zarr store, end its name in .zarr."
        )
    if len(matrices) > 1:
        raise Refusal(
            f"{folder} holds {len(matrices)} 10x matrices. Name one of them as the input: "
            f"{listed(each.name for each in matrices)}."
        )
    return matrices[0]


def _companion(matrix: Path, pattern: re.Pattern[str], usual_name: str) -> Path:
    """The file of the matrix's own sample, or else one that serves several."""
    files = _files(matrix.parent, pattern)
    matrices = _files(matrix.parent, _MATRIX)
    sample = _sample(matrix.name.lower().rpartition(".mtx")[0])
    taken = {each for path, each in matrices.items() if path != matrix}
    found = [path for path in files if files[path] == sample]
    # A hyphen may also be a mere separator.
    found = found or [
        path for path in files if files[path].strip("-") == sample.strip("-") and files[path] not in taken
    ]
    if not found and "matrix" not in matrix.name.lower():
        # STARsolo writes further matrices, such as spliced.mtx, beside one pair of files.
        found = [path for path in files if not files[path]]
    if not found:
        # A study's samples often share one file of features. Barcodes of another sample never fit.
        found = [
            path
            for path in files
            if files[path] not in taken and (pattern is _FEATURES or not (files[path] and sample))
        ]
    if not found:
        raise Refusal(f"{matrix} has no {usual_name} beside it, gzipped or not. Put that file in its folder.")
    if len(found) > 1:
        raise Refusal(
            f"Each of {listed(each.name for each in found)} could belong to {matrix}. Move the others away."
        )
    return found[0]


def _table(path: Path) -> pd.DataFrame:
    separator = "," if ".csv" in path.suffixes else "\t"
    with explaining("read", path):
        # "NA" and "nan" are names of genes.
        return pd.read_csv(path, sep=separator, header=None, dtype=str, na_filter=False).map(str.strip)


def _peaks(path: Path) -> pd.DataFrame:
    """Cell Ranger ATAC's regions, in the columns of a features file."""
    with explaining("read", path):
        regions = pd.read_csv(path, sep="\t", header=None, dtype=str, comment="#", usecols=[0, 1, 2])
    names = regions[0] + ":" + regions[1] + "-" + regions[2]
    return pd.DataFrame({0: names, 1: names, 2: "Peaks"})


def _require_length(path: Path, n_lines: int, matrix: Path, expected: int, axis: str) -> None:
    if n_lines != expected:
        cure = "Remove its header line" if n_lines == expected + 1 else "Remove any line that is not a name"
        raise Refusal(
            f"{path} has {n_lines} lines, but {matrix.name} has {expected} {axis}. {cure}, or check that "
            "both files are whole and of the same sample."
        )


def _var(features: pd.DataFrame) -> pd.DataFrame:
    """The columns are the ID, the symbol and the type. As in scanpy, the symbols become the names."""
    names = features[0].where(features[1] == "", features[1]) if 1 in features else features[0]
    var = pd.DataFrame(index=ad.utils.make_index_unique(pd.Index(names.to_numpy())))
    if 1 in features:
        var["gene_ids"] = features[0].to_numpy()
    if 2 in features:
        var["feature_types"] = features[2].to_numpy()
    return var


# --- Loom, as the plain HDF5 that it is ---
# anndata has dropped its reader, and loompy refuses the tables that R stores among the attributes.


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
    table = pd.DataFrame(index=pd.RangeIndex(length).astype(str))
    wide = {}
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
