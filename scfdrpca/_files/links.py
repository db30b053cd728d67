"""Copy a store that holds links. The copy's links reach the same data, and no write goes through one."""

import os
import shutil
from collections.abc import Iterator, Set
from pathlib import Path
from typing import Any

import h5py

from .errors import Refusal
from .formats import ZARR_METADATA


def check_links(source: Path, target: Path, *, copied: bool) -> None:
    """Refuse an output that would cut the input, or its copy, off from data that it links to."""
    source, target = source.resolve(), target.resolve()
    if source == target:
        return
    for path, is_fixed in _linked_paths(source):
        if path.resolve().is_relative_to(target):
            raise Refusal(f"{source} links to data in {target}, which would be lost. Choose another OUT.")
        if copied and is_fixed and source.parent != target.parent:
            raise Refusal(
                f"{source} takes values from {path} by a relative name, which a copy in another folder "
                "would not find. Put OUT in the same folder."
            )


def _linked_paths(source: Path) -> Iterator[tuple[Path, bool]]:
    """Each with whether it is named relative to the source, in a way that a copy cannot change."""
    if source.is_dir():
        yield from ((path, False) for path in source.rglob("*") if path.is_symlink())
        return
    if not h5py.is_hdf5(source):
        return
    with h5py.File(source) as file:
        for name, link in _links(file).items():
            if isinstance(link, h5py.ExternalLink):
                yield source.parent / link.filename, False
            elif isinstance(link, h5py.HardLink) and isinstance(array := file[name], h5py.Dataset):
                names = [each.file_name for each in array.virtual_sources()] if array.is_virtual else []
                yield from ((source.parent / n, not Path(n).is_absolute()) for n in names if n != ".")


def require_no_link_to_x(source: Path) -> None:
    """Such a link, often from ``raw`` or a layer, would lead to the new matrix in place of the counts."""
    if source.is_dir():
        inner = (path for path in source.rglob("*") if not path.is_relative_to(source / "X"))
        names = [
            str(path.relative_to(source))
            for path in inner
            if path.is_symlink()
            and Path(os.path.normpath(path.parent / path.readlink())).is_relative_to(source / "X")
        ]
    else:
        with h5py.File(source) as file:
            soft = {name: link.path for name, link in _links(file).items() if isinstance(link, h5py.SoftLink)}
        names = [name for name, path in soft.items() if f"{path}/".startswith("/X/")]
    if names:
        raise Refusal(
            f"{names[0]} in {source} is a link to X, which the recipe replaces. Save the data again with "
            "anndata, which makes it a copy, or give an output of the other format."
        )


def _links(file: h5py.File) -> dict[str, Any]:
    found: dict[str, Any] = {}
    file.visititems_links(found.__setitem__)
    return found


def detach_hdf5(source: Path, draft: Path, slots: set[str]) -> None:
    """Mend the links in a byte-for-byte copy, and give it its own group for each of the slots."""
    with h5py.File(source) as original, h5py.File(draft, "r+") as copy:
        for slot in slots & set(copy):
            if not isinstance(copy.get(slot, getlink=True), h5py.HardLink):
                del copy[slot]
                original.copy(original[slot], copy, slot, expand_soft=True, expand_external=True)
        if source.parent == draft.parent:
            return
        for name, link in _links(copy).items():
            if isinstance(link, h5py.ExternalLink) and (source.parent / link.filename).exists():
                del copy[name]
                copy[name] = h5py.ExternalLink(str(source.parent / link.filename), link.path)


def copy_folder(source: Path, draft: Path, left_out: Set[tuple[str, ...]]) -> None:
    """Unlike ``copytree``, this drops permissions, so the copy of a read-only store can be changed."""
    groups: set[tuple[str, ...]] = {(), *(parts[:-1] for parts in left_out)}
    rewritten = groups | {(*group, name) for group in groups for name in ZARR_METADATA}
    pending: list[tuple[str, ...]] = [()]
    while pending:
        folder = pending.pop()
        for entry in source.joinpath(*folder).iterdir():
            if (parts := (*folder, entry.name)) in left_out:
                continue
            copy = draft.joinpath(*parts)
            if entry.is_symlink() and parts not in rewritten:
                copy.symlink_to(_link_text(entry, copy, source))
            elif entry.is_dir():
                copy.mkdir()
                pending.append(parts)
            else:
                shutil.copyfile(entry, copy)


def _link_text(link: Path, copy: Path, source: Path) -> Path:
    text, destination = link.readlink(), link.resolve()
    is_internal = destination.is_relative_to(source) and link.parent.resolve() == link.parent
    return text if is_internal or Path(os.path.realpath(copy.parent / text)) == destination else destination
