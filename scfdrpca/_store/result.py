"""A model with its place in an AnnData."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import EllipsisType
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._method.model import Model
from .._method.query import Preprocessing
from .._method.transforms import Normalisation
from .._types import Array
from .._version import __version__

#: New values by slot and key. None deletes the entry.
Changes = dict[tuple[str, str], Any]
#: The place of the main matrix among changes.
MAIN_MATRIX = ("X", "")
#: The slots whose entries are columns.
TABLES = ("obs", "var")


@dataclass(frozen=True)
class Location:
    """Where a run found its matrix, and where and how it wrote its scores."""

    dtype: str
    layer: str | None = None
    obsm: str | None = None
    #: The mask's column in ``var``, if it came from one.
    mask_var: str | None = None
    key_added: str | None = None
    #: Columns of ``obs``.
    covariates: tuple[str, ...] | None = None
    batch_key: str | None = None
    #: Whether the matrix still holds counts after the run. The recipe then normalises them at each reading.
    stays_counts: bool = False

    def __post_init__(self) -> None:
        key = self.key_added
        if key is not None and (not isinstance(key, str) or not key or "/" in key):
            raise ValueError(f"key_added must be a non-empty string without '/', but is {key!r}.")


@dataclass(frozen=True)
class Keys:
    obsm: str
    varm: str
    uns: str

    @classmethod
    def of(cls, key_added: str | None) -> "Keys":
        return cls("X_pca", "PCs", "pca") if key_added is None else cls(key_added, key_added, key_added)

    @property
    def result(self) -> str:
        return f"fdr_{self.uns}"

    @property
    def divisors(self) -> str:
        return f"{self.result}_scale"

    @property
    def gene_tests(self) -> tuple[str, str]:
        return f"{self.result}_zscores", f"{self.result}_qvalues"


@dataclass(frozen=True, eq=False)
class Recipe:
    """A normalisation, with the names that tie it to an AnnData."""

    normalisation: Normalisation
    #: Of all features, since all count towards a cell's total.
    names: pd.Index
    #: The column of ``obs`` with those totals. An upgraded result may have none.
    totals_key: str | None
    #: Where counts come scaled, what each cell's values add up to: a column of ``obs``, or one number.
    scaled_to: str | float | None = None

    def renamed(self, names: pd.Index) -> "Recipe":
        """Under the names that the AnnData's features have now, if it has renamed them and dropped none."""
        is_renamed = len(names) == len(self.names) and not names.isin(self.names).all()
        return replace(self, names=names) if is_renamed else self

    def features(self, names: pd.Index) -> Array:
        """The recipe's feature for each name, or -1. Of a repeated name the first is taken."""
        if names.equals(self.names):
            return np.arange(len(names))
        return locate(self.names, names, keep="first")


def locate(names: pd.Index, wanted: pd.Index, *, keep: Literal["first", False] = False) -> Array:
    """Where each wanted name is, or -1. A repeated name is not found, unless its first is kept."""
    places = np.flatnonzero(~names.duplicated(keep=keep))
    return np.append(places, -1)[names[places].get_indexer(wanted)]


@dataclass(frozen=True, eq=False)
class Result:
    model: Model
    location: Location
    mask: Array | None
    #: Of the fitted genes, if their names are known.
    names: list[str] | None
    #: Digests of the names and values that the model was fitted to.
    fingerprint: dict[str, str]
    adata_shape: tuple[int, int]
    #: How the matrix was prepared, if that can be told.
    preprocessing: Preprocessing | None = None
    #: How counts became the fitted values, if this package normalised them.
    recipe: Recipe | None = None
    calibration: pd.DataFrame | None = None
    #: The release that fitted the model. It is empty if that is not known.
    version: str = __version__

    @property
    def keys(self) -> Keys:
        return Keys.of(self.location.key_added)

    @property
    def digest(self) -> str:
        """Changes with the kept components."""
        variance = self.model.variance[: self.model.selection.n_comps]
        return hashlib.sha256(variance.astype("<f8").tobytes()).hexdigest()

    def in_layer(self, layer: str | EllipsisType | None) -> "Result":
        """For a matrix that is now in this layer, or in ``X`` for None. An ellipsis changes nothing."""
        if isinstance(layer, EllipsisType):
            return self
        return replace(self, location=replace(self.location, layer=layer))


def without_none(entry: Mapping[str, Any]) -> dict[str, Any]:
    """A setting that was not given is left out of what is stored."""
    return {name: value for name, value in entry.items() if value is not None}


def in_memory(value: Any) -> Any:
    """A lazily read ``uns`` can hold Dask arrays, and a saved one NumPy scalars."""
    if isinstance(value, Mapping):
        return {name: in_memory(each) for name, each in value.items()}
    if hasattr(value, "shape"):
        return np.asarray(value) if value.shape else np.asarray(value).item()
    return value
