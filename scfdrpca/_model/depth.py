"""The mean logarithm at a common depth, and the cells' weights. docs/depth.md has the reasons."""

import numpy as np

from .._types import Array

#: A cell is nearly empty if its total is below this share of this quantile of the totals.
_EMPTY_SHARE = 0.25
_SHALLOW_QUANTILE = 0.1
#: With this step in log u, and from this value of u times the target on, the integral has six digits.
_STEP = 0.65
_START = 1e-6
#: Past this u, exp(-u) is too small to matter.
_END = 18
#: Whole counts below this are computed once for each cell, however many genes have them.
_TABLE_WIDTH = 512


def common_depth(totals: Array) -> float:
    """The lowest total among the cells that are not nearly empty."""
    totals = totals[totals > 0]
    least = _EMPTY_SHARE * np.quantile(totals, _SHALLOW_QUANTILE)
    return float(totals[totals >= least].min())


def cell_weights(totals: Array, depth: float) -> Array | None:
    """Each cell's weight in the fit, or None if all count alike.

    Counting noise falls with a cell's total. Past the median total the weight stays, since other noise takes
    over. Nearly empty cells cannot reach the common depth, so their values show their own, and they get 0.
    """
    if np.isinf(depth) or not totals.any():
        return None
    is_fitted = totals >= min(depth, common_depth(totals))
    weights = np.minimum(totals, np.median(totals[is_fitted]))
    weights[~is_fitted] = 0
    if np.ptp(weights) == 0:
        return None
    return weights / weights[is_fitted].mean()


def noise_inflation(totals: Array, weights: Array) -> float:
    """The most by which the plain scores' ratio of noise to signal exceeds that of the weighted scores.

    That is reached if all noise is counting noise, and if the signal lies in the cells of full weight.
    """
    is_fitted = weights > 0
    noise = 1 / totals[is_fitted]
    return float(weights.max() * noise.sum() / (weights[is_fitted] @ noise))


def mean_logarithms(counts: Array, cells: Array, totals: Array, depth: float, target_sum: float) -> Array:
    """``E log(1 + Y target_sum / depth)`` for each count, where Y is what thinning its cell to depth leaves.

    ``cells`` holds each count's place among ``totals``.
    """
    whole = np.minimum(counts, _TABLE_WIDTH - 1).astype(np.intp)
    keys = cells * _TABLE_WIDTH + whole
    is_used = np.zeros(len(totals) * _TABLE_WIDTH, bool)
    is_used[keys] = True
    used = np.flatnonzero(is_used)
    others = np.flatnonzero(whole != counts)

    distinct_counts = np.append(used % _TABLE_WIDTH, counts[others])
    distinct_cells = np.append(used // _TABLE_WIDTH, cells[others])
    distinct = _integral(distinct_counts, distinct_cells, totals, depth, target_sum)

    table = np.empty(len(is_used), np.float32)
    table[used] = distinct[: len(used)]
    values = table[keys]
    values[others] = distinct[len(used) :]
    return values


def _integral(counts: Array, cells: Array, totals: Array, depth: float, target_sum: float) -> Array:
    """``∫ (1 - (1 - q (1 - exp(-c u)))^count) exp(-u) / u du``, by the trapezoidal rule in log u."""
    totals = np.where(totals > 0, totals, depth)
    thinned = np.minimum(totals, depth)
    q = thinned / totals
    c = target_sum / thinned
    nodes = np.exp(np.arange(np.log(_END), np.log(_START / max(target_sum, 1)), -_STEP))
    # In a cell that is not thinned the base reaches 0, whose logarithm would not be finite.
    log_bases = np.log1p(np.maximum(q * np.expm1(-np.outer(nodes, c)), np.finfo(float).eps - 1))

    counts = counts.astype(float)
    values = np.zeros(len(counts))
    for u, log_base in zip(nodes, log_bases, strict=True):
        values += _STEP * np.exp(-u) * (1 - np.exp(counts * log_base[cells]))
    return values
