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
    #: The solver's way to the same decomposition with more loadings, or more precise ones.
    extend: Callable[["Decomposition", int, int], "Decomposition"]
    #: Whether the solver stopped with outliers still coming.
    is_capped: bool = False

    def with_loadings(self, count: int, n_precise: int = 0) -> "Decomposition":
        """One with at least ``count`` loadings, the first ``n_precise`` of them good enough for scores."""
        return (
            self if count <= self.loadings.shape[1] and not n_precise else self.extend(self, count, n_precise)
        )
