"""Arguments of ``scanpy.pp.pca`` that people keep when they swap the function's name."""

from types import EllipsisType
from typing import Any

_IN_BLOCKS = "Leave it out: backed and Dask matrices are always read in blocks."
_NOT_TAKEN = {
    "n_comps": "It chooses the number of components itself. Pass alpha, the share of them that may be noise "
    "(0.2 suits clustering); min_comps to keep at least so many; or max_rank to bound the signal's rank.",
    "chunked": _IN_BLOCKS,
    "chunk_size": _IN_BLOCKS,
    "return_info": "The result is in the AnnData; see scfdrpca.get.components.",
}


def refuse_others(arguments: dict[str, Any]) -> None:
    for name in arguments:
        if name not in _NOT_TAKEN:
            raise TypeError(f"fdr_pca() got an unexpected keyword argument {name!r}")
        raise TypeError(f"fdr_pca takes no {name}. {_NOT_TAKEN[name]}")


def mask_from(mask_var: Any, use_highly_variable: bool | None) -> Any:
    if use_highly_variable is None:
        return mask_var
    if not isinstance(mask_var, EllipsisType):
        raise ValueError("use_highly_variable and mask_var each choose the genes. Pass only one of them.")
    return "highly_variable" if use_highly_variable else None
