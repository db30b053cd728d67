"""Find a result's genes, their tests and their symbols."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import listed
from .._types import Array
from .formats import read_result
from .inputs import column_names, require_genes, require_key
from .result import Result, locate
from .slots import padded
from .staleness import REPLACED, is_replaced, names_digest, stored_result


def has_same_genes(adata: AnnData, result: Result) -> bool:
    """Whether the genes are those of the run and in its order, under whatever names."""
    if result.location.obsm is not None:
        return result.location.obsm in adata.obsm
    if names_digest(adata.var_names) == result.fingerprint["genes"]:
        return True
    loadings = adata.varm.get(result.keys.varm)
    expected = padded(result, result.model.components, 0)
    return loadings is not None and expected.size > 0 and np.array_equal(loadings, expected)


def fitted_names(adata: AnnData, result: Result) -> pd.Index | None:
    """Their present names if the genes are in place, else those at the run. Columns of an array have none."""
    if has_same_genes(adata, result):
        names = column_names(adata, result.location)
        return names if names is None or result.mask is None else names[result.mask]
    if result.names is None and result.location.obsm is None:
        raise ValueError(
            "The genes have changed since fdr_pca ran, and this older result does not hold their names. "
            "Run scfdrpca.tl.fdr_pca again."
        )
    return None if result.names is None else pd.Index(result.names)


def locate_unambiguously(names: pd.Index, wanted: pd.Index, holder: str) -> Array:
    ambiguous = wanted[wanted.isin(names[names.duplicated()])].unique()
    if len(ambiguous):
        raise ValueError(
            f"{holder} has duplicate gene names, so these are ambiguous: {listed(ambiguous)}. Make the names "
            "unique, best with gene IDs, or else with var_names_make_unique()."
        )
    return locate(names, wanted)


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
    result = read_result(adata, key)
    require_genes(result.location)
    if is_replaced(adata, result):
        raise ValueError(REPLACED)
    keys = result.keys
    if keys.varm not in adata.varm:
        raise ValueError(f"The loadings in varm[{keys.varm!r}] are gone. Run scfdrpca.tl.fdr_pca again.")
    stored_result(adata, key)  # Warns of a subset.
    loadings = np.asarray(adata.varm[keys.varm])
    z = None
    q = None
    if all(name in adata.varm for name in keys.gene_tests):
        z, q = (np.asarray(adata.varm[name]) for name in keys.gene_tests)
        rows = np.flatnonzero(~np.isnan(q).any(axis=1))
        z = z[rows]
        q = q[rows]
    elif has_same_genes(adata, result):
        rows = np.arange(adata.n_vars) if result.mask is None else np.flatnonzero(result.mask)
    else:
        # The mask no longer fits, but the genes outside it have no loadings.
        rows = np.flatnonzero(loadings.any(axis=1))
    is_weighted = keys.divisors in adata.var.columns
    divisors = np.asarray(adata.var[keys.divisors])[rows, None] if is_weighted else 1
    return GeneTable(rows, loadings[rows], loadings[rows] * divisors, is_weighted, z, q)


def ranked(values: Array) -> Array:
    """The genes' positions in each column, from the largest absolute value down."""
    return np.argsort(-np.abs(values), axis=0, kind="stable")


# --- gene_symbols, a column of var whose names stand in for var_names ---


def shown_names(adata: AnnData, gene_symbols: str | None) -> pd.Index:
    """A name for each gene: its symbol, "symbol (var_name)" if others share that, or else its var_name."""
    if gene_symbols is None:
        return adata.var_names
    symbols = _symbols(adata, gene_symbols)
    names = adata.var_names.astype(str)
    is_shared = symbols.duplicated(keep=False) & (symbols != names)
    return symbols.where(~is_shared, symbols + " (" + names + ")")


def find_genes(adata: AnnData, wanted: pd.Index, gene_symbols: str | None) -> Array:
    """The genes' positions. With ``gene_symbols``, a name that no gene shows may be one of ``var_names``."""
    if gene_symbols is None:
        found = locate_unambiguously(adata.var_names, wanted, "The AnnData")
        where = "adata.var_names"
    else:
        shown = shown_names(adata, gene_symbols)
        where = f"adata.var[{gene_symbols!r}]"
        found = locate_unambiguously(shown, wanted, "The AnnData")
        if (is_shared := _symbols(adata, gene_symbols).isin(wanted[found < 0])).any():
            raise ValueError(f"Several genes share a symbol in {where}. Ask for {listed(shown[is_shared])}.")
        found[found < 0] = locate_unambiguously(adata.var_names, wanted[found < 0], "The AnnData")
    if (found < 0).any():
        hint = "" if gene_symbols else " To use the names in a column of var, pass it as gene_symbols."
        raise ValueError(f"These genes are not in {where}: {listed(wanted[found < 0])}.{hint}")
    return found


def _symbols(adata: AnnData, column: str) -> pd.Index:
    require_key(adata.var, column, "gene_symbols", "var")
    # The conversion keeps numeric IDs whole where missing values have made them floats.
    values = pd.Series(np.asarray(adata.var[column], object)).convert_dtypes().astype("string").fillna("")
    is_missing = (values.str.strip() == "").to_numpy(bool)
    return pd.Index(np.where(is_missing, adata.var_names.astype(str), values.to_numpy(object)))
