"""Read an input: all of it, or the parts that a PCA needs."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import zarr

from .._messages import Refusal, explaining, warn
from .foreign import read_10x_h5, read_loom, read_matrix_market

ANNDATA_PARTS = ("X", "obs", "var", "obsm", "varm", "obsp", "varp", "layers", "uns", "raw")
_FORMATS = {".h5ad": "h5ad", ".zarr": "zarr", ".loom": "loom", ".h5": "10x h5", ".mtx": "10x mtx"}
#: The entries of ``uns`` that a run reads or deletes. Others may be large, or unknown to anndata.
_NEEDED = re.compile(r"log1p|hvg|normalize_depth|recipe_fdr|fdr_.*")
_FOREIGN_READERS = {"loom": read_loom, "10x h5": read_10x_h5, "10x mtx": read_matrix_market}


def input_format(path: Path) -> str:
    """The name tells the format. A folder that is not named as zarr holds 10x files."""
    if not path.exists():
        raise Refusal(f"{path} does not exist.")
    suffix = Path(path.absolute().name.lower().removesuffix(".gz")).suffix
    if path.is_dir():
        return "zarr" if suffix == ".zarr" else "10x mtx"
    if suffix in _FORMATS:
        return _FORMATS[suffix]
    if suffix == ".zip":
        raise Refusal(f"{path} is a zip archive. If it holds a zarr store, unzip it and name the folder.")
    if suffix == ".h5mu":
        raise Refusal(f"{path} is a MuData. Save the modality that you want as h5ad, and name that file.")
    if suffix in (".csv", ".tsv", ".txt"):
        delimiter = "," if suffix == ".csv" else "\t"
        raise Refusal(
            f"{path} is a table, and not an AnnData. Convert it in Python: import anndata, pandas; "
            f"table = pandas.read_csv({str(path)!r}, sep={delimiter!r}, index_col=0); "
            "anndata.AnnData(table.T).write_h5ad('counts.h5ad'). Leave out .T if its rows are the cells."
        )
    raise Refusal(f"Cannot tell the format of {path}. End its name in one of {', '.join(_FORMATS)}.")


def zarr_store(path: Path) -> Any:
    """Given a plain path, zarr would parse it as a URL."""
    return zarr.storage.LocalStore(path.absolute())


@contextmanager
def opened(path: Path, mode: Any = "r") -> Iterator[Any]:
    """The root group of a zarr folder or of an HDF5 file."""
    if path.is_dir():
        # Consolidated metadata can lag behind the store.
        yield zarr.open_group(zarr_store(path), mode=mode, use_consolidated=False)
    else:
        with h5py.File(path, mode) as file:
            yield file


def is_anndata(root: Any) -> bool:
    if "obs" not in root or "var" not in root:
        return False
    if not _is_legacy(root):
        return bool(root.attrs["encoding-type"] == "anndata")
    has_only_its_parts = all(name.partition(".")[0] in ANNDATA_PARTS for name in root)
    return has_only_its_parts and _is_table(root["obs"]) and _is_table(root["var"])


def _is_legacy(root: Any) -> bool:
    """Before version 0.8, anndata did not mark its files."""
    return "encoding-type" not in root.attrs


def _is_table(element: Any) -> bool:
    has_fields = hasattr(element, "dtype") and element.dtype.names is not None
    return has_fields or "_index" in element.attrs


def is_numbered(group: Any) -> bool:
    """With ``compat="0.14"``, anndata numbers the entries of a group, and lists their names apart."""
    encoding = (group.attrs.get("encoding-type"), group.attrs.get("encoding-version"))
    return encoding in (("dict", "0.2.0"), ("dataframe", "0.3.0"))


def _require_anndata(root: Any, path: Path) -> None:
    if "obs" not in root or "var" not in root or "mod" in root:
        raise Refusal(
            f"{path} is not an AnnData. Of a MuData or a SpatialData, save the table that you want as h5ad."
        )


def read_whole(path: Path, kind: str) -> ad.AnnData:
    with explaining("read", path):
        if kind in _FOREIGN_READERS:
            return _FOREIGN_READERS[kind](path)
        with opened(path) as root:
            _require_anndata(root, path)
            if _is_legacy(root):
                return ad.read_h5ad(path) if kind == "h5ad" else ad.read_zarr(root)
            others = ", ".join(name for name in root if name not in ANNDATA_PARTS)
            if others:
                warn(f"Only the AnnData is converted. These entries of {path} are left out: {others}.")
            return ad.AnnData(**{name: ad.io.read_elem(root[name]) for name in ANNDATA_PARTS if name in root})


def read_raw(path: Path, kind: str) -> ad.AnnData:
    adata = read_whole(path, kind)
    if adata.raw is None:
        raise Refusal(f"{path} has no raw. Leave out --raw, or name a layer with --layer.")
    return ad.AnnData(adata.raw.X, obs=adata.obs, var=adata.raw.var, obsm=dict(adata.obsm))


@contextmanager
def read_needed(path: Path, kind: str, layer: str | None, *, backed: bool) -> Iterator[ad.AnnData]:
    """The parts that the tool uses. Unless ``backed``, the chosen matrix is loaded."""
    with ExitStack() as stack:
        with explaining("read", path):
            root = stack.enter_context(opened(path))
            _require_anndata(root, path)
            if not _is_legacy(root):
                adata = _read_parts(root, layer, backed=backed)
            elif backed:
                raise Refusal(f"{path} predates anndata 0.8. Leave out --backed, or save it again.")
            else:
                adata = read_whole(path, kind)
        yield adata


def _read_parts(root: Any, layer: str | None, *, backed: bool) -> ad.AnnData:
    def matrix(element: Any, name: str | None) -> Any:
        if element.attrs.get("encoding-type") == "null" or (name == layer and not backed):
            return ad.io.read_elem(element)
        return element if hasattr(element, "shape") else ad.io.sparse_dataset(element)

    x = matrix(root["X"], None) if "X" in root else None
    layers = {name: matrix(element, name) for name, element in _entries(root, "layers").items()}
    parts = {name: ad.io.read_elem(root[name]) for name in ("obs", "var", "obsm", "varm") if name in root}
    uns = {
        key: ad.io.read_elem(each) for key, each in _entries(root, "uns").items() if _NEEDED.fullmatch(key)
    }
    return ad.AnnData(x, layers=layers, uns=uns, **parts)


def _entries(root: Any, slot: str) -> dict[str, Any]:
    """The stored entries by name, not yet read."""
    group = root.get(slot)
    if group is None:
        return {}
    if not is_numbered(group):
        return {name: group[name] for name in group}
    names = group.attrs["dict:keys"] if "dict:keys" in group.attrs else ad.io.read_elem(group["keys"])
    return {str(name): group[f"item_{number}"] for number, name in enumerate(names)}
