"""Find a result's genes by name."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import listed
from .._types import Array
from .current import fingerprint
from .inputs import column_names
from .result import Result
from .slots import padded


def has_same_genes(adata: AnnData, result: Result) -> bool:
    """Whether the genes are those of the run and in its order, under whatever names."""
    if result.place.obsm is not None:
        return result.place.obsm in adata.obsm
    if fingerprint(adata, result.place)["genes"] == result.fingerprint["genes"]:
        return True
    loadings, expected = adata.varm.get(result.keys.varm), padded(result, result.model.components, 0)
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
