"""Turn the signals that end a job into an interrupt, and hold that back while files are put in order."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# A terminal sends the first three, and batch schedulers the others.
_NAMES = ("SIGINT", "SIGHUP", "SIGQUIT", "SIGTERM", "SIGXCPU", "SIGUSR1", "SIGUSR2", "SIGALRM")
ENDING = tuple(getattr(signal, name) for name in _NAMES if hasattr(signal, name))

_received = threading.Event()
_held = threading.Event()


def _interrupt(*details: object) -> None:
    _received.set()
    if not _held.is_set():
        raise KeyboardInterrupt


@contextmanager
def interrupting() -> Iterator[None]:
    """A signal that is ignored, as under nohup, or that has a handler, is left alone."""
    is_main = threading.current_thread() is threading.main_thread()
    unhandled = (signal.SIG_DFL, signal.default_int_handler)
    numbers = [number for number in ENDING if is_main and signal.getsignal(number) in unhandled]
    handlers = {number: signal.signal(number, _interrupt) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        _received.clear()


@contextmanager
def uninterrupted() -> Iterator[None]:
    _held.set()
    try:
        yield
    finally:
        _held.clear()


def raise_if_interrupted() -> None:
    """For an interrupt that was held back, or that a library swallowed."""
    if _received.is_set():
        raise KeyboardInterrupt
