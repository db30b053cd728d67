"""Decorators that compile a loop. It releases the GIL, so that plain threads run it side by side."""

import gc
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import wraps
from pickle import UnpicklingError
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.cpu import CPUTargetOptions

#: No kernel makes an array, and counting references to them takes a sixth of the time to compile.
_UNCOUNTED = {"_nrt": False} if hasattr(CPUTargetOptions, "_nrt") else {}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    # Reordered sums allow vector instructions. NaN and infinity keep their meaning.
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    return _compile(function, **options)


def exact_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    return _compile(function, nogil=True, error_model="numpy")


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Becomes part of the kernel that calls it."""
    return numba.njit(inline="always")(function)


def _with_collector_paused(dispatcher: Any) -> Any:
    """Compiling makes millions of objects, and searching those for garbage takes a sixth of its time."""

    def compile_paused(signature: Any) -> Any:
        # With the lock, no other thread finds the collector paused and leaves it so.
        with global_compiler_lock, ExitStack() as stack:
            if gc.isenabled():
                stack.callback(gc.enable)
                gc.disable()
            return type(dispatcher).compile(dispatcher, signature)

    dispatcher.compile = compile_paused
    return dispatcher


def _refuse(*_: Any) -> None:
    raise RuntimeError("scfdrpca needs numba's compiler. Unset NUMBA_DISABLE_JIT, and start Python again.")


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Cached on disk, for as long as the cache works."""
    if numba.config.DISABLE_JIT:
        return _refuse
    # No kernel is passed as an argument, so that need not be compiled.
    options |= {"no_cfunc_wrapper": True, **_UNCOUNTED}
    compiled = uncached = _with_collector_paused(numba.njit(**options)(function))
    with suppress(RuntimeError):  # A read-only installation and home leave no place for the cache.
        compiled = _with_collector_paused(numba.njit(cache=True, **options)(function))

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        try:
            return compiled(*arguments)
        except (OSError, EOFError, UnpicklingError):  # A full disk, or a file that one cut short.
            compiled = uncached
            return uncached(*arguments)

    return call
