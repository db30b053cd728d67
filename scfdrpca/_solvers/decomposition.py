"""What every solver delivers."""

from collections.abc import Callable
from dataclasses import dataclass

from .._matrix.products import Products
from .._stats.spectrum import Spectrum
from .._types import Array

#: Loadings are computed at least this many at a time, which is enough for most runs.
FIRST_BATCH = 60


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The singular values and the top right singular vectors of a prepared matrix, in its units."""

    solver: str
    products: Products
    spectrum: Spectrum
    loadings: Array
    #: The solver's way to the same decomposition with more loadings.
    extend: Callable[["Decomposition", int], "Decomposition"]
    #: Whether the solver stopped with outliers still coming.
    is_capped: bool = False

    def with_loadings(self, count: int) -> "Decomposition":
        """One that has at least this many."""
        return self if count <= self.loadings.shape[1] else self.extend(self, count)
