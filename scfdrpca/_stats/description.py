"""What the plots, the command line and the methods paragraph say about a selection, so that they agree."""

from collections.abc import Sequence

from .._types import Array
from .selection import Outliers, Selection

#: The components of noisy genes reach overlaps of about 0.15 in real data, so a larger one is signal.
_CLEAR_OVERLAP = 0.25
_SIDES = {"genes": "loadings", "cells": "scores", "both": "loadings and scores"}
_DOUBTS = {
    "raw_counts": "raw counts",
    "scaled_counts": "counts that were only scaled",
    "not_normalised": "values not normalised",
    "not_logged": "values not log-transformed",
    "smoothed": "smoothed values",
    "logged_counts": "counts that seem to be logarithms",
    "overflow": "counts that overflowed",
    "repeated_cells": "repeated cells",
    "few_samples": "few samples",
    "few_features": "few features",
    "no_bulk": "no clear bulk of noise",
    "unstable": "a selection that depends on the gap factor",
    "rank_capped": "a rank capped by the solver",
}


def holds_signal(selection: Selection) -> Array:
    """A flag per component. The rank counts outliers only, so it misses the signal behind the last gap."""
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
    return [_DOUBTS.get(name, name.replace("_", " ")) for name in selection.doubts]


def of_side(side: str) -> str:
    """The words after "FDR" that say whose it is."""
    return "" if side == "symmetric" else f" of the {_SIDES[side]}" if side in _SIDES else f" (side: {side})"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def joined(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
