"""The choice of genes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Never

from anndata import AnnData

from .._messages import refuse, warn
from .._method.counts import Totals
from .._method.gene_choice import MAX_CELLS, GeneChoice, GeneOptions, choose_features
from .._method.missed_steps import doubt_values
from .._resources import running
from .._scanpy import log_info
from .._store.features import doubt_mixture, gene_columns
from .._store.inputs import covariate_names, open_matrix, require_writable, resolve_mask
from .._store.recipes import with_depth
from .._store.result import Location
from .._store.slots import apply_changes, choice_changes
from .._types import Seed
from ..tl._run import refuse_doubts

#: What to do in place of the arguments of ``sc.pp.highly_variable_genes``.
_NOT_TAKEN = {
    "batch": "Name the column as batch_key.",
    "flavor": "It has one method, for log-normalised data.",
    "subset": "fdr_pca reads the mask. To drop the other genes, take adata[:, adata.var['highly_variable']].",
    "inplace": "Pass copy=True to leave the AnnData as it is.",
}


def informative_genes(
    adata: AnnData,
    *,
    n_top_genes: int | None = None,
    mask_var: Any = None,
    batch_key: str | None = None,
    covariates: str | Sequence[str] | None = None,
    layer: str | None = None,
    max_cells: int | None = MAX_CELLS,
    rng: Seed = 0,
    check_values: bool = True,
    copy: bool = False,
    **others: Never,
) -> AnnData | None:
    """Choose the genes that carry signal, by a first PCA of all genes.

    It stands in for ``scanpy.pp.highly_variable_genes``, and writes the same mask. A gene is taken if it has
    a significant part in the first fit's components, and if they explain more of it than of the average gene.
    At most 2,500 are taken. A panel of up to 500 genes is kept whole. An earlier mask is ignored, and so are
    features that ``var["feature_types"]`` does not call genes. See :doc:`/recipe`.

    Parameters
    ----------
    adata
        Log-normalised data, cells by genes: dense or sparse, in memory, backed or in a Dask array.
    n_top_genes
        Take this many genes, those with the highest shares of signal. By default the data decide.
    mask_var
        The genes that may be chosen, as the name of a boolean column of ``var`` or as an array. To keep
        ribosomal genes out, pass ``~adata.var["ribo"]``.
    batch_key
        A column of ``obs`` that names each cell's sample, even by a number. Genes are judged within them.
        Omit it for sorted cells: a sample that is all one cell type cannot be told from a batch effect.
        See :doc:`/batches`.
    covariates
        Columns of ``obs``, such as a cell-cycle score. Genes that only follow them are not chosen.
        Pass these and ``batch_key`` also to :func:`~scfdrpca.tl.fdr_pca`.
    layer
        Use this layer in place of ``X``.
    max_cells
        The first fit loads at most this many cells: those that hold the most of rare genes, as cells of
        rare types do, and a random sample of the others. ``None`` uses all cells.
    rng
        Seeds that sample.
    check_values
        Refuse raw, scaled, unlogged, unnormalised or smoothed counts. With ``False`` the run goes on, and the
        doubt is warned of.
    copy
        Return a copy, and leave ``adata`` as it is.
    others
        Refused. scanpy's other arguments get an error that says what to pass.

    Returns
    -------
    ``None``, or the copy if ``copy`` is true. These slots are set:

    ``var["highly_variable"]``, ``var["highly_variable_rank"]``
        The mask, and the chosen genes' order from 0.
    ``var["signal_share"]``
        The share of the gene's variance, after covariates, that the first fit's components explain.
    ``var["signal_qvalue"]``
        The q-value for its having a part in any of them.
    ``var["signal_n_cells"]``
        How many cells of the first fit have it. With fewer than 5, the share is 0 and the q-value 1.
    ``var["signal_allowed"]``
        With ``mask_var``, the genes that could be chosen.
    ``var["means"]``, ``var["dispersions"]``, ``var["dispersions_norm"]``
        For ``sc.pl.highly_variable_genes``: the mean, the variance over the mean, and the standardised share.
    ``uns["hvg"]``
        The first fit's ``n_comps`` and ``n_cells``, and ``params``.

    Warns
    -----
    FDRWarning
        If the data hold no signal. Then the commonest genes are kept.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    >>> scfdrpca.pp.informative_genes(adata, n_top_genes=300)
    >>> int(adata.var["highly_variable"].sum())
    300
    """
    for name in others:
        raise TypeError(f"informative_genes takes no {name}. {_NOT_TAKEN.get(name, '')}".strip())
    require_writable(adata, copy=copy)
    gene_options = GeneOptions.of(n_top_genes, max_cells, rng, resolve_mask(adata, mask_var, None)[1])
    location = Location("float32", layer, covariates=covariate_names(covariates), batch_key=batch_key)
    with running("informative_genes") as progress:
        columns = gene_columns(adata)
        values, _ = with_depth(
            adata, location, replace(open_matrix(adata, location, progress), columns=columns)
        )
        refuse_doubts(adata, location, doubt_values(values, may_be_smoothed=True), check_values=check_values)
        n_seen = Totals.of(values).n_seen
        mixture = doubt_mixture(adata, n_seen / adata.n_obs) if mask_var is None else {}
        refuse(mixture.values(), check_values=check_values)
        choice = choose_features(values, n_seen, "rna", gene_options)
        doubts = choice.doubts()
    refuse_doubts(adata, location, doubts, check_values=check_values)
    log_info(f"informative_genes chose {choice.is_chosen.sum()} of {adata.n_vars} genes")
    # Warnings come first: one that the user has made an error must leave the AnnData as it was.
    warn(*mixture.values(), *doubts.values(), *about_no_signal(choice))
    target = adata.copy() if copy else adata
    apply_changes(target, choice_changes(adata, choice, gene_options, location))
    return target if copy else None


def about_no_signal(choice: GeneChoice) -> list[str]:
    gene_scores = choice.scores
    if gene_scores is None or gene_scores.n_comps:
        return []
    return [
        f"No signal was found to choose genes by: in {gene_scores.n_cells} cells, no component is clear "
        f"enough to show which genes hold it. The mask holds the {choice.is_chosen.sum()} commonest genes."
    ]
