"""Read an AnnData, or the parts of it that a PCA needs."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import anndata as ad

from .._warnings import warn
from .errors import Refusal, explaining
from .foreign import READERS
from .formats import ANNDATA_PARTS, is_numbered, opened


def read_whole(path: Path, kind: str) -> ad.AnnData:
    if kind in READERS:
        with explaining("read", path):
            return READERS[kind](path)
    with explaining("read", path), opened(path) as root:
        if _is_legacy(root):
            return ad.read_h5ad(path) if kind == "h5ad" else ad.read_zarr(root)
        if others := [name for name in root if name not in ANNDATA_PARTS]:
            warn(f"Only the AnnData is converted. These entries of {path} are left out: {', '.join(others)}.")
        return ad.AnnData(**{name: ad.io.read_elem(root[name]) for name in ANNDATA_PARTS if name in root})


@contextmanager
def read_needed(
    path: Path, kind: str, layer: str | None, uns_keys: Sequence[str], *, backed: bool
) -> Iterator[ad.AnnData]:
    """The parts that the tool uses. Unless ``backed``, the chosen matrix is loaded."""
    with ExitStack() as stack:
        with explaining("read", path):
            root = stack.enter_context(opened(path))
            if not _is_legacy(root):
                adata = _read_parts(root, layer, uns_keys, backed=backed)
            elif backed:
                raise Refusal(f"{path} predates anndata 0.8. Leave out --backed, or save it again.")
            else:
                adata = read_whole(path, kind)
        yield adata


def _is_legacy(root: Any) -> bool:
    return "encoding-type" not in root.attrs


def _read_parts(root: Any, layer: str | None, uns_keys: Sequence[str], *, backed: bool) -> ad.AnnData:
    def matrix(element: Any, name: str | None) -> Any:
        if element.attrs.get("encoding-type") == "null" or (name == layer and not backed):
            return ad.io.read_elem(element)
        return element if hasattr(element, "shape") else ad.io.sparse_dataset(element)

    parts = {name: ad.io.read_elem(root[name]) for name in ("obs", "var", "obsm", "varm") if name in root}
    layers = {name: matrix(element, name) for name, element in _entries(root, "layers").items()}
    stored_uns = _entries(root, "uns")
    parts["uns"] = {key: ad.io.read_elem(stored_uns[key]) for key in uns_keys if key in stored_uns}
    return ad.AnnData(matrix(root["X"], None) if "X" in root else None, layers=layers, **parts)


def _entries(root: Any, slot: str) -> dict[str, Any]:
    """The stored entries by name, not yet read."""
    if (group := root.get(slot)) is None:
        return {}
    if not is_numbered(group):
        return {name: group[name] for name in group}
    names = group.attrs["dict:keys"] if "dict:keys" in group.attrs else ad.io.read_elem(group["keys"])
    return {str(name): group[f"item_{number}"] for number, name in enumerate(names)}
