"""Sparse matrices that stay in an h5ad or zarr file."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..blocks.csr import Rows
from ..memory import require_memory
from .base import explaining_damage
from .chunks import with_direct_reads
from .sparse import SparseSource

#: zarr's settings are global. If threads took turns to change them, the last would leave them wrong.
_SETTINGS = threading.Lock()


class BackedSource(SparseSource):
    def __init__(self, x: Any) -> None:
        super().__init__(x)
        self.in_memory = x.format == "csc"

    @staticmethod
    def accepts(x: Any) -> bool:
        return getattr(x, "format", None) in {"csr", "csc"} and hasattr(x, "group")

    def _open_rows(self) -> Rows:
        group = self.x.group
        if self.x.format == "csr":
            with explaining_damage(self.x), _quick_decoding():
                indices, data = (with_direct_reads(group[name]) for name in ("indices", "data"))
                return Rows(group["indptr"][...], indices, data, self.shape[1])
        # Every block of rows would read the whole file, so read it once.
        require_memory(
            2 * group["data"].shape[0] * (self.dtype.itemsize + 8),
            "A backed CSC matrix cannot be read by rows, and loading it",
            "Save it as CSR, which is read in blocks.",
        )
        with explaining_damage(self.x):
            return Rows.of(self.x.to_memory())


@contextmanager
def _quick_decoding() -> Iterator[None]:
    """Open zarr arrays with the pipeline that ``anndata.read_zarr`` prefers, unless the user chose another.

    It came with zarr 3.3, and spares a coroutine per chunk.
    """
    pipelines = sys.modules.get("zarr.core.codec_pipeline")
    if pipelines is None or not hasattr(pipelines, "FusedCodecPipeline"):
        yield
        return
    config, key = sys.modules["zarr"].config, "codec_pipeline.path"
    with _SETTINGS, config.set({key: config.get(key).replace(".BatchedCodec", ".FusedCodec")}):
        yield
