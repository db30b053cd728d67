"""A methods paragraph. Each function gives one sentence, or "" if it has nothing to say."""

import math

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import counted, joined, warn
from .._method.gene_choice import MAX_Q, MIN_CELLS, MOST_GENES, informative
from .._method.selection import doubt_phrases, n_mostly_signal, of_side
from .._store.formats import read_result
from .._store.result import Result, in_memory
from .._store.slots import choice_behind, read_choice
from .._store.staleness import REPLACED, is_replaced
from ._associations import association_table
from ._cluster_report import cluster_sentences

_CITATION = "Díaz and Chandrasekaran, 2024"
_REFERENCE = (
    "Díaz, M. and Chandrasekaran, V. (2024). Controlling the False Discovery Rate in Subspace Selection. "
    "arXiv:2404.09142."
)


def report(
    adata: AnnData, *, key: str | None = None, groupby: str | None = None, details: bool = False
) -> str:
    """A methods paragraph for a paper, from what is stored.

    In about 150 words it gives the steps from the counts to the clusters, the components kept with their
    estimated FDR, any doubts, and the release. Add what it cannot know, such as how you filtered the cells.
    After a subset, or after another PCA has replaced this one, it refuses.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.pp.recipe_fdr` or :func:`scfdrpca.tl.fdr_pca`.
    key
        The ``key_added`` of the run.
    groupby
        Any column of labels in ``obs``, such as your final names. The clusters that those come from are
        described. By default all clusters that rest on this run and are still current.
    details
        Also give every constant and threshold, as for a supplement.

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
    result = read_result(adata, key)
    _require_current(adata, result)
    # In the order of an analysis.
    sentences = [
        _normalisation(result, details),
        _gene_choice(adata, result, details),
        _excluded_genes(adata, result),
        _matrix(result, details),
        _preparation(result, details),
        _batches(adata, result, details),
        _method(result),
        _settings(result),
        _solver(result) if details else "",
        _outcome(result, details),
        _batch_share(adata, result) if details else "",
        _doubts(result),
        _calibration(result),
        _gene_tests(adata, result),
        *cluster_sentences(adata, result, groupby, details=details),
        f"Reference: {_REFERENCE}",
    ]
    return " ".join(filter(None, sentences))


def _require_current(adata: AnnData, result: Result) -> None:
    """Genes that had no part in the PCA may have been dropped since."""
    if is_replaced(adata, result):
        raise ValueError(REPLACED)
    n_cells, n_genes = result.adata_shape
    has_genes = (
        adata.n_vars == n_genes or result.names is None or pd.Index(result.names).isin(adata.var_names).all()
    )
    if adata.n_obs != n_cells or not (has_genes or result.location.obsm):
        raise ValueError(
            f"This result describes {n_cells} cells and {n_genes} genes, but the AnnData now has "
            f"{adata.n_obs} and {adata.n_vars}, as after a subset. Report on the whole data, or run the "
            "analysis on this subset."
        )


def _feature(result: Result) -> str:
    if result.location.obsm is not None:
        return "column"
    modality = result.recipe.normalisation.modality if result.recipe else "rna"
    return {"rna": "gene", "atac": "peak", "protein": "protein"}[modality]


def _normalisation(result: Result, details: bool) -> str:
    if result.recipe is None:
        return ""
    normalisation = result.recipe.normalisation
    if normalisation.target_sum is None:
        return "Counts were transformed to centred log ratios within each cell."
    target = f"{normalisation.target_sum:,.6g}"
    if normalisation.depth == math.inf:
        weighted = ", divided by each peak's mean count (TF-IDF)" if normalisation.is_tf_idf else ""
        return f"Counts were scaled to {target} per cell{weighted}, and transformed by log(1 + x)."
    if not details:
        return "Counts were normalised to a common sequencing depth and log-transformed."
    return (
        "Each count was replaced by the expected value of log(1 + x) after binomial downsampling of its cell "
        f"to {normalisation.depth:,.6g} counts and scaling to {target}."
    )


def _gene_choice(adata: AnnData, result: Result, details: bool) -> str:
    if (choice := choice_behind(adata, result)) is None:
        if result.location.stays_counts and _feature(result) == "gene":
            warn(
                "The paragraph leaves out how the genes were chosen, since a later choice or new names have "
                "replaced that record. Run the recipe again, or describe that step yourself."
            )
        return ""
    gene_scores, mask = read_choice(adata)
    is_tested = gene_scores.is_tested
    if choice.n_top_genes is None and (not gene_scores.n_comps or mask[is_tested].all()):
        return ""  # No gene was preferred to another.
    if not details:
        return "Genes were chosen by the variance that they shared with other genes."
    cells = "all cells"
    if gene_scores.n_cells < result.adata_shape[0]:
        cells = f"{gene_scores.n_cells:,} cells (a fifth chosen for their rare genes, the rest at random)"
    ranking = (
        f"The {is_tested.sum():,} genes detected in at least {MIN_CELLS} cells were ranked by the share of "
        f"their variance that a preliminary factor analysis of {cells} explained."
    )
    if choice.n_top_genes is not None:
        return f"{ranking} The top {mask.sum():,} were taken."
    n_informative = informative(gene_scores.shares[is_tested], gene_scores.q[is_tested]).sum()
    n_added = mask.sum() - n_informative
    added = f", with {counted(n_added, 'random other gene')} to measure the noise" if n_added > 0 else ""
    n_significant = int((gene_scores.q <= MAX_Q).sum())
    if n_informative == n_significant:
        taken = "all of them were taken"
    elif n_informative == MOST_GENES:
        taken = f"the top {MOST_GENES:,} of them, the package's upper limit, were taken"
    else:
        lowest = np.sort(gene_scores.shares[gene_scores.q <= MAX_Q])[-max(n_informative, 1)]
        taken = f"the {n_informative:,} of them with the highest shares, down to {lowest:.1%}, were taken"
    return (
        f"{ranking} The share was significant for {counted(n_significant, 'gene')} (chi-squared test, "
        f"Benjamini-Hochberg q of at most {MAX_Q:g}), and {taken}{added}."
    )


def _excluded_genes(adata: AnnData, result: Result) -> str:
    entry = in_memory(adata.uns["hvg"]) if choice_behind(adata, result) else {}
    if "n_excluded" not in entry:
        return ""
    examples = joined([str(name) for name in entry["commonest_excluded"]])
    return f"The choice excluded {counted(entry['n_excluded'], 'gene')} beforehand, such as {examples}."


def _matrix(result: Result, details: bool) -> str:
    n_cells, n_genes = result.adata_shape
    n_used = len(result.model.loadings)
    if result.location.obsm is not None:
        columns = f"the {n_used:,} columns of the representation '{result.location.obsm}'"
    elif n_used < n_genes:
        columns = f"{n_used:,} of {n_genes:,} {_feature(result)}s"
    else:
        columns = f"{n_genes:,} {_feature(result)}s"
    n_left_out = n_cells - result.model.n_fitted_cells
    left_out = (
        f" Of those cells, {n_left_out:,} repeated or nearly empty ones were only projected."
        if n_left_out and details
        else ""
    )
    uncentred = "" if result.model.options.zero_center else ", without centring"
    weighted = ", weighted by their noise" if result.model.options.scale == "noise" and not details else ""
    return (
        f"Principal component analysis (PCA) was run on {n_cells:,} cells and {columns}{weighted}{uncentred}."
        f"{left_out}"
    )


def _preparation(result: Result, details: bool) -> str:
    steps = []
    recipe = result.recipe
    if details and recipe and recipe.normalisation.depth < math.inf and result.model.options.zero_center:
        least = recipe.normalisation.least_weight
        floor = f" (to no less than {least:.0%})" if least else ""
        steps.append(f"cells with less than the median total were weighted down in proportion to it{floor}")
    if covariates := result.location.covariates:
        steps.append(f"the effects of {joined(covariates)} were removed by linear regression")
    if details and result.model.options.scale == "noise":
        steps.append(f"each {_feature(result)} was divided by the estimated standard deviation of its noise")
    return f"Before the PCA, {', and '.join(steps)}." if steps else ""


def _batches(adata: AnnData, result: Result, details: bool) -> str:
    if (batch_key := result.location.batch_key) is None:
        return ""
    choice = adata.uns["hvg"]["params"] if choice_behind(adata, result) else {}
    estimated = (
        "Genes were chosen and the axes" if in_memory(choice).get("batch_key") == batch_key else "The axes"
    )
    if not details:
        return f"{estimated} were estimated within the batches in '{batch_key}'."
    return (
        f"{estimated} were estimated from the variation within the batches in '{batch_key}', and "
        f"{_feature(result)}s that differed between batches beyond those axes were weighted down by their "
        "variance between batches. The PCA subtracted no batch mean from the scores."
    )


def _batch_share(adata: AnnData, result: Result) -> str:
    batch_key = result.location.batch_key
    has_scores = result.model.selection.n_comps and result.keys.obsm in adata.obsm
    if batch_key is None or batch_key not in adata.obs.columns or not has_scores:
        return ""
    share = association_table(adata, [batch_key], result.location.key_added).attrs["overall"][batch_key]
    return f"The batches explained {share:.1%} of the variance of the PCA's scores."


def _method(result: Result) -> str:
    options = result.model.options
    release = f"scfdrpca {result.version}".strip()
    extension = ", using the package's extension to unequal noise" if options.noise == "unequal" else ""
    return (
        f"The number of components was chosen with {release}, which controls the false discovery rate (FDR) "
        f"in subspace selection ({_CITATION}), at alpha = {options.alpha:g}{extension}."
    )


def _settings(result: Result) -> str:
    options = result.model.options
    settings = []
    if options.rank is not None:
        return f"The rank of the signal was set to {options.rank}."
    if options.gap_factor != 1:
        settings.append(f"a gap factor of {options.gap_factor:g}")
    if options.max_rank is not None:
        settings.append(f"an upper limit of {options.max_rank}")
    return f"The rank of the signal was estimated with {joined(settings)}." if settings else ""


def _solver(result: Result) -> str:
    spectrum = result.model.selection.estimate.spectrum
    if spectrum.n_computed >= len(spectrum.values):
        return ""
    return f"The top {spectrum.n_computed} singular values were computed, and the others were estimated."


def _outcome(result: Result, details: bool) -> str:
    selection = result.model.selection
    if not (k := selection.n_comps):
        return "No component passed."
    kept = counted(k, "component")
    lead = f"A set minimum of {kept} overrode alpha" if selection.alpha_exceeded else f"This kept {kept}"
    text = (
        f"{lead}, with {result.model.variance_ratio[:k].sum():.1%} of the variance and an estimated FDR"
        f"{of_side(selection.side)} of {selection.kept_fdr:.3f}."
    )
    if not details:
        return text
    return (
        f"{text} This FDR is the components' mean share of noise; {n_mostly_signal(selection)} of {k} had an "
        "estimated share below one half."
    )


def _doubts(result: Result) -> str:
    if not (phrases := doubt_phrases(result.model.selection)):
        return ""
    return (
        f"The data showed signs against the method's assumptions ({'; '.join(phrases)}), so the stated FDR "
        "may not hold."
    )


def _calibration(result: Result) -> str:
    """``reselect`` keeps the table, which may then lack this alpha or side."""
    table = result.calibration
    options = result.model.options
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
