"""From counts to scores in one call."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, get_args

import numpy as np
from anndata import AnnData

from .._checks import check_choice, check_dtype, listed
from .._matrix.arrays import Source, as_source
from .._matrix.arrays.mapped import MappedSource
from .._matrix.survey import NonFiniteError, require_size, survey, survey_with_base
from .._matrix.threads import thread_budget
from .._model.counts import Totals
from .._model.fit import require_room
from .._model.gene_choice import MAX_CELLS, Choice, choose_features, spread
from .._model.options import RECIPE_FIT, Options
from .._progress import Progress
from .._store import recipes, slots
from .._store.batches import read_batches, with_batches
from .._store.features import modality_columns
from .._store.inputs import (
    covariate_names,
    open_matrix,
    pick_matrix,
    read_design,
    read_matrix,
    require_writable,
    show_progress,
)
from .._store.layout import RECIPE, without_none
from .._store.preprocessing import MASK, choice_changes, mask_changes
from .._store.recipes import COUNTS
from .._store.result import Place, Recipe
from .._types import Array, Modality, Seed
from .._warnings import warn
from ..tl._run import fit_result, store
from . import _counts
from ._informative_genes import about_no_signal

#: The options of ``fdr_pca`` that choose neither its matrix nor its genes.
_PASSED_ON = (
    *(field.name for field in fields(Options) if field.name not in {"alpha", "rng"}),
    "dtype",
    "key_added",
)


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

    Every modality gets :func:`normalize_depth`, and :func:`~scfdrpca.tl.fdr_pca` with ``scale="noise"``.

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
        Read the counts from this layer. Then, as with a backed file, no matrix is changed.
    batch_key
        A column of ``obs`` that names each cell's sample, even by a number. Genes and axes come from the
        variation within the batches, and the scores keep the batches' means. Omit it for sorted cells: a
        sample that is all one cell type cannot be told from a batch effect. See :doc:`/batches`.
    covariates
        Columns of ``obs`` to regress out, both in the choice of genes and in the PCA.
    n_top_genes
        For RNA, take this many genes. By default the data decide.
    depth, target_sum
        As in :func:`normalize_depth`. ``depth=np.inf`` gives the customary values, in which depth passes for
        signal: the plain logarithm for RNA, TF-IDF for ATAC, and the CLR within each cell for proteins.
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

    ``layers["counts"]``, ``X``
        From counts in ``X``: the counts, and the normalised values with all that :func:`normalize_depth`
        writes. If that layer exists and differs from ``X``, it is an error.
    ``obs["fdr_total_counts"]``
        Each cell's total. For a layer, its name stands in place of ``counts``. Other modalities than RNA
        add their name.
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
    depth, target_sum = _counts.check_settings(modality, depth, target_sum)
    choice = Choice.of(n_top_genes, max_cells, rng)
    place = Place(
        dtype=check_dtype(options.pop("dtype", "float32")),
        layer=layer,
        mask_var=MASK,
        key_added=options.pop("key_added", None),
        covariates=covariate_names(covariates),
        batch_key=batch_key,
    )
    # With far more peaks than cells, the loadings are blurred while the scores are sound.
    options.setdefault("side", "cells" if modality == "atac" else "auto")
    settings = replace(RECIPE_FIT, alpha=alpha, rng=choice.rng, **options)
    batches = read_batches(adata, batch_key)
    design = read_design(adata, place)

    with thread_budget(), Progress("recipe_fdr") as progress:
        counts, _ = open_matrix(adata, place, None)
        columns = modality_columns(adata, modality)
        require_size((adata.n_obs, len(columns)), ("cells", "genes"))
        place = replace(place, holds_counts=layer is not None or _counts.is_on_disk(counts))
        show_progress(counts, len(columns), progress)
        counts_layer, counts, found = _find_counts(adata, place, counts, columns)
        doubts = _counts.count_doubts(adata, counts_layer, counts, columns, found, check_values)
        if counts_layer is None and not place.holds_counts:
            _require_free_layer(adata, counts)
        recipe, totals = _counts.new_recipe(
            adata, counts_layer, counts, columns, found, modality, depth, target_sum
        )
        x = _loaded(pick_matrix(adata, replace(place, layer=counts_layer)), counts)
        if counts.in_memory or not place.holds_counts:
            normalised = recipe.normalisation.matrix(x, totals, recipe.features(adata.var_names))
        if counts.in_memory:
            values = as_source(normalised)
        else:
            # Most passes need only the chosen genes, so the others are dropped before normalising.
            values = recipes.normalised(counts, adata.var_names, recipe, totals)

        whole = read_matrix(adata, place, values, columns, progress, design)
        as_fitted = with_batches(recipes.with_weights(whole, recipe, totals), batches)
        is_chosen, evidence = choose_features(as_fitted, modality, choice)
        mask = spread(is_chosen, columns, adata.n_vars, False)
        evidence = evidence and evidence.spread(columns, adata.n_vars)
        columns = columns[is_chosen]
        require_room(values, len(columns), settings)
        if place.holds_counts and isinstance(values, MappedSource):
            chosen, stored = survey_with_base(values, columns, design)
        else:
            chosen = whole.of_columns(np.flatnonzero(is_chosen))
            stored = survey(counts, columns, design=design) if place.holds_counts else chosen
        result, scores = fit_result(
            adata,
            place,
            mask,
            settings,
            chosen,
            stored=stored,
            recipe=recipe,
            totals=totals,
            batches=batches,
            check_values=check_values,
        )
    selection = result.model.selection.with_doubts(doubts)
    result = replace(result, model=replace(result.model, selection=selection))

    changes = recipes.recipe_changes(recipe, totals, writes_values=not place.holds_counts)
    changes["uns", RECIPE] = _settings_entry(recipe)
    if evidence is None:
        changes |= mask_changes(mask)
    else:
        warn(*about_no_signal(evidence, mask))
        changes |= choice_changes(evidence, mask, choice, place)
    target = adata.copy() if copy else adata
    if not place.holds_counts:
        changes |= _matrix_changes(target, normalised)
    store(target, result, scores, copy=False, others=changes)
    return target if copy else None


def _settings_entry(recipe: Recipe) -> dict[str, Any]:
    names = ("modality", "depth", "target_sum")
    return without_none({name: getattr(recipe.normalisation, name) for name in names})


def _matrix_changes(adata: AnnData, values: Any) -> slots.Changes:
    changes: slots.Changes = {}
    if COUNTS not in adata.layers:
        changes["layers", COUNTS] = adata.X.copy() if adata.is_view else adata.X
    return changes | {slots.X: values}


def _check_arguments(modality: Any, n_top_genes: Any, options: dict[str, Any]) -> None:
    check_choice("modality", modality, get_args(Modality))
    if unknown := [name for name in options if name not in _PASSED_ON]:
        raise TypeError(
            f"recipe_fdr takes no {listed(unknown)}. It starts from counts, and chooses the genes and the "
            f"number of components itself. It passes on to fdr_pca: {', '.join(_PASSED_ON)}."
        )
    if n_top_genes is not None and modality != "rna":
        raise ValueError(f"Genes are chosen only for RNA, so modality={modality!r} takes no n_top_genes.")


def _find_counts(
    adata: AnnData, place: Place, matrix: Source, columns: Array
) -> tuple[str | None, Source, Totals]:
    """The layer to start from, its matrix and its totals. In our results, the counts lie beside ``X``."""
    totals = Totals.of(matrix, columns)
    if place.holds_counts or totals.is_whole or not totals.is_in_range or not recipes.is_x_from_counts(adata):
        return place.layer, matrix, totals
    counts = as_source(adata.layers[COUNTS])
    return COUNTS, counts, Totals.of(counts, columns)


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


def _loaded(x: Any, source: Source) -> Any:
    """A backed CSC matrix cannot be read by rows, so it counts as being in memory."""
    return x.to_memory() if source.in_memory and hasattr(x, "to_memory") else x
