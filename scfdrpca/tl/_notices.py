"""Warnings about the input, and about what scanpy will do with the result."""

import math
from collections.abc import Mapping

import numpy as np
from anndata import AnnData

from .._checks import listed, refuse
from .._matrix.survey import Survey
from .._model.model import Model
from .._stats.selection import Selection
from .._store import slots
from .._store.cluster_inputs import FEW_GENES
from .._store.labels import Labels
from .._store.result import Place, Result
from .._types import Array
from .._verdict import preparation
from . import _layers

#: scanpy's plots and t-SNE need up to this many components.
_FEW_COMPS = 3
#: A batch's squared shift over its own cells' spread. Donors and protocols give up to 0.7, and most sorted
#: types 2 or more.
_SORTED_RATIO = 1.5
#: Chance gives smaller shifts, in units of the noise, and larger ones only among fewer cells.
_MIN_OFFSET = 20
_MIN_SORTED_CELLS = 30


def refuse_doubts(adata: AnnData, place: Place, doubts: Mapping[str, str], *, check_values: bool) -> None:
    fatal = (_with_advice(adata, place, *each) for each in doubts.items() if each[0] in preparation.FATAL)
    refuse(fatal, check_values=check_values)


def _with_advice(adata: AnnData, place: Place, name: str, text: str) -> str:
    return text + _layers.advice(adata, place) if name in preparation.NAMES else text


def about_result(adata: AnnData, result: Result) -> list[str]:
    selection, place = result.model.selection, result.place
    doubts = [_with_advice(adata, place, *each) for each in selection.doubts.items()]
    notices = [*result.model.notices, *doubts, *selection.excess_notice()]
    if other_side := selection.side_notice():
        # That is the better cure for too few components, and the cells are not one cloud.
        notices += other_side
    elif selection.n_comps < _FEW_COMPS:
        notices.append(_few_components(selection, is_weighted=result.model.scale is not None))
    if place.key_added is not None:
        return notices
    if adata.n_vars <= FEW_GENES:
        notices.append(
            f"With {FEW_GENES} genes or fewer, sc.pp.neighbors uses adata.X and ignores the PCA. "
            "Pass it use_rep='X_pca'."
        )
    return [*notices, *about_rival(adata, place)]


def about_batches(model: Model, scores: Array, values: Survey, batches: Labels, place: Place) -> list[str]:
    """A sample of one cell type differs from the others far more than its cells do from each other."""
    distinct = values.distinct
    rows = values.distinct_rows if values.weights is None else np.arange(len(scores))
    fitted = distinct.as_fitted(scores[rows].astype(float))
    codes = batches.codes[rows][distinct.cell_weights.rows]
    numbers, groups = np.unique(codes, return_inverse=True)
    sizes = distinct.fit_design.group_sizes
    spreads = np.bincount(groups, (fitted**2).sum(axis=1)) / sizes
    limits = np.maximum(_SORTED_RATIO * spreads, _MIN_OFFSET)
    is_apart = (model.batch_offsets > limits) & (sizes >= _MIN_SORTED_CELLS)
    if not is_apart.any():
        return []
    return [
        f"These batches of {place.batch_key!r} differ from the others more than their cells differ from each "
        f"other: {listed(batches.names[number] for number in numbers[is_apart])}. The components leave that "
        "difference out, as a batch effect. If such a batch is one cell type, as sorted cells are, that "
        "hides the type: leave out batch_key."
    ]


def about_rival(adata: AnnData, place: Place) -> list[str]:
    if not slots.has_rival(adata, place):
        return []
    aside = slots.displaced_key(adata, place)
    cure = f"It is now obsm[{aside!r}]." if aside else "Pass use_rep='X_pca' to sc.pp.neighbors."
    return [f"scanpy would use obsm[{slots.RIVAL_KEY!r}] in place of the new obsm['X_pca']. {cure}"]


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
            f"Only {selection.n_comps} component{'s' * (selection.n_comps > 1)} kept at "
            f"alpha={selection.alpha:g}, and parts of scanpy need {_FEW_COMPS}. {offer}"
        )
    weights = "" if is_weighted else ", unscaled and with scale='noise'"
    return (
        f"No component passes at alpha={selection.alpha:g}: these genes share too little in these cells to "
        "be told from noise. If the cells are one cluster, and that holds for the genes that a fifth of them "
        f"express{weights}, these data give no ground to split it, though more cells might. The PCA has zero "
        f"columns, on which sc.pp.neighbors cannot run, and parts of scanpy need {_FEW_COMPS}. {offer}"
    )
