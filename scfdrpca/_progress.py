"""One progress bar for a whole run, which appears only once the run has proved long."""

import sys
import time
from typing import Self

from tqdm import tqdm

from ._scanpy import is_silent

DELAY_SECONDS = 2.0


def _is_watched() -> bool:
    """Whether output goes to a terminal or a notebook. In a log, a bar leaves only carriage returns."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or getattr(sys.stderr, "isatty", bool)()


class _Bar(tqdm):
    # Otherwise tqdm starts a thread that outlives the run.
    monitor_interval = 0


class Progress:
    def __init__(self, name: str = "", *, enabled: bool = True) -> None:
        self._name = name
        self._is_shown = enabled and _is_watched() and not is_silent()
        self._due = time.monotonic() + DELAY_SECONDS
        self._bar = _Bar(disable=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._bar.close()

    def stage(self, label: str, total: int | None = None) -> None:
        self._bar.close()
        delay = max(self._due - time.monotonic(), 0)
        description = f"{self._name}: {label}"
        self._bar = _Bar(desc=description, total=total, delay=delay, leave=False, disable=not self._is_shown)

    def advance(self, steps: int = 1) -> None:
        self._bar.update(steps)
