"""Sparse matrices that stay in an h5ad or zarr file."""

from typing import Any

from ..._types import Array
from ..memory import require_memory
from .base import explaining_damage
from .sparse import SparseSource, csr_arrays


class BackedSource(SparseSource):
    def __init__(self, x: Any) -> None:
        super().__init__(x)
        self.in_memory = x.format == "csc"

    @staticmethod
    def accepts(x: Any) -> bool:
        return getattr(x, "format", None) in {"csr", "csc"} and hasattr(x, "group")

    def _open(self) -> tuple[Array, Any, Any]:
        group = self.x.group
        if self.x.format == "csr":
            with explaining_damage(self.x):
                return group["indptr"][...], group["indices"], group["data"]
        # Every block of rows would read the whole file, so it is read once.
        require_memory(
            2 * group["data"].shape[0] * (self.dtype.itemsize + 8),
            "A backed CSC matrix cannot be read by rows, and loading it",
            "Save it as CSR, which is read in blocks.",
        )
        with explaining_damage(self.x):
            return csr_arrays(self.x.to_memory())
