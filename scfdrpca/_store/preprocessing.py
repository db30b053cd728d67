"""A choice of genes and a normalisation in an AnnData's slots. docs/slots.md describes them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._model.gene_choice import Evidence
from .._model.normalisation import Normalisation
from .._types import Array
from .inputs import require_anndata
from .layout import in_memory, without_none
from .slots import Changes

MASK, RANK = "highly_variable", "highly_variable_rank"
SHARE, Q_VALUE, N_SEEN = "signal_share", "signal_qvalue", "signal_n_cells"
_OF_A_CHOICE = (SHARE, Q_VALUE, N_SEEN, MASK)
#: Marks ``uns["hvg"]`` as ours.
FLAVOR = "informative_genes"
COUNTS, RECIPE = "counts", "recipe_fdr"
#: These columns describe an earlier mask, and would contradict a new one.
_OF_A_MASK = (RANK, "highly_variable_nbatches", "highly_variable_intersection", SHARE, Q_VALUE, N_SEEN)


def mask_changes(mask: Array) -> Changes:
    return {("var", MASK): mask, **{("var", name): None for name in _OF_A_MASK}, ("uns", "hvg"): None}


def choice_changes(evidence: Evidence, mask: Array, params: dict[str, Any]) -> Changes:
    # As with scanpy's seurat_v3, the best gene has rank 0, and those that were left have none.
    ranks, best_first = np.full(len(mask), np.nan), evidence.order[mask[evidence.order]]
    ranks[best_first] = np.arange(len(best_first))
    entry = {"flavor": FLAVOR, "n_comps": evidence.n_comps, "n_cells": evidence.n_cells}
    return mask_changes(mask) | {
        ("var", RANK): ranks,
        ("var", SHARE): evidence.shares,
        ("var", Q_VALUE): evidence.q,
        ("var", N_SEEN): evidence.n_seen,
        ("uns", "hvg"): entry | {"params": without_none(params)},
    }


def has_choice(adata: AnnData) -> bool:
    entry = adata.uns.get("hvg")
    is_ours = isinstance(entry, Mapping) and in_memory(entry.get("flavor")) == FLAVOR
    return is_ours and all(name in adata.var.columns for name in _OF_A_CHOICE)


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
    return Evidence(shares, q, n_seen, entry["n_cells"], entry["n_comps"], ()), mask.astype(bool)


@dataclass(frozen=True, eq=False)
class Recipe:
    normalisation: Normalisation
    #: Of all features, since all count towards a cell's total.
    names: pd.Index
    #: The fingerprint of the values that the recipe's own fit saw.
    digest: str


def recipe_entry(recipe: Recipe) -> dict[str, Any]:
    names = json.dumps(list(map(str, recipe.names.tolist())))
    return without_none(vars(recipe.normalisation)) | {"names": names, "fingerprint": recipe.digest}


def read_recipe(adata: AnnData) -> Recipe | None:
    entry = in_memory(adata.uns.get(RECIPE))
    if not isinstance(entry, Mapping) or not {"modality", "means", "names", "fingerprint"} <= entry.keys():
        return None
    normalisation = Normalisation(entry["modality"], entry.get("target_sum"), entry["means"])
    return Recipe(normalisation, pd.Index(json.loads(entry["names"])), entry["fingerprint"])
