"""See through ``anndata.experimental.read_lazy``.

It cuts a sparse matrix into chunks of 1,000 rows, and each decompresses the stored chunks around it anew.
"""

import sys
from functools import partial
from typing import Any

from .backed import BackedSource


def stored_matrix(x: Any) -> Any:
    """The backed CSR matrix that a Dask array merely reads, if it does; else the array itself."""
    layers = getattr(getattr(x, "dask", None), "layers", None)
    if layers is None or len(layers) != 1 or not x.name.startswith("make_dask_chunk-") or _has_cluster():
        return x
    readers = (each[0] for each in getattr(layers[x.name], "indices", ()) if isinstance(each[0], partial))
    for matrix in (argument for reader in readers for argument in reader.args):
        if BackedSource.accepts(matrix) and (matrix.format, matrix.shape) == ("csr", x.shape):
            return matrix
    return x


def _has_cluster() -> bool:
    """Then the user wants the workers to read."""
    return hasattr(getattr(sys.modules["dask"].base.get_scheduler(), "__self__", None), "scheduler_info")
