"""What every solver delivers: the singular values, where their outliers end, and the top loadings."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from .products import Products


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Descending singular values, or eigenvalues if symmetric, without the numerical zeros."""

    values: Array
    #: Distinct rows, less one if centred, and distinct columns that vary.
    shape: tuple[int, int]
    median_spacing: float
    #: Values past this count are estimated quantiles of the bulk.
    n_computed: int
    symmetric: bool = False

    @classmethod
    def complete(cls, values: Array, shape: tuple[int, int], *, symmetric: bool = False) -> "Spectrum":
        """Describe a matrix whose values are all known."""
        median_spacing = float(np.median(-np.diff(values))) if len(values) > 1 else 0.0
        return cls(values, shape, median_spacing, len(values), symmetric)

    def times(self, unit: float) -> "Spectrum":
        return replace(self, values=self.values * unit, median_spacing=self.median_spacing * unit)

    @property
    def spacings(self) -> Array:
        """The spacing below each computed value but the last."""
        return -np.diff(self.values[: self.n_computed])

    @property
    def n_zero(self) -> int:
        return min(self.shape) - len(self.values)

    @property
    def degrees_of_freedom(self) -> tuple[int, int]:
        """Cells and genes. Each zero value, as from a regressed-out covariate, costs the shorter side one."""
        n_cells, n_genes = self.shape
        return (len(self.values), n_genes) if n_cells < n_genes else (n_cells, len(self.values))


def inverse_distances(outliers: Array, bulk: Array) -> Array:
    """``1 / (outlier - bulk value)``, a row per outlier."""
    # A rank given by the user can split a tie. The floor sends that overlap to 0, not to NaN.
    floor = np.finfo(float).eps * max(np.abs(outliers).max(initial=0), np.abs(bulk).max(initial=0))
    return 1 / np.maximum(outliers[:, None] - bulk, floor)


# --- The paper's rank estimate (Algorithms 2 and 4), which counts values down to the last wide spacing ---


PAPER_GAP_FACTORS = (0.5, 1.0, 2.0)
#: The overlaps are means over the bulk, which fewer values than this do not give.
MIN_BULK = 5
#: Directions searched beyond the outliers, since weighting can lift signal out of the bulk.
SPARE_DIRECTIONS = 10
#: The constant of the paper's threshold.
_THRESHOLD = 0.6


@dataclass(frozen=True)
class RankRule:
    """How outliers are told from the bulk: by a known rank, or by the spacings."""

    rank: int | None = None
    max_rank: int | None = None
    gap_factor: float = 1.0

    def threshold(self, spectrum: Spectrum) -> float:
        return float(self.gap_factor * _THRESHOLD * spectrum.median_spacing * np.sqrt(len(spectrum.values)))

    def limit(self, n_values: int) -> int:
        """The most outliers that the rule can report."""
        if self.rank is not None:
            return self.rank
        return n_values // 2 if self.max_rank is None else min(n_values // 2, self.max_rank)

    def require_bulk(self, n_values: int) -> None:
        if self.rank and n_values - self.rank < MIN_BULK:
            raise ValueError(
                f"rank={self.rank} leaves no values to measure the noise from: the matrix has {n_values} "
                f"non-zero values in its spectrum, and {MIN_BULK} must lie past the rank. "
                "Pass a smaller rank, or rank=None to estimate it."
            )

    def count_outliers(self, spectrum: Spectrum) -> int:
        self.require_bulk(len(spectrum.values))
        if self.rank is not None:
            return self.rank
        candidates = spectrum.spacings[: self.limit(len(spectrum.values))]
        return last_true(candidates > self.threshold(spectrum))

    def variants(self) -> list["RankRule"]:
        """This rule, then the paper's other gap factors, which show how much the threshold matters."""
        if self.rank is not None:
            return [self]
        others = [factor for factor in PAPER_GAP_FACTORS if factor != self.gap_factor]
        return [self, *(RankRule(None, self.max_rank, factor) for factor in others)]


def last_true(flags: np.ndarray) -> int:
    """The position of the last true flag, counted from 1, or 0 if there is none."""
    return int(np.flatnonzero(flags)[-1]) + 1 if flags.any() else 0


# --- The decomposition ---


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
