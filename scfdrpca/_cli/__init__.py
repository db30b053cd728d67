"""The command line."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .._files.signals import interrupting
from .._warnings import FDRWarning
from .arguments import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    try:
        with interrupting(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", FDRWarning)
            warnings.showwarning = _show_warning
            from . import commands  # After parsing, so that --help is instant.

            getattr(commands, arguments.command)(arguments)
    except KeyboardInterrupt:
        _say("error", "Interrupted.")
        return 130
    except Exception as error:
        if arguments.traceback:
            raise
        _say("error", str(error) or type(error).__name__)
        return 1
    return 0


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    # Some libraries turn their own warnings back on when imported.
    if isinstance(message, FDRWarning):
        _say("warning", str(message))


def _say(kind: str, message: str) -> None:
    print(f"scfdrpca: {kind}: {' '.join(message.split())}", file=sys.stderr)
