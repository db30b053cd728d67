"""What the truncated solvers share: how far to follow the top values, and the estimate of the rest."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._matrix.products import Loaded
from .._stats.rank import SPARE_DIRECTIONS, RankRule, last_true
from .._stats.spectrum import Spectrum
from .._types import Array
from .decomposition import FIRST_BATCH, Decomposition
from .eigen import SymmetricEigen
from .quadrature import median_gap

#: Past this, the vectors take more memory and time than a smaller choice of genes would.
MAX_TRIPLETS = 500
#: The rank is taken as found once this many more values are known.
_MARGIN = 20
#: The median of a few thousand gaps strays from its expected value by up to this share.
_GAP_ERROR = 0.1
#: Up to this shorter side, the whole bulk takes only a few times the products that the top did.
_MAX_SETTLED_SIDE = 4000
#: Columns of the Gram matrix per product.
_BATCH = 64
#: Estimated gaps this many times the last computed ones are a step, and no longer the slope of the bulk.
_CLIFF = 3
#: Gaps scatter, so the last wide one lies about where their mean falls to this share of the threshold.
_LAST_MEAN_GAP = 0.7


class Search(ABC):
    """Finds the top singular values, and keeps them when asked for more."""

    name: str

    def __init__(self, products: Loaded, rng: np.random.Generator) -> None:
        self.products, self.matrix, self.rng = products, products.matrix, rng
        self.is_wide = products.shape[0] < products.shape[1]
        self.values: Array = np.empty(0)

    @abstractmethod
    def find(self, count: int, n_precise: int = 0) -> None:
        """Extend ``values`` to ``count``, and make the first ``n_precise`` vectors good enough for scores."""

    @abstractmethod
    def loadings(self) -> Array:
        """The right singular vector of each value."""

    @abstractmethod
    def bulk(self, count: int) -> Array:
        """Descending estimates of all other singular values, of which there are ``count``."""

    def short_gram_times(self, vectors: Array, keep: Callable[[Array], None] | None = None) -> Array:
        """``keep`` is given the first half of the product, for vectors over the cells."""
        self.matrix.source.progress.advance()
        if not self.is_wide:
            return self.products.gram_times(vectors)
        on_genes = self.products.transposed_times(vectors)
        if keep:
            keep(on_genes)
        return self.products.times(on_genes)

    def null_space(self) -> Array:
        """The directions of the shorter side that centring and covariates have emptied."""
        n_rows = self.matrix.n_rows
        if not self.is_wide:
            return np.empty((min(self.products.shape), 0))
        basis = self.matrix.preparation.basis(np.arange(n_rows))
        return np.column_stack([basis, np.full(n_rows, n_rows**-0.5)]) if self.matrix.centre else basis


def truncated(search: Search, rule: RankRule) -> Decomposition:
    """Add values until they reach well past the rank."""
    n = min(search.matrix.shape)
    rule.require_bulk(n)
    enough = min(rule.limit(n) + SPARE_DIRECTIONS, n - 2)
    cap = enough if rule.rank is not None else min(enough, MAX_TRIPLETS)
    wanted = max(cap if rule.rank is not None else 0, min(FIRST_BATCH, MAX_TRIPLETS))
    while True:
        search.find(wanted)
        spectrum = _estimate_spectrum(search, rule)
        rank = rule.count_outliers(spectrum)
        needed = min(max(rank + _MARGIN, _last_cliff(spectrum, rule) + _MARGIN), enough)
        is_done = wanted >= needed or spectrum.n_computed == len(spectrum.values)
        if is_done or wanted >= cap:
            break
        foreseen = _last_gap_above(_LAST_MEAN_GAP * rule.threshold(spectrum), spectrum, rule)
        wanted = min(max(needed, foreseen + _MARGIN), cap)

    def extend(known: Decomposition, count: int, n_precise: int) -> Decomposition:
        with search.products.iterating():
            search.find(count := max(count, spectrum.n_computed), n_precise)
        values = np.append(
            search.values[:count], np.minimum(spectrum.values[count:], search.values[count - 1])
        )
        return replace(
            known, spectrum=replace(spectrum, values=values, n_computed=count), loadings=search.loadings()
        )

    return Decomposition(search.name, search.products, spectrum, search.loadings(), extend, not is_done)


def _estimate_spectrum(search: Search, rule: RankRule) -> Spectrum:
    matrix, known, dimension = search.matrix, search.values, min(search.products.shape)
    is_zero = known**2 <= matrix.zero_level(known[0] ** 2)
    if is_zero.any():
        return Spectrum.complete(known[~is_zero], matrix.shape)
    bulk = search.bulk(dimension - search.null_space().shape[1] - len(known))[
        : min(matrix.shape) - len(known)
    ]
    bulk = np.minimum(_with_energy(bulk, matrix.energies.sum() - (known**2).sum()), known[-1])
    if len(bulk := bulk[bulk > 0]) < 2:
        return Spectrum.complete(known, matrix.shape)
    gap = median_gap(-np.diff(known), -np.diff(bulk))
    spectrum = Spectrum(np.concatenate([known, bulk]), matrix.shape, gap, len(known))
    if dimension <= _MAX_SETTLED_SIDE and _is_close_call(spectrum, rule):
        return replace(_whole_spectrum(search, dimension), n_computed=len(known))
    return spectrum


def _with_energy(bulk: Array, energy: float) -> Array:
    """The bulk's total energy is known exactly, which takes out most of the probes' error.

    The top is the best known part, and stays: a step there would pass for a gap.
    """
    squares = bulk**2
    slack = squares * (squares.max(initial=0) - squares)
    if not slack.any():
        return bulk
    return np.sqrt(np.sort(np.maximum(squares + slack * (energy - squares.sum()) / slack.sum(), 0))[::-1])


def _whole_spectrum(search: Search, dimension: int) -> Spectrum:
    matrix, known, starts = search.matrix, search.values, range(0, dimension, _BATCH)
    matrix.source.progress.stage("whole bulk", len(starts))
    gram = np.hstack(
        [search.short_gram_times(np.eye(dimension, min(_BATCH, dimension - j), -j)) for j in starts]
    )
    bulk = SymmetricEigen(gram).values[len(known) : min(matrix.shape)]
    bulk = np.minimum(np.sqrt(bulk[bulk > matrix.zero_level(known[0] ** 2)]), known[-1])
    return Spectrum.complete(np.concatenate([known, bulk]), matrix.shape)


def _last_cliff(spectrum: Spectrum, rule: RankRule) -> int:
    """Where the estimated values drop off far more steeply than the last computed ones, or 0.

    Many outliers of about equal size have no wide gap between them, and would pass for the bulk's top.
    """
    least = max(rule.threshold(spectrum), _CLIFF * spectrum.gaps[-_MARGIN:].max(initial=0))
    position = _last_gap_above(least, spectrum, rule)
    return position if position >= spectrum.n_computed else 0


def _last_gap_above(least: float, spectrum: Spectrum, rule: RankRule) -> int:
    """Among the estimated values too."""
    return last_true(-np.diff(spectrum.values)[: rule.limit(len(spectrum.values))] > least)


def _is_close_call(spectrum: Spectrum, rule: RankRule) -> bool:
    """Whether an error in the estimated threshold could move the rank by more than one."""
    low, high = (replace(rule, gap_factor=rule.gap_factor * (1 + e)) for e in (-_GAP_ERROR, _GAP_ERROR))
    return low.count_outliers(spectrum) - high.count_outliers(spectrum) > 1
