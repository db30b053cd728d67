"""Read and write h5ad files and zarr stores."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import zarr

from .isolated import isolated

_ZARR_MARKERS = (".zgroup", "zarr.json")


def input_format(path: Path) -> str:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if _is_zarr(path):
        return "zarr"
    if path.is_file() and h5py.is_hdf5(path):
        return "h5ad"
    raise ValueError(f"{path} is neither an h5ad file nor a zarr store.")


def output_format(path: Path) -> str:
    kind = path.suffix.lower().removeprefix(".")
    if kind not in {"h5ad", "zarr"}:
        raise ValueError(f"Cannot tell the format for {path}. End its name in .h5ad or .zarr.")
    if path.is_dir() and (kind == "h5ad" or (any(path.iterdir()) and not _is_zarr(path))):
        raise ValueError(f"{path} is a folder that the output would destroy. Choose another name.")
    if path.is_file() and kind == "zarr":
        raise ValueError(f"{path} is a file, not a zarr store. Choose another name.")
    return kind


def _is_zarr(path: Path) -> bool:
    return any((path / marker).is_file() for marker in _ZARR_MARKERS)


@contextmanager
def explaining(action: str, path: Path) -> Iterator[None]:
    """Libraries fail in many ways on a bad file or a full disk. Say which file it was."""
    try:
        yield
    except Exception as error:
        number = getattr(error, "errno", None)
        cause = os.strerror(number) if number else f"{error} ({type(error).__name__})"
        raise OSError(f"Cannot {action} {path}: {cause}") from error


@contextmanager
def _opened(path: Path, kind: str, mode: str) -> Iterator[Any]:
    if kind == "h5ad":
        with h5py.File(path, mode) as file:
            yield file
    else:
        options = {} if zarr.__version__.startswith("2.") else {"use_consolidated": False}
        yield zarr.open_group(str(path), mode=mode, **options)


def read(path: Path, kind: str) -> ad.AnnData:
    with explaining("read", path):
        return ad.read_h5ad(path) if kind == "h5ad" else ad.read_zarr(path)


def write(adata: ad.AnnData, path: Path, kind: str) -> None:
    if kind == "h5ad":
        isolated(lambda: adata.write_h5ad(path))
    else:
        adata.write_zarr(path)


@contextmanager
def read_backed(path: Path, kind: str) -> Iterator[ad.AnnData]:
    """The parts that the tool uses, with X and the layers left on disk."""
    with ExitStack() as stack:
        with explaining("read", path):
            root = stack.enter_context(_opened(path, kind, "r"))
            if root.attrs.get("encoding-type") != "anndata":
                raise ValueError("--backed needs the format of anndata 0.8 or later; save it again")
            parts = {
                name: ad.io.read_elem(root[name]) for name in ("obs", "var", "obsm", "varm") if name in root
            }
            layers = {name: _on_disk(root["layers"][name]) for name in root.get("layers", ())}
            adata = ad.AnnData(_on_disk(root["X"]) if "X" in root else None, layers=layers, **parts)
        yield adata


def _on_disk(element: Any) -> Any:
    return element if hasattr(element, "shape") else ad.io.sparse_dataset(element)


def copy_with_changes(source: Path, path: Path, kind: str, changes: Sequence[tuple[str, str, Any]]) -> None:
    """Copy a store, then set each ``(slot, key, value)`` in the copy, or delete it if the value is None."""
    if kind == "h5ad":
        shutil.copyfile(source, path)
        isolated(lambda: _apply(changes, path, kind))
    else:
        _copy_folder(source, path)
        _apply(changes, path, kind)
        zarr.consolidate_metadata(str(path))


def _apply(changes: Sequence[tuple[str, str, Any]], path: Path, kind: str) -> None:
    with _opened(path, kind, "r+") as root:
        for slot, key, value in changes:
            if slot not in root:
                ad.io.write_elem(root, slot, {})
            if key in root[slot]:
                del root[slot][key]
            if value is not None:
                ad.io.write_elem(root[slot], key, value)


def _copy_folder(source: Path, path: Path) -> None:
    """Unlike ``copytree``, this drops permissions, so the copy of a read-only store can be changed."""
    path.mkdir()
    for entry in source.iterdir():
        (_copy_folder if entry.is_dir() else shutil.copyfile)(entry, path / entry.name)
