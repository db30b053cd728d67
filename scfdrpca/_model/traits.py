"""How a matrix was prepared, as far as its values tell. A query is later held against this."""

from dataclasses import dataclass, replace

import numpy as np

from .._matrix.survey import Survey
from .._types import Array

#: The most often seen genes carry nearly all that can be known of a cell's total, and more would cost time.
_N_WEIGHTED = 300
#: Fewer cells or values than this tell too little.
_MIN_SEEN = 10
#: No logarithm of a normalised count is as large.
MAX_LOGARITHM = 20
#: Single precision, through a few steps of preparation.
ROUNDING = 1e-3


@dataclass(frozen=True, eq=False)
class Traits:
    """All arrays have one value per fitted gene."""

    #: ``(x - zero) * unit`` undoes ``sc.pp.scale``. They are 0 and 1 for a matrix that was not scaled.
    zero: Array
    unit: Array
    #: The mean of the values with their scaling undone.
    mean: Array
    #: Whether those values are proportional to counts, and so have no logarithm.
    is_linear: bool
    #: ``expm1(values) @ weights`` is near 1 in every cell type, and follows ``target_sum``. Zeros if unknown.
    weights: Array
    #: What each gene adds to that sum on average.
    shares: Array
    #: The standard deviation of that sum's logarithm between cells.
    scatter: float

    @classmethod
    def of(cls, survey: Survey, scaling: tuple[Array, Array] | None) -> "Traits | None":
        """``scaling`` holds the means and deviations that ``sc.pp.scale`` noted, maybe for another matrix.

        Gives None for negative values that cannot be traced back to counts, such as residuals.
        """
        if (found := _zero_and_unit(survey, scaling)) is None:
            return None
        (zero, unit), genes = found, survey.sampled_columns
        values = unscaled(survey.sample, zero[genes], unit[genes])
        is_linear, (weights, shares), scatter = is_proportional(values), np.zeros((2, len(zero))), 0.0
        n_seen = np.count_nonzero(values, axis=0) * (np.ptp(values, axis=0) > ROUNDING)
        chosen = np.argsort(-n_seen, kind="stable")[: min(_N_WEIGHTED, np.sum(n_seen >= _MIN_SEEN))]
        if not is_linear and values.max() < MAX_LOGARITHM and len(chosen) >= _MIN_SEEN:
            weights[genes[chosen]], shares[genes[chosen]], scatter = _size_weights(values[:, chosen])
        return cls(zero, unit, (survey.summary.mean - zero) * unit, is_linear, weights, shares, scatter)

    def of_genes(self, genes: Array) -> "Traits":
        arrays = {name: each[genes] for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]


def unscaled(x: Array, zero: Array, unit: Array) -> Array:
    """A count of zero comes out as exactly 0."""
    return np.where(x - zero > ROUNDING * np.abs(zero), (x - zero) * unit, 0)


def smallest_values(values: Array) -> Array:
    """Each cell's smallest positive value, which is usually a count of 1. Infinite for an empty cell."""
    return np.where(values > 0, values, np.inf).min(axis=1)


def is_proportional(values: Array) -> bool:
    """Without a logarithm, a cell's values are whole multiples of its smallest."""
    ratios = values / smallest_values(values)[:, None]
    ratios = ratios[ratios > 1 + ROUNDING]
    return len(ratios) >= _MIN_SEEN and bool(np.mean(np.abs(ratios - ratios.round()) < 10 * ROUNDING) > 0.5)


def is_plain_logarithm(values: Array) -> bool:
    """Whether they are ``log(1 + x)`` of counts that were scaled within each cell."""
    return bool(values.max() < MAX_LOGARITHM) and is_proportional(np.expm1(values))


def _zero_and_unit(survey: Survey, scaling: tuple[Array, Array] | None) -> tuple[Array, Array] | None:
    summary, n_genes = survey.summary, len(survey.columns)
    if scaling is not None and np.isfinite(scaling).all() and (scaling[1] > 0).all():
        mean, deviation = scaling
        zero = -mean / deviation
        if survey.is_signed and np.isclose(summary.lowest, zero, rtol=ROUNDING, atol=0).mean() > 0.5:
            return zero, deviation
        # With zero_center=False the genes are only divided. Clipping and subsets move their means a little.
        if not survey.is_signed and np.median(np.abs(summary.mean + zero) - np.abs(summary.mean - mean)) < 0:
            return np.zeros(n_genes), deviation
    return None if survey.is_signed else (np.zeros(n_genes), np.ones(n_genes))


def _size_weights(logged: Array) -> tuple[Array, Array, float]:
    """The weights whose sum varies least between cells, by ridge regression.

    A plain sum over the variable genes differs between cell types by as much as a wrong ``target_sum`` does.
    Being linear in the counts, the sum does not follow the depth.
    """
    linear = np.expm1(logged)
    mean, covariance = linear.mean(axis=0), np.cov(linear, rowvar=False)
    weights = np.linalg.solve(covariance + np.diag(np.diag(covariance)), mean)
    weights /= weights @ mean
    return weights, weights * mean, float(np.sqrt(weights @ covariance @ weights))
