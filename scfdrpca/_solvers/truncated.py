"""The truncated solver: the top singular values by ARPACK, and an estimate of the rest."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, svds

from .._matrix.products import Loaded
from .._stats.rank import SPARE_DIRECTIONS, RankRule, last_true
from .._stats.spectrum import Spectrum
from .._types import Array
from .decomposition import FIRST_BATCH, Decomposition
from .eigen import SymmetricEigen
from .quadrature import N_STEPS, bulk_quantiles, median_gap, probe_count

MAX_TRIPLETS = 500
#: The rank is taken as found once this many more values are known, or half the rank if that is more.
_MARGIN = 20
#: ``svds`` squares this. Only the last triplets are left that coarse; outliers converge far sooner.
_TOLERANCE = 1e-3
#: The median of a few thousand gaps strays from its expected value by up to this share.
_GAP_ERROR = 0.1
_MAX_SETTLED_SIDE = 4000
_BATCH = 64
_CLIFF = 3


def truncated(products: Loaded, rule: RankRule, rng: np.random.Generator) -> Decomposition:
    search = _Search(products, rng)
    search.grow(rule)
    return search.found()


class _Search:
    def __init__(self, products: Loaded, rng: np.random.Generator) -> None:
        self.matrix, self._rng, self._operator = products.matrix, rng, products
        self._values, self._loadings = np.empty(0), np.empty((products.shape[1], 0))
        self._is_capped = False

    def found(self) -> Decomposition:
        return Decomposition(
            "arpack", self._operator, self.spectrum, self._loadings, self._more, self._is_capped
        )

    def grow(self, rule: RankRule) -> None:
        """Add triplets until they reach well past the rank."""
        n = min(self.matrix.shape)
        rule.require_bulk(n)
        enough = min(rule.limit(n) + SPARE_DIRECTIONS, n - 2)
        cap = enough if rule.rank is not None else min(enough, MAX_TRIPLETS)
        wanted = max(cap if rule.rank is not None else 0, min(FIRST_BATCH, MAX_TRIPLETS))
        while True:
            self._extend(wanted)
            self.spectrum = self._estimate_spectrum(rule)
            rank = rule.count_outliers(self.spectrum)
            reach = max(rank + max(_MARGIN, rank // 2), _last_cliff(self.spectrum, rule) + _MARGIN)
            needed = min(reach, enough)
            if wanted >= needed or self.spectrum.n_computed == len(self.spectrum.values):
                break
            if wanted >= cap:
                self._is_capped = True
                break
            wanted = min(max(needed + _MARGIN, wanted * 3 // 2), cap)

    def _more(self, known: Decomposition, count: int) -> Decomposition:
        if count > len(self._values):
            self._extend(count)
            bulk = np.minimum(self.spectrum.values[count:], self._values[-1])
            self.spectrum = replace(self.spectrum, values=np.append(self._values, bulk), n_computed=count)
        return self.found()

    def _deflate(self, vectors: Array) -> Array:
        return vectors - self._loadings @ (self._loadings.T @ vectors)

    def _times(self, vectors: Array) -> Array:
        """Multiply by what is left of the matrix without the known triplets."""
        self.matrix.source.progress.advance()
        return self._operator.times(self._deflate(vectors.reshape(len(vectors), -1)))

    def _transposed_times(self, vectors: Array) -> Array:
        return self._deflate(self._operator.transposed_times(vectors.reshape(len(vectors), -1)))

    def _extend(self, count: int) -> None:
        shape, forth, back = self._operator.shape, self._times, self._transposed_times
        rest = LinearOperator(shape, matvec=forth, rmatvec=back, matmat=forth, rmatmat=back, dtype=float)
        self.matrix.source.progress.stage(f"top {count} singular values")
        with self._operator.sharing_cores():
            start = self._rng.standard_normal(min(shape))
            _, values, vectors = svds(rest, count - len(self._values), tol=_TOLERANCE, v0=start)
        values, loadings = np.concatenate([self._values, values]), np.hstack([self._loadings, vectors.T])
        order = np.argsort(-values, kind="stable")
        self._values, self._loadings = values[order], np.ascontiguousarray(loadings[:, order])

    def _estimate_spectrum(self, rule: RankRule) -> Spectrum:
        matrix, known = self.matrix, self._values
        is_zero = known**2 <= matrix.zero_level(known[0] ** 2)
        if is_zero.any():
            return Spectrum.complete(known[~is_zero], matrix.shape)
        dimension, (times, deflate, n_left) = min(self._operator.shape), self._bulk_gram()
        matrix.source.progress.stage("bulk", N_STEPS)
        probes = deflate(self._rng.choice([-1.0, 1.0], (dimension, probe_count(dimension))))
        with self._operator.sharing_cores():
            bulk = bulk_quantiles(times, probes, n_left)[: min(matrix.shape) - len(known)]
        # The bulk's total energy is known exactly, which takes out most of the probes' error.
        energy = max(matrix.energies.sum() - (known**2).sum(), 0)
        bulk = np.minimum(bulk * np.sqrt(energy / (bulk**2).sum()), known[-1])
        if len(bulk := bulk[bulk > 0]) < 2:
            return Spectrum.complete(known, matrix.shape)
        gap = median_gap(-np.diff(known), -np.diff(bulk))
        spectrum = Spectrum(np.concatenate([known, bulk]), matrix.shape, gap, len(known))
        if dimension <= _MAX_SETTLED_SIDE and _is_close_call(spectrum, rule):
            spectrum = replace(self._whole_spectrum(times, dimension), n_computed=len(known))
        return spectrum

    def _bulk_gram(self) -> tuple[Callable[[Array], Array], Callable[[Array], Array], int]:
        """The shorter side's Gram matrix without the known directions, the projection past them, its rank."""
        n_rows, n_columns = self._operator.shape
        if n_columns <= n_rows:
            return (
                lambda v: self._transposed_times(self._times(v)),
                self._deflate,
                n_columns - len(self._values),
            )
        left = self._operator.times(self._loadings) / self._values
        left = np.hstack([left, self.matrix.preparation.basis(np.arange(n_rows))])
        if self.matrix.centre:
            left = np.column_stack([left, np.full(n_rows, n_rows**-0.5)])
        n_left = n_rows - left.shape[1]
        return lambda u: self._times(self._transposed_times(u)), lambda u: u - left @ (left.T @ u), n_left

    def _whole_spectrum(self, times: Callable[[Array], Array], dimension: int) -> Spectrum:
        """A small bulk takes only a few times the quadrature's products to know in full."""
        matrix, known, starts = self.matrix, self._values, range(0, dimension, _BATCH)
        matrix.source.progress.stage("whole bulk", len(starts))
        gram = np.hstack([times(np.eye(dimension, min(_BATCH, dimension - j), -j)) for j in starts])
        bulk = SymmetricEigen(gram).values[: min(matrix.shape) - len(known)]
        bulk = np.minimum(np.sqrt(bulk[bulk > matrix.zero_level(known[0] ** 2)]), known[-1])
        return Spectrum.complete(np.concatenate([known, bulk]), matrix.shape)


def _last_cliff(spectrum: Spectrum, rule: RankRule) -> int:
    """Where the estimated values drop off far more steeply than the last computed ones, or 0.

    Many outliers of about equal size have no wide gap between them, and would pass for the bulk's top.
    """
    gaps = -np.diff(spectrum.values)[: rule.limit(len(spectrum.values))]
    least = max(rule.threshold(spectrum), _CLIFF * spectrum.gaps[-_MARGIN:].max(initial=0))
    position = last_true(gaps > least)
    return position if position >= spectrum.n_computed else 0


def _is_close_call(spectrum: Spectrum, rule: RankRule) -> bool:
    """Whether an error in the estimated threshold could move the rank by more than one."""
    low, high = (replace(rule, gap_factor=rule.gap_factor * (1 + e)) for e in (-_GAP_ERROR, _GAP_ERROR))
    return low.count_outliers(spectrum) - high.count_outliers(spectrum) > 1
