"""Who may write an output, before and after it is replaced."""

import os
import stat
from contextlib import suppress
from pathlib import Path

from .._warnings import warn
from .errors import Refusal
from .formats import ZARR_METADATA


def tree(root: Path) -> list[Path]:
    """The path and all below it, without links. A folder comes after its contents."""
    below = [path for path in root.rglob("*") if not path.is_symlink()] if root.is_dir() else []
    return [*sorted(below, reverse=True), root]


def require_replaceable(target: Path) -> None:
    """A rename asks only for the folder's permission, and the superuser for none."""
    for path in tree(target) if target.exists() else []:
        matters = path == target or path.is_dir() or (path.parent == target and path.name in ZARR_METADATA)
        if matters and not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK)):
            raise Refusal(f"{path} is read-only. Choose another name, or make it writable.")


def inherit_access(target: Path, draft: Path) -> None:
    """Give each part of the draft the access of its counterpart, or of the target's own kind of part."""
    a_file = next((target / name for name in ZARR_METADATA if (target / name).is_file()), None)
    kept_group = True
    for path in tree(draft):
        model = target / path.relative_to(draft)
        if not model.exists() or model.is_symlink() or model.is_dir() != path.is_dir():
            model = target if path.is_dir() else a_file or path
        kept_group &= _copy_access(model, path)
    if not kept_group:
        warn(f"{target} is now in your own group, since you are not a member of its earlier one.")


def _copy_access(model: Path, path: Path) -> bool:
    wanted = model.stat()
    if hasattr(os, "chown"):
        # Only the superuser can give a file away, so the group goes by itself.
        for owner, group in ((-1, wanted.st_gid), (wanted.st_uid, -1)):
            with suppress(OSError):
                os.chown(path, owner, group)
    # Access control lists are extended attributes. Some file systems have neither these nor modes.
    with suppress(OSError, AttributeError):
        for name in os.listxattr(model):
            with suppress(OSError):
                os.setxattr(path, name, os.getxattr(model, name))
    with suppress(PermissionError):
        path.chmod(stat.S_IMODE(wanted.st_mode))
    return path.stat().st_gid == wanted.st_gid
