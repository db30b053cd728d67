"""The paper's rank estimate (Algorithms 2 and 4): count values down to the last wide gap."""

from dataclasses import dataclass

import numpy as np

from .spectrum import Spectrum

PAPER_GAP_FACTORS = (0.5, 1.0, 2.0)
#: The overlaps are means over the bulk, which fewer values than this do not give.
MIN_BULK = 5
#: Directions searched beyond the outliers, since weighting can lift signal out of the bulk.
SPARE_DIRECTIONS = 10
#: The constant of the paper's threshold.
_THRESHOLD = 0.6


@dataclass(frozen=True)
class RankRule:
    """How outliers are told from the bulk: by a known rank, or by the gaps."""

    rank: int | None = None
    max_rank: int | None = None
    gap_factor: float = 1.0

    def threshold(self, spectrum: Spectrum) -> float:
        return float(self.gap_factor * _THRESHOLD * spectrum.median_gap * np.sqrt(len(spectrum.values)))

    def limit(self, n_values: int) -> int:
        """The most outliers that the rule can report."""
        if self.rank is not None:
            return self.rank
        return n_values // 2 if self.max_rank is None else min(n_values // 2, self.max_rank)

    def require_bulk(self, n_values: int) -> None:
        if self.rank and n_values - self.rank < MIN_BULK:
            raise ValueError(
                f"rank={self.rank} leaves no bulk to measure the noise from: the matrix has {n_values} "
                f"non-zero values in its spectrum, and {MIN_BULK} must lie past the rank. "
                "Pass a smaller rank, or rank=None to estimate it."
            )

    def count_outliers(self, spectrum: Spectrum) -> int:
        self.require_bulk(len(spectrum.values))
        if self.rank is not None:
            return self.rank
        candidates = spectrum.gaps[: self.limit(len(spectrum.values))]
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
