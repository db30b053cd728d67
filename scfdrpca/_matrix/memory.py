"""Refuse work that cannot fit, before it starts."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

# Containers and batch schedulers set limits that psutil does not see.
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")
#: Version 1 writes a number near 2**63 for no limit. A group's use is slow to read, and then needless.
_NO_LIMIT = 2**62


def available_bytes() -> int:
    return max(min([psutil.virtual_memory().available, *_cgroup_room(), *_ulimit_room()]), 0)


def _ulimit_room() -> Iterator[int]:
    """What is left under ``ulimit -v`` and ``ulimit -d``, which some batch schedulers set."""
    process = psutil.Process()
    if not hasattr(process, "rlimit"):  # macOS and Windows do not enforce these limits.
        return
    used = process.memory_info()
    for kind, n_used in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield limit - n_used


def _cgroup_room() -> Iterator[int]:
    """What is left under each limit on this process's group, and on the groups above it."""
    try:
        lines = _OWN_CGROUPS.read_text().splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if not controllers:
            root, limit_file, used_entry = _CGROUP_ROOT, "memory.max", "anon"
        elif "memory" in controllers.split(","):
            root, limit_file, used_entry = _CGROUP_ROOT / "memory", "memory.limit_in_bytes", "total_rss"
        else:
            continue
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):
                if (limit := int((root / group / limit_file).read_text())) < _NO_LIMIT:
                    yield limit - _used(root / group, used_entry)


def _used(group: Path, entry: str) -> int:
    """Without cached files, which the system gives back on demand."""
    try:
        return int(dict(line.split() for line in (group / "memory.stat").read_text().splitlines())[entry])
    except (OSError, KeyError):
        return int(psutil.Process().memory_info().rss)


def require_memory(n_bytes: float, purpose: str, cure: str) -> None:
    available = available_bytes()
    if n_bytes > available:
        raise MemoryError(
            f"{purpose} needs about {n_bytes / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"are available. {cure}"
        )
