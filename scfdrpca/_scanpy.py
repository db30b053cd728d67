"""scanpy's settings. They are read only if scanpy is loaded, since until then nobody has set any."""

import sys
from typing import Any


def _settings() -> Any:
    return getattr(sys.modules.get("scanpy"), "settings", None)


def is_silent() -> bool:
    return _settings() is not None and int(_settings().verbosity) == 0


def shows_plots() -> bool:
    return _settings() is None or bool(_settings().autoshow)


def saves_plots() -> bool:
    return _settings() is not None and bool(_settings().autosave)


def log_info(message: str) -> None:
    if _settings() is not None:
        sys.modules["scanpy"].logging.info(message)


def n_jobs() -> int | None:
    """The user's limit on threads, if there is one."""
    if (settings := _settings()) is None or settings.n_jobs < 1:
        return None
    # Up to scanpy 1.12, a chosen 1 cannot be told from the default, under which its own PCA uses every core.
    chosen = getattr(settings, "model_fields_set", {"n_jobs"} if settings.n_jobs > 1 else ())
    return int(settings.n_jobs) if "n_jobs" in chosen else None


def preset_pca_key() -> str | None:
    """Where ``sc.pp.pca`` writes under the current preset, if not to its classic slots."""
    preset = getattr(_settings(), "preset", None)
    return getattr(getattr(preset, "pca", None), "key_added", None)
