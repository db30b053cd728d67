"""Check a user's counts, and choose their normalisation."""

from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from anndata import AnnData

from .._linalg.arrays import mapped
from .._linalg.dask import DaskSource
from .._linalg.sources import BackedSource, Source
from .._messages import listed, refuse
from .._method.counts import HIGHEST_LOG, Totals, is_logged, knee, with_own_totals
from .._method.gene_choice import over_all_features
from .._method.transforms import TARGET_SUM, Normalisation, Transform, is_clr, side_by_side
from .._store.inputs import modalities, modality_columns, require_cells_as_rows
from .._types import Array, Modality

#: A count this close to the most that its type holds means that others went past it.
_FULL = 0.98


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


def holds_logarithms(
    adata: AnnData, layer: str | None, source: Source, columns: Array, totals: Totals
) -> bool:
    if not totals.is_in_range or totals.is_whole or totals.highest > HIGHEST_LOG:
        return False
    return (layer is None and "log1p" in adata.uns) or is_logged(source, columns, totals)


def count_doubts(
    adata: AnnData, layer: str | None, source: Source, columns: Array, totals: Totals, check_values: bool
) -> dict[str, str]:
    """Refuse what cannot be counts. What merely seems not to be is refused or returned, as asked."""
    name = name_of(layer)
    _require_range(adata, layer, source, totals)
    if check_values:
        require_cells_as_rows(adata)
    doubts = {}
    if holds_logarithms(adata, layer, source, columns, totals):
        doubts["logged_counts"] = (
            f"{name} does not hold counts: its values look log-transformed. {_other_places(adata, layer)} "
            "For log-normalised data, run scfdrpca.pp.informative_genes and then scfdrpca.tl.fdr_pca with "
            "scale='noise'."
        )
    elif source.dtype.kind in "iu" and totals.highest >= _FULL * np.iinfo(source.dtype).max:
        doubts["overflow"] = _overflow(name, source)
    elif (cut := knee(totals.cells)) is not None:
        doubts["empty_droplets"] = (
            f"{name} seems to be an unfiltered matrix: {(totals.cells < cut).sum():,} of its {adata.n_obs:,} "
            f"barcodes have under {cut:.0f} counts, far below the others. Empty droplets hide the cells' "
            f"signal. Use the filtered matrix, or run sc.pp.filter_cells(adata, min_counts={cut:.0f})."
        )
    refuse(doubts.values(), check_values=check_values)
    return doubts


def _require_range(adata: AnnData, layer: str | None, source: Source, totals: Totals) -> None:
    name = name_of(layer)
    if np.isnan(totals.lowest):
        raise ValueError(
            f"{name} does not hold counts: it has NaN. An outer join of data sets leaves NaN in the genes "
            "that one of them lacks. Join with join='inner'; or with fill_value=0, and pass batch_key."
        )
    is_narrow = source.dtype.kind == "i" and source.dtype.itemsize <= 2
    if totals.highest == np.inf or (totals.lowest < 0 and is_narrow):
        raise ValueError(_overflow(name, source))
    if totals.lowest < 0:
        raise ValueError(
            f"{name} does not hold counts: some values are negative, as after scaling. "
            f"{_other_places(adata, layer)}"
        )
    if totals.highest == 0:
        raise ValueError(f"{name} holds only zeros. Check that it is the matrix you meant.")


def _overflow(name: str, source: Source) -> str:
    return (
        f"{name} does not hold counts as they were: the largest seem to have overflowed its type, "
        f"{source.dtype}. Read the counts again, as int32 or float32."
    )


def _other_places(adata: AnnData, layer: str | None) -> str:
    others = [name for name in adata.layers if name not in {None, layer}]
    cures = []
    if others:
        cures.append(f"If one of the layers holds them ({listed(others)}), name it as layer.")
    if adata.raw is not None:
        cures.append("If raw.X holds them, start from adata.raw.to_adata(), or pass --raw to the command.")
    return " ".join(cures) or "Load the counts."


def normalise(
    source: Source,
    columns: Array,
    found: Totals,
    modality: Modality,
    depth: float | None,
    target_sum: float | None,
) -> tuple[Transform, Totals]:
    """The transform of these columns, and the totals that it rests on."""
    if is_clr(modality, depth):
        totals = Totals.of(source, columns, for_clr=True)
    else:
        totals = with_own_totals(source, columns, found)
    normalisation = Normalisation.of(totals, modality, depth, target_sum)
    features = over_all_features(np.arange(len(columns)), columns, source.shape[1], -1)
    return Transform.of(normalisation, totals.cells, features, totals.scaled_to), totals


def customary_values(adata: AnnData, source: Source, modality: Modality, found: Totals) -> Any:
    """What other tools expect in ``X``. ``found`` are the totals of this modality's features."""
    parts = []
    for each in [modality, *(other for other in modalities(adata) if other != modality)]:
        columns = modality_columns(adata, each)
        totals = found
        if each != modality or each == "protein":
            totals = Totals.of(source, columns, for_clr=each == "protein")
        target_sum = None if each == "protein" else TARGET_SUM
        normalisation = Normalisation(each, np.inf, target_sum, totals.features / adata.n_obs, 0)
        features = over_all_features(np.arange(len(columns)), columns, adata.n_vars, -1)
        parts.append((columns, Transform(normalisation, totals.cells, features)))
    dtype = np.float64 if source.dtype == np.float64 else np.float32
    return mapped(source.x, partial(side_by_side, parts), dtype)
