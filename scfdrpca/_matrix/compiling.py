"""Decorators that compile a loop. It releases the GIL, so that plain threads run it side by side."""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pickle import UnpicklingError
from typing import Any

import numba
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


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Cached on disk, for as long as the cache works."""
    # No kernel is passed as an argument, so that need not be compiled.
    options |= {"no_cfunc_wrapper": True, **_UNCOUNTED}
    compiled = uncached = numba.njit(**options)(function)
    with suppress(RuntimeError):  # A read-only installation and home leave no place for the cache.
        compiled = numba.njit(cache=True, **options)(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        try:
            return compiled(*arguments)
        except (OSError, EOFError, UnpicklingError):  # A full disk, or a file that one cut short.
            compiled = uncached
            return uncached(*arguments)

    return call
