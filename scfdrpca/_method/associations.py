"""The share of a component's variance that a property of the cells explains."""

from dataclasses import dataclass

import numpy as np

from .._types import Array


@dataclass(frozen=True, eq=False)
class Predictor:
    """One property, in the cells that have it."""

    #: Those cells.
    rows: Array | slice
    #: The codes of labels from 0 on, or else numbers that are centred and of unit length.
    values: Array
    #: The number of cells with each label, or None for numbers.
    sizes: Array | None

    @classmethod
    def of_labels(cls, codes: Array) -> "Predictor":
        """A missing label has the code -1, and each other code occurs."""
        rows = _rows(codes >= 0)
        return cls(rows, codes[rows], np.bincount(codes[rows]))

    @classmethod
    def of_numbers(cls, numbers: Array) -> "Predictor":
        rows = _rows(np.isfinite(numbers))
        known = numbers[rows]
        if not len(known) or known.min() == known.max():
            # A constant is a single label. Centring it would leave rounding errors to regress on.
            return cls(rows, np.zeros(len(known), int), np.array([len(known)]))
        centred = known - known.mean()
        return cls(rows, centred / np.linalg.norm(centred), None)

    @property
    def n_terms(self) -> int:
        """The regression's terms besides its intercept."""
        return 1 if self.sizes is None else max(len(self.sizes) - 1, 0)

    @property
    def chance(self) -> float:
        """The expected R² if the property has nothing to do with the scores."""
        return self.n_terms / max(len(self.values) - 1, 1)

    def r_squared(self, scores: Array) -> float:
        """Of the least-squares fit of one component's scores, with an intercept. NaN if they do not vary."""
        known = scores[self.rows]
        if not len(known) or known.min() == known.max():
            return np.nan
        if not self.n_terms:
            return 0.0
        centred = known - known.mean()
        if self.sizes is None:
            explained = float(self.values @ centred) ** 2
        else:
            explained = float((np.bincount(self.values, centred) ** 2 / self.sizes).sum())
        return min(explained / float(centred @ centred), 1.0)


def _rows(is_known: Array) -> Array | slice:
    """A slice saves a copy of every component's scores."""
    return slice(None) if is_known.all() else np.flatnonzero(is_known)
