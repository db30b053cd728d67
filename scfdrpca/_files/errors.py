"""Say which file a failure belongs to."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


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
