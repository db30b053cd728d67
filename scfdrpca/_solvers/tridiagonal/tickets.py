"""Numbered jobs that threads take from inside a kernel, since waking a thread takes as long as a job.

A job is taken only once it can start, so any one thread can finish them all.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..._matrix.lanes import emit_address
from ..._matrix.threads import in_parts
from ..._types import Array

#: Places in the counters.
TAKEN, DONE = 0, 1
#: Tries before a thread leaves its core to others, one of which it may be waiting for: about 0.2 ms.
PATIENCE = 200_000
_NAP_SECONDS = 5e-5
_NUMBER = ir.IntType(64)


def share(work: Callable[[Array], bool], n_threads: int) -> None:
    """On each thread, call ``work`` with the counters until it says that no job is left."""
    counters = np.zeros(2, np.int64)

    def persist(*_: int) -> None:
        while not work(counters):
            time.sleep(_NAP_SECONDS)

    in_parts(persist, n_threads)


@intrinsic
def read(_: Any, counters: Any, place: Any) -> Any:
    """After this, a thread sees all that others wrote before they raised the counter."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(emit_address(context, builder, counters, *arguments), "acquire", 8)

    return types.int64(counters, types.int64), emit


@intrinsic
def take(_: Any, counters: Any, job: Any) -> Any:
    """Whether this thread is the first to ask for the next job, which has this number."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        taken, number = emit_address(context, builder, counters, arguments[0], _NUMBER(TAKEN)), arguments[1]
        return builder.extract_value(
            builder.cmpxchg(taken, number, builder.add(number, _NUMBER(1)), "seq_cst"), 1
        )

    return types.boolean(counters, types.int64), emit


@intrinsic
def finish(_: Any, counters: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.atomic_rmw(
            "add",
            emit_address(context, builder, counters, arguments[0], _NUMBER(DONE)),
            _NUMBER(1),
            "seq_cst",
        )

    return types.void(counters), emit
