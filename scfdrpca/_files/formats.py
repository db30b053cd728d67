"""Tell what a path holds, by its contents."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import zarr

from . import matrix_market
from .errors import Refusal, explaining

ANNDATA_PARTS = ("X", "obs", "var", "obsm", "varm", "obsp", "varp", "layers", "uns", "raw")
ZARR_METADATA = ("zarr.json", ".zgroup", ".zattrs", ".zmetadata")
_IS_ZARR_2 = zarr.__version__.startswith("2.")


def zarr_store(path: Path) -> Any:
    """Given a plain path, zarr would parse it as a URL."""
    return (zarr.storage.DirectoryStore if _IS_ZARR_2 else zarr.storage.LocalStore)(str(path.absolute()))


@contextmanager
def opened(path: Path, mode: str = "r") -> Iterator[Any]:
    """The root group of a zarr folder or of an HDF5 file."""
    if path.is_dir():
        # Consolidated metadata can lag behind the store.
        options = {} if _IS_ZARR_2 else {"use_consolidated": False}
        yield zarr.open_group(zarr_store(path), mode=mode, **options)
    else:
        with h5py.File(path, mode) as file:
            yield file


def input_format(path: Path) -> str:
    with explaining("read", path):
        if not path.exists():
            raise Refusal(f"{path} does not exist.")
        kind = _recognise(path)
    if kind not in {None, "zip", "MuData"}:
        return kind
    if kind == "zip":
        raise Refusal(f"{path} is a zip archive. If it holds a zarr store, unzip it and name the folder.")
    if kind == "MuData":
        raise Refusal(f"{path} is a MuData. Save the modality that you want as h5ad, and name that file.")
    if suffixes := {".csv", ".tsv", ".txt"} & set(path.suffixes):
        delimiter = "," if ".csv" in suffixes else "\t"
        raise Refusal(
            f"{path} is a table, and not an AnnData. Convert it in Python: import anndata, pandas; "
            f"table = pandas.read_csv({str(path)!r}, sep={delimiter!r}, index_col=0); "
            "anndata.AnnData(table.T).write_h5ad('counts.h5ad'). Leave out .T if its rows are the cells."
        )
    raise Refusal(f"{path} is neither an AnnData (h5ad or zarr), nor a loom file, nor a 10x file or folder.")


def output_format(path: Path) -> str:
    """Refuses a path that holds anything but an AnnData of that format."""
    kind = path.suffix.lower().removeprefix(".")
    if kind not in {"h5ad", "zarr"}:
        raise Refusal(f"Cannot tell the format for {path}. End its name in .h5ad or .zarr.")
    with explaining("write", path):
        if not path.resolve().exists() or _is_empty(path, kind):
            return kind
    try:
        found = _recognise(path)
    except Exception as error:
        raise Refusal(
            f"{path} exists but cannot be opened ({error}), so the output would destroy unknown data. "
            "Choose another name, or delete it."
        ) from error
    if found != kind:
        raise Refusal(
            f"{path} exists and is not an AnnData in {kind} format, so the output would destroy it. "
            "Choose another name."
        )
    return kind


def _is_empty(path: Path, kind: str) -> bool:
    if kind == "zarr":
        return path.is_dir() and not any(path.iterdir())
    return path.is_file() and path.stat().st_size == 0


def _recognise(path: Path) -> str | None:
    if path.is_dir():
        if not any((path / name).is_file() for name in ("zarr.json", ".zgroup")):
            return "10x mtx" if matrix_market.is_part(path) else None
    elif matrix_market.is_part(path):
        return "10x mtx"
    elif not path.is_file():
        return None
    elif not h5py.is_hdf5(path):
        return "zip" if zipfile.is_zipfile(path) else None
    with opened(path) as root:
        if _is_anndata(root):
            return "zarr" if path.is_dir() else "h5ad"
        if "mod" in root:
            return "MuData"
        if path.is_dir():
            return None
        if {"matrix", "row_attrs", "col_attrs"} <= set(root):
            return "loom"
        # Cell Ranger names the group "matrix" from version 3 on, and before that after the genome.
        groups = (each for each in root.values() if isinstance(each, h5py.Group))
        return "10x h5" if any({"barcodes", "indptr"} <= set(each) for each in groups) else None


def _is_anndata(root: Any) -> bool:
    if "obs" not in root or "var" not in root:
        return False
    if "encoding-type" in root.attrs:
        return bool(root.attrs["encoding-type"] == "anndata")
    # Before anndata 0.8, only the names and the two tables tell.
    is_table = ("_index" in root[name].attrs or _has_fields(root[name]) for name in ("obs", "var"))
    return all(is_table) and all(name.partition(".")[0] in ANNDATA_PARTS for name in root)


def _has_fields(element: Any) -> bool:
    return hasattr(element, "dtype") and element.dtype.names is not None


def is_numbered(group: Any) -> bool:
    """With ``compat="0.14"``, anndata numbers the entries of a group, and lists their names apart."""
    encoding = group.attrs.get("encoding-type"), group.attrs.get("encoding-version")
    return encoding in (("dict", "0.2.0"), ("dataframe", "0.3.0"))
