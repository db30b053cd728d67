"""The checked options of a run."""

from dataclasses import dataclass
from typing import get_args

import numpy as np

from .._checks import check_alpha, check_choice, check_count, check_rule
from .._solvers.choice import decompose
from .._solvers.decomposition import Decomposition
from .._solvers.estimate import estimate
from .._solvers.matrix import Matrix
from .._stats.rank import RankRule
from .._stats.selection import Estimate
from .._types import Noise, Side, Solver


@dataclass(frozen=True)
class Settings:
    alpha: float
    side: Side
    noise: Noise
    gap_factor: float
    min_comps: int
    zero_center: bool
    dtype: str
    svd_solver: Solver
    rng: int
    rank: int | None = None
    max_rank: int | None = None
    layer: str | None = None
    obsm: str | None = None
    #: The mask's column in ``var``, if it came from one.
    mask_var: str | None = None
    key_added: str | None = None

    def __post_init__(self) -> None:
        check_choice("side", self.side, get_args(Side))
        check_choice("noise", self.noise, get_args(Noise))
        check_choice("svd_solver", self.svd_solver, get_args(Solver))
        if not isinstance(self.zero_center, bool | np.bool_):
            raise ValueError(f"zero_center must be True or False, but is {self.zero_center!r}.")
        key = self.key_added
        if key is not None and (not isinstance(key, str) or not key or "/" in key):
            raise ValueError(f"key_added must be a non-empty string without '/', but is {key!r}.")
        # Plain Python values, whether they came from a call or from a file.
        plain = {
            "alpha": check_alpha(self.alpha),
            "min_comps": check_count("min_comps", self.min_comps),
            "zero_center": bool(self.zero_center),
            **vars(self.rule),
        }
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    @property
    def rule(self) -> RankRule:
        return check_rule(self.rank, self.max_rank, self.gap_factor)

    def fit(self, matrix: Matrix) -> tuple[Decomposition, Estimate]:
        decomposition = decompose(matrix, self.rule, self.noise, self.svd_solver, self.min_comps, self.rng)
        return decomposition, estimate(decomposition, self.rule, self.noise)
