"""From overlaps to FDR curves and the number of components."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._linalg.spectrum import Spectrum, last_true
from .._types import Array
from .doubts import PHRASES, doubt_stability

#: Mere noise lies along the signal by a few percent.
_TRACE = 0.1
#: The cells' side is worth a warning from so many times the components on, and so many more. On 2,000
#: log-normalised variable genes it keeps up to 1.7 times as many, or up to 2 more.
_SIDE_RATIO = 2
_SIDE_EXCESS = 3


@dataclass(frozen=True, eq=False)
class Outliers:
    """The values above the bulk at one gap factor, with their overlaps on each side."""

    gap_factor: float
    threshold: float
    count: int
    #: How many of the outliers noise alone does not explain.
    rank: int
    #: Of the outliers, and of any components behind them that were examined too.
    overlaps: Mapping[str, Array]

    def padded_overlaps(self, side: str, length: int) -> Array:
        """Components in the bulk count as pure noise."""
        return np.concatenate([self.overlaps[side], np.zeros(length - len(self.overlaps[side]))])

    def fdr(self, side: str, length: int) -> Array:
        """The estimated FDR of the top k components, for k = 1 to ``length``."""
        if side == "both":
            return np.max([self.fdr(each, length) for each in self.overlaps], axis=0)
        return false_share(self.padded_overlaps(side, length))


@dataclass(frozen=True, eq=False)
class Estimate:
    """All that is known before alpha and the side are chosen."""

    spectrum: Spectrum
    outliers: Outliers
    #: The same at the paper's other gap factors.
    alternatives: tuple[Outliers, ...] = ()
    #: Assumptions that seem not to hold, as messages by name.
    doubts: Mapping[str, str] = field(default_factory=dict)
    #: Whether the overlaps take every outlier for signal, as the paper's do.
    trusts_outliers: bool = True

    def with_doubts(self, doubts: Mapping[str, str]) -> "Estimate":
        return replace(self, doubts={**doubts, **self.doubts})

    def with_noisier_scores(self, inflation: float) -> "Estimate":
        """For scores whose ratio of noise to signal is so many times that of the decomposed matrix's."""

        def lowered(outliers: Outliers) -> Outliers:
            signal = outliers.overlaps["cells"]
            overlaps = signal / (signal + inflation * (1 - signal))
            return replace(outliers, overlaps={**outliers.overlaps, "cells": overlaps})

        alternatives = tuple(map(lowered, self.alternatives))
        return replace(self, outliers=lowered(self.outliers), alternatives=alternatives)

    def with_side_names(self, names: Mapping[str, str]) -> "Estimate":
        main, *others = (
            replace(each, overlaps={new: each.overlaps[old] for old, new in names.items()})
            for each in (self.outliers, *self.alternatives)
        )
        return replace(self, outliers=main, alternatives=tuple(others))


@dataclass(frozen=True, eq=False)
class Selection:
    """The components kept at one alpha."""

    estimate: Estimate
    alpha: float
    side: str
    n_comps: int
    doubts: Mapping[str, str]

    @cached_property
    def fdr(self) -> Array:
        return self.estimate.outliers.fdr(self.side, len(self.estimate.spectrum.values))

    @property
    def overlaps(self) -> Array:
        """Of every component, on the chosen side; for both sides, the smaller."""
        outliers = self.estimate.outliers
        sides = outliers.overlaps if self.side == "both" else [self.side]
        return np.min([outliers.padded_overlaps(side, len(self.fdr)) for side in sides], axis=0)

    @property
    def is_signal(self) -> Array:
        """The components with the largest overlaps, up to the rank."""
        flags = np.zeros(len(self.fdr), bool)
        overlaps = self.overlaps
        flags[np.argsort(-overlaps, kind="stable")[: self.estimate.outliers.rank]] = True
        return flags & (overlaps > _TRACE)

    @property
    def kept_fdr(self) -> float:
        return float(self.fdr[self.n_comps - 1]) if self.n_comps else 0.0

    @property
    def alpha_exceeded(self) -> bool:
        return self.kept_fdr > self.alpha

    @property
    def verdict(self) -> dict[str, Any]:
        return {"ok": not self.doubts, "doubts": dict(self.doubts)}

    def with_doubts(self, doubts: Mapping[str, str]) -> "Selection":
        """With further doubts about the data, which hold at any alpha."""
        return replace(self, estimate=self.estimate.with_doubts(doubts), doubts={**doubts, **self.doubts})

    def excess_notice(self) -> list[str]:
        """A message if ``min_comps`` overrode alpha."""
        if not self.alpha_exceeded:
            return []
        return [
            f"min_comps={self.n_comps} keeps more components than alpha={self.alpha:g} allows: their "
            f"estimated FDR is {self.kept_fdr:.3f}."
        ]

    def side_notice(self) -> list[str]:
        """A message if the loadings' noise costs many components whose scores are sound."""
        if self.side != "genes":
            return []
        count = count_within(self.estimate.outliers.fdr("cells", len(self.fdr)), self.alpha)
        if count < max(_SIDE_RATIO * self.n_comps, self.n_comps + _SIDE_EXCESS):
            return []
        return [
            f"At alpha={self.alpha:g}, side='genes' keeps {self.n_comps} of the {count} components that "
            "side='cells' would. The loadings are much noisier than the scores, as happens with far more "
            "features than cells. For clustering, UMAP or any other use of the scores, pass side='cells'."
        ]


def select(estimate: Estimate, alpha: float, side: str, min_comps: int = 0) -> Selection:
    """Keep the most components that alpha allows, and at least ``min_comps``."""
    length = len(estimate.spectrum.values)
    if min_comps > length:
        raise ValueError(
            f"min_comps={min_comps} is more than the {length} components that the matrix has. Lower it."
        )
    counts = {
        each.gap_factor: count_within(each.fdr(side, length), alpha)
        for each in (estimate.outliers, *estimate.alternatives)
    }
    own = estimate.outliers.gap_factor
    n_comps = max(counts[own], min_comps)
    if not estimate.trusts_outliers:
        # Each outlier was judged by itself, so one that a larger factor would drop is no cause for doubt.
        counts = {factor: count for factor, count in counts.items() if factor <= own}
    return Selection(estimate, alpha, side, n_comps, {**estimate.doubts, **doubt_stability(counts)})


def false_share(overlaps: Array) -> Array:
    """The FDR of the top k components, for each k."""
    return np.clip(1 - np.cumsum(overlaps) / np.arange(1, len(overlaps) + 1), 0, 1)


def count_within(fdr: Array, alpha: float) -> int:
    """The largest k whose FDR is at most alpha, or 0."""
    return last_true(fdr <= alpha)


# --- What the plots, the command line and the methods paragraph say about a selection, so that they agree ---


#: The components of noisy genes reach overlaps of about 0.15 in real data, so a larger one is signal.
_CLEAR_OVERLAP = 0.25
_SIDES = {"genes": "loadings", "cells": "scores", "both": "loadings and scores"}


def holds_signal(selection: Selection) -> Array:
    """A flag per component. The rank counts outliers only, so it misses signal behind the last of them."""
    return selection.is_signal | (selection.overlaps > _CLEAR_OVERLAP)


def n_mostly_signal(selection: Selection) -> int:
    """Of the kept components. Alpha bounds their mean share of noise, so the last can be mostly noise."""
    return int((selection.overlaps[: selection.n_comps] > 0.5).sum())


def weighed_alternatives(selection: Selection) -> list[Outliers]:
    """The other gap factors whose selections the verdict compares.

    Under unequal noise a larger factor only stops examining components sooner. It counts the rest as noise
    unseen, which is no evidence against their measured overlaps.
    """
    estimate = selection.estimate
    own = estimate.outliers.gap_factor
    return [each for each in estimate.alternatives if estimate.trusts_outliers or each.gap_factor < own]


def doubt_phrases(selection: Selection) -> list[str]:
    """A stored result can have a doubt that is no longer raised."""
    return [PHRASES.get(name, name.replace("_", " ")) for name in selection.doubts]


def of_side(side: str) -> str:
    """The words after "FDR" that say whose it is."""
    return "" if side == "symmetric" else f" of the {_SIDES[side]}" if side in _SIDES else f" (side: {side})"
