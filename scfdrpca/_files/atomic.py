"""Write a file or a folder whole or not at all."""

import ctypes
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .access import inherit_access, require_replaceable, tree
from .errors import Refusal, explaining
from .signals import raise_if_interrupted, uninterrupted

_AT_FDCWD, _RENAME_EXCHANGE, _RENAME_SWAP = -100, 2, 2
#: Of the target's name, so that the draft's stays within any file system's limit.
_NAME_CHARACTERS = 40


def require_writable(target: Path, n_bytes: int = 0) -> None:
    """Fail now, as ``replacing`` would later."""
    with explaining("write", target):
        if not (folder := target.resolve().parent).is_dir():
            raise Refusal(f"The folder for {target} does not exist. Create it first.")
        with suppress(FileNotFoundError):
            target.lstat()  # Fails on a name that is too long.
        require_replaceable(target.resolve())
        with _draft_for(target.resolve(), is_folder=False):
            disk = shutil.disk_usage(folder)
    # Some network file systems report no size at all.
    if disk.total and disk.free < n_bytes:
        raise Refusal(
            f"Cannot write {target}: a whole new copy needs {n_bytes / 1e6:,.1f} MB, and its disk has "
            f"{disk.free / 1e6:,.1f} MB free."
        )


@contextmanager
def replacing(target: Path, *, is_folder: bool = False) -> Iterator[Path]:
    """Give an empty file or folder to write to, which takes the target's place if the block ends well."""
    target = target.resolve()
    with _draft_for(target, is_folder=is_folder) as draft:
        yield draft
        for path in tree(draft):
            _sync(path)
        if target.exists():
            inherit_access(target, draft)
        with uninterrupted():
            raise_if_interrupted()
            if not target.is_dir():
                draft.replace(target)
            elif not _exchange(draft, target):
                _replace_folder(draft, target, draft.with_suffix(".previous"))
            _sync(target.parent)


@contextmanager
def _draft_for(target: Path, *, is_folder: bool) -> Iterator[Path]:
    # Beside the target: a rename is atomic only within one file system, and relative links stay valid.
    draft = target.with_name(f".{target.name[:_NAME_CHARACTERS]}.{secrets.token_hex(6)}.partial")
    # The draft of a replacement is private until it has the target's permissions.
    mode = 0o700 if target.exists() else 0o777
    try:
        draft.mkdir(mode) if is_folder else draft.touch(mode & 0o666, exist_ok=False)
        yield draft
    finally:
        with uninterrupted(), suppress(OSError):
            shutil.rmtree(draft, ignore_errors=True) if is_folder else draft.unlink()


def _sync(path: Path) -> None:
    # Windows and some network file systems cannot sync a folder.
    with suppress(*[OSError] * path.is_dir()):
        descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, where the system can."""
    if os.name != "posix":
        return False
    libc, paths = ctypes.CDLL(None), (os.fsencode(first), os.fsencode(second))
    if hasattr(libc, "renameat2"):
        return libc.renameat2(_AT_FDCWD, paths[0], _AT_FDCWD, paths[1], _RENAME_EXCHANGE) == 0
    return hasattr(libc, "renamex_np") and libc.renamex_np(*paths, _RENAME_SWAP) == 0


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
