"""Which of an AnnData's features belong to a modality, and whether they are its columns at all."""

import re

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import listed
from .._types import Array, Modality

#: Cell Ranger's names in lower case, and the short ones of public multimodal data.
_TYPES: dict[Modality, set[str]] = {
    "rna": {"gene expression", "gex", "rna"},
    "atac": {"peaks", "atac"},
    "protein": {"antibody capture", "adt", "protein"},
}
_COLUMNS = ("feature_types", "feature_type")
_BARCODE = re.compile(r"[ACGT]{12}")
_GENE_ID = re.compile(r"ENS[A-Z]*G\d{6}")
#: Nearly every list of human or mouse genes holds some of these.
_COMMON_GENES = {"ACTB", "GAPDH", "MALAT1", "B2M", "TMSB4X", "FTH1", "EEF1A1", "RPL13", "RPS18", "VIM"}
_N_NAMES = 100


def modality_columns(adata: AnnData, modality: Modality) -> Array:
    """All features, unless ``var`` says that some are of another modality."""
    column = next((name for name in _COLUMNS if name in adata.var.columns), None)
    if column is None:
        return np.arange(adata.n_vars)
    types = pd.Series(np.asarray(adata.var[column], object)).astype(str)
    lowered = types.str.lower()
    present = [name for name, names in _TYPES.items() if lowered.isin(names).any()]
    if not present:
        return np.arange(adata.n_vars)
    if modality not in present:
        raise ValueError(
            f"adata.var[{column!r}] has no feature of the modality {modality!r}, only "
            f"{listed(types.unique())}. Run scfdrpca.pp.recipe_fdr with the modality "
            f"{' or '.join(map(repr, present))}."
        )
    return np.flatnonzero(lowered.isin(_TYPES[modality]))


def gene_columns(adata: AnnData) -> Array:
    """The genes, if there are any among other features. Else all features."""
    try:
        return modality_columns(adata, "rna")
    except ValueError:
        return np.arange(adata.n_vars)


def require_cells_as_rows(adata: AnnData) -> None:
    has_barcode_columns = _mostly(_BARCODE, adata.var_names) and not _mostly(_BARCODE, adata.obs_names)
    if has_barcode_columns or (_are_genes(adata.obs_names) and not _are_genes(adata.var_names)):
        raise ValueError(
            f"The genes seem to be the rows: the cells are named {listed(adata.obs_names[:3])}, and the "
            f"genes {listed(adata.var_names[:3])}. An AnnData has a row per cell, so transpose it: adata.T."
        )


def _mostly(pattern: re.Pattern[str], names: pd.Index) -> bool:
    return bool(np.mean([pattern.search(str(name)) is not None for name in names[:_N_NAMES]]) > 0.5)


def _are_genes(names: pd.Index) -> bool:
    spellings = [*_COMMON_GENES, *map(str.capitalize, _COMMON_GENES)]
    return _mostly(_GENE_ID, names) or names.isin(spellings).sum() >= 2
