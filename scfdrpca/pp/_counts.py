"""Open a user's counts, and choose their normalisation."""

from numbers import Real
from typing import Any

import numpy as np
from anndata import AnnData

from .._checks import listed
from .._matrix.arrays import Source
from .._matrix.arrays.backed import BackedSource
from .._matrix.arrays.dask import DaskSource
from .._model.normalisation import Normalisation, Totals, is_clr
from .._store.recipes import totals_key
from .._store.result import Recipe
from .._types import Array, Modality


def check_settings(modality: Modality, depth: Any, target_sum: Any) -> tuple[float | None, float | None]:
    if depth is not None and not (isinstance(depth, Real) and float(depth) >= 1):
        raise ValueError(f"depth must be a total of counts, 1 or more, or np.inf, but is {depth!r}.")
    if target_sum is not None and not (isinstance(target_sum, Real) and 0 < float(target_sum) < np.inf):
        raise ValueError(f"target_sum must be a positive number, such as 1e4, but is {target_sum!r}.")
    depth = None if depth is None else float(depth)
    if target_sum is not None and is_clr(modality, depth):
        raise ValueError("At an infinite depth proteins get a CLR, which takes no target_sum.")
    return depth, None if target_sum is None else float(target_sum)


def is_on_disk(source: Source) -> bool:
    """Whether the matrix is a part of an open file. A Dask array only reads from one."""
    return isinstance(source, BackedSource) or not (source.in_memory or isinstance(source, DaskSource))


def name_of(layer: str | None) -> str:
    return "adata.X" if layer is None else f"adata.layers[{layer!r}]"


def count(counts: Source, modality: Modality, depth: float | None) -> Totals | None:
    """None if the matrix holds anything but counts."""
    return Totals.of(counts, np.arange(counts.shape[1]), for_clr=is_clr(modality, depth))


def not_counts(adata: AnnData, layer: str | None) -> str:
    others = [name for name in adata.layers if name not in {None, layer}]
    cures = []
    if others:
        cures.append(f"If one of the layers holds them ({listed(others)}), name it as layer.")
    if adata.raw is not None:
        cures.append("If raw.X holds them, start from adata.raw.to_adata().")
    return (
        f"{name_of(layer)} does not hold counts: some values are fractional, negative or not finite, as "
        f"after normalising. {' '.join(cures) or 'Load the counts.'}"
    )


def new_recipe(
    adata: AnnData,
    layer: str | None,
    totals: Totals,
    modality: Modality,
    depth: float | None,
    target_sum: float | None,
) -> tuple[Recipe, Array]:
    """Also gives the cells' totals."""
    if not totals.cells.any():
        raise ValueError(f"{name_of(layer)} holds only zeros. Check that it is the matrix you meant.")
    normalisation = Normalisation.of(totals, modality, depth, target_sum)
    return Recipe(normalisation, adata.var_names, totals_key(layer)), totals.cells
