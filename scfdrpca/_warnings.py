"""The package's warning."""

import inspect
import warnings


class FDRWarning(UserWarning):
    """A result is doubtful, or is likely to surprise the next step of an analysis."""


def warn(*messages: str) -> None:
    """Warn at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("scfdrpca."):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, FDRWarning, stacklevel=level)
