"""Write a new store, or a copy of one with some entries changed."""

import json
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import anndata as ad
import zarr

from .._warnings import warn
from . import links
from .formats import ANNDATA_PARTS, is_numbered, opened, zarr_store
from .isolated import isolated

#: New values by slot and key. None deletes the entry.
Changes = Mapping[tuple[str, str], Any]
#: The place of the main matrix among changes.
X = ("X", "")
TABLES = ("obs", "var")


def write_new(adata: ad.AnnData, draft: Path, kind: str) -> None:
    for table in (adata.obs, adata.var, *([] if adata.raw is None else [adata.raw.var])):
        if "_index" in table.columns:
            name = "index_"
            while name in table.columns:
                name += "_"
            table.columns = [name if column == "_index" else column for column in table.columns]
            warn(f"anndata cannot write a column named '_index', so the output has it as {name!r}.")

    def write() -> None:
        with ad.settings.override(allow_write_nullable_strings=True):
            adata.write_h5ad(draft) if kind == "h5ad" else adata.write_zarr(zarr_store(draft))

    isolated(write)


def write_copy(source: Path, draft: Path, adata: ad.AnnData, changes: Changes) -> None:
    """``adata`` is what was read from ``source``, with the changes made."""
    isolated(lambda: _copy_and_change(source.resolve(), draft, adata, changes))


def _copy_and_change(source: Path, draft: Path, adata: ad.AnnData, changes: Changes) -> None:
    x, changes = changes.get(X), {place: value for place, value in changes.items() if place != X}
    if source.is_dir():
        links.copy_folder(source, draft, set(changes) if x is None else {*changes, ("X",)})
    else:
        shutil.copyfile(source, draft)
        links.detach_hdf5(source, draft, {slot for slot, _ in changes})
    with ad.settings.override(allow_write_nullable_strings=True), opened(draft, "r+") as root:
        if x is not None:
            if "X" in root:
                del root["X"]
            ad.io.write_elem(root, "X", x)
        numbered = {slot for slot, _ in changes if slot in root and is_numbered(root[slot])}
        for slot in numbered:
            _rewrite(root, slot, changes)
        for (slot, key), value in changes.items():
            if slot not in numbered:
                _set(root, slot, key, value, adata)
    if draft.is_dir():
        _consolidate(draft)


def _rewrite(root: Any, slot: str, changes: Changes) -> None:
    """A group with numbered entries is written whole, since readers would ignore an entry added by name."""
    entries = ad.io.read_elem(root[slot])
    for key, value in ((key, value) for (place, key), value in changes.items() if place == slot):
        if value is not None:
            entries[key] = value
        elif key in entries:
            del entries[key]
    del root[slot]
    ad.io.write_elem(root, slot, entries, compat="0.14")


def _set(root: Any, slot: str, key: str, value: Any, adata: ad.AnnData) -> None:
    if slot not in root:
        ad.io.write_elem(root, slot, {})
    elif hasattr(root[slot], "dtype"):
        # Before anndata 0.7 a slot is one array of records, which cannot take another entry.
        del root[slot]
        ad.io.write_elem(root, slot, getattr(adata, slot) if slot in TABLES else dict(getattr(adata, slot)))
    group = root[slot]
    if key in list(group):
        del group[key]
    if value is not None:
        ad.io.write_elem(group, key, value)
    if slot in TABLES:
        group.attrs["column-order"] = list(getattr(adata, slot).columns)


def _consolidate(draft: Path) -> None:
    """Bring the store's list of its entries up to date, if it has one."""
    path = draft / ("zarr.json" if (draft / "zarr.json").exists() else ".zmetadata")

    def listing(document: dict[str, Any]) -> dict[str, Any] | None:
        return (document.get("consolidated_metadata") or document).get("metadata")

    if not path.exists() or (before := listing(json.loads(path.read_bytes()))) is None:
        return
    zarr.consolidate_metadata(zarr_store(draft))
    # anndata fails on a top-level entry that it does not know, so one that was unlisted stays so.
    known = {*ANNDATA_PARTS, *(name.partition("/")[0] for name in before)}
    document = json.loads(path.read_bytes())
    after = listing(document) or {}
    if unknown := [name for name in after if name.partition("/")[0] not in known and name[0] != "."]:
        for name in unknown:
            del after[name]
        path.write_text(json.dumps(document, indent=2))
