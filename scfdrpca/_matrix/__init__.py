"""The prepared matrix, through which all values are read. A user's call uses only these names."""

from .design import Design
from .matrix import MIN_SIZE, CellWeights, Matrix, require_size

__all__ = ["MIN_SIZE", "CellWeights", "Design", "Matrix", "require_size"]
