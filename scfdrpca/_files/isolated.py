"""Run a write in a child process, which is gone before anything is cleaned up.

After a failed write, as on a full disk, HDF5 prints pages of errors and can crash its process, and zarr's
threads go on writing into a folder that was just removed.
"""

import ctypes
import faulthandler
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any

from .signals import ENDING, raise_if_interrupted, uninterrupted

_PR_SET_PDEATHSIG = 1


def isolated(step: Callable[[], None]) -> None:
    if "fork" not in multiprocessing.get_all_start_methods():
        return step()
    # A fork shares the data with the child, where any other start would copy them.
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_run_quietly, args=(step, sender))
    try:
        with uninterrupted():
            child.start()
        raise_if_interrupted()
        sender.close()
        error = receiver.recv()
    except EOFError:
        error = OSError("the writing process crashed; check that the disk has room")
    finally:
        with uninterrupted():
            if child.pid is not None:
                child.kill()
                child.join()
    if error is not None:
        raise error


def _run_quietly(step: Callable[[], None], sender: Any) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    faulthandler.disable()
    for number in ENDING:
        signal.signal(number, signal.SIG_IGN)  # The parent decides.
    _end_with_parent()
    try:
        step()
    except Exception as error:
        # Not every library's error can be rebuilt from a pickle.
        number = getattr(error, "errno", None)
        sender.send(OSError(number, str(error)) if number else OSError(f"{type(error).__name__}: {error}"))
    else:
        sender.send(None)


def _end_with_parent() -> None:
    def watch() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    # The thread waits for the GIL, which HDF5 holds for as long as it writes an array.
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    threading.Thread(target=watch, daemon=True).start()
