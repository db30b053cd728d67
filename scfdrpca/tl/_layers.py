"""Point to a normalised matrix that lies beside an ill-prepared one."""

from typing import Any

from anndata import AnnData

from .._matrix.arrays import as_source
from .._matrix.survey import survey
from .._store.result import Place
from .._verdict.preparation import looks_normalised

#: The rows and columns that are read of each layer.
_CORNER = 500


def advice(adata: AnnData, place: Place) -> str:
    """A sentence to add to a doubt about the preparation, or nothing."""
    if place.obsm is not None:
        return ""
    # Newer anndata lists X among the layers, as None.
    others = [name for name in adata.layers if name not in {None, place.layer}]
    cures = [f"pass layer={name!r}" for name in others if _is_normalised(adata.layers[name])]
    if place.layer is not None and _is_normalised(adata.X):
        cures.insert(0, "leave out layer to use adata.X")
    return f" This AnnData seems to hold normalised values already: {', or '.join(cures)}." if cures else ""


def _is_normalised(x: Any) -> bool:
    try:
        # Not every backed matrix can be cut both ways at once, and each is quick only along its own axis.
        is_by_column = getattr(x, "format", None) == "csc"
        corner = x[:, :_CORNER][:_CORNER] if is_by_column else x[:_CORNER][:, :_CORNER]
        return looks_normalised(survey(as_source(corner)))
    except (OSError, TypeError, ValueError):
        # A layer that cannot be used is no cure, and no reason to lose the result.
        return False
