"""One progress bar for a whole run, which appears only once the run has proved long."""

import sys
import time
import warnings
from typing import Any, Self

from ._scanpy import is_silent

DELAY_SECONDS = 2.0


def _is_watched() -> bool:
    """Whether output goes to a terminal or a notebook. In a log, a bar leaves only carriage returns."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or getattr(sys.stderr, "isatty", bool)()


class Progress:
    def __init__(self, name: str = "", *, enabled: bool = True) -> None:
        self._name, self._enabled = name, enabled and _is_watched() and not is_silent()
        self._began = time.monotonic()
        self._bar: Any = None
        self._label, self._done = name, 0
        self._total: int | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def stage(self, label: str, total: int | None = None) -> None:
        self._label, self._total, self._done = f"{self._name}: {label}", total, 0
        if self._bar is not None:
            self._bar.set_description(self._label, refresh=False)
            self._bar.total, self._bar.initial = total, 0
            self._bar.reset(total)
        self.advance(0)

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        if self._bar is not None:
            self._bar.update(steps)
        elif self._enabled and time.monotonic() - self._began >= DELAY_SECONDS:
            # tqdm's own delay would leave an empty widget behind in a notebook.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "IProgress not found")
                from tqdm.auto import tqdm
            self._bar = tqdm(desc=self._label, total=self._total, initial=self._done, leave=False)
