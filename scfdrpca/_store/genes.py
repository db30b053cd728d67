"""Find a result's genes, and their tests."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import listed
from .._types import Array
from . import slots
from .current import REPLACED, fingerprint, is_replaced, stored_result
from .inputs import column_names, require_genes
from .result import Result


def has_same_genes(adata: AnnData, result: Result) -> bool:
    """Whether the genes are those of the run and in its order, under whatever names."""
    if result.place.obsm is not None:
        return result.place.obsm in adata.obsm
    if fingerprint(adata, result.place)["genes"] == result.fingerprint["genes"]:
        return True
    loadings, expected = adata.varm.get(result.keys.varm), slots.padded(result, result.model.components, 0)
    return loadings is not None and expected.size > 0 and np.array_equal(loadings, expected)


def fitted_names(adata: AnnData, result: Result) -> pd.Index | None:
    """Their present names if the genes are in place, else those at the run. Columns of an array have none."""
    if has_same_genes(adata, result):
        names = column_names(adata, result.place)
        return names if names is None or result.mask is None else names[result.mask]
    if result.names is None and result.place.obsm is None:
        raise ValueError(
            "The genes have changed since fdr_pca ran, and this older result does not hold their names. "
            "Run scfdrpca.tl.fdr_pca again."
        )
    return None if result.names is None else pd.Index(result.names)


def positions(names: pd.Index, wanted: pd.Index, holder: str) -> Array:
    """Where each wanted name is, or -1."""
    is_repeated = names.duplicated(keep=False)
    if len(ambiguous := wanted[wanted.isin(names[is_repeated])].unique()):
        raise ValueError(
            f"{holder} has duplicate gene names, so these are ambiguous: {listed(ambiguous)}. Make the names "
            "unique, best with gene IDs, or else with var_names_make_unique()."
        )
    return np.append(np.flatnonzero(~is_repeated), -1)[names[~is_repeated].get_indexer(wanted)]


@dataclass(frozen=True, eq=False)
class GeneTable:
    """The fitted genes that the AnnData still has. All but ``rows`` are genes by kept components."""

    #: Their positions in ``var``.
    rows: Array
    loadings: Array
    #: The loadings of the genes as the PCA saw them, which is after any weights. Genes are ranked by these.
    weighted_loadings: Array
    is_weighted: bool
    #: None until the genes are tested.
    z: Array | None
    q: Array | None


def read_genes(adata: AnnData, key: str | None) -> GeneTable:
    result = slots.read(adata, key)
    require_genes(result.place)
    if is_replaced(adata, result):
        raise ValueError(REPLACED)
    keys = result.keys
    if keys.varm not in adata.varm:
        raise ValueError(f"The loadings in varm[{keys.varm!r}] are gone. Run scfdrpca.tl.fdr_pca again.")
    stored_result(adata, key)  # Warns of a subset.
    loadings, z, q = np.asarray(adata.varm[keys.varm]), None, None
    if all(name in adata.varm for name in keys.gene_tests):
        z, q = (np.asarray(adata.varm[name]) for name in keys.gene_tests)
        rows = np.flatnonzero(~np.isnan(q).any(axis=1))
        z, q = z[rows], q[rows]
    elif has_same_genes(adata, result):
        rows = np.arange(adata.n_vars) if result.mask is None else np.flatnonzero(result.mask)
    else:
        # The mask no longer fits, but the genes outside it have no loadings.
        rows = np.flatnonzero(loadings.any(axis=1))
    is_weighted = keys.scale in adata.var.columns
    scale = np.asarray(adata.var[keys.scale])[rows, None] if is_weighted else 1
    return GeneTable(rows, loadings[rows], loadings[rows] * scale, is_weighted, z, q)


def ranked(values: Array) -> Array:
    """The genes' positions in each column, from the largest absolute value down."""
    return np.argsort(-np.abs(values), axis=0, kind="stable")
