"""Dense arrays, in memory or in an HDF5 or zarr file."""

from typing import Any

import numpy as np

from ..._backend.base import SLAB_ENTRIES
from ..._types import Array
from .base import BlockSource, Source, even_count, library_of

#: From this size on, a matrix is cut in two at least.
_SHARED_ENTRIES = 2**20


def require_unmasked(x: Any) -> None:
    if np.ma.is_masked(x):
        raise ValueError(
            "The matrix is a masked array, and a PCA cannot skip the entries under its mask. Fill them, as "
            "with np.ma.filled or dask.array.ma.filled, or drop their cells or genes."
        )


def require_on_host(x: Any) -> None:
    if library_of(x) in {"cupy", "cupyx"}:
        raise TypeError(
            "The matrix is a CuPy array on the GPU, and scfdrpca runs on the CPU. Bring it to the host with "
            "adata.X = adata.X.get(), or with rapids_singlecell.get.anndata_to_CPU(adata)."
        )


class DenseSource(BlockSource):
    def __init__(self, x: Any) -> None:
        require_unmasked(x)
        super().__init__(x)
        self.in_memory = isinstance(x, np.ndarray)

    @staticmethod
    def accepts(x: Any) -> bool:
        return isinstance(x, np.ndarray) or library_of(x) in {"h5py", "zarr"}

    def bounds(self, n_columns: int) -> Array:
        n_rows, width = self.shape
        gain = self.mask_gain(n_columns) if self.in_memory else 1
        n_blocks = max(
            even_count(n_rows * width, SLAB_ENTRIES * gain), 1 + (n_rows * n_columns > _SHARED_ENTRIES)
        )
        return np.unique(np.linspace(0, n_rows, n_blocks + 1).astype(int))

    @property
    def n_bytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize

    def read(self, start: int, stop: int) -> Array:
        # Dropping a subclass first keeps np.matrix and AnnData's views from changing what a slice means.
        return np.asarray(self.x)[start:stop] if self.in_memory else self.x[start:stop]

    def take_rows(self, rows: Array) -> Source:
        return DenseSource(np.asarray(self.x)[rows]) if self.in_memory else super().take_rows(rows)
