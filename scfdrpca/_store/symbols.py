"""The ``gene_symbols`` argument: a column of ``var`` whose names stand in for ``var_names``."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import listed
from .._types import Array
from .genes import positions
from .inputs import require_key


def shown_names(adata: AnnData, gene_symbols: str | None) -> pd.Index:
    """A name for each gene: its symbol, "symbol (var_name)" if others share that, or else its var_name."""
    if gene_symbols is None:
        return adata.var_names
    symbols, names = _symbols(adata, gene_symbols), adata.var_names.astype(str)
    is_shared = symbols.duplicated(keep=False) & (symbols != names)
    return symbols.where(~is_shared, symbols + " (" + names + ")")


def find_genes(adata: AnnData, wanted: pd.Index, gene_symbols: str | None) -> Array:
    """The genes' positions. With ``gene_symbols``, a name that no gene shows may be one of ``var_names``."""
    if gene_symbols is None:
        found, where = positions(adata.var_names, wanted, "The AnnData"), "adata.var_names"
    else:
        shown, where = shown_names(adata, gene_symbols), f"adata.var[{gene_symbols!r}]"
        found = positions(shown, wanted, "The AnnData")
        if (is_shared := _symbols(adata, gene_symbols).isin(wanted[found < 0])).any():
            raise ValueError(f"Several genes share a symbol in {where}. Ask for {listed(shown[is_shared])}.")
        found[found < 0] = positions(adata.var_names, wanted[found < 0], "The AnnData")
    if (found < 0).any():
        hint = " To use the names in a column of var, pass it as gene_symbols." * (gene_symbols is None)
        raise ValueError(f"These genes are not in {where}: {listed(wanted[found < 0])}.{hint}")
    return found


def _symbols(adata: AnnData, column: str) -> pd.Index:
    require_key(adata.var, column, "gene_symbols", "var")
    # The conversion keeps numeric IDs whole where missing values have made them floats.
    values = pd.Series(np.asarray(adata.var[column], object)).convert_dtypes().astype("string").fillna("")
    is_missing = (values.str.strip() == "").to_numpy(bool)
    return pd.Index(np.where(is_missing, adata.var_names.astype(str), values.to_numpy(object)))
