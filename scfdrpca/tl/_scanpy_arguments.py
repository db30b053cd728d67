"""Translate the arguments of ``scanpy.pp.pca`` that people keep when they swap the function's name.

``use``, ``mask`` and ``out`` each take an accessor of ``anndata.acc``, such as ``A.layers["counts"]``, or its
string, "layers.counts". The strings also work where anndata is too old to have accessors.
"""

import sys
from collections.abc import Mapping
from types import EllipsisType
from typing import Any, NamedTuple

from anndata import AnnData

from .._store.result import Keys
from .._types import Array

_IN_BLOCKS = "Leave it out: backed and Dask matrices are always read in blocks."
_NOT_TAKEN = {
    "n_comps": "It chooses the number of components itself. Pass alpha, the share of them that may be noise "
    "(0.2 suits clustering); min_comps to keep at least so many; or max_rank to bound the signal's rank.",
    "use_highly_variable": "Pass mask_var='highly_variable' for True, or mask_var=None for False.",
    "chunked": _IN_BLOCKS,
    "chunk_size": _IN_BLOCKS,
    "return_info": "The result is in the AnnData; see scfdrpca.get.components.",
}


def refuse_others(arguments: dict[str, Any]) -> None:
    for name in arguments:
        if name not in _NOT_TAKEN:
            raise TypeError(f"fdr_pca() got an unexpected keyword argument {name!r}")
        raise TypeError(f"fdr_pca takes no {name}. {_NOT_TAKEN[name]}")


class PcaResult(NamedTuple):
    """What ``out=True`` returns, with the fields of scanpy's class of this name."""

    embedding: Array
    loadings: Array


def matrix_from(use: Any, layer: str | None, obsm: str | None) -> tuple[str | None, str | None]:
    """The values of ``layer`` and ``obsm``."""
    if use is None:
        return layer, obsm
    if layer is not None or obsm is not None:
        raise TypeError("use, layer and obsm each choose the matrix. Pass only one of them.")
    match _slot_and_key(use):
        case "X", "":
            return None, None
        case "layers", key if key:
            return key, None
        case "obsm", key if key:
            return None, key
    raise ValueError(f"use must be 'X', 'layers.NAME', 'obsm.NAME' or such an accessor, but is {use!r}.")


def mask_from(adata: AnnData, mask: Any, mask_var: Any) -> Any:
    """The value of ``mask_var``."""
    if isinstance(mask, EllipsisType):
        return mask_var
    if not isinstance(mask_var, EllipsisType):
        raise TypeError("mask and mask_var each choose the genes. Pass only one.")
    slot, key = _slot_and_key(mask)
    if slot == "var" and key:
        return key
    acc = sys.modules.get("anndata.acc")
    reference = acc.A.resolve(mask, strict=False) if acc and isinstance(mask, str) else mask
    if acc and isinstance(reference, acc.AdRef) and set(reference.dims) == {"var"}:
        return adata[reference]
    if isinstance(mask, str) or (acc and isinstance(mask, acc.AdRef | acc.RefAcc)):
        raise ValueError(
            f"mask must point to one value per gene, as 'var.highly_variable' does, but is {mask!r}. "
            "For the bare name of a column, use mask_var."
        )
    return mask


def key_from(out: Any, key_added: str | None, *, copy: bool, on_genes: bool) -> str | None:
    """The value of ``key_added``."""
    if out is False:
        return key_added
    if out is True:
        if copy:
            raise ValueError("out=True returns the result and writes nothing, so it cannot go with copy.")
        # Any key will do. Without one, there would be warnings about slots that are not written.
        return "returned"
    if key_added is not None:
        raise TypeError("out and key_added each say where to write. Pass only one of them.")
    slot, key = _slot_and_key(out.get("embedding") if isinstance(out, Mapping) else out)
    if slot != "obsm" or not key:
        raise TypeError(
            f"out must be a bool, 'obsm.NAME', such an accessor, or a mapping with one as 'embedding', "
            f"but is {out!r}."
        )
    if not isinstance(out, Mapping):
        return key
    key_added = None if key == Keys.of(None).obsm else key
    wanted = {"embedding": ("obsm", key)} | (
        {"loadings": ("varm", Keys.of(key_added).varm)} if on_genes else {}
    )
    if {name: _slot_and_key(each) for name, each in out.items()} != wanted:
        spelled = {name: ".".join(place) for name, place in wanted.items()}
        raise ValueError(
            "Later steps find the scores and the loadings by one key, so they cannot be placed apart. "
            f"Pass out={spelled}, or out=True to get both and store them yourself."
        )
    return key_added


def _slot_and_key(reference: Any) -> tuple[str, str]:
    """Both are empty for anything that is not a whole matrix or a column of a table."""
    if isinstance(reference, str):
        slot, _, key = reference.partition(".")
        return slot, key
    # Whoever has an accessor has loaded this module.
    if acc := sys.modules.get("anndata.acc"):
        if isinstance(reference, acc.LayerAcc):
            return ("X", "") if reference.k is None else ("layers", reference.k)
        if isinstance(reference, acc.MultiAcc):
            return f"{reference.dim}m", reference.k
        if isinstance(reference, acc.AdRef) and isinstance(reference.acc, acc.MetaAcc):
            return reference.acc.dim, reference.idx
    return "", ""
