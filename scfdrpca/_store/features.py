"""Which features belong to a modality, and whether they are the columns at all."""

import re

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import counted, listed
from .._method.counts import dense_end
from .._types import Array, Modality

#: The names that 10x and public multimodal data use, in lower case and with nothing between the words.
_TYPES: dict[Modality, set[str]] = {
    "rna": {"geneexpression", "gex", "rna"},
    "atac": {"peaks", "peak", "atac", "chromatinaccessibility"},
    "protein": {"antibodycapture", "antibody", "adt", "protein", "proteinexpression"},
}
#: Guides, hashtags, spike-ins and the controls of imaging panels belong to no modality.
_OTHER_TYPES = "capture|control|codeword|blank|custom|guide|hashtag|hto|spike|ercc|vdj"
_COLUMNS = ("feature_types", "feature_type", "modality")
_PEAK = r"[\w.]+[:_-]\d{3,}[-_]\d{3,}$"
#: No gene is written so: the symbols of humans have no small letters, and those of mice one capital.
_ANTIBODY = (
    r"CD\d+[a-z]|CD45R[ABO]|Ig[ADEGM]|.*(?i:totalseq|isotype|[_.-](adt|prot|protein)$)|(?i:adt|prot)[_.-]"
)
#: Cell Ranger's suffix tells a barcode from a feature that is named by its sequence.
_BARCODE = re.compile(r"[ACGT]{14}-\d")
_GENE_ID = re.compile(r"ENS[A-Z]*G\d{6}")
#: Nearly every list of human or mouse genes holds some of these.
_COMMON_GENES = {"ACTB", "GAPDH", "MALAT1", "B2M", "TMSB4X", "FTH1", "EEF1A1", "RPL13", "RPS18", "VIM"}
_N_NAMES = 100


def _feature_types(adata: AnnData) -> pd.Series | None:
    """The first column of ``var`` that names a modality."""
    for column in _COLUMNS:
        if column in adata.var.columns:
            types = pd.Series(np.asarray(adata.var[column], object), name=column).fillna("").astype(str)
            if _plain(types).isin(set().union(*_TYPES.values())).any():
                return types
    return None


def _plain(types: pd.Series) -> pd.Series:
    return types.map({name: re.sub(r"[\W_]", "", name.lower()) for name in types.unique()})


def modalities(adata: AnnData) -> list[Modality]:
    """Those that ``var`` names."""
    types = _feature_types(adata)
    if types is None:
        return []
    return [modality for modality, names in _TYPES.items() if _plain(types).isin(names).any()]


def modality_columns(adata: AnnData, modality: Modality) -> Array:
    """All features, unless ``var`` says that some are of another modality."""
    types = _feature_types(adata)
    if types is None:
        return np.arange(adata.n_vars)
    plain = _plain(types)
    is_known = plain.isin(set().union(*_TYPES.values())) | plain.str.contains(_OTHER_TYPES)
    if not is_known.all():
        unknown = [name for name in types[~is_known].unique() if name not in {"", "nan"}]
        fault = f"an unknown type ({listed(unknown)})" if unknown else "no type, as after an outer join,"
        raise ValueError(
            f"In adata.var[{types.name!r}], there is {fault} for {counted((~is_known).sum(), 'feature')}, "
            f"such as {listed(adata.var_names[~is_known][:3])}. Call them 'Gene Expression', 'Antibody "
            "Capture' or 'Peaks' there, or 'Custom' to leave them out."
        )
    if not plain.isin(_TYPES[modality]).any():
        raise ValueError(
            f"adata.var[{types.name!r}] has no feature of the modality {modality!r}, only "
            f"{listed(types.unique())}. Run scfdrpca.pp.recipe_fdr with the modality "
            f"{' or '.join(map(repr, modalities(adata)))}."
        )
    return np.flatnonzero(plain.isin(_TYPES[modality]))


def gene_columns(adata: AnnData) -> Array:
    """The genes, if there are any among other features. Else all features."""
    return modality_columns(adata, "rna") if "rna" in modalities(adata) else np.arange(adata.n_vars)


def doubt_mixture(adata: AnnData, seen_shares: Array) -> dict[str, str]:
    """Whether peaks or antibodies lie among the genes, where ``var`` does not tell them apart."""
    if modalities(adata):
        return {}
    names = adata.var_names.astype(str)
    is_peak = np.asarray(names.str.match(_PEAK), bool)
    is_antibody = np.asarray(names.str.match(_ANTIBODY), bool)
    # In a panel of antibodies alone, a tenth or more are named in these ways.
    has_genes = is_antibody.mean() < 0.1 or _are_genes(names)
    if 0.05 < is_peak.mean() < 0.99:
        sign = f"{is_peak.sum():,} are named like peaks, such as {listed(names[is_peak][:2])}"
    elif is_antibody.sum() >= 3 and has_genes:
        sign = f"some are named like antibodies, such as {listed(names[is_antibody][:3])}"
    elif len(end := dense_end(seen_shares)):
        first, last = names[end[[0, -1]]]
        sign = f"the {len(end)} from {first!r} to {last!r} are in most cells, as antibodies are"
    else:
        return {}
    return {
        "mixed_features": f"The features seem to be of several kinds: {sign}. ad.concat drops the column "
        "that tells them apart, unless it has merge='same'. Give each feature its type in "
        "adata.var['feature_types'] ('Gene Expression', 'Antibody Capture' or 'Peaks'), or keep one kind."
    }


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
