"""Sparse matrices that stay in an h5ad or zarr file."""

from typing import Any

from ..._types import Array
from ..blocks.csr import Rows
from ..memory import require_memory
from .base import Source, sparse_bounds


class BackedSource(Source):
    is_sparse = True

    def __init__(self, x: Any) -> None:
        super().__init__(x)
        self.in_memory = x.format == "csc"
        if self.in_memory:
            # Every block of rows would read the whole file, so read it once.
            require_memory(
                2 * x.group["data"].shape[0] * (self.dtype.itemsize + 8),
                "A backed CSC matrix cannot be read by rows, and loading it",
                "Save it as CSR, which is read in blocks.",
            )
            self._rows = Rows.of(x.to_memory())
        else:
            self._rows = Rows(x.group["indptr"][...], x.group["indices"], x.group["data"], self.shape[1])

    @staticmethod
    def accepts(x: Any) -> bool:
        return getattr(x, "format", None) in {"csr", "csc"} and hasattr(x, "group")

    def bounds(self, n_columns: int) -> Array:
        return sparse_bounds(self._rows.indptr, self.mask_gain(n_columns))

    def read(self, start: int, stop: int) -> Rows:
        return self._rows.between(start, stop)
