"""Find a result's genes, and their tests."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import listed
from .._types import Array
from . import slots
from .current import REPLACED, fingerprint, is_replaced, stored_result
from .inputs import column_names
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
class GeneTests:
    """For the tested genes that the AnnData still has. The last three are genes by kept components."""

    names: pd.Index
    scale: Array
    loadings: Array
    z: Array
    q: Array


def read_gene_tests(adata: AnnData, key: str | None) -> GeneTests:
    result = slots.read(adata, key)
    if is_replaced(adata, result):
        raise ValueError(REPLACED)
    keys, names = result.keys, (result.keys.varm, *result.keys.gene_tests)
    if any(name not in adata.varm for name in names):
        raise ValueError(
            "This selection's genes have not been tested. Run scfdrpca.tl.significant_genes first."
        )
    stored_result(adata, key)  # Warns of a subset.
    loadings, z, q = (np.asarray(adata.varm[name]) for name in names)
    scale = np.asarray(adata.var[keys.scale]) if keys.scale in adata.var.columns else np.ones(adata.n_vars)
    tested = ~np.isnan(q).any(axis=1)
    return GeneTests(adata.var_names[tested], scale[tested], loadings[tested], z[tested], q[tested])
