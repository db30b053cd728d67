"""New cells in a reference's components."""

from collections.abc import Mapping
from types import EllipsisType

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import listed, refuse
from .._matrix.survey import Survey
from .._matrix.threads import thread_budget
from .._model.comparison import Comparison
from .._progress import Progress
from .._store import slots
from .._store.current import REPLACED, is_replaced, value_digests
from .._store.genes import fitted_names, has_same_genes, positions
from .._store.inputs import (
    column_names,
    open_matrix,
    read_design,
    read_matrix,
    require_writable,
    show_progress,
)
from .._store.rereading import reread
from .._store.result import Result
from .._types import Array
from .._warnings import warn
from . import _notices, _query

#: Scores shrink by about the share of the loadings that is lost. Past this, cell types change places.
_MAX_LOST_SHARE = 0.3


def project(
    query: AnnData,
    reference: AnnData,
    *,
    layer: str | EllipsisType | None = ...,
    key: str | None = None,
    check_values: bool = True,
    copy: bool = False,
) -> AnnData | None:
    """Map new cells into the components of a reference, with the reference's means.

    Genes are matched by name, in any order. One that the query lacks takes the reference's mean, with a
    warning; if the missing genes hold over 30% of the squared loadings, it is an error.

    After :func:`~scfdrpca.pp.recipe_fdr` or :func:`~scfdrpca.pp.normalize_depth`, pass raw counts. They are
    brought to the reference's common depth, and the query keeps them as they are. If its ``X`` holds
    logarithms, its ``layers["counts"]`` is used.

    A query that seems prepared otherwise than the reference is refused; see :doc:`/projection`.

    The reference's ``scale`` and the effects of its ``covariates`` are applied, so the query needs those
    columns of ``obs``. Cells of a level that the reference lacks get the mean shift, with a warning.
    After ``batch_key`` the query needs no batch.

    Parameters
    ----------
    query
        Counts for a reference from the recipe; else normalised as the reference was, with the same
        ``target_sum``. Dense or sparse, in memory, backed or in a Dask array.
    reference
        Holds a result of :func:`fdr_pca`. Its matrix is not needed, unless release 0.1 made the result.
    layer
        The query's layer, or ``None`` for ``X``. By default the same as in the reference's run.
    key
        The ``key_added`` of the reference's run.
    check_values
        Refuse a query that seems prepared otherwise than the reference. With ``False`` it is a warning.
    copy
        Return a copy, and leave ``query`` as it is.

    Returns
    -------
    ``None``, or the copy if ``copy`` is true. ``obsm["X_pca"]``, or ``obsm[key]``, holds the scores.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    >>> reference, query = adata[:600].copy(), sc.AnnData(adata[600:].to_df())
    >>> scfdrpca.tl.fdr_pca(reference, alpha=0.2)
    >>> scfdrpca.tl.project(query, reference)
    >>> query.obsm["X_pca"].shape[1] == reference.obsm["X_pca"].shape[1]
    True
    """
    require_writable(query, copy=copy)
    result = slots.read(reference, key)
    if not query.n_obs:
        raise ValueError("The query has no cells. Check the filter that made it.")
    # The scores would not lie in the space of the reference's own.
    _doubt([REPLACED] if is_replaced(reference, result) else [], check_values)
    if (
        isinstance(layer, EllipsisType)
        and result.place.holds_counts
        and result.place.layer not in query.layers
    ):
        layer = None
    place = result.in_layer(layer).place
    with thread_budget(), Progress("project") as progress:
        if result.model.mean is None:
            result, _ = reread(reference, result, progress)
        design = read_design(query, place, result.model)
        source, _ = open_matrix(query, place, None)
        names = column_names(query, place)
        columns = _match(names, source.shape[1], reference, result, check_values)
        is_found = columns >= 0
        model = result.model.of_genes(is_found)
        show_progress(source, source.shape[1], progress)
        recipe = _query.reference_recipe(reference, result)
        values = recipe and _query.normalised(query, place, source, recipe)
        survey = read_matrix(query, place, values or source, columns[is_found], progress, design)
        if not _is_reference(survey, result):
            genes = query.var_names[survey.columns] if place.obsm is None else None
            traits = result.traits and result.traits.of_genes(is_found)
            is_alike = values is not None
            faults: list[str] = []
            if recipe is not None and values is None:
                is_alike, faults = _query.compare(recipe, query, place, survey)
            faults = (
                faults or Comparison(model, traits, result.adata_shape[0], survey, genes, is_alike).faults()
            )
            _doubt(faults, check_values)
        warn(*(design.notices if design else ()))
        scores = model.scores(survey, np.dtype(place.dtype))
    warn(*_about_slots(query, result), *_notices.about_rival(query, place))
    target = query.copy() if copy else query
    slots.apply(target, slots.score_changes(target, place, scores, target.varm.get(result.keys.varm)))
    return target if copy else None


def _doubt(faults: list[str], check_values: bool) -> None:
    refuse(faults, check_values=check_values)
    warn(*faults)


def _is_reference(survey: Survey, result: Result) -> bool:
    """The reference's own cells are rightly centred on themselves."""
    digests = value_digests(survey)
    return any(digests[name] == result.fingerprint.get(name) for name in ("values", "rows"))


def _are_positions(names: pd.Index) -> bool:
    """AnnData numbers unnamed genes from 0, and R from 1."""
    return any(names.equals(pd.RangeIndex(first, first + len(names)).astype(str)) for first in (0, 1))


def _about_positions(names: pd.Index, wanted: pd.Index, result: Result) -> list[str]:
    """Positions name the same genes only if both sides have all of them."""
    n_run = len(wanted) if result.mask is None else len(result.mask)
    places = np.arange(n_run) if result.mask is None else np.flatnonzero(result.mask)
    is_numbered = any(wanted.equals(pd.Index(places + first).astype(str)) for first in (0, 1))
    if not (is_numbered and _are_positions(names)) or (len(names) == n_run and names[places].equals(wanted)):
        return []
    return [
        f"The var_names are only positions ({listed(names[:3])}, ...), of {len(names)} genes in the query "
        f"and {n_run} in the reference, so the same name need not be the same gene. Give both the genes' IDs "
        "or symbols as var_names."
    ]


def _match(
    names: pd.Index | None, n_columns: int, reference: AnnData, result: Result, check_values: bool
) -> Array:
    """The query's column for each fitted gene, or -1."""
    wanted, n_fitted = fitted_names(reference, result), len(result.model.loadings)
    if wanted is None or names is None:
        if n_columns != n_fitted:
            raise ValueError(
                f"obsm[{result.place.obsm!r}] has {n_columns} columns in the query and had {n_fitted} in the "
                "reference. Without names they must be the same."
            )
        return np.arange(n_fitted)
    if has_same_genes(reference, result) and names.equals(column_names(reference, result.place)):
        return np.arange(n_columns) if result.mask is None else np.flatnonzero(result.mask)
    _doubt(_about_positions(names, wanted, result), check_values)
    positions(wanted, wanted, "The reference")
    columns = positions(names, wanted, "The query")
    if (is_missing := columns < 0).any():
        lost = result.model.loading_share(is_missing)
        sign = (
            f"The query lacks {is_missing.sum()} of the reference's {n_fitted} genes, such as "
            f"{listed(wanted[is_missing][:3])}, which hold {lost:.1%} of the loadings."
        )
        if lost > _MAX_LOST_SHARE or is_missing.all():
            raise ValueError(
                f"{sign} Too many are missing to project. Check that both name genes alike (the query has "
                f"{listed(names[:3])}), or run fdr_pca on the genes that they share, with mask_var."
            )
        warn(f"{sign} The missing genes take the reference's mean, which draws cells towards its centre.")
    return columns


def _about_slots(query: AnnData, result: Result) -> list[str]:
    notices = []
    keys = result.keys
    own = query.uns.get(keys.uns)
    variance = result.model.variance[: result.model.selection.n_comps]
    if isinstance(own, Mapping) and not np.array_equal(own.get("variance", variance), variance):
        notices.append(
            f"The query had a PCA of its own. Its scores are replaced, so its varm[{keys.varm!r}] and "
            f"uns[{keys.uns!r}] no longer describe obsm[{keys.obsm!r}]."
        )
    return notices
