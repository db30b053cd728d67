"""Find a user's counts, refuse what are none, and say what takes their place in ``X``."""

from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData

from .._matrix import Matrix
from .._messages import listed, refuse
from .._method.counts import (
    HIGHEST_LOG,
    Totals,
    has_counted_cells,
    is_logged,
    knee,
    may_be_logged,
    plain_base,
    recovered_counts,
)
from .._method.gene_choice import MAX_PANEL
from .._progress import Progress
from .._types import Array, Modality
from .features import doubt_mixture, require_cells_as_rows
from .inputs import open_matrix
from .recipes import COUNTS, NORMALISED, depth_keys
from .result import MAIN_MATRIX, Changes, Location

#: A count this close to the most that its type holds means that others went past it.
_FULL = 0.98


def open_counts(
    adata: AnnData, location: Location, columns: Array, progress: Progress
) -> tuple[Location, Matrix, Totals, Changes]:
    """Where the counts are, the counts and their sums, and the new layer if they had to be recovered."""
    in_layer = replace(location, layer=COUNTS)
    matrix = replace(open_matrix(adata, location, progress), columns=columns)
    # After an earlier run, and in many published files, the counts lie beside their logarithms.
    if location.layer is None and COUNTS in adata.layers:
        first_cells = matrix.head()
        totals = Totals.of(first_cells)
        if totals.lowest < 0 or holds_logarithms(adata, None, first_cells, totals):
            return open_counts(adata, in_layer, columns, progress)
    totals = Totals.of(matrix)
    recovered = _counts_behind(adata, location.layer, matrix, totals)
    if recovered is None:
        return location, matrix, totals, {}
    return in_layer, recovered, Totals.of(recovered), {("layers", COUNTS): recovered.source.x}


def _counts_behind(adata: AnnData, layer: str | None, values: Matrix, totals: Totals) -> Matrix | None:
    """The counts that plain logarithms give back, for a layer that is still free."""
    if COUNTS in adata.layers or len(values.columns) < adata.n_vars:
        return None
    base = plain_base(values, totals)
    if base is None or has_counted_cells(values, totals):
        return None
    if values.source.is_in_file:
        raise ValueError(
            f"{name_of(layer)} holds logarithms. The recipe can take the counts back from them, but not in a "
            "backed file. Load the data, or open them with anndata.experimental.read_lazy."
        )
    counts = recovered_counts(values, base)
    return None if counts is None else replace(values, source=Matrix.of(counts).source)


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


def check_counts(
    adata: AnnData, layer: str | None, counts: Matrix, totals: Totals, modality: Modality, check_values: bool
) -> dict[str, str]:
    """Refuse what cannot be counts. What merely seems not to be is refused, or returned as a doubt."""
    name = name_of(layer)
    _require_range(adata, layer, counts, totals)
    if check_values:
        require_cells_as_rows(adata)
    doubts = {}
    # Cells that were outlined in an image come in all sizes, and there are no droplets among them.
    is_imaged = len(counts.columns) <= MAX_PANEL or "spatial" in adata.obsm
    if plain_base(counts, totals) is not None and has_counted_cells(counts, totals):
        logged = adata.obs_names[may_be_logged(totals)]
        doubts["logged_counts"] = (
            f"{name} holds counts for some cells and logarithms for about {len(logged):,} others, such as "
            f"{listed(logged[:3])}. One sample seems to have been log-transformed before the samples were "
            "joined. Join the counts of all samples."
        )
    elif holds_logarithms(adata, layer, counts, totals):
        doubts["logged_counts"] = (
            f"{name} does not hold counts: its values look log-transformed. {_other_places(adata, layer)} "
            "For log-normalised data, run scfdrpca.pp.informative_genes and then scfdrpca.tl.fdr_pca with "
            "scale='noise'."
        )
    elif counts.dtype.kind in "iu" and totals.highest >= _FULL * np.iinfo(counts.dtype).max:
        doubts["overflow"] = _overflow(name, counts)
    elif not is_imaged and (cut := knee(totals.cells)) is not None:
        doubts["empty_droplets"] = (
            f"{name} seems to be an unfiltered matrix: {(totals.cells < cut).sum():,} of its {adata.n_obs:,} "
            f"barcodes have under {cut:.0f} counts, far below the others. Empty droplets hide the cells' "
            f"signal. Use the filtered matrix, or run sc.pp.filter_cells(adata, min_counts={cut:.0f})."
        )
    if modality != "protein":
        doubts |= doubt_mixture(adata, totals.n_seen / adata.n_obs)
    refuse(doubts.values(), check_values=check_values)
    return doubts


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
