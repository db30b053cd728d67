"""A choice of genes in an AnnData's slots. docs/slots.md describes them."""

from collections.abc import Mapping

import numpy as np
from anndata import AnnData

from .._model.gene_choice import Choice, Evidence
from .._types import Array
from .inputs import require_anndata
from .layout import in_memory, without_none
from .result import Place, Result
from .slots import Changes

MASK, RANK = "highly_variable", "highly_variable_rank"
SHARE, Q_VALUE, N_SEEN = "signal_share", "signal_qvalue", "signal_n_cells"
_OF_A_CHOICE = (SHARE, Q_VALUE, N_SEEN, MASK)
#: Marks ``uns["hvg"]`` as ours.
FLAVOR = "informative_genes"
_LEAST_NOISE = 1e-3
#: These columns describe an earlier mask, and would contradict a new one.
_OF_A_MASK = (RANK, "highly_variable_nbatches", "highly_variable_intersection", SHARE, Q_VALUE, N_SEEN)


def mask_changes(mask: Array) -> Changes:
    return {("var", MASK): mask, **{("var", name): None for name in _OF_A_MASK}, ("uns", "hvg"): None}


def choice_changes(evidence: Evidence, mask: Array, choice: Choice, place: Place) -> Changes:
    # As with scanpy's seurat_v3, the best gene has rank 0, and those that were left have none.
    ranks, best_first = np.full(len(mask), np.nan), evidence.order[mask[evidence.order]]
    ranks[best_first] = np.arange(len(best_first))
    entry = {"flavor": FLAVOR, "n_comps": evidence.n_comps, "n_cells": evidence.n_cells}
    params = vars(choice) | {
        "covariates": place.covariates and list(place.covariates),
        "layer": place.layer,
        "batch_key": place.batch_key,
    }
    means, variances = evidence.moments
    return mask_changes(mask) | {
        ("var", RANK): ranks,
        ("var", SHARE): evidence.shares,
        ("var", Q_VALUE): evidence.q,
        ("var", N_SEEN): evidence.n_seen,
        # sc.pl.highly_variable_genes draws these three. The last is the variance over that of the noise.
        ("var", "means"): means,
        ("var", "dispersions"): np.divide(variances, means, out=np.full(len(mask), np.nan), where=means > 0),
        ("var", "dispersions_norm"): 1 / np.maximum(1 - evidence.shares, _LEAST_NOISE),
        ("uns", "hvg"): entry | {"params": without_none(params)},
    }


def has_choice(adata: AnnData) -> bool:
    entry = adata.uns.get("hvg")
    is_ours = isinstance(entry, Mapping) and in_memory(entry.get("flavor")) == FLAVOR
    return is_ours and all(name in adata.var.columns for name in _OF_A_CHOICE)


def choice_behind(adata: AnnData, result: Result) -> Choice | None:
    """The settings of the choice that gave this result's genes, if ours did."""
    if not has_choice(adata) or list(map(str, adata.var_names[read_choice(adata)[1]])) != result.names:
        return None
    params = in_memory(adata.uns["hvg"]["params"])
    return Choice(params.get("n_top_genes"), params.get("max_cells"), params["rng"])


def read_choice(adata: AnnData) -> tuple[Evidence, Array]:
    """The evidence and the mask, for the genes that the AnnData still has."""
    require_anndata(adata)
    if not has_choice(adata):
        raise ValueError(
            "The genes were not chosen by scfdrpca, or another choice has replaced that one. Run "
            "scfdrpca.pp.informative_genes first."
        )
    entry = in_memory(adata.uns["hvg"])
    shares, q, n_seen, mask = (np.asarray(adata.var[name]) for name in _OF_A_CHOICE)
    return Evidence(shares, q, n_seen, entry["n_cells"], entry["n_comps"], np.empty((2, 0))), mask.astype(
        bool
    )
