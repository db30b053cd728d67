"""From counts to scores in one call."""

import warnings
from collections.abc import Sequence
from dataclasses import fields
from numbers import Real
from typing import Any, get_args

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import tl
from .._checks import check_alpha, check_choice, check_seed, listed
from .._matrix.arrays import Source, as_source
from .._matrix.arrays.dask import DaskSource
from .._matrix.survey import NonFiniteError, require_size, survey
from .._matrix.threads import thread_budget
from .._model.gene_choice import MIN_CELLS, count_seen
from .._model.normalisation import Normalisation, Totals
from .._model.options import Options
from .._progress import Progress
from .._store import slots
from .._store.inputs import covariate_names, read_design, require_anndata
from .._store.preprocessing import COUNTS, RECIPE, Recipe, mask_changes, recipe_entry
from .._store.result import Place
from .._types import Modality, Seed
from .._warnings import warn
from ._informative_genes import MAX_CELLS, about_no_signal, plan_choice

#: With far more peaks than cells, the loadings are blurred while the scores are sound. Weights gain nothing.
_SETTINGS: dict[str, dict[str, Any]] = {
    "rna": {"scale": "noise"},
    "atac": {"side": "cells"},
    "protein": {"scale": "noise"},
}
#: The options of ``fdr_pca`` that choose neither its matrix nor its genes.
_PASSED_ON = (
    *(field.name for field in fields(Options) if field.name not in {"alpha", "rng"}),
    "dtype",
    "key_added",
)
_WRITTEN_SLOTS = ("obsm", "varm", "uns")


def recipe_fdr(
    adata: AnnData,
    alpha: float = 0.2,
    *,
    modality: Modality = "rna",
    covariates: str | Sequence[str] | None = None,
    n_top_genes: int | None = None,
    target_sum: float | None = None,
    max_cells: int | None = MAX_CELLS,
    rng: Seed = 0,
    copy: bool = False,
    **options: Any,
) -> AnnData | None:
    """From raw counts to scores: normalise, take the logarithm, choose genes, and run the PCA.

    ============= ============================ ========================= =================
    ``modality``  Normalisation                Features                  ``fdr_pca`` gets
    ============= ============================ ========================= =================
    ``"rna"``     One total for all cells      :func:`informative_genes` ``scale="noise"``
    ``"atac"``    TF-IDF                       Those that 5 cells have   ``side="cells"``
    ``"protein"`` CLR within each cell         All                       ``scale="noise"``
    ============= ============================ ========================= =================

    No cell or gene is dropped, so filter poor cells first. On any failure the AnnData stays as it was.
    :func:`~scfdrpca.tl.project` then takes a query of raw counts. See :doc:`/recipe`.

    Parameters
    ----------
    adata
        Counts in ``X``, cells by features: dense or sparse, in memory or in a Dask array, which stays lazy.
        For a MuData, pass one modality, such as ``mdata["rna"]``.
    alpha
        The highest share of the kept subspace that may be noise.
    modality
        What was counted.
    covariates
        Columns of ``obs`` to regress out, both in the choice of genes and in the PCA.
    n_top_genes
        For RNA, take this many genes. By default the data decide.
    target_sum
        The total that each cell is scaled to, for RNA and ATAC. By default 10,000; for RNA, that is kept
        between one and four times the median total.
    max_cells
        The most cells on which genes are chosen, as in :func:`informative_genes`. The PCA uses all.
    rng
        Seeds that sample and the solvers.
    copy
        Return a copy, and leave ``adata`` as it is.
    options
        For :func:`~scfdrpca.tl.fdr_pca`, such as ``min_comps`` or ``key_added``. They override the table.

    Returns
    -------
    ``None``, or the copy if ``copy`` is true. These slots are set, and those of ``fdr_pca``:

    ``layers["counts"]``
        The counts. If that layer exists and differs from ``X``, it is an error.
    ``X``
        The normalised values, in single precision. Sparse data come back as CSR.
    ``var["highly_variable"]``
        The features of the PCA. For RNA, all that :func:`informative_genes` writes.
    ``uns["recipe_fdr"]``, ``uns["log1p"]``
        The normalisation, and scanpy's mark of the logarithm.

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
    require_anndata(adata)
    _check_arguments(modality, n_top_genes, target_sum, options)
    alpha, seed = check_alpha(alpha), check_seed(rng)
    place = Place("float32", key_added=options.get("key_added"), covariates=covariate_names(covariates))
    read_design(adata, place)  # A misspelt covariate should fail before the counts are read.
    with thread_budget(), Progress("recipe_fdr") as progress:
        counts = _open_counts(adata)
        counts.progress = progress
        totals = _count(adata, counts, modality)
        _require_free_layer(adata, counts)
        normalisation = Normalisation.of(totals, modality, None if target_sum is None else float(target_sum))
        # All work is done on a draft, so that a failure or an interrupt leaves the user's AnnData alone.
        draft = _draft(adata, normalisation.of_reference(adata.X, totals.cells))
        if modality == "atac":
            changes = mask_changes(count_seen(counts) >= MIN_CELLS)
        elif modality == "protein":
            changes = mask_changes(np.ones(adata.n_vars, bool))
    if modality == "rna":
        # The first fit's doubts are left out, since the second raises them again.
        evidence, mask, changes = plan_choice(draft, n_top_genes, covariates, None, max_cells, seed)
        warn(*about_no_signal(evidence, mask))
    slots.apply(draft, changes)
    before = _entries(draft)
    tl.fdr_pca(draft, alpha, covariates=covariates, rng=seed, **_SETTINGS[modality] | options)

    result, after = slots.read(draft, place.key_added), _entries(draft)
    changes |= {key: after.get(key) for key in before | after if after.get(key) is not before.get(key)}
    scale = draft.var.get(result.keys.scale)
    changes["var", result.keys.scale] = None if scale is None else scale.to_numpy()
    recipe = Recipe(normalisation, adata.var_names, result.fingerprint["values"])
    # scanpy writes a base of None, which anndata before 0.12 cannot read. It takes a missing one alike.
    changes |= {("uns", "log1p"): {}, ("uns", RECIPE): recipe_entry(recipe)}
    target = adata.copy() if copy else adata
    _write(target, changes, draft.X)
    return target if copy else None


def _check_arguments(modality: Any, n_top_genes: Any, target_sum: Any, options: dict[str, Any]) -> None:
    check_choice("modality", modality, get_args(Modality))
    if unknown := [name for name in options if name not in _PASSED_ON]:
        raise TypeError(
            f"recipe_fdr takes no {listed(unknown)}. It starts from the counts in X, and chooses the genes "
            f"and the number of components itself. It passes on to fdr_pca: {', '.join(_PASSED_ON)}."
        )
    if n_top_genes is not None and modality != "rna":
        raise ValueError(f"Genes are chosen only for RNA, so modality={modality!r} takes no n_top_genes.")
    if target_sum is not None and modality == "protein":
        raise ValueError("A CLR has no target, so modality='protein' takes no target_sum.")
    if target_sum is not None and not (isinstance(target_sum, Real) and 0 < float(target_sum) < np.inf):
        raise ValueError(f"target_sum must be a positive number, such as 1e4, but is {target_sum!r}.")


def _open_counts(adata: AnnData) -> Source:
    if not adata.isbacked and adata.X is None:
        raise ValueError(f"adata.X is empty. Put the counts there. The layers are: {listed(adata.layers)}.")
    counts = None if adata.isbacked else as_source(adata.X)
    if (
        counts is None
        or not (counts.in_memory or isinstance(counts, DaskSource))
        or hasattr(adata.X, "group")
    ):
        path = str(adata.filename or "counts.h5ad")
        raise ValueError(
            "The recipe replaces X, which it cannot do in a backed file. Read the file lazily, with "
            f"anndata.experimental.read_lazy({path!r}), or load it with .to_memory()."
        )
    require_size(counts.shape, ("cells", "genes"))
    return counts


def _count(adata: AnnData, counts: Source, modality: Modality) -> Totals:
    totals = Totals.of(counts, np.arange(counts.shape[1]), modality)
    if totals is not None and totals.cells.any():
        return totals
    if totals is not None:
        raise ValueError("adata.X holds only zeros. Check that it is the matrix you meant.")
    if COUNTS in adata.layers:
        cure = f"To start from the counts, set adata.X = adata.layers[{COUNTS!r}].copy()."
    else:
        places = [f"layers[{name!r}]" for name in adata.layers if name is not None]
        places += ["raw.X"] * (adata.raw is not None)
        cure = f"If {' or '.join(places)} holds the counts, put them in X." if places else "Load the counts."
    cause = "recipe_fdr has normalised it already" if RECIPE in adata.uns else "as after normalising"
    raise ValueError(
        f"adata.X does not hold counts: some values are fractional, negative or not finite ({cause}). {cure} "
        "For log-normalised data, run scfdrpca.pp.informative_genes and then scfdrpca.tl.fdr_pca with "
        "alpha=0.2 and scale='noise'."
    )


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
            f"delete that layer, or start from it with adata.X = adata.layers[{COUNTS!r}].copy()."
        )


def _draft(adata: AnnData, x: Any) -> AnnData:
    """With the slots that ``fdr_pca`` reads or changes. Their entries are shared, and only ever replaced."""
    shared = {slot: dict(getattr(adata, slot)) for slot in _WRITTEN_SLOTS}
    with warnings.catch_warnings():
        # anndata told the user about duplicate names when it made the original.
        warnings.filterwarnings("ignore", ".* names are not unique")
        return AnnData(x, obs=adata.obs.copy(), var=pd.DataFrame(index=adata.var_names), **shared)


def _entries(draft: AnnData) -> slots.Changes:
    return {(slot, key): value for slot in _WRITTEN_SLOTS for key, value in getattr(draft, slot).items()}


def _write(adata: AnnData, changes: slots.Changes, x: Any) -> None:
    if adata.is_view:
        # Any assignment gives a view its own data. Until then, a new X would be written into its parent.
        adata.obs = adata.obs.copy()
    kept = {} if COUNTS in adata.layers else {("layers", COUNTS): adata.X}
    slots.apply(adata, kept | changes | {slots.X: x})
