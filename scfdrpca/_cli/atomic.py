"""Write a file or a folder whole or not at all."""

import ctypes
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_AT_FDCWD, _RENAME_EXCHANGE, _RENAME_SWAP = -100, 2, 2


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Give a path to write to, which takes the target's place if the block ends well."""
    target = target.resolve()
    # Beside the target, since a rename is atomic only within one file system.
    workspace = Path(tempfile.mkdtemp(prefix=f".{target.name}.", suffix=".partial", dir=target.parent))
    draft = workspace / target.name
    try:
        yield draft
        for path in [draft] if draft.is_file() else filter(Path.is_file, draft.rglob("*")):
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        if not target.is_dir():
            draft.replace(target)
        elif not _exchange(draft, target):
            _replace_folder(draft, target, workspace.with_suffix(".previous"))
    finally:
        shutil.rmtree(workspace, ignore_errors=True)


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
