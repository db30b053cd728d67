"""The checked options of a fit."""

from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from .._checks import check_alpha, check_choice, check_count, check_rule
from .._stats.rank import RankRule
from .._types import Noise, Scale, Side, Solver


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
