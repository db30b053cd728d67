"""The fit that ``fdr_pca`` and the recipe share, its storing, and what the user is told of it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from .._matrix import Matrix
from .._messages import counted, listed, refuse, warn
from .._method.doubts import FATAL
from .._method.fit import fit, require_room
from .._method.missed_steps import MISSED_STEPS, doubt_values, looks_normalised
from .._method.model import Model, Options
from .._method.selection import Selection
from .._scanpy import log_info
from .._store.cluster_inputs import FEW_GENES
from .._store.inputs import Labels
from .._store.result import Changes, Location, Recipe, Result
from .._store.slots import NEWER_KEY, displaced_key, is_shadowed, write_result
from .._store.staleness import describe, read_preprocessing
from .._types import Array


def fit_result(
    adata: AnnData,
    location: Location,
    values: Matrix,
    options: Options,
    *,
    mask: Array | None,
    recipe: Recipe | None,
    totals: Array | None,
    doubts: Mapping[str, str],
    check_values: bool,
) -> tuple[Result, Array]:
    """The result and its scores. ``doubts`` are those that the counts have raised already."""
    require_room(values, options)
    # What the values alone give away is refused before the fit is waited for.
    refuse_doubts(adata, location, doubt_values(values, may_be_smoothed=True), check_values=check_values)
    model, scores = fit(values, options, location.dtype, doubts=doubts)
    refuse_doubts(adata, location, model.selection.doubts, check_values=check_values)
    spectrum = model.selection.estimate.spectrum
    # A wide bulk leaves the FDR rough, but a low-rank imputation leaves no noise to measure at all.
    if "no_bulk" in model.selection.doubts and spectrum.n_zero > len(spectrum.values):
        refuse([model.selection.doubts["no_bulk"]], check_values=check_values)
    if location.batch_key is not None:
        warn(
            *about_batches(
                model, scores, values.distinct, Labels.of(adata, location.batch_key, "batch_key"), location
            )
        )
    result = Result(
        model=model,
        location=location,
        mask=mask,
        preprocessing=read_preprocessing(adata, location, values),
        recipe=recipe,
        **describe(adata, location, values, totals),
    )
    return result, scores


def store_result(
    adata: AnnData, result: Result, scores: Array, *, copy: bool, others: Changes | None = None
) -> AnnData | None:
    """Write the result together with the other changes, or nothing."""
    selection = result.model.selection
    # Warnings come first: one that the user has made an error must leave the AnnData as it was.
    warn(*about_result(adata, result))
    target = adata.copy() if copy else adata
    write_result(target, result, scores, others or {})
    log_info(
        f"fdr_pca kept {selection.n_comps} components at alpha={selection.alpha:g} "
        f"(side={selection.side}, rank={selection.estimate.outliers.rank})"
    )
    return target if copy else None


# --- Errors and warnings ---


#: scanpy's plots and t-SNE need up to this many components.
_FEW_COMPS = 3
#: A batch's squared shift over its own cells' spread. Donors and protocols give up to 0.7, and most sorted
#: types 2 or more.
_SORTED_RATIO = 1.5
#: Chance gives smaller shifts, in units of the noise, and larger ones only among fewer cells.
_MIN_OFFSET = 20
_MIN_SORTED_CELLS = 30


def refuse_doubts(
    adata: AnnData, location: Location, doubts: Mapping[str, str], *, check_values: bool
) -> None:
    fatal = (_with_advice(adata, location, *each) for each in doubts.items() if each[0] in FATAL)
    refuse(fatal, check_values=check_values)


def _with_advice(adata: AnnData, location: Location, name: str, text: str) -> str:
    return text + _layer_advice(adata, location) if name in MISSED_STEPS else text


def about_result(adata: AnnData, result: Result) -> list[str]:
    selection = result.model.selection
    location = result.location
    doubts = [_with_advice(adata, location, *each) for each in selection.doubts.items()]
    notices = [*result.model.notices, *doubts, *selection.excess_notice()]
    if other_side := selection.side_notice():
        # That is the better cure for too few components, and the cells are not one cloud.
        notices += other_side
    elif selection.n_comps < _FEW_COMPS:
        notices.append(_few_components(selection, is_weighted=result.model.is_weighted))
    if location.key_added is not None:
        return notices
    if adata.n_vars <= FEW_GENES:
        notices.append(
            f"With {FEW_GENES} genes or fewer, sc.pp.neighbors uses adata.X and ignores the PCA. "
            "Pass it use_rep='X_pca'."
        )
    return [*notices, *about_shadowing(adata, location)]


def about_batches(
    model: Model, scores: Array, matrix: Matrix, batches: Labels, location: Location
) -> list[str]:
    """A sample of one cell type differs from the others far more than its cells do from each other."""
    numbers = np.unique(batches.codes[matrix.rows])
    sizes = matrix.group_sizes
    spreads = np.bincount(matrix.groups, (matrix.as_fitted(scores) ** 2).sum(axis=1)) / sizes
    limits = np.maximum(_SORTED_RATIO * spreads, _MIN_OFFSET)
    is_apart = (model.batch_offsets > limits) & (sizes >= _MIN_SORTED_CELLS)
    if not is_apart.any():
        return []
    return [
        f"These batches of {location.batch_key!r} differ from the others more than their cells differ "
        f"from each other: {listed(batches.names[number] for number in numbers[is_apart])}. The components "
        "leave that difference out, as a batch effect. If such a batch is one cell type, as sorted cells "
        "are, that hides the type: leave out batch_key."
    ]


def about_shadowing(adata: AnnData, location: Location) -> list[str]:
    if not is_shadowed(adata, location):
        return []
    aside = displaced_key(adata, location)
    cure = f"It is now obsm[{aside!r}]." if aside else "Pass use_rep='X_pca' to sc.pp.neighbors."
    return [f"scanpy would use obsm[{NEWER_KEY!r}] in place of the new obsm['X_pca']. {cure}"]


def _few_components(selection: Selection, *, is_weighted: bool) -> str:
    # Rounded up, so that the printed value does give them.
    alpha = math.ceil(1000 * selection.fdr[_FEW_COMPS - 1 :].min(initial=1)) / 1000
    offer = (
        f"The smallest alpha that gives {_FEW_COMPS} is {alpha:g}"
        if alpha < 1
        else "No alpha gives that many"
    )
    offer += f"; min_comps={_FEW_COMPS} keeps them whatever their FDR."
    if selection.n_comps:
        return (
            f"Only {counted(selection.n_comps, 'component')} kept at "
            f"alpha={selection.alpha:g}, and parts of scanpy need {_FEW_COMPS}. {offer}"
        )
    weights = "" if is_weighted else ", and that also holds with scale='noise'"
    return (
        f"No component passes at alpha={selection.alpha:g}: these genes share too little in these cells to "
        f"be told from noise. If the cells are one cluster{weights}, these data give no ground to split it, "
        "though more cells might. The PCA has zero columns, on which sc.pp.neighbors cannot run, and "
        f"parts of scanpy need {_FEW_COMPS}. {offer}"
    )


#: The rows and columns that are read of each layer.
_CORNER = 500


def _layer_advice(adata: AnnData, location: Location) -> str:
    """A sentence to add to a doubt about the preparation, or nothing."""
    if location.obsm is not None:
        return ""
    # Newer anndata lists X among the layers, as None.
    others = [name for name in adata.layers if name not in {None, location.layer}]
    cures = [f"pass layer={name!r}" for name in others if _is_normalised(adata.layers[name])]
    if location.layer is not None and _is_normalised(adata.X):
        cures.insert(0, "leave out layer to use adata.X")
    return f" This AnnData seems to hold normalised values already: {', or '.join(cures)}." if cures else ""


def _is_normalised(x: Any) -> bool:
    try:
        # Not every backed matrix can be cut both ways at once, and each is quick only along its own axis.
        is_by_column = getattr(x, "format", None) == "csc"
        corner = x[:, :_CORNER][:_CORNER] if is_by_column else x[:_CORNER][:, :_CORNER]
        return looks_normalised(Matrix.of(corner))
    except (OSError, TypeError, ValueError):
        # A layer that cannot be used is no cure, and no reason to lose the result.
        return False
