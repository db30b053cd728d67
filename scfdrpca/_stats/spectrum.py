"""What the statistics need to know about a matrix."""

from dataclasses import dataclass, replace

import numpy as np

from .._types import Array


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Descending singular values, or eigenvalues if symmetric, without the numerical zeros."""

    values: Array
    #: Distinct rows, less one if centred, and distinct columns that vary.
    shape: tuple[int, int]
    median_gap: float
    #: Values past this count are estimated quantiles of the bulk.
    n_computed: int
    symmetric: bool = False

    @classmethod
    def complete(cls, values: Array, shape: tuple[int, int], *, symmetric: bool = False) -> "Spectrum":
        """Describe a matrix whose values are all known."""
        median_gap = float(np.median(-np.diff(values))) if len(values) > 1 else 0.0
        return cls(values, shape, median_gap, len(values), symmetric)

    def times(self, unit: float) -> "Spectrum":
        return replace(self, values=self.values * unit, median_gap=self.median_gap * unit)

    @property
    def gaps(self) -> Array:
        """The gap below each computed value but the last."""
        return -np.diff(self.values[: self.n_computed])

    @property
    def n_zero(self) -> int:
        return min(self.shape) - len(self.values)

    @property
    def degrees_of_freedom(self) -> tuple[int, int]:
        """Cells and genes. Each zero value, as from a regressed-out covariate, costs the shorter side one."""
        n_cells, n_genes = self.shape
        return (len(self.values), n_genes) if n_cells < n_genes else (n_cells, len(self.values))
