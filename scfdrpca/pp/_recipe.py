"""From counts to scores in one call."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, get_args

import numpy as np
from anndata import AnnData

from .._checks import check_choice, check_dtype
from .._matrix import require_size
from .._messages import listed, refuse, warn
from .._method.gene_choice import MAX_CELLS, GeneOptions, choose_features
from .._method.model import RECIPE_FIT, Options
from .._method.transforms import check_settings, customary_values, normalise
from .._resources import running
from .._store.counts import check_counts, open_counts, require_free_layer, x_changes
from .._store.features import modalities, modality_columns
from .._store.inputs import covariate_names, require_writable, resolve_mask
from .._store.recipes import COUNTS, recipe_changes
from .._store.result import Location
from .._store.slots import MASK, choice_changes
from .._types import Modality, Seed
from ..tl._run import fit_result, store_result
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
    mask_var: Any = None,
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
        They may be fractional, TPM, or plain logarithms of counts. For a MuData, pass one modality, such
        as ``mdata["rna"]``.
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
    mask_var
        The genes that may be chosen, as the name of a boolean column of ``var`` or as an array. To keep
        ribosomal genes out, pass ``~adata.var["ribo"]``. The cells' totals still count all genes.
    depth, target_sum
        As in :func:`normalize_depth`, for the fit alone. ``depth=np.inf`` fits the customary values, in which
        depth passes for signal: the plain logarithm for RNA, TF-IDF for ATAC, and the CLR for proteins.
    max_cells
        The most cells on which genes are chosen, as in :func:`informative_genes`. The PCA uses all.
    rng
        Seeds that sample and the solvers.
    check_values
        Refuse :doc:`what would give a wrong result </input>`, such as smoothed counts or empty droplets.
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
        exists and differs from ``X``, it is an error. From logarithms, the layer gets the counts behind
        them, and ``X`` stays as it is.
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
    gene_options = GeneOptions.of(n_top_genes, max_cells, rng, resolve_mask(adata, mask_var, None)[1])
    settings, location = _settings(modality, alpha, gene_options, options)
    location = replace(location, layer=layer, covariates=covariate_names(covariates), batch_key=batch_key)
    depth, target_sum = check_settings(modality, depth, target_sum)
    columns = modality_columns(adata, modality)
    require_size((adata.n_obs, len(columns)), ("cells", "genes"))

    with running("recipe_fdr") as progress:
        location, counts, found, changes = open_counts(adata, location, columns, progress)
        doubts = check_counts(adata, location.layer, counts, found, modality, check_values)
        # Only counts in X give way to their logarithms. A layer or a file is left as it is.
        replaces_x = location.layer is None and not counts.source.is_in_file
        if replaces_x:
            require_free_layer(adata, counts)
            location = replace(location, layer=COUNTS)

        counts = replace(counts, centre=settings.zero_center)
        values, normalisation, totals = normalise(counts, found, modality, depth, target_sum)
        recipe, of_recipe = recipe_changes(adata, location, normalisation, columns, totals)

        choice = choose_features(values, found.n_seen, modality, gene_options)
        # A fit of the sample shows smoothing long before the whole fit does.
        if check_values and not found.is_whole and adata.n_obs > (max_cells or adata.n_obs):
            refuse([text for name, text in choice.doubts().items() if name == "smoothed"], check_values=True)
        mask = choice.mask(adata.n_vars)
        changes |= of_recipe | choice_changes(adata, choice, gene_options, location)
        notices = about_no_signal(choice)
        del choice  # Its sample is large.

        chosen = replace(values, columns=np.flatnonzero(mask))
        result, scores = fit_result(
            adata,
            location,
            chosen,
            settings,
            mask=mask,
            recipe=recipe,
            totals=totals.cells,
            doubts=doubts,
            check_values=check_values,
        )

        target = adata.copy() if copy else adata
        if replaces_x:
            parts = {
                each: replace(counts, columns=modality_columns(adata, each)) for each in modalities(adata)
            }
            changes |= x_changes(target, customary_values({modality: counts} | parts, found))

    warn(*notices)
    store_result(target, result, scores, copy=False, others=changes)
    return target if copy else None


def _settings(
    modality: Any, alpha: float, gene_options: GeneOptions, options: dict[str, Any]
) -> tuple[Options, Location]:
    """The options of the fit, and where its result goes."""
    check_choice("modality", modality, get_args(Modality))
    if unknown := [name for name in options if name not in _PASSED_ON]:
        raise TypeError(
            f"recipe_fdr takes no {listed(unknown)}. It starts from counts, and chooses the genes and the "
            f"number of components itself. It passes on to fdr_pca: {', '.join(_PASSED_ON)}."
        )
    if gene_options.n_top_genes is not None and modality != "rna":
        raise ValueError(f"Genes are chosen only for RNA, so modality={modality!r} takes no n_top_genes.")
    dtype = check_dtype(options.pop("dtype", "float32"))
    location = Location(dtype, mask_var=MASK, key_added=options.pop("key_added", None), stays_counts=True)
    # With far more peaks than cells, the loadings are blurred while the scores are sound.
    options.setdefault("side", "cells" if modality == "atac" else "auto")
    return replace(RECIPE_FIT, alpha=alpha, rng=gene_options.rng, **options), location
