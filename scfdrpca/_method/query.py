"""Whether new data were prepared like those of a model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from scipy import sparse

from .._matrix import Matrix
from .._matrix.sums import evenly_spaced
from .._messages import listed
from .._types import Array
from .counts import MAX_LOGARITHM, MIN_SEEN, ROUNDING, is_plain_logarithm, is_proportional, smallest_values
from .missed_steps import looks_like_counts
from .model import Model

#: The most often seen genes carry nearly all that can be known of a cell's total, and more would cost time.
_N_WEIGHTED = 300


@dataclass(frozen=True, eq=False)
class Preprocessing:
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
    def of(cls, matrix: Matrix, scaling: tuple[Array, Array] | None) -> "Preprocessing | None":
        """``scaling`` holds the means and deviations that ``sc.pp.scale`` noted, maybe for another matrix.

        Gives None for negative values that cannot be traced back to counts, such as residuals.
        """
        if (found := _zero_and_unit(matrix, scaling)) is None:
            return None
        zero, unit = found
        genes = matrix.sampled_columns
        values = unscaled(matrix.sums.sample, zero[genes], unit[genes])
        is_linear = is_proportional(values)
        weights, shares = np.zeros((2, len(zero)))
        scatter = 0.0
        n_seen = np.count_nonzero(values, axis=0) * (np.ptp(values, axis=0) > ROUNDING)
        chosen = np.argsort(-n_seen, kind="stable")[: min(_N_WEIGHTED, np.sum(n_seen >= MIN_SEEN))]
        if not is_linear and values.max() < MAX_LOGARITHM and len(chosen) >= MIN_SEEN:
            weights[genes[chosen]], shares[genes[chosen]], scatter = _size_weights(values[:, chosen])
        mean = matrix.moments.mean if matrix.weights is None else matrix.baseline[0]
        return cls(zero, unit, (mean - zero) * unit, is_linear, weights, shares, scatter)

    def of_genes(self, genes: Array) -> "Preprocessing":
        arrays = {name: each[genes] for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]


def unscaled(x: Array, zero: Array, unit: Array) -> Array:
    """A count of zero comes out as exactly 0."""
    return np.where(x - zero > ROUNDING * np.abs(zero), (x - zero) * unit, 0)


def _zero_and_unit(matrix: Matrix, scaling: tuple[Array, Array] | None) -> tuple[Array, Array] | None:
    moments = matrix.moments
    n_genes = len(matrix.columns)
    if scaling is not None and np.isfinite(scaling).all() and (scaling[1] > 0).all():
        mean, deviation = scaling
        zero = -mean / deviation
        if matrix.is_signed and np.isclose(moments.lowest, zero, rtol=ROUNDING, atol=0).mean() > 0.5:
            return zero, deviation
        # With zero_center=False the genes are only divided. Clipping and subsets move their means a little.
        if not matrix.is_signed and np.median(np.abs(moments.mean + zero) - np.abs(moments.mean - mean)) < 0:
            return np.zeros(n_genes), deviation
    return None if matrix.is_signed else (np.zeros(n_genes), np.ones(n_genes))


def _size_weights(logged: Array) -> tuple[Array, Array, float]:
    """The weights whose sum varies least between cells, by ridge regression.

    A plain sum over the variable genes differs between cell types by as much as a wrong ``target_sum`` does.
    Being linear in the counts, the sum does not follow the depth.
    """
    linear = np.expm1(logged)
    mean = linear.mean(axis=0)
    covariance = np.cov(linear, rowvar=False)
    weights = np.linalg.solve(covariance + np.diag(np.diag(covariance)), mean)
    weights /= weights @ mean
    return weights, weights * mean, float(np.sqrt(weights @ covariance @ weights))


# --- The checks of a query ---


#: A rare cell type lies a few times as far from the centre as the average cell; a missing log, far more.
_MAX_SPREAD_RATIO = 20
#: Scaling fixes a gene's mean and variance this closely, unless the gene is clipped.
_EXACT = 1e-5
#: No chance gives this share of the genes such a mean or variance, or a value below that of no counts.
_TELLING_SHARE = 0.05
#: A gene is missed if this many counts of it were expected, and none came.
_MIN_EXPECTED = 5
_MIN_EXPECTED_MARKER = 50
#: Missed genes matter from this share on, of the expected genes or of the loadings.
_MAX_MISSED_SHARE = 0.03
#: In PBMC3k, Paul, Tian and Chen, each cell type's size is within a factor of 1.2 of the reference's.
_MAX_SIZE_RATIO = 1.4
#: No two targets differ more. Values that had no logarithm do, once it is undone.
_MAX_TARGET_RATIO = 5000
#: Single cells' sizes have long tails, so a small query is allowed this many standard errors more.
_SIZE_ERRORS = 4
#: The least rank correlation between the two sides' gene means.
_MIN_AGREEMENT = 0.2
#: The components leave at most this share of the difference between the means of two mixes of types.
_LEFT_SHARE = 0.1
#: Genes count as sorted from this rank correlation of their means with their positions on.
_SORTED = 0.8
#: The same genes follow their prediction by this share of what they do in the reference, and others by less.
_MIN_PREDICTED = 0.4
_CHECKED_CELLS = 300
_CHECKED_GENES = 100
#: Means over fewer cells, and shares of fewer genes, are too rough to compare.
_MIN_CELLS = 10
_MIN_GENES = 30

_CURE = "Prepare the query as the reference was, or the scores mean nothing."
_NOT_LOGGED = "The reference is log-transformed, and the query is not. Run sc.pp.log1p on the query."


@dataclass(frozen=True, eq=False)
class Comparison:
    """A reference and a query, on the genes that both have."""

    model: Model
    #: None if the reference's values cannot be traced back to counts.
    preprocessing: Preprocessing | None
    n_reference_cells: int
    query: Matrix
    #: None for the columns of an ``obsm`` entry, which need not come from counts.
    genes: pd.Index | None
    #: Whether one normalisation is known to have made both. Then only the genes can be at fault.
    is_alike: bool = False

    def faults(self) -> list[str]:
        if (
            not self.is_alike
            and looks_like_counts(self.query)
            and "raw_counts" not in self.model.selection.doubts
        ):
            return [
                "The query looks like raw counts (non-negative integers), and the reference was normalised. "
                "Prepare the query in the same way, for example with sc.pp.normalize_total and sc.pp.log1p."
            ]
        # One fault also trips the checks behind its own, so only the first is named.
        of_genes = (_other_genes, _sorted_genes, _padding)
        checks = (_signs, _own_scaling, _logarithm, *of_genes, _target_sum, _distance)
        for check in of_genes if self.is_alike else checks:
            if notice := check(self):
                return [notice]
        return []

    @property
    def n_cells(self) -> int:
        return self.query.moments.n_rows

    @cached_property
    def scaling(self) -> tuple[Array, Array] | None:
        """Each gene's zero and unit, if the values can be traced back to counts."""
        if self.genes is None or (self.preprocessing is None and self.query.is_signed):
            return None
        n_genes = len(self.genes)
        return (
            (self.preprocessing.zero, self.preprocessing.unit)
            if self.preprocessing
            else (np.zeros(n_genes), np.ones(n_genes))
        )

    @cached_property
    def means(self) -> tuple[Array, Array] | None:
        """The reference's and the query's, with their scaling undone."""
        if self.scaling is None or (self.preprocessing is None and not self.model.options.zero_center):
            return None
        reference = self.preprocessing.mean if self.preprocessing else self.model.mean
        return reference, (self.query.moments.mean - self.scaling[0]) * self.scaling[1]

    @cached_property
    def sample(self) -> Array | None:
        """Some of the query's cells and genes, with their scaling undone."""
        if self.scaling is None:
            return None
        x = self.query.sums.sample
        genes = self.query.sampled_columns
        # Scaling often clips, and a clipped value says nothing of its count.
        is_clipped = (x == x.max()) & self.query.is_signed
        return np.where(is_clipped, 0, unscaled(x, self.scaling[0][genes], self.scaling[1][genes]))


def _signs(pair: Comparison) -> str | None:
    if pair.model.is_signed == pair.query.is_signed:
        return None
    signed, other = ("reference", "query") if pair.model.is_signed else ("query", "reference")
    return f"The {signed} has negative values, as after scaling, and the {other} has none. {_CURE}"


def _own_scaling(pair: Comparison) -> str | None:
    if not (_is_centred_apart(pair) if pair.query.is_signed else _is_divided_apart(pair)):
        return None
    return (
        "The query seems to have been scaled or centred by itself, as by sc.pp.scale. That removes what sets "
        "its cells apart from the reference's average. Scale it with the reference's var['mean'] and "
        "var['std'], or scale neither and run fdr_pca with scale='noise'."
    )


def _is_centred_apart(pair: Comparison) -> bool:
    moments = pair.query.moments
    mean = pair.model.mean
    if pair.preprocessing is not None:
        # Nothing lies below a count of zero. The margin allows for another formula of the deviation.
        return bool(np.mean(moments.lowest < 1.02 * pair.preprocessing.zero - ROUNDING) > _TELLING_SHARE)
    varies = moments.spread > 0
    if varies.sum() < _MIN_GENES:
        return False
    deviation = np.sqrt(moments.spread[varies] / pair.n_cells)
    if all(np.mean(np.abs(m[varies]) < _EXACT * deviation) > _TELLING_SHARE for m in (mean, moments.mean)):
        return True
    # Residuals are centred only roughly, yet their means agree far better than those of two samples can.
    # So do those of much the same cells. By chance, a quarter of the genes lie within 0.32 standard errors.
    errors = np.abs(moments.mean - mean)[varies] / deviation * np.sqrt(pair.n_cells)
    return not 0.75 < pair.n_cells / pair.n_reference_cells < 1.33 and bool(np.quantile(errors, 0.25) < 0.12)


def _is_divided_apart(pair: Comparison) -> bool:
    variance = pair.query.moments.spread / max(pair.n_cells - 1, 1)
    # In a few cells, variances of 1 can come from whole numbers.
    if (
        pair.means is None
        or pair.n_cells < _MIN_CELLS
        or np.mean(np.abs(variance - 1) < _EXACT) < _TELLING_SHARE
    ):
        return False
    # Cells that were scaled along with the reference, and include it, have its means.
    return bool(np.median(np.abs(pair.means[1] - pair.means[0]) - 0.1 * pair.means[0]) > 0)


def _logarithm(pair: Comparison) -> str | None:
    if pair.preprocessing is None or pair.sample is None:
        return None
    if pair.preprocessing.weights.any() and (
        is_proportional(pair.sample) or pair.sample.max() > 2 * MAX_LOGARITHM
    ):
        return _NOT_LOGGED
    if pair.preprocessing.is_linear and is_plain_logarithm(pair.sample):
        return f"The query is log-transformed, and the reference is not. {_CURE}"
    return None


def _padding(pair: Comparison) -> str | None:
    if pair.genes is None or not (is_padded := _padded_genes(pair)).any():
        return None
    return (
        f"{is_padded.sum()} genes that the reference expresses in such cells are zero throughout the query, "
        f"such as {listed(pair.genes[is_padded][:3])}. If they were not measured and were filled with zeros, "
        "as by an outer join, the scores are wrong. Drop those genes from the query, so that they take the "
        "reference's mean, or run fdr_pca on the genes that both measured, with mask_var."
    )


def _padded_genes(pair: Comparison) -> Array:
    moments = pair.query.moments
    model = pair.model
    # In scaled data, no count gives a value of exactly 0.
    is_padded = (moments.lowest == 0) & (moments.highest == 0) & model.loadings.any(axis=1)
    if pair.query.is_signed and model.loading_share(is_padded) > _MAX_MISSED_SHARE:
        return is_padded
    nothing = np.zeros_like(is_padded)
    if pair.means is None or pair.scaling is None or pair.sample is None or not pair.sample.any():
        return nothing
    reference, query = pair.means
    is_seen = unscaled(moments.highest, *pair.scaling) > 0
    if reference[is_seen].sum() <= 0:
        return nothing
    # One cell type lacks the others' markers. The genes that are seen say which type it is.
    directions = model.loadings[:, : model.selection.n_comps] * (model.divisors * pair.scaling[1])[:, None]
    basis = np.column_stack([reference, directions])
    predicted = basis @ np.linalg.lstsq(basis[is_seen], query[is_seen], rcond=None)[0]
    steps = smallest_values(pair.sample)
    per_count = np.median(steps[np.isfinite(steps)]) / pair.n_cells
    expected = np.minimum(predicted, reference) / per_count
    # A marker is truly zero in some cells, so its prediction must be high, and not far below its usual level.
    is_marker = np.sqrt(directions**2 @ model.variance[: directions.shape[1]]) > reference
    usual = reference * query[is_seen].sum() / reference[is_seen].sum()
    is_sure = (expected >= _MIN_EXPECTED_MARKER) & (predicted > usual / 2)
    is_expected = np.where(is_marker, is_sure, expected >= _MIN_EXPECTED)
    is_missed = is_expected & ~is_seen
    # Biology turns genes down by degrees, so it leaves more of them faint than wholly absent.
    n_faint = np.sum(is_expected & is_seen & (query / per_count < expected / 4))
    share = max(is_missed.sum() / max(is_expected.sum(), 1), model.loading_share(is_missed))
    return is_missed if is_missed.sum() > 2 * n_faint + 2 and share > _MAX_MISSED_SHARE else nothing


def _other_genes(pair: Comparison) -> str | None:
    if pair.means is None or pair.scaling is None or pair.n_cells < _MIN_CELLS:
        return None
    reference, query = pair.means
    variance = np.mean(pair.query.moments.spread * pair.scaling[1] ** 2) / pair.n_cells
    error = variance / min(pair.n_cells, pair.n_reference_cells)
    varies = pair.query.moments.spread > 0
    if varies.sum() < _MIN_GENES or reference[varies].var() <= 3 * error or not np.ptp(query[varies]):
        return None
    # Genes that were padded with zeros lower the correlation too, so it is also taken without them.
    means = pd.DataFrame({"reference": reference, "query": query})
    agreement = max(each.corr("spearman").to_numpy()[0, 1] for each in (means, means[varies]))
    if agreement > _MIN_AGREEMENT or _differs_along_components(pair, reference, query):
        return None
    return (
        "Genes of the same name seem not to be the same genes: their means in the query and the reference "
        f"have a rank correlation of {agreement:.2f}. This happens when var_names are only positions, or "
        "were set in another order than the columns. Give both the genes' IDs or symbols as var_names."
    )


def _differs_along_components(pair: Comparison, reference: Array, query: Array) -> bool:
    """Where the fitted genes are all markers, another mix of types changes the order of their means."""
    model = pair.model
    units = model.divisors * cast(tuple[Array, Array], pair.scaling)[1]
    loadings = model.loadings[:, : model.selection.n_comps]
    difference = (query - reference) / units
    left = difference - loadings @ (loadings.T @ difference)
    chance = np.sum(pair.query.moments.spread / model.divisors**2) / pair.n_cells
    chance /= min(pair.n_cells, pair.n_reference_cells)
    return bool(left @ left < _LEFT_SHARE * (difference @ difference) + 3 * chance)


def _sorted_genes(pair: Comparison) -> str | None:
    """Numbered genes that each file has sorted by expression agree in their means, whatever they are."""
    model = pair.model
    if pair.means is None or pair.genes is None or pair.n_cells < _MIN_CELLS or not model.selection.n_comps:
        return None
    if not pair.genes.astype(str).str.isdigit().all() or len(pair.genes) < _MIN_GENES:
        return None
    if abs(pd.Series(pair.means[0]).corr(pd.Series(np.arange(len(pair.genes))), "spearman")) < _SORTED:
        return None
    rows = evenly_spaced(pair.n_cells, _CHECKED_CELLS)
    x = pair.query.load(rows)
    x = ((x.toarray() if sparse.issparse(x) else x) - model.mean) / model.divisors
    loadings = model.loadings[:, : model.selection.n_comps]
    signal = loadings**2 @ model.variance[: loadings.shape[1]]
    shares = np.minimum(signal / np.maximum((x**2).mean(axis=0), signal + np.finfo(float).tiny), 1)
    best = np.argsort(-signal)[:_CHECKED_GENES]
    # Each gene is predicted from the others alone.
    predicted = x @ loadings @ loadings[best].T - x[:, best] * (loadings[best] ** 2).sum(axis=1)
    lengths = np.linalg.norm(predicted, axis=0) * np.linalg.norm(x[:, best], axis=0)
    cosines = (predicted * x[:, best]).sum(axis=0) / np.maximum(lengths, np.finfo(float).tiny)
    if np.median(cosines) > _MIN_PREDICTED * np.sqrt(np.median(shares[best])):
        return None
    return (
        "Genes of the same name seem not to be the same genes: the var_names are only positions in an order "
        "of expression, and the query's genes do not vary together as the reference's do. Give both the "
        "genes' IDs or symbols as var_names."
    )


def _target_sum(pair: Comparison) -> str | None:
    preprocessing = pair.preprocessing
    if preprocessing is None or pair.genes is None or preprocessing.shares.sum() < 0.5:
        return None
    genes = np.flatnonzero(preprocessing.weights)
    logged = unscaled(_sampled_cells(pair.query, genes), preprocessing.zero[genes], preprocessing.unit[genes])
    sizes = (
        np.expm1(np.minimum(logged, MAX_LOGARITHM))
        @ preprocessing.weights[genes]
        / preprocessing.shares.sum()
    )
    ratio = float(np.median(sizes))
    margin = np.log(_MAX_SIZE_RATIO) + _SIZE_ERRORS * preprocessing.scatter / np.sqrt(len(sizes))
    if ratio <= 0 or abs(np.log(ratio)) < margin:
        return None
    if ratio > _MAX_TARGET_RATIO:
        return _NOT_LOGGED
    return (
        f"Before the logarithm, the query's values are about {ratio:.2g} times the reference's, as after "
        "another target_sum, and that shifts every score. Without a target_sum, sc.pp.normalize_total picks "
        "one per data set. Normalise both to the same, such as target_sum=1e4, before any genes are dropped. "
        "If they were, the query may hold a cell type that the reference lacks."
    )


def _sampled_cells(query: Matrix, genes: Array) -> Array:
    """The matrix is read once more only if the sums' sample lacks some of these genes."""
    if np.isin(genes, sampled := query.sampled_columns).all():
        return query.sums.sample[:, np.searchsorted(sampled, genes)]
    return replace(query, columns=query.columns[genes]).sums.sample


def _distance(pair: Comparison) -> str | None:
    model = pair.model
    query = pair.query
    moments = pair.query.moments
    if not model.options.zero_center:
        return None
    mean = model.mean
    squares = moments.spread + pair.n_cells * (moments.mean - mean) ** 2
    if query.covariates is not None and model.effects is not None:
        # The reference's variance is that of its residuals, so the query loses the same effects.
        design = query.covariates.matrix
        products = moments.design_sums - np.outer(design.sum(axis=0), mean)
        squares += (model.effects * ((design.T @ design) @ model.effects - 2 * products)).sum(axis=0)
    ratio = np.maximum(squares, 0) @ model.divisors**-2.0 / pair.n_cells / model.total_variance
    if 1 / _MAX_SPREAD_RATIO < ratio < _MAX_SPREAD_RATIO:
        return None
    return (
        f"The query's cells lie {np.sqrt(ratio):.2g} times as far from the reference's mean as its own, "
        f"as when only one of them is log-transformed. {_CURE}"
    )
