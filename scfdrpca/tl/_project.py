"""New cells in a reference's components."""

from collections.abc import Mapping
from dataclasses import replace
from types import EllipsisType

import numpy as np
import pandas as pd
from anndata import AnnData

from .._matrix import Matrix
from .._messages import listed, refuse, warn
from .._method.counts import Totals, is_plain_logarithm, with_own_totals
from .._method.query import Comparison
from .._resources import running
from .._store.counts import holds_logarithms
from .._store.formats import lacks_means, read_result
from .._store.genes import fitted_names, has_same_genes, locate_unambiguously
from .._store.inputs import column_names, open_matrix, require_writable
from .._store.recipes import COUNTS, read_depth
from .._store.result import Location, Recipe, Result
from .._store.slots import apply_changes, score_changes
from .._store.staleness import REPLACED, is_replaced, reread, value_digests
from .._types import Array
from ._run import about_shadowing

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
    result = read_result(reference, key)
    if not query.n_obs:
        raise ValueError("The query has no cells. Check the filter that made it.")
    # The scores would not lie in the space of the reference's own.
    _doubt([REPLACED] if is_replaced(reference, result) else [], check_values)
    if (
        isinstance(layer, EllipsisType)
        and result.location.stays_counts
        and result.location.layer not in query.layers
    ):
        layer = None
    location = replace(result.in_layer(layer).location, batch_key=None)
    with running("project") as progress:
        if lacks_means(result):
            result, _ = reread(reference, result, progress)
        stored = open_matrix(query, location, progress, fitted=result.model)
        columns = _match(stored.names, len(stored.columns), reference, result, check_values)
        recipe = _reference_recipe(reference, result)
        values = None if recipe is None else _normalised_query(query, location, stored, recipe)
        matrix = replace(stored if values is None else values, columns=columns[columns >= 0], weights=None)
        _doubt(_faults(query, location, matrix, result, columns >= 0), check_values)
        warn(*(matrix.covariates.notices if matrix.covariates else ()))
        scores = result.model.of_genes(columns >= 0).scores(matrix, np.dtype(location.dtype))
    warn(*_about_slots(query, result), *about_shadowing(query, location))
    target = query.copy() if copy else query
    apply_changes(target, score_changes(target, location, scores, target.varm.get(result.keys.varm)))
    return target if copy else None


def _doubt(faults: list[str], check_values: bool) -> None:
    refuse(faults, check_values=check_values)
    warn(*faults)


def _faults(query: AnnData, location: Location, matrix: Matrix, result: Result, is_found: Array) -> list[str]:
    """The signs that the query was prepared otherwise than the reference."""
    if value_digests(matrix)["rows"] == result.fingerprint["rows"]:
        return []  # The reference's own cells are rightly centred on themselves.
    # Values that were in the reference's matrix may have been changed before the fit.
    is_alike = matrix.transform is not None and result.location.stays_counts
    if result.recipe is not None and matrix.transform is None:
        is_alike, faults = _compare(result.recipe, query, location, matrix)
        if faults:
            return faults
    genes = query.var_names[matrix.columns] if location.obsm is None else None
    preprocessing = result.preprocessing and result.preprocessing.of_genes(is_found)
    model = result.model.of_genes(is_found)
    return Comparison(model, preprocessing, result.adata_shape[0], matrix, genes, is_alike).faults()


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
    wanted = fitted_names(reference, result)
    n_fitted = len(result.model.loadings)
    if wanted is None or names is None:
        if n_columns != n_fitted:
            raise ValueError(
                f"obsm[{result.location.obsm!r}] has {n_columns} columns in the query and had {n_fitted} "
                "in the reference. Without names they must be the same."
            )
        return np.arange(n_fitted)
    if has_same_genes(reference, result) and names.equals(column_names(reference, result.location)):
        return np.arange(n_columns) if result.mask is None else np.flatnonzero(result.mask)
    _doubt(_about_positions(names, wanted, result), check_values)
    locate_unambiguously(wanted, wanted, "The reference")
    columns = locate_unambiguously(names, wanted, "The query")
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


# --- Preparing a query as the reference was, if this package normalised that ---


#: The share of a cell's counts that the query's features must hold, for its total to be known well enough.
_MIN_SHARED = 0.8
#: Below this share of the common depth, cells are drawn noticeably towards the shallow end.
_SHALLOW = 0.25


def _reference_recipe(reference: AnnData, result: Result) -> Recipe | None:
    """With the features' present names, if the reference has only renamed them."""
    recipe = result.recipe
    if recipe is not None and has_same_genes(reference, result):
        return recipe.renamed(reference.var_names)
    return recipe


def _normalised_query(query: AnnData, location: Location, stored: Matrix, recipe: Recipe) -> Matrix | None:
    """The query's values, or None if it has no counts. Beside logarithms, those are sought in a layer."""
    names = query.var_names
    # Features that the reference lacks were no part of its cells' totals either.
    shared = np.flatnonzero(names.isin(recipe.names))
    if not len(shared):
        return None
    counts = replace(stored, columns=shared)
    found = Totals.of(counts)
    if not found.is_in_range or holds_logarithms(query, location.layer, counts, found):
        if location.layer is not None or COUNTS not in query.layers:
            return None
        beside = replace(stored, source=Matrix.of(query.layers[COUNTS]).source)
        return _normalised_query(query, replace(location, layer=COUNTS), beside, recipe)
    found = Totals.of(counts, for_clr=True) if recipe.normalisation.is_clr else with_own_totals(counts, found)
    normalisation = recipe.normalisation
    is_present = recipe.names.isin(names)
    if (share := normalisation.share(is_present)) < _MIN_SHARED:
        warn(
            f"The query has only {is_present.sum()} of the reference's {len(is_present)} features, which "
            f"hold {share:.0%} of its counts. Each cell's total is estimated from those, which blurs the "
            "scores. Project the counts of all features, before any are dropped."
        )
    if n_empty := int((found.cells == 0).sum()):
        warn(f"{n_empty} cells of the query have no counts in the reference's features. Drop them.")
    totals = normalisation.completed(found.cells, is_present)
    if np.isfinite(normalisation.depth) and np.median(totals) < _SHALLOW * normalisation.depth:
        warn(
            f"The query's median total, {np.median(totals):.0f}, is far below the reference's common depth, "
            f"{normalisation.depth:.0f}, so its scores show its depth as well as its types. Run the recipe "
            f"on the reference again with depth={max(np.quantile(totals, 0.1), 1):.0f}."
        )
    # Completing the totals must not change what a stored value is worth in counts.
    scaled_to = None if found.scaled_to is None else normalisation.completed(found.scaled_to, is_present)
    return normalisation.applied(stored, totals, recipe.features(names), scaled_to)


def _compare(recipe: Recipe, query: AnnData, location: Location, values: Matrix) -> tuple[bool, list[str]]:
    """Whether a normalised query is known to match the reference, and the fault if it is known not to."""
    ours = recipe.normalisation
    own = read_depth(query, location, values)
    if own is not None:
        theirs = own.normalisation
        if (theirs.depth, theirs.target_sum) == (ours.depth, ours.target_sum):
            return bool(np.isfinite(ours.depth)), []
        fault = f"was normalised at a depth of {theirs.depth:g}, or to another target_sum"
    elif np.isfinite(ours.depth) and is_plain_logarithm(values.sums.sample):
        fault = "holds plain logarithms"
    else:
        return False, []
    return False, [
        f"The query {fault}, and the reference was normalised at a common depth of {ours.depth:g}. Pass the "
        "query's raw counts, in X or by naming their layer, and they are prepared as the reference's were."
    ]
