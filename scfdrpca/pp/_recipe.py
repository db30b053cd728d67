"""From counts to scores in one call."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, get_args

import numpy as np
from anndata import AnnData

from .._checks import check_choice, check_dtype
from .._linalg.arrays import MappedSource, as_source, mapped
from .._linalg.resources import thread_budget
from .._linalg.sources import Source
from .._linalg.survey import NonFiniteError, require_size, survey, survey_with_base
from .._messages import listed, warn
from .._method.counts import Totals
from .._method.fit import require_room
from .._method.gene_choice import MAX_CELLS, GeneOptions, choose_features, over_all_features
from .._method.model import RECIPE_FIT, Options
from .._method.transforms import Transform
from .._progress import Progress
from .._store.inputs import (
    covariate_names,
    modality_columns,
    open_matrix,
    read_batches,
    read_design,
    read_matrix,
    require_writable,
    show_progress,
    with_batches,
)
from .._store.recipes import COUNTS, NORMALISED, RECIPE, depth_keys, free_totals_key, totals_key, with_weights
from .._store.result import MAIN_MATRIX, Changes, Keys, Location, Recipe, without_none
from .._store.slots import MASK, choice_changes, mask_changes
from .._types import Array, Modality, Seed
from ..tl._run import fit_result, store_result
from ._counts import check_settings, count_doubts, customary_values, holds_logarithms, is_on_disk, normalise
from ._informative_genes import about_no_signal

#: The options of ``fdr_pca`` that choose neither its matrix nor its genes.
_PASSED_ON = (
    *(field.name for field in fields(Options) if field.name not in {"alpha", "rng"}),
    "dtype",
    "key_added",
)
#: So many cells show whether ``X`` still holds counts.
_CHECKED_CELLS = 1000


def recipe_fdr(
    adata: AnnData,
    alpha: float = 0.2,
    *,
    modality: Modality = "rna",
    layer: str | None = None,
    batch_key: str | None = None,
    covariates: str | Sequence[str] | None = None,
    n_top_genes: int | None = None,
    depth: float | None = None,
    target_sum: float | None = None,
    max_cells: int | None = MAX_CELLS,
    rng: Seed = 0,
    check_values: bool = True,
    copy: bool = False,
    **options: Any,
) -> AnnData | None:
    """From raw counts to scores: normalise to a common depth, choose features, and run the PCA.

    The fit reads the counts through the transform of :func:`normalize_depth`, and runs
    :func:`~scfdrpca.tl.fdr_pca` with ``scale="noise"``. ``X`` gets the usual logarithms, for other tools.

    ============= ========================= ===========
    ``modality``  Features                  ``side``
    ============= ========================= ===========
    ``"rna"``     :func:`informative_genes` ``"auto"``
    ``"atac"``    Those that 5 cells have   ``"cells"``
    ``"protein"`` All                       ``"auto"``
    ============= ========================= ===========

    No cell or gene is dropped, so filter poor cells first. On any failure the AnnData stays as it was.
    A result, or a subset of one, can be run again as it is. :func:`~scfdrpca.tl.project` takes a query of
    raw counts. See :doc:`/recipe`.

    Parameters
    ----------
    adata
        Counts, cells by features: dense or sparse, in memory, backed or in a Dask array, which stays lazy.
        They may be fractional, or TPM. For a MuData, pass one modality, such as ``mdata["rna"]``.
    alpha
        The highest share of the kept subspace that may be noise.
    modality
        What was counted. If ``var["feature_types"]`` names several kinds, only this one's features are used.
    layer
        Read the counts from this layer. Then, as with a backed file, no matrix is changed. By default
        ``X``, or ``layers["counts"]`` if ``X`` has been log-transformed or scaled.
    batch_key
        A column of ``obs`` that names each cell's sample, even by a number. Genes and axes come from the
        variation within the batches, and the scores keep the batches' means. Omit it for sorted cells: a
        sample that is all one cell type cannot be told from a batch effect. See :doc:`/batches`.
    covariates
        Columns of ``obs`` to regress out, both in the choice of genes and in the PCA.
    n_top_genes
        For RNA, take this many genes. By default the data decide.
    depth, target_sum
        As in :func:`normalize_depth`, for the fit alone. ``depth=np.inf`` fits the customary values, in which
        depth passes for signal: the plain logarithm for RNA, TF-IDF for ATAC, and the CLR for proteins.
    max_cells
        The most cells on which genes are chosen, as in :func:`informative_genes`. The PCA uses all.
    rng
        Seeds that sample and the solvers.
    check_values
        Refuse logarithms, smoothed counts, empty droplets, overflowed integers and a transposed table.
        With ``False`` the run goes on, and the doubt is stored and warned of.
    copy
        Return a copy, and leave ``adata`` as it is.
    options
        For :func:`~scfdrpca.tl.fdr_pca`, such as ``min_comps`` or ``key_added``. They override the table.

    Returns
    -------
    ``None``, or the copy if ``copy`` is true. These slots are set, and those of ``fdr_pca``:

    ``layers["counts"]``, ``X``, ``uns["log1p"]``
        From counts in ``X``: the counts, and what ``sc.pp.normalize_total(target_sum=1e4)`` and
        ``sc.pp.log1p`` make of them. Peaks get TF-IDF, and proteins the CLR within each cell. If that layer
        exists and differs from ``X``, it is an error.
    ``obs["fdr_total_counts"]``
        Each cell's total. For a layer, its name stands in place of ``counts``. Other modalities than RNA
        add their name. If another result needs other totals under that name, a number is added.
    ``var["highly_variable"]``
        The features of the PCA. For RNA, all that :func:`informative_genes` writes.
    ``uns["recipe_fdr"]``
        ``modality``, ``depth`` and ``target_sum``.

    Examples
    --------
    >>> import numpy as np, scanpy as sc, scfdrpca
    >>> rng = np.random.default_rng(0)
    >>> rates = rng.lognormal(size=(5, 300))
    >>> adata = sc.AnnData(rng.poisson(rates[np.arange(400) % 5]))
    >>> scfdrpca.pp.recipe_fdr(adata, alpha=0.1)
    >>> adata.obsm["X_pca"].shape
    (400, 4)
    """
    require_writable(adata, copy=copy)
    _check_arguments(modality, n_top_genes, options)
    depth, target_sum = check_settings(modality, depth, target_sum)
    gene_options = GeneOptions.of(n_top_genes, max_cells, rng)
    location = Location(
        dtype=check_dtype(options.pop("dtype", "float32")),
        layer=layer,
        mask_var=MASK,
        key_added=options.pop("key_added", None),
        covariates=covariate_names(covariates),
        batch_key=batch_key,
        stays_counts=True,
    )
    # With far more peaks than cells, the loadings are blurred while the scores are sound.
    options.setdefault("side", "cells" if modality == "atac" else "auto")
    settings = replace(RECIPE_FIT, alpha=alpha, rng=gene_options.rng, **options)
    batches = read_batches(adata, batch_key)
    design = read_design(adata, location)

    with thread_budget(), Progress("recipe_fdr") as progress:
        columns = modality_columns(adata, modality)
        location = replace(location, layer=layer or _layer_of_counts(adata, columns))
        counts, _ = open_matrix(adata, location, None)
        require_size((adata.n_obs, len(columns)), ("cells", "genes"))
        show_progress(counts, len(columns), progress)
        found = Totals.of(counts, columns)
        doubts = count_doubts(adata, location.layer, counts, columns, found, check_values)
        # Only counts in X give way to their logarithms. A layer or a file is left as it is.
        replaces_x = location.layer is None and not is_on_disk(counts)
        if replaces_x:
            _require_free_layer(adata, counts)
        transform, totals = normalise(counts, columns, found, modality, depth, target_sum)
        recipe = _named(adata, location, columns, transform, totals)
        if counts.in_memory and not hasattr(counts.x, "group"):
            values = as_source(mapped(counts.x, transform))
        else:
            # Most passes need only the chosen genes, so the others are dropped before normalising.
            values = MappedSource(counts, transform, np.dtype(np.float32))

        whole = read_matrix(adata, location, values, columns, progress, design)
        as_fitted = with_batches(with_weights(whole, recipe, totals.cells), batches)
        is_chosen, gene_scores = choose_features(as_fitted, modality, gene_options)
        mask = over_all_features(is_chosen, columns, adata.n_vars, False)
        gene_scores = gene_scores and gene_scores.spread(columns, adata.n_vars)
        columns = columns[is_chosen]
        require_room(values, len(columns), settings)
        if isinstance(values, MappedSource):
            chosen, stored = survey_with_base(values, columns, design)
        else:
            chosen = whole.of_columns(np.flatnonzero(is_chosen))
            stored = survey(counts, columns, design=design)
        if replaces_x:
            location = replace(location, layer=COUNTS)
        result, scores = fit_result(
            adata,
            location,
            mask,
            settings,
            chosen,
            stored=stored,
            recipe=recipe,
            totals=totals.cells,
            batches=batches,
            check_values=check_values,
        )
        del values, whole, as_fitted, chosen
        logarithms = customary_values(adata, counts, modality, found) if replaces_x else None
    selection = result.model.selection.with_doubts(doubts)
    result = replace(result, model=replace(result.model, selection=selection))

    changes = _recipe_changes(recipe, totals)
    if gene_scores is None:
        changes |= mask_changes(mask)
    else:
        warn(*about_no_signal(gene_scores, mask))
        changes |= choice_changes(gene_scores, mask, gene_options, location)
    target = adata.copy() if copy else adata
    if replaces_x:
        changes |= _matrix_changes(target, logarithms)
    store_result(target, result, scores, copy=False, others=changes)
    return target if copy else None


def _named(
    adata: AnnData, location: Location, columns: Array, transform: Transform, totals: Totals
) -> Recipe:
    normalisation = transform.normalisation
    wanted = totals_key(location.layer, normalisation.modality)
    key = free_totals_key(adata, wanted, totals.cells, Keys.of(location.key_added).result)
    scaled_to = None if totals.scaled_to is None else f"{key}_scaled_to"
    return Recipe(normalisation, adata.var_names[columns], key, scaled_to)


def _recipe_changes(recipe: Recipe, totals: Totals) -> Changes:
    settings = {name: getattr(recipe.normalisation, name) for name in ("modality", "depth", "target_sum")}
    changes: Changes = {
        ("obs", str(recipe.totals_key)): totals.cells,
        ("uns", RECIPE): without_none(settings),
    }
    if totals.scaled_to is not None:
        changes["obs", str(recipe.scaled_to)] = totals.scaled_to
    return changes


def _matrix_changes(adata: AnnData, logarithms: Any) -> Changes:
    # Whatever normalize_depth once made of X is no longer there.
    changes: Changes = {("obs", key): None for key in depth_keys(None)}
    if not any(depth_keys(layer)[0] in adata.obs.columns for layer in adata.layers if layer is not None):
        changes["uns", NORMALISED] = None
    if COUNTS not in adata.layers:
        changes["layers", COUNTS] = adata.X.copy() if adata.is_view else adata.X
    return changes | {("uns", "log1p"): {"base": None}, MAIN_MATRIX: logarithms}


def _check_arguments(modality: Any, n_top_genes: Any, options: dict[str, Any]) -> None:
    check_choice("modality", modality, get_args(Modality))
    if unknown := [name for name in options if name not in _PASSED_ON]:
        raise TypeError(
            f"recipe_fdr takes no {listed(unknown)}. It starts from counts, and chooses the genes and the "
            f"number of components itself. It passes on to fdr_pca: {', '.join(_PASSED_ON)}."
        )
    if n_top_genes is not None and modality != "rna":
        raise ValueError(f"Genes are chosen only for RNA, so modality={modality!r} takes no n_top_genes.")


def _layer_of_counts(adata: AnnData, columns: Array) -> str | None:
    """After an earlier run, and in many published files, the counts lie beside their logarithms."""
    if COUNTS not in adata.layers:
        return None
    source, _ = open_matrix(adata, Location("float32"), None)
    first_rows = source.take_rows(np.arange(min(adata.n_obs, _CHECKED_CELLS)))
    totals = Totals.of(first_rows, columns)
    is_prepared = totals.lowest < 0 or holds_logarithms(adata, None, first_rows, columns, totals)
    return COUNTS if is_prepared else None


def _require_free_layer(adata: AnnData, counts: Source) -> None:
    if COUNTS not in adata.layers or adata.layers[COUNTS] is counts.x:
        return
    try:
        is_equal = survey(as_source(adata.layers[COUNTS])).digest == survey(counts).digest
    except NonFiniteError:
        is_equal = False
    if not is_equal:
        raise ValueError(
            f"adata.layers[{COUNTS!r}] differs from adata.X, and the recipe would keep X there. Rename or "
            f"delete that layer, or start from it with layer={COUNTS!r}."
        )
