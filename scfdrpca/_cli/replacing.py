"""Replace a file or a folder whole or not at all, and refuse beforehand where that would lose data."""

import filecmp
import os
import re
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import h5py

from .._messages import Refusal, explaining, listed, warn
from .reading import ANNDATA_PARTS, is_anndata, opened

#: The draft's name has this many of the target's characters, so that it stays within any file system's limit.
_NAME_CHARACTERS = 40
#: The groups that a run writes into.
WRITTEN_SLOTS = ("layers", "obsm", "varm", "obs", "var", "uns")
#: The names of zarr's metadata and chunks, and of what file managers leave behind.
_OF_ZARR = re.compile(
    r"zarr\.json|\.z(array|group|attrs|metadata)|c|(c\.)?\d+(\.\d+)*|\.DS_Store|\._.*|Thumbs\.db"
)


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Give a path to write to, which takes the target's place if the block ends well."""
    with explaining("write", target), _folder_beside(target) as name:
        folder = Path(name)
        draft = folder / f"draft{target.suffix}"
        with _no_error_ignored():
            yield draft
        for path in _tree(draft):
            _sync(path)
        if target.exists():
            _copy_permissions(target, draft)
        if target.is_dir():
            _replace_folder(draft, target, folder.with_suffix(".previous"))
        else:
            draft.replace(target)


@contextmanager
def _no_error_ignored() -> Iterator[None]:
    """HDF5 writes some data only when their object is freed, where Python cannot raise an error."""
    causes: list[str] = []
    earlier_hook = sys.unraisablehook
    sys.unraisablehook = lambda ignored: causes.append(str(ignored.exc_value))
    try:
        yield
    finally:
        sys.unraisablehook = earlier_hook
    if causes:
        raise OSError(causes[0])


def _folder_beside(target: Path) -> TemporaryDirectory[str]:
    """A rename is atomic only within one file system. Nobody else can read the folder."""
    prefix = f".{target.name[:_NAME_CHARACTERS]}."
    return TemporaryDirectory(".partial", prefix, target.parent, ignore_cleanup_errors=True)


def _tree(root: Path) -> list[Path]:
    return [root, *root.rglob("*")]


def _sync(path: Path) -> None:
    if path.is_file():
        with path.open("r+b") as file:
            os.fsync(file)


def _copy_permissions(target: Path, draft: Path) -> None:
    """A new part of a store gets those of the store's folder, or of its file of metadata."""
    metadata = [path for path in (target / "zarr.json", target / ".zgroup") if path.is_file()]
    for path in _tree(draft):
        candidates = [target / path.relative_to(draft), target, *metadata, path]
        model = next(each for each in candidates if each.exists() and each.is_dir() == path.is_dir())
        with suppress(PermissionError):
            if path.stat().st_gid != model.stat().st_gid:
                shutil.chown(path, group=model.stat().st_gid)
        shutil.copystat(model, path)
        if path.stat().st_gid != model.stat().st_gid:
            # Only a member may give a file to a group. The group that it gets instead gains no right by that.
            mode = stat.S_IMODE(model.stat().st_mode)
            path.chmod(mode & ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3)
        # Pipelines tell by its time that an output is new.
        os.utime(path)
    if draft.stat().st_gid != target.stat().st_gid:
        warn(f"You are not in the group of {target}, so the new one lacks that group and its permissions.")


def _replace_folder(draft: Path, target: Path, aside: Path) -> None:
    """A kill between the two renames leaves the old folder whole, at ``aside``."""
    try:
        target.rename(aside)
        draft.rename(target)
    finally:
        if target.exists():
            shutil.rmtree(aside, ignore_errors=True)
        else:
            aside.rename(target)


# --- What is refused before the work begins ---


def output_format(path: Path) -> str:
    """Refuses a path that holds anything but an AnnData of that format."""
    kind = path.suffix.lower().removeprefix(".")
    if kind not in ("h5ad", "zarr"):
        raise Refusal(f"Cannot tell the format for {path}. End its name in .h5ad or .zarr.")
    with explaining("write", path):
        if not path.exists():
            return kind
    try:
        is_replaceable = _is_empty_or_anndata(path, kind)
    except BlockingIOError as error:
        raise Refusal(
            f"{path} is open in another program, such as a notebook. Close it there, or choose another name."
        ) from error
    except Exception as error:
        raise Refusal(
            f"{path} exists but cannot be opened as an AnnData ({error}), so the output would destroy "
            "unknown data. Choose another name, or delete it."
        ) from error
    if not is_replaceable:
        raise Refusal(
            f"{path} exists and is not an AnnData in {kind} format, so the output would destroy it. "
            "Choose another name."
        )
    return kind


def _is_empty_or_anndata(path: Path, kind: str) -> bool:
    if kind == "zarr" and path.is_dir():
        is_empty = not any(path.iterdir())
    elif kind == "h5ad" and path.is_file():
        is_empty = path.stat().st_size == 0
    else:
        return False
    if is_empty:
        return True
    with opened(path) as root:
        return is_anndata(root)


def require_nothing_lost(target: Path, copied: Path | None) -> None:
    """Refuse an output that holds more than an AnnData, unless the input that is copied has the same."""
    if not target.exists():
        return
    with explaining("write", target):
        lost = _other_entries(target)
        if lost and copied is not None:
            kept = lost & _other_entries(copied)
            lost -= set(filecmp.cmpfiles(target, copied, kept)[0]) if target.is_dir() else kept
    if lost:
        raise Refusal(
            f"{target} also holds {listed(sorted(lost))}, which the output would destroy. Move that away, or "
            "choose another name."
        )


def _other_entries(store: Path) -> set[str]:
    if store.is_file():
        if not store.stat().st_size:
            return set()
        with opened(store) as root:
            return {name for name in root if name.partition(".")[0] not in ANNDATA_PARTS}
    others = set()
    for path in file_states(store):
        top, *below = path.relative_to(store).parts
        if not _OF_ZARR.fullmatch(path.name) or (below and top.partition(".")[0] not in ANNDATA_PARTS):
            others.add(path.relative_to(store).as_posix())
    return others


def require_writable(target: Path, n_bytes: int = 0) -> None:
    with explaining("write", target):
        if not target.parent.is_dir():
            raise Refusal(f"The folder for {target} does not exist. Create it first.")
        if target.is_symlink():
            raise Refusal(f"{target} is a link. Name {target.resolve()} itself, or choose another name.")
        # A rename would pass over the target's own mode, and the superuser over any.
        if target.exists() and not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
            raise Refusal(f"{target} is read-only. Choose another name, or make it writable.")
        with _folder_beside(target) as folder:
            # This fails on a name that is too long.
            Path(folder, target.name).touch()
            disk = shutil.disk_usage(folder)
    # Some network file systems report no size at all.
    if disk.total and disk.free < n_bytes:
        raise Refusal(
            f"Cannot write {target}: a whole new copy needs {n_bytes / 1e6:,.1f} MB, and its disk has "
            f"{disk.free / 1e6:,.1f} MB free."
        )


def require_apart(source: Path, kind: str, target: Path) -> None:
    """Refuse an output that would take the place of data that the input holds or links to."""
    source = source.resolve()
    target = target.resolve()
    if source == target:
        return
    if source.is_relative_to(target) or (kind == "zarr" and target.is_relative_to(source)):
        raise Refusal("IN and OUT lie one inside the other. Choose another OUT.")
    linked = []
    if kind == "zarr":
        linked = [path for path in source.rglob("*") if path.is_symlink()]
    elif kind == "h5ad":
        linked = [source.parent / name for name in _linked_files(source)]
    if any(path.resolve().is_relative_to(target) for path in linked):
        raise Refusal(f"{source} links to data in {target}, which would be lost. Choose another OUT.")


def require_no_hindering_link(source: Path, target: Path, *, replaces_x: bool) -> None:
    """A copy of an h5ad keeps its links, so none may be written through or lead elsewhere afterwards."""
    with h5py.File(source) as file:
        links = _links(file)
    for name, link in links.items():
        if name in WRITTEN_SLOTS and not isinstance(link, h5py.HardLink):
            fault = "a link, and the result would be written through it"
        elif replaces_x and isinstance(link, h5py.SoftLink) and f"{link.path}/".startswith("/X/"):
            fault = "a link to X, which the recipe replaces"
        else:
            continue
        raise Refusal(f"{name} in {source} is {fault}. Save the data again with anndata, or give a zarr OUT.")
    relative = [name for name in _linked_files(source) if not Path(name).is_absolute()]
    if relative and source.resolve().parent != target.resolve().parent:
        raise Refusal(
            f"{source} takes values from {relative[0]} by a relative name, which a copy in another folder "
            "would not find. Put OUT in the same folder."
        )


def _links(file: h5py.File) -> dict[str, Any]:
    found: dict[str, Any] = {}
    file.visititems_links(found.__setitem__)
    return found


def _linked_files(source: Path) -> list[str]:
    """The other files that an h5ad reads from, through external links or virtual arrays."""
    names = []
    with h5py.File(source) as file:
        for name, link in _links(file).items():
            if isinstance(link, h5py.ExternalLink):
                names.append(link.filename)
            elif isinstance(link, h5py.HardLink) and getattr(file[name], "is_virtual", False):
                names += [each.file_name for each in file[name].virtual_sources()]
    return [name for name in names if name != "."]


def file_states(root: Path) -> dict[Path, tuple[int, int]]:
    """The size and time of each file that a copy would hold."""
    walk = os.walk(root, followlinks=True)
    files = [Path(folder, name) for folder, _, names in walk for name in names] if root.is_dir() else [root]
    for path in files:
        if not path.exists():
            raise Refusal(f"{path} is a link to nothing, and cannot be copied. Mend it or delete it.")
    states = {path: path.stat() for path in files}
    return {path: (state.st_size, state.st_mtime_ns) for path, state in states.items()}
