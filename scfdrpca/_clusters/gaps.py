"""Whether the cells thin out between two clusters. docs/cluster_method.md explains the test."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special, stats

from .._types import Array

#: With one cell held out, a cluster needs two more to have a mean and a spread.
MIN_CELLS = 3
#: Where a gap is sought, with the clusters' means at 0 and 1. The constants here were chosen on tuning data.
WINDOWS = np.array([(0.15, 0.45), (0.35, 0.65), (0.55, 0.85), (0.2, 0.8)])
#: The tube around the axis is wide enough for this share of the two clusters' cells.
_TUBE = 0.75
#: A cluster with fewer cells can hardly show a gap under every shape of one mode. See ``tail_gain``.
SMALL = 50
#: Keeps a spread of 0, as of copied cells, from being divided by.
_TINY = 1e-9


@dataclass(frozen=True, eq=False)
class Axis:
    """Positions on the line from the first cluster's mean, at 0, to the second's, at 1."""

    first: Array
    second: Array
    #: Of other clusters' cells that lie as close to the line as these two's own.
    others: Array


def place_cells(first: Array, second: Array, others: Array) -> Axis | None:
    """Along Fisher's discriminant, or ``None`` if there is none.

    An axis can find a gap in the noise that it was fitted to, so each cell of the two clusters is placed on
    the axis of all other cells.
    """
    if min(len(first), len(second)) < MIN_CELLS:
        return None
    origin = first.mean(axis=0)
    end = second.mean(axis=0)
    if np.array_equal(origin, end):
        return None
    residuals = np.vstack([first - origin, second - end])
    step = end - origin
    n, k = residuals.shape
    # The covariance is shrunk towards a sphere, by k / (k + n).
    scatter = residuals.T @ residuals
    ridge = max(np.trace(scatter) / n, _TINY * step @ step)
    whitening = linalg.inv(linalg.cholesky(scatter + ridge * np.eye(k)))
    residuals = residuals @ whitening
    step = step @ whitening
    others = (others - origin) @ whitening

    radius = np.quantile(_squared_distances(residuals, step), _TUBE)
    return Axis(
        first=_held_out(residuals[: len(first)], step),
        second=1 - _held_out(residuals[len(first) :], -step),
        others=(others @ step / (step @ step))[_squared_distances(others, step) <= radius],
    )


def _squared_distances(points: Array, step: Array) -> Array:
    """From the line through 0 along ``step``."""
    return np.einsum("ij,ij->i", points, points) - (points @ step) ** 2 / (step @ step)


def _held_out(residuals: Array, step: Array) -> Array:
    """One cluster's positions, in units in which the scatter of both is the identity.

    Without a cell of residual r, its cluster's mean moves by ``-r / (n - 1)`` and the scatter loses
    ``c r rᵀ``, with ``c = n / (n - 1)``. The new inverse follows from the formula of Sherman and Morrison.
    """
    n = len(residuals)
    c = n / (n - 1)
    squares = np.einsum("ij,ij->i", residuals, residuals)
    along = residuals @ step
    new_along = along + squares / (n - 1)
    new_length = step @ step + (along + new_along) / (n - 1)
    left = 1 - c * squares
    return c * new_along / np.maximum(left * new_length + c * new_along**2, np.finfo(float).tiny)


def gap_p_value(axis: Axis) -> float:
    """Against one mode, under which a window between the means is as dense as the thinner end, or denser.

    A cell of that window or of that end then lies in the window with at least the window's share of their
    widths, which gives a binomial test. It is not known which end is thinner, so the larger p-value counts.
    """
    own = np.sort(np.concatenate([axis.first, axis.second]))
    starts, stops = WINDOWS.T
    # Two pieces of one cloud form a waist where a third piece touches both. Its cells fill most of it.
    between = _count(own, starts, stops) + _count(np.sort(axis.others), starts, stops)
    # Each end reaches one standard deviation from its mean, and never into the window.
    spreads = [[stats.median_abs_deviation(each, scale="normal")] for each in (axis.first, axis.second)]
    reaches = np.clip(spreads, _TINY, [starts, 1 - stops])
    means = np.array([[0], [1]])
    at_ends = _count(own, means - reaches, means + reaches)
    widths = stops - starts
    if min(len(axis.first), len(axis.second)) < SMALL:
        widths = widths * tail_gain(np.maximum(at_ends, 0.5) / (2 * reaches), starts, stops)
    p_values = special.bdtr(between, between + at_ends, widths / (widths + 2 * reaches)).max(axis=0)
    return min(float(p_values.min()) * len(WINDOWS), 1.0)


def tail_gain(densities: Array, starts: Array, stops: Array) -> Array:
    """How many times denser than the thinner end a window must be, if no tail is heavier than Cauchy's.

    Such a density f has a convex ``1 / √f``, which so lies below the line between its values at 0 and 1.
    """
    at_0, at_1 = densities**-0.5
    return np.maximum(at_0, at_1) ** 2 / ((at_0 + (at_1 - at_0) * starts) * (at_0 + (at_1 - at_0) * stops))


def _count(ordered: Array, starts: Array, stops: Array) -> Array:
    return np.searchsorted(ordered, stops) - np.searchsorted(ordered, starts)


def split_q_value(p: float, n_tests: int, n_splits: int) -> float:
    """Benjamini and Hochberg's condition, with the splits that stand as the discoveries.

    If each has ``p <= q * n_splits / n_tests``, the tests are expected to pass at most ``q * n_splits`` false
    ones. Counting distinct pairs instead would let the many pairs of unlike types excuse a false split.
    """
    return min(p * n_tests / max(n_splits, 1), 1.0)


def explained_share(left: float, total: float, n_free: int, n_used: int) -> float:
    """The adjusted R² of a regression that uses ``n_used`` of ``n_free`` degrees of freedom, or 0."""
    if n_used >= n_free or total <= 0:
        return 0.0
    return max(1 - left / total * n_free / (n_free - n_used), 0.0)


def batch_share(first: Array, second: Array) -> float:
    """How much of a split the batches explain, from the two sides' numbers of cells in each."""
    cells = first + second
    is_seen = cells > 0
    n = int(cells.sum())
    left = (first[is_seen] / cells[is_seen]) @ second[is_seen]
    return explained_share(float(left), float(first.sum() / n * second.sum()), n - 1, int(is_seen.sum()) - 1)
