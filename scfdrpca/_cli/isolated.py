"""Run a step in a child process.

After a failed write, as on a full disk, HDF5 prints pages of errors and can crash its process.
"""

import multiprocessing
import os
from collections.abc import Callable
from typing import Any


def isolated(step: Callable[[], None]) -> None:
    if "fork" not in multiprocessing.get_all_start_methods():
        return step()
    # A fork shares the data with the child, where any other start would copy them.
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_run_quietly, args=(step, sender))
    try:
        child.start()
        sender.close()
        error = receiver.recv()
    except EOFError:
        error = OSError("the writing process crashed; check that the disk has room")
    finally:
        if child.pid is not None:
            child.kill()
            child.join()
    if error is not None:
        raise error


def _run_quietly(step: Callable[[], None], sender: Any) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    try:
        step()
    except Exception as error:
        sender.send(error)
    else:
        sender.send(None)
