"""On Linux, run a write in a child process, which is gone before anything is cleaned up.

After a failed write, as on a full disk, HDF5 prints pages of errors and can crash its process, and zarr's
threads go on writing into a folder that was just removed.
"""

import ctypes
import faulthandler
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable
from typing import Any

from .signals import ENDING, raise_if_interrupted, uninterrupted

_PR_SET_PDEATHSIG = 1


def isolated(step: Callable[[], None]) -> None:
    # A fork shares the data with the child, where any other start would copy them. Windows has no fork,
    # and on macOS the system's libraries can crash in one, so there the step runs in this process.
    if sys.platform != "linux":
        return step()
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
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    # The parent may have ended before that call.
    if not multiprocessing.parent_process().is_alive():  # type: ignore[union-attr]
        os._exit(1)
