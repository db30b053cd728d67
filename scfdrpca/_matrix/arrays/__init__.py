"""One source per kind of array. A new kind is a new file and an entry in ``_SOURCES``."""

from typing import Any

import numpy as np

from .backed import BackedSource
from .base import Source
from .dask import DaskSource
from .dense import DenseSource, require_on_host
from .sparse import SparseSource

__all__ = ["Source", "as_source"]

_SOURCES: tuple[type[Source], ...] = (DaskSource, SparseSource, BackedSource, DenseSource)


def as_source(x: Any) -> Source:
    require_on_host(x)
    kind = next((kind for kind in _SOURCES if kind.accepts(x)), None)
    if kind is None:
        raise TypeError(
            f"A matrix of type {type(x).__module__}.{type(x).__name__} is not supported. Pass a NumPy array, "
            "a SciPy sparse matrix, a Dask array or a matrix backed by h5ad or zarr."
        )
    if len(x.shape) != 2:
        raise ValueError(f"The matrix must have two dimensions, but its shape is {x.shape}.")
    if np.dtype(x.dtype).kind not in "biuf":
        raise TypeError(
            f"The matrix must hold real numbers, but its dtype is {x.dtype}. Convert it with .astype(float)."
        )
    return kind(x)
