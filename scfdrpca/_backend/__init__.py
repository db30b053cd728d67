"""The arithmetic on one block of rows. There is one file for each kind of block."""

from typing import Any

import numpy as np

from .._types import Array
from .base import Block, Vectors
from .compiled import CompiledCsrBlock, CompiledDenseBlock, uses_kernels
from .csr import CsrBlock
from .damage import require_sound
from .dense import DenseBlock
from .summary import Summary

__all__ = [
    "Block",
    "CompiledCsrBlock",
    "CsrBlock",
    "Summary",
    "Vectors",
    "as_block",
    "require_sound",
    "uses_kernels",
]


def as_block(rows: Any, first: int, columns: Array, n_all_rows: int) -> Block:
    """Wrap the chosen columns of NumPy or CSR rows, which start at row ``first`` of ``n_all_rows``."""
    positions = first + np.arange(rows.shape[0])
    is_large = uses_kernels(n_all_rows, len(columns))
    if isinstance(rows, np.ndarray):
        return (CompiledDenseBlock if is_large else DenseBlock).of(rows, positions, columns)
    return (CompiledCsrBlock if is_large else CsrBlock).of(rows, positions, columns)
