"""A methods paragraph. Each function gives one sentence, or "" if it has nothing to say."""

import math
from functools import partial

import pandas as pd
from anndata import AnnData

from .._model.gene_choice import MIN_CELLS
from .._stats.choice import ENOUGH_GENES, MAX_Q, informative
from .._stats.description import counted, doubt_phrases, joined, n_mostly_signal, of_side
from .._store import slots
from .._store.associations import association_table
from .._store.current import REPLACED, is_replaced
from .._store.layout import in_memory
from .._store.preprocessing import choice_behind, read_choice
from .._store.result import Result
from ._cluster_report import cluster_sentences

_CITATION = "Díaz and Chandrasekaran, 2024"
_REFERENCE = (
    "Díaz, M. and Chandrasekaran, V. (2024). Controlling the False Discovery Rate in Subspace Selection. "
    "arXiv:2404.09142."
)


def report(adata: AnnData, *, key: str | None = None, groupby: str | None = None) -> str:
    """A methods paragraph for a paper, from what is stored.

    It gives the recipe's steps, the cells and genes, the settings, the components kept, their estimated FDR,
    any doubts, the distinct clusters, and the release that fitted the result, if that was stored. Add what it
    cannot know, such as how you filtered the cells and named the clusters. After a subset, or after
    another PCA has replaced this one, it refuses.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.tl.fdr_pca`.
    key
        The ``key_added`` of the run.
    groupby
        Describe only this result of :func:`scfdrpca.tl.distinct_clusters`, by its tested or its merged
        column. By default all that rest on this run and are still current.

    Returns
    -------
    One paragraph, which ends with the reference to cite.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    >>> scfdrpca.tl.fdr_pca(adata, alpha=0.2)
    >>> scfdrpca.get.report(adata).split(". ")[0]
    'Principal component analysis (PCA) was run on 700 cells and 765 genes'
    """
    result = slots.read(adata, key)
    _require_current(adata, result)
    # In the order of an analysis.
    sentences = (
        _normalisation,
        _gene_choice,
        _matrix,
        _preparation,
        _batches,
        _method,
        _settings,
        _solver,
        _outcome,
        _batch_share,
        _doubts,
        _calibration,
        _gene_tests,
        partial(cluster_sentences, groupby=groupby),
        _reference,
    )
    return " ".join(text for sentence in sentences if (text := sentence(adata, result)))


def _require_current(adata: AnnData, result: Result) -> None:
    """Genes that had no part in the PCA may have been dropped since."""
    if is_replaced(adata, result):
        raise ValueError(REPLACED)
    n_cells, n_genes = result.adata_shape
    has_genes = (
        adata.n_vars == n_genes or result.names is None or pd.Index(result.names).isin(adata.var_names).all()
    )
    if adata.n_obs != n_cells or not (has_genes or result.place.obsm):
        raise ValueError(
            f"This result describes {n_cells} cells and {n_genes} genes, but the AnnData now has "
            f"{adata.n_obs} and {adata.n_vars}, as after a subset. Report on the whole data, or run the "
            "analysis on this subset."
        )


def _feature(result: Result) -> str:
    if result.place.obsm is not None:
        return "column"
    modality = result.recipe.normalisation.modality if result.recipe else "rna"
    return {"rna": "gene", "atac": "peak", "protein": "protein"}[modality]


def _normalisation(adata: AnnData, result: Result) -> str:
    if result.recipe is None:
        return ""
    normalisation = result.recipe.normalisation
    if normalisation.target_sum is None:
        return "Counts were transformed to centred log ratios within each cell."
    target = f"{normalisation.target_sum:,.6g}"
    if normalisation.depth == math.inf:
        weighted = ", divided by each peak's mean count (TF-IDF)" if normalisation.is_tf_idf else ""
        return f"Counts were scaled to {target} per cell{weighted}, and transformed by log(1 + x)."
    return (
        "Each count was replaced by the expected value of log(1 + x) after binomial downsampling of its cell "
        f"to {normalisation.depth:,.6g} counts and scaling to {target}."
    )


def _gene_choice(adata: AnnData, result: Result) -> str:
    if (choice := choice_behind(adata, result)) is None:
        return ""
    evidence, mask = read_choice(adata)
    is_sample = evidence.n_cells < result.adata_shape[0]
    cells = (
        f"{evidence.n_cells:,} cells (the most outlying fifth, the rest at random)"
        if is_sample
        else "all cells"
    )
    tested = evidence.is_tested
    share = (
        f"the share of its variance that a first PCA explained, of the {tested.sum():,} genes detected in at "
        f"least {MIN_CELLS} cells and run on {cells}"
    )
    if choice.n_top_genes is not None:
        return f"The {mask.sum():,} genes with the highest shares of signal were taken; a gene's is {share}."
    if not evidence.n_comps or mask[tested].all():
        return ""  # No gene was preferred to another.
    n_added = mask.sum() - informative(evidence.shares[tested], evidence.q[tested]).sum()
    added = f", with {counted(n_added, 'random other gene')} to measure the noise" if n_added > 0 else ""
    return (
        f"Genes were chosen by their share of signal; a gene's is {share}. A gene was taken if its part in "
        f"that PCA was significant (chi-squared test, Benjamini-Hochberg q of at most {MAX_Q:g}), and if its "
        f"share exceeded the mean of the tested genes or was among the top {ENOUGH_GENES:,}{added}."
    )


def _matrix(adata: AnnData, result: Result) -> str:
    (n_cells, n_genes), n_used = result.adata_shape, len(result.model.loadings)
    if result.place.obsm is not None:
        columns = f"the {n_used:,} columns of the representation '{result.place.obsm}'"
    else:
        columns = f"{n_used:,} of " * (n_used < n_genes) + f"{n_genes:,} {_feature(result)}s"
    n_left_out = n_cells - (result.model.n_fitted_cells or n_cells)
    left_out = (
        f" Of those cells, {n_left_out:,} repeated or nearly empty ones were only projected."
        if n_left_out
        else ""
    )
    uncentred = "" if result.model.options.zero_center else ", without centring"
    return (
        f"Principal component analysis (PCA) was run on {n_cells:,} cells and {columns}{uncentred}.{left_out}"
    )


def _preparation(adata: AnnData, result: Result) -> str:
    steps = []
    if result.recipe and result.recipe.normalisation.depth < math.inf and result.model.options.zero_center:
        steps.append("cells with less than the median total were weighted down in proportion to their totals")
    if covariates := result.place.covariates:
        steps.append(f"the effects of {joined(covariates)} were removed by linear regression")
    if result.model.options.scale == "noise":
        feature = _feature(result)
        steps.append(f"each {feature} was divided by the estimated standard deviation of its noise")
    return f"Before the PCA, {', and '.join(steps)}." if steps else ""


def _batches(adata: AnnData, result: Result) -> str:
    if (batch_key := result.place.batch_key) is None:
        return ""
    choice = adata.uns["hvg"]["params"] if choice_behind(adata, result) else {}
    estimated = (
        "Genes were chosen and the axes" if in_memory(choice).get("batch_key") == batch_key else "The axes"
    )
    return (
        f"{estimated} were estimated from the variation within the batches in '{batch_key}', and "
        f"{_feature(result)}s that differed between batches beyond those axes were weighted down by their "
        "variance between batches. The PCA subtracted no batch mean from the scores."
    )


def _batch_share(adata: AnnData, result: Result) -> str:
    batch_key = result.place.batch_key
    has_scores = result.model.selection.n_comps and result.keys.obsm in adata.obsm
    if batch_key is None or batch_key not in adata.obs.columns or not has_scores:
        return ""
    share = association_table(adata, [batch_key], result.place.key_added).attrs["overall"][batch_key]
    return f"The batches explained {share:.1%} of the variance of the PCA's scores."


def _method(adata: AnnData, result: Result) -> str:
    options = result.model.options
    release = "scfdrpca" if result.version is None else f"scfdrpca {result.version}"
    extension = ", using the package's extension to unequal noise" * (options.noise == "unequal")
    return (
        f"The number of components was chosen with {release}, which controls the false discovery rate (FDR) "
        f"in subspace selection ({_CITATION}), at alpha = {options.alpha:g}{extension}."
    )


def _settings(adata: AnnData, result: Result) -> str:
    options, settings = result.model.options, []
    if options.rank is not None:
        return f"The rank of the signal was set to {options.rank}."
    if options.gap_factor != 1:
        settings.append(f"a gap factor of {options.gap_factor:g}")
    if options.max_rank is not None:
        settings.append(f"an upper limit of {options.max_rank}")
    return f"The rank of the signal was estimated with {joined(settings)}." if settings else ""


def _solver(adata: AnnData, result: Result) -> str:
    spectrum = result.model.selection.estimate.spectrum
    if spectrum.n_computed >= len(spectrum.values):
        return ""
    return f"The top {spectrum.n_computed} singular values were computed, and the others were estimated."


def _outcome(adata: AnnData, result: Result) -> str:
    selection = result.model.selection
    if not (k := selection.n_comps):
        return "No component passed."
    kept = counted(k, "component")
    lead = f"A set minimum of {kept} overrode alpha" if selection.alpha_exceeded else f"This kept {kept}"
    return (
        f"{lead}, with {result.model.variance_ratio[:k].sum():.1%} of the variance and an estimated FDR"
        f"{of_side(selection.side)} of {selection.kept_fdr:.3f}. This FDR is the components' mean share of "
        f"noise; {n_mostly_signal(selection)} of {k} had an estimated share below one half."
    )


def _doubts(adata: AnnData, result: Result) -> str:
    if not (phrases := doubt_phrases(result.model.selection)):
        return ""
    return (
        f"The data showed signs against the method's assumptions ({'; '.join(phrases)}), so the stated FDR "
        "may not hold."
    )


def _calibration(adata: AnnData, result: Result) -> str:
    """``reselect`` keeps the table, which may then lack this alpha or side."""
    table, options = result.calibration, result.model.options
    if table is None or result.model.selection.alpha_exceeded:
        return ""
    rows = table[(table["alpha"] == options.alpha) & (table["side"] == options.side)]
    if rows.empty:
        return ""
    return f"In simulations with these data's noise, the realised FDR was {rows['realised_fdr'].iloc[0]:.3f}."


def _gene_tests(adata: AnnData, result: Result) -> str:
    if not result.model.selection.n_comps or any(name not in adata.varm for name in result.keys.gene_tests):
        return ""
    return (
        "Each gene's part in each kept component was tested with a z-test, with the Benjamini-Hochberg "
        "correction within each component."
    )


def _reference(adata: AnnData, result: Result) -> str:
    return f"Reference: {_REFERENCE}"
