"""The arithmetic on one block of rows, dense or sparse."""

from typing import Any

import numpy as np

from ..._types import Array
from .base import Block
from .csr import Rows
from .dense import DenseBlock, take_columns
from .sparse import SparseBlock
from .summary import Summary
from .whole import WholeBlock

__all__ = ["Block", "DenseBlock", "SparseBlock", "Summary", "WholeBlock", "as_block"]


def as_block(rows: Any, positions: int | Array, columns: Array) -> Block:
    """Wrap the chosen columns of a NumPy array or of CSR rows. ``positions`` may name just the first."""
    if isinstance(rows, np.ndarray):
        return DenseBlock(take_columns(rows, columns), positions)
    return SparseBlock(Rows.of(rows).take(columns), positions)
