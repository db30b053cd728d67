"""How warnings and errors are raised and worded."""

import inspect
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any


class FDRWarning(UserWarning):
    """A result is doubtful, or is likely to surprise the next step of an analysis."""


def warn(*messages: str) -> None:
    """Warn at the first caller outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("scfdrpca."):
        frame = frame.f_back
        level += 1
    for message in messages:
        warnings.warn(message, FDRWarning, stacklevel=level)


def listed(names: Iterable[Any], most: int = 10) -> str:
    names = [name for name in names if name is not None]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(str(name)) for name in names[:most]) + rest if names else "none"


def refuse(doubts: Iterable[str], *, check_values: bool) -> None:
    """Raise the first of these doubts, unless the user has asked to go on."""
    for doubt in doubts if check_values else ():
        raise ValueError(f"{doubt} To go on all the same, pass check_values=False.")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def joined(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


class Refusal(ValueError):
    """An error whose message already names the file, the cause and the cure."""


@contextmanager
def explaining(action: str, path: Path) -> Iterator[None]:
    """Libraries fail in many ways on a bad file or a full disk."""
    try:
        yield
    except Refusal:
        raise
    except Exception as error:
        number = getattr(error, "errno", None)
        cause = os.strerror(number) if number else f"{error} ({type(error).__name__})"
        raise Refusal(f"Cannot {action} {path}: {cause}") from error
