"""A model with its place in an AnnData."""

import hashlib
from dataclasses import dataclass, replace
from types import EllipsisType

import numpy as np
import pandas as pd

from .._model.model import Model
from .._model.normalisation import Normalisation
from .._model.traits import Traits
from .._types import Array
from .._version import __version__


@dataclass(frozen=True)
class Place:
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
    #: Whether the matrix holds counts, which the result's recipe normalises whenever they are read.
    holds_counts: bool = False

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
    def scale(self) -> str:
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
    #: The column of ``obs`` with those totals. Release 0.3 wrote none.
    totals_key: str | None

    def renamed(self, names: pd.Index) -> "Recipe":
        """Under the names that the AnnData's features have now, if it has renamed them and dropped none."""
        is_renamed = len(names) == len(self.names) and not names.isin(self.names).all()
        return replace(self, names=names) if is_renamed else self

    def features(self, names: pd.Index) -> Array:
        """The recipe's feature for each name, or -1. Of a repeated name the first is taken."""
        if names.equals(self.names):
            return np.arange(len(names))
        is_first = ~self.names.duplicated()
        return np.append(np.flatnonzero(is_first), -1)[self.names[is_first].get_indexer(names)]


@dataclass(frozen=True, eq=False)
class Result:
    model: Model
    place: Place
    mask: Array | None
    #: Of the fitted genes. Format 1 did not store them.
    names: list[str] | None
    #: Digests of the names and values that the model was fitted to.
    fingerprint: dict[str, str]
    adata_shape: tuple[int, int]
    #: How the matrix was prepared, if that can be told. Formats 1 and 2 did not store it.
    traits: Traits | None = None
    #: How counts became the fitted values, if this package normalised them.
    recipe: Recipe | None = None
    calibration: pd.DataFrame | None = None
    #: The release that fitted the model. Releases up to 0.2.8 did not store it.
    version: str | None = __version__

    @property
    def keys(self) -> Keys:
        return Keys.of(self.place.key_added)

    @property
    def digest(self) -> str:
        """Changes with the kept components."""
        variance = self.model.variance[: self.model.selection.n_comps]
        return hashlib.sha256(variance.astype("<f8").tobytes()).hexdigest()

    def in_layer(self, layer: str | EllipsisType | None) -> "Result":
        """For a matrix that is now in this layer, or in ``X`` for None. An ellipsis changes nothing."""
        if isinstance(layer, EllipsisType):
            return self
        return replace(self, place=replace(self.place, layer=layer))
