"""Find a user's counts, refuse what are none, and say what takes their place in ``X``."""

from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData

from .._matrix import Matrix
from .._messages import listed, refuse
from .._method.counts import HIGHEST_LOG, Totals, is_logged, knee
from .._progress import Progress
from .._types import Array
from .inputs import open_matrix, require_cells_as_rows
from .recipes import COUNTS, NORMALISED, depth_keys
from .result import MAIN_MATRIX, Changes, Location

#: A count this close to the most that its type holds means that others went past it.
_FULL = 0.98


def open_counts(
    adata: AnnData, location: Location, columns: Array, progress: Progress
) -> tuple[Location, Matrix]:
    """After an earlier run, and in many published files, the counts lie beside their logarithms."""
    matrix = replace(open_matrix(adata, location, progress), columns=columns)
    if location.layer is not None or COUNTS not in adata.layers:
        return location, matrix
    first_cells = matrix.head()
    totals = Totals.of(first_cells)
    if totals.lowest < 0 or holds_logarithms(adata, None, first_cells, totals):
        return open_counts(adata, replace(location, layer=COUNTS), columns, progress)
    return location, matrix


def require_free_layer(adata: AnnData, counts: Matrix) -> None:
    if COUNTS not in adata.layers or adata.layers[COUNTS] is adata.X:
        return
    # A digest depends on neither the type of the values nor their format.
    in_layer = Matrix.of(adata.layers[COUNTS]).stored_hashes()
    if not np.array_equal(in_layer, Matrix.of(counts.source.x).stored_hashes()):
        raise ValueError(
            f"adata.layers[{COUNTS!r}] differs from adata.X, and the recipe would keep X there. Rename or "
            f"delete that layer, or start from it with layer={COUNTS!r}."
        )


def x_changes(adata: AnnData, logarithms: Any) -> Changes:
    """The counts move to their layer. Whatever ``normalize_depth`` once made of ``X`` is no longer there."""
    changes: Changes = {("obs", key): None for key in depth_keys(None)}
    if not any(depth_keys(layer)[0] in adata.obs.columns for layer in adata.layers if layer is not None):
        changes["uns", NORMALISED] = None
    if COUNTS not in adata.layers:
        changes["layers", COUNTS] = adata.X.copy() if adata.is_view else adata.X
    return changes | {("uns", "log1p"): {"base": None}, MAIN_MATRIX: logarithms}


def name_of(layer: str | None) -> str:
    return "adata.X" if layer is None else f"adata.layers[{layer!r}]"


def holds_logarithms(adata: AnnData, layer: str | None, matrix: Matrix, totals: Totals) -> bool:
    if not totals.is_in_range or totals.is_whole or totals.highest > HIGHEST_LOG:
        return False
    return (layer is None and "log1p" in adata.uns) or is_logged(matrix, totals)


def checked_totals(
    adata: AnnData, layer: str | None, counts: Matrix, check_values: bool
) -> tuple[Totals, dict[str, str]]:
    """Refuse what cannot be counts. What merely seems not to be is refused, or returned as a doubt."""
    totals = Totals.of(counts)
    name = name_of(layer)
    _require_range(adata, layer, counts, totals)
    if check_values:
        require_cells_as_rows(adata)
    doubts = {}
    if holds_logarithms(adata, layer, counts, totals):
        doubts["logged_counts"] = (
            f"{name} does not hold counts: its values look log-transformed. {_other_places(adata, layer)} "
            "For log-normalised data, run scfdrpca.pp.informative_genes and then scfdrpca.tl.fdr_pca with "
            "scale='noise'."
        )
    elif counts.dtype.kind in "iu" and totals.highest >= _FULL * np.iinfo(counts.dtype).max:
        doubts["overflow"] = _overflow(name, counts)
    elif (cut := knee(totals.cells)) is not None:
        doubts["empty_droplets"] = (
            f"{name} seems to be an unfiltered matrix: {(totals.cells < cut).sum():,} of its {adata.n_obs:,} "
            f"barcodes have under {cut:.0f} counts, far below the others. Empty droplets hide the cells' "
            f"signal. Use the filtered matrix, or run sc.pp.filter_cells(adata, min_counts={cut:.0f})."
        )
    refuse(doubts.values(), check_values=check_values)
    return totals, doubts


def _require_range(adata: AnnData, layer: str | None, counts: Matrix, totals: Totals) -> None:
    name = name_of(layer)
    if np.isnan(totals.lowest):
        raise ValueError(
            f"{name} does not hold counts: it has NaN. An outer join of data sets leaves NaN in the genes "
            "that one of them lacks. Join with join='inner'; or with fill_value=0, and pass batch_key."
        )
    is_narrow = counts.dtype.kind == "i" and counts.dtype.itemsize <= 2
    if totals.highest == np.inf or (totals.lowest < 0 and is_narrow):
        raise ValueError(_overflow(name, counts))
    if totals.lowest < 0:
        raise ValueError(
            f"{name} does not hold counts: some values are negative, as after scaling. "
            f"{_other_places(adata, layer)}"
        )
    if totals.highest == 0:
        raise ValueError(f"{name} holds only zeros. Check that it is the matrix you meant.")


def _overflow(name: str, counts: Matrix) -> str:
    return (
        f"{name} does not hold counts as they were: the largest seem to have overflowed its type, "
        f"{counts.dtype}. Read the counts again, as int32 or float32."
    )


def _other_places(adata: AnnData, layer: str | None) -> str:
    others = [name for name in adata.layers if name not in {None, layer}]
    cures = []
    if others:
        cures.append(f"If one of the layers holds them ({listed(others)}), name it as layer.")
    if adata.raw is not None:
        cures.append("If raw.X holds them, start from adata.raw.to_adata(), or pass --raw to the command.")
    return " ".join(cures) or "Load the counts."
