"""The options of a fit, and the model that it returns."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, get_args

import numpy as np

from .._checks import check_alpha, check_choice, check_count
from .._linalg.spectrum import RankRule
from .._matrix import Matrix
from .._matrix.design import Term
from .._matrix.scores import project
from .._types import Array, Noise, Scale, Side, Solver
from .selection import Selection, select


def check_rule(rank: Any, max_rank: Any, gap_factor: Any) -> RankRule:
    rank = None if rank is None else check_count("rank", rank)
    max_rank = None if max_rank is None else check_count("max_rank", max_rank)
    if rank is not None and max_rank is not None and rank > max_rank:
        raise ValueError(f"rank={rank} is above max_rank={max_rank}. Pass only one of them.")
    if not isinstance(gap_factor, Real) or not 0 < float(gap_factor) < np.inf:
        raise ValueError(f"gap_factor must be a positive number, such as 1, but is {gap_factor!r}.")
    return RankRule(rank, max_rank, float(gap_factor))


@dataclass(frozen=True)
class Options:
    alpha: float
    side: Side
    noise: Noise
    gap_factor: float
    min_comps: int
    zero_center: bool
    svd_solver: Solver
    rng: int
    rank: int | None = None
    max_rank: int | None = None
    scale: Scale = None

    def __post_init__(self) -> None:
        check_choice("side", self.side, get_args(Side))
        check_choice("noise", self.noise, get_args(Noise))
        check_choice("svd_solver", self.svd_solver, get_args(Solver))
        if self.scale is not None and not (isinstance(self.scale, str) and self.scale == "noise"):
            raise ValueError(f"scale must be 'noise' or None, but is {self.scale!r}.")
        if not isinstance(self.zero_center, bool | np.bool_):
            raise ValueError(f"zero_center must be True or False, but is {self.zero_center!r}.")
        # Plain Python values, whether they came from a call or from a file.
        plain = {
            "alpha": check_alpha(self.alpha),
            "min_comps": check_count("min_comps", self.min_comps),
            "zero_center": bool(self.zero_center),
            **vars(self.rule),
        }
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    def for_shape(self, shape: tuple[int, int]) -> "Options":
        """With ``side="auto"`` settled: the side with fewer entries, which noise blurs less."""
        n_cells, n_genes = shape
        if self.side != "auto":
            return self
        return replace(self, side="cells" if n_cells < n_genes else "genes")

    @property
    def rule(self) -> RankRule:
        return check_rule(self.rank, self.max_rank, self.gap_factor)


#: For the recipe, and for the fits that the package makes for itself, to choose genes or to judge a cut.
RECIPE_FIT = Options(
    alpha=0.2,
    side="genes",
    scale="noise",
    noise="unequal",
    gap_factor=1,
    min_comps=0,
    zero_center=True,
    svd_solver="auto",
    rng=0,
)


@dataclass(frozen=True, eq=False)
class Covariates:
    terms: tuple[Term, ...]
    #: The design's columns by the fitted genes.
    effects: Array


@dataclass(frozen=True, eq=False)
class Model:
    options: Options
    selection: Selection
    solver: str
    #: Per computed singular value.
    variance: Array
    variance_ratio: Array
    #: The top loadings of the fitted genes: more than were selected, for a later selection.
    loadings: Array
    #: Each fitted gene loses its mean and is then divided by its divisor.
    mean: Array
    divisors: Array
    #: With ``scale="noise"`` or batches. Otherwise the divisors are 1.
    is_weighted: bool
    #: Whether the matrix had negative values.
    is_signed: bool
    covariates: Covariates | None
    #: The others were repeated or nearly empty.
    n_fitted_cells: int
    #: What the fit noticed about its input. These are not stored.
    notices: tuple[str, ...] = ()
    #: Nor is each fitted batch's squared shift beyond the axes, in units of the noise.
    batch_offsets: Array | None = None

    @property
    def components(self) -> Array:
        """The selected loadings, for genes that are centred but not scaled."""
        return self.directions(self.selection.n_comps)

    @property
    def effects(self) -> Array | None:
        return None if self.covariates is None else self.covariates.effects

    def directions(self, count: int) -> Array:
        return self.loadings[:, :count] / self.divisors[:, None]

    @property
    def total_variance(self) -> float:
        return float(self.variance.sum() / self.variance_ratio.sum())

    def loading_share(self, genes: Array) -> float:
        """The share of the kept components' squared loadings that is on these genes."""
        return float(
            (self.loadings[genes, : self.selection.n_comps] ** 2).sum() / max(self.selection.n_comps, 1)
        )

    def of_genes(self, genes: Array) -> "Model":
        """The model for data that hold only these genes. The others count as being at their mean."""
        covariates = self.covariates and replace(self.covariates, effects=self.covariates.effects[:, genes])
        return replace(
            self,
            loadings=self.loadings[genes],
            mean=self.mean[genes],
            divisors=self.divisors[genes],
            covariates=covariates,
        )

    def reselected(self, options: Options) -> "Model | None":
        """The model at another alpha, side or ``min_comps``, if it holds enough loadings for that."""
        options = options.for_shape(self.selection.estimate.spectrum.shape)
        selection = select(self.selection.estimate, options.alpha, options.side, options.min_comps)
        if selection.n_comps > self.loadings.shape[1]:
            return None
        return replace(self, options=options, selection=selection)

    def scores(self, matrix: Matrix, dtype: np.dtype, count: int | None = None) -> Array:
        """Of a matrix of the fitted genes, on the selected components or on the top ``count``."""
        self.require_range(dtype)
        directions = self.components if count is None else self.directions(count)
        variance = self.variance[: directions.shape[1]].sum()
        return project(matrix, self.mean, self.effects, directions, variance, dtype)

    def require_range(self, dtype: np.dtype) -> None:
        spectrum = self.selection.estimate.spectrum
        limits = np.finfo(dtype)
        typical = spectrum.values[0] / np.sqrt(spectrum.shape[0])
        if spectrum.values[0] > float(limits.max) or typical < float(limits.tiny):
            raise ValueError(
                f"Scores of size {typical:.1e} do not fit dtype={dtype.name!r}. Pass dtype='float64', or "
                "change the matrix's units."
            )
