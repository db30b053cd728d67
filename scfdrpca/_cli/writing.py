"""Write a new store, or a copy of one with some entries changed."""

import json
import os
import shutil
from pathlib import Path
from typing import Any

import anndata as ad
import pandas as pd
import zarr

from .._messages import Refusal, warn
from .._store.result import MAIN_MATRIX, TABLES, Changes
from .reading import ANNDATA_PARTS, is_numbered, opened, zarr_store
from .replacing import WRITTEN_SLOTS

#: Names that zarr keeps for itself, or reads as a path.
_NOT_IN_ZARR = ("..", ".zarray", ".zgroup", ".zattrs", ".zmetadata", "zarr.json")
_MAX_KEY_BYTES = 200


def require_storable_key(flag: str, key: str, kind: str) -> None:
    if key == "." or (kind == "zarr" and (key in _NOT_IN_ZARR or "\\" in key)):
        raise Refusal(
            f"{flag} '{key}' cannot name an entry in {kind} format, which would read it as a path. "
            "Use letters, digits and underscores."
        )
    if kind == "zarr" and len(key.encode()) > _MAX_KEY_BYTES:
        raise Refusal(f"{flag} names a folder in zarr, so keep it within {_MAX_KEY_BYTES} bytes.")


def write_new(adata: ad.AnnData, draft: Path, kind: str, compression: dict[str, Any]) -> None:
    _rename_index_column(adata.obs)
    _rename_index_column(adata.var)
    if adata.raw is not None:
        _rename_index_column(adata.raw.var)
    with ad.settings.override(allow_write_nullable_strings=True):
        if kind == "h5ad":
            adata.write_h5ad(draft, **compression)
        else:
            adata.write_zarr(zarr_store(draft))


def _rename_index_column(table: pd.DataFrame) -> None:
    if "_index" not in table.columns:
        return
    name = "index_"
    while name in table.columns:
        name += "_"
    table.columns = [name if column == "_index" else column for column in table.columns]
    warn(f"anndata cannot write a column named '_index', so the output has it as {name!r}.")


def entries_of(adata: ad.AnnData) -> Changes:
    """All that a run may change, for a comparison afterwards."""
    entries = {MAIN_MATRIX: adata.X}
    for slot in WRITTEN_SLOTS:
        for key, value in getattr(adata, slot).items():
            # anndata 0.13 lists X among the layers, without a name.
            if key is not None:
                entries[slot, key] = value.copy() if slot in TABLES else value
    return entries


def changes_between(before: Changes, after: Changes) -> Changes:
    changes = {}
    for place in before | after:
        old = before.get(place)
        new = after.get(place)
        # A table hands out a new object for a column each time.
        is_same = old is new or (isinstance(old, pd.Series) and old.equals(new))
        if is_same:
            continue
        if isinstance(new, pd.Series):
            new = new.array if new.dtype == "category" else new.to_numpy()
        changes[place] = new
    return changes


def write_copy(
    source: Path, draft: Path, adata: ad.AnnData, changes: Changes, compression: dict[str, Any]
) -> None:
    """``adata`` is what was read from ``source``, with the changes made."""
    _copy(source, draft)
    with ad.settings.override(allow_write_nullable_strings=True), opened(draft, "r+") as root:
        if MAIN_MATRIX in changes:
            _set(root, "X", changes[MAIN_MATRIX], compression)
        for slot in WRITTEN_SLOTS:
            changed = {key: value for (place, key), value in changes.items() if place == slot}
            if changed:
                _change_slot(root, slot, changed, adata, compression if slot == "layers" else {})
    if draft.is_dir():
        _consolidate(draft)


def _copy(source: Path, draft: Path) -> None:
    if not source.is_dir():
        shutil.copyfile(source, draft)
        return
    # The data behind a symbolic link are copied, so nothing is written through it. No mode is copied, so the
    # copy can be written to, and takes the group of a shared folder.
    for folder, _, names in os.walk(source, followlinks=True):
        copy = draft / Path(folder).relative_to(source)
        copy.mkdir()
        for name in names:
            shutil.copyfile(Path(folder, name), copy / name)


def compression_of(source: Path) -> dict[str, Any]:
    """That of ``X`` in an h5ad, as h5py takes it. The matrices that a run writes keep it."""
    with opened(source) as root:
        x = root.get("X/data", root.get("X"))
        if getattr(x, "compression", None) is None:
            return {}
        # A filter that h5py does not know by name cannot be asked for.
        return {"compression": "lzf" if x.compression == "lzf" else "gzip"}


def _change_slot(
    root: Any, slot: str, changed: dict[str, Any], adata: ad.AnnData, compression: dict[str, Any]
) -> None:
    if slot not in root:
        ad.io.write_elem(root, slot, {})
    if is_numbered(root[slot]):
        _rewrite_numbered(root, slot, changed)
    elif hasattr(root[slot], "dtype"):
        # Before anndata 0.7 a slot is one array of records, which cannot take another entry.
        whole = getattr(adata, slot)
        _set(root, slot, whole if slot in TABLES else dict(whole), compression)
    else:
        for key, value in changed.items():
            _set(root[slot], key, value, compression)
        if slot in TABLES:
            root[slot].attrs["column-order"] = list(getattr(adata, slot).columns)


def _set(group: Any, key: str, value: Any, compression: dict[str, Any]) -> None:
    if key in list(group):
        del group[key]
    if value is not None:
        ad.io.write_elem(group, key, value, dataset_kwargs=compression)


def _rewrite_numbered(root: Any, slot: str, changed: dict[str, Any]) -> None:
    """The group is written whole, since readers would ignore an entry that is added by name."""
    entries = ad.io.read_elem(root[slot])
    for key, value in changed.items():
        if value is not None:
            entries[key] = value
        elif key in entries:
            del entries[key]
    del root[slot]
    ad.io.write_elem(root, slot, entries, compat="0.14")


def _consolidate(draft: Path) -> None:
    """Bring the store's list of its entries up to date, if it has one."""
    path = draft / "zarr.json" if (draft / "zarr.json").exists() else draft / ".zmetadata"
    before = _listing(json.loads(path.read_bytes())) if path.exists() else {}
    if not before:
        return
    zarr.consolidate_metadata(zarr_store(draft))
    # anndata fails on a top-level entry that it does not know, so one that was unlisted stays so.
    known = {*ANNDATA_PARTS, *(name.partition("/")[0] for name in before)}
    document = json.loads(path.read_bytes())
    after = _listing(document)
    for name in list(after):
        if name.partition("/")[0] not in known and not name.startswith("."):
            del after[name]
    path.write_text(json.dumps(document, indent=2))


def _listing(document: dict[str, Any]) -> dict[str, Any]:
    """Zarr's format 3 nests the list one level deeper than format 2."""
    holder = document.get("consolidated_metadata") or document
    return holder.get("metadata", {})
