"""The truncated solvers, which compute the top singular values and estimate the others."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator, svds

from .._matrix.blocks import precision
from .._types import Array
from .eigen import SymmetricEigen
from .products import Loaded
from .spectrum import FIRST_BATCH, SPARE_DIRECTIONS, Decomposition, RankRule, Spectrum, last_true

#: Past this, the vectors take more memory and time than a smaller choice of genes would.
MAX_TRIPLETS = 500
#: The rank is taken as found once this many more values are known.
_MARGIN = 20
#: The median of a few thousand spacings strays from its expected value by up to this share.
_SPACING_ERROR = 0.1
#: Up to this shorter side, the whole bulk takes only a few times the products that the top did.
_MAX_SETTLED_SIDE = 4000
#: Columns of the Gram matrix per product.
_BATCH = 64
#: Estimated spacings this many times the last computed ones are a step, and no longer the slope of the bulk.
_CLIFF = 3
#: Spacings scatter, so the last wide one lies about where their mean falls to this share of the threshold.
_LAST_MEAN_SPACING = 0.7


class Search(ABC):
    """Finds the top singular values, and keeps them when asked for more."""

    name: str

    def __init__(self, products: Loaded, rng: np.random.Generator) -> None:
        self.products = products
        self.matrix = products.matrix
        self.rng = rng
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

    def short_gram_times(self, vectors: Array) -> Array:
        self.matrix.progress.advance()
        if self.is_wide:
            return self.products.times(self.products.transposed_times(vectors))
        return self.products.gram_times(vectors)

    def null_space(self) -> Array:
        """The directions of the shorter side that centring and covariates have emptied."""
        if self.is_wide:
            return self.matrix.design @ self.matrix.to_basis
        return np.empty((min(self.products.shape), 0))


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
        foreseen = _last_spacing_above(_LAST_MEAN_SPACING * rule.threshold(spectrum), spectrum, rule)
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
    matrix = search.matrix
    known = search.values
    dimension = min(search.products.shape)
    is_zero = known**2 <= search.products.zero_level(known[0] ** 2)
    if is_zero.any():
        return Spectrum.complete(known[~is_zero], matrix.shape)
    bulk = search.bulk(dimension - search.null_space().shape[1] - len(known))[
        : min(matrix.shape) - len(known)
    ]
    bulk = np.minimum(_with_energy(bulk, search.products.energies.sum() - (known**2).sum()), known[-1])
    if len(bulk := bulk[bulk > 0]) < 2:
        return Spectrum.complete(known, matrix.shape)
    spacing = median_spacing(-np.diff(known), -np.diff(bulk))
    spectrum = Spectrum(np.concatenate([known, bulk]), matrix.shape, spacing, len(known))
    if dimension <= _MAX_SETTLED_SIDE and _is_close_call(spectrum, rule):
        return replace(_whole_spectrum(search, dimension), n_computed=len(known))
    return spectrum


def _with_energy(bulk: Array, energy: float) -> Array:
    """The bulk's total energy is known exactly, which takes out most of the probes' error.

    The top is the best known part, and stays: a step there would pass for a spacing.
    """
    squares = bulk**2
    slack = squares * (squares.max(initial=0) - squares)
    if not slack.any():
        return bulk
    return np.sqrt(np.sort(np.maximum(squares + slack * (energy - squares.sum()) / slack.sum(), 0))[::-1])


def _whole_spectrum(search: Search, dimension: int) -> Spectrum:
    matrix = search.matrix
    known = search.values
    starts = range(0, dimension, _BATCH)
    matrix.progress.stage("all small values", len(starts))
    gram = np.hstack(
        [search.short_gram_times(np.eye(dimension, min(_BATCH, dimension - j), -j)) for j in starts]
    )
    bulk = SymmetricEigen(gram).values[len(known) : min(matrix.shape)]
    bulk = np.minimum(np.sqrt(bulk[bulk > search.products.zero_level(known[0] ** 2)]), known[-1])
    return Spectrum.complete(np.concatenate([known, bulk]), matrix.shape)


def _last_cliff(spectrum: Spectrum, rule: RankRule) -> int:
    """Where the estimated values drop off far more steeply than the last computed ones, or 0.

    Many outliers of about equal size have no wide spacing between them, and would pass for the bulk's top.
    """
    least = max(rule.threshold(spectrum), _CLIFF * spectrum.spacings[-_MARGIN:].max(initial=0))
    position = _last_spacing_above(least, spectrum, rule)
    return position if position >= spectrum.n_computed else 0


def _last_spacing_above(least: float, spectrum: Spectrum, rule: RankRule) -> int:
    """Among the estimated values too."""
    return last_true(-np.diff(spectrum.values)[: rule.limit(len(spectrum.values))] > least)


def _is_close_call(spectrum: Spectrum, rule: RankRule) -> bool:
    """Whether an error in the estimated threshold could move the rank by more than one."""
    low, high = (
        replace(rule, gap_factor=rule.gap_factor * (1 + e)) for e in (-_SPACING_ERROR, _SPACING_ERROR)
    )
    return low.count_outliers(spectrum) - high.count_outliers(spectrum) > 1


# --- Block Lanczos, in which one Krylov space gives both the top and the bulk ---
# A sparse product is bound by reading the matrix, so a block costs little more than one vector.


#: Wider blocks are cheaper per vector, and need more vectors in all.
_BLOCK = 32
#: The quadrature resolves about one part of the bulk per step.
_MIN_STEPS = 20
#: The fewest steps between two looks at the residuals, as a share of those so far.
_GROWTH = 0.12
#: A look can cost three steps, so none is made before each missing value has had this many new vectors.
_VECTORS_PER_VALUE = 3
#: As shares of an eigenvalue, the residual that fixes it far within any spacing that counts.
_VALUE_TOLERANCE = 4e-3
#: As shares of the distance to the next eigenvalue, the residual that bounds the error of the scores.
_VECTOR_TOLERANCE = 5e-5
#: A new block with a direction this much shorter than the longest has lost its orthogonality to rounding.
_BREAKDOWN = 1e-2


class BlockLanczos(Search):
    name = "block_lanczos"

    def __init__(self, products: Loaded, rng: np.random.Generator) -> None:
        super().__init__(products, rng)
        self._dtype = products.product_type
        #: Its columns are the null space and then the blocks.
        self._basis = self.null_space().astype(self._dtype, order="F")
        #: The Gram matrix in the basis of the blocks: those on its diagonal, and those below.
        self._diagonal: list[Array] = []
        self._below: list[Array] = []
        self._next = self._orthonormal(rng.standard_normal((len(self._basis), _BLOCK)).astype(self._dtype))[0]
        self._loadings: Array | None = None
        self._ritz = self._residuals = self._rotation = np.empty(0)

    def _project_out(self, vectors: Array) -> Array:
        vectors -= self._basis @ (self._basis.T @ vectors)
        return vectors

    def _orthonormal(self, vectors: Array) -> tuple[Array, Array]:
        """The next block, and the vectors' coordinates in it."""
        width = min(_BLOCK, len(vectors) - self._basis.shape[1])
        longest = np.linalg.norm(vectors, axis=0).max()
        rest = self._project_out(vectors).astype(float)
        lengths, rotation = np.linalg.eigh(rest.T @ rest)
        lengths = np.sqrt(np.maximum(lengths[::-1][:width], 0))
        rotation = rotation[:, ::-1][:, :width]
        if not width or lengths[-1] > _BREAKDOWN * longest:
            return (rest @ (rotation / lengths)).astype(self._dtype), (rotation * lengths).T
        # Where the matrix has run out of rank, chance supplies the directions.
        block = rest @ rotation + precision(self._dtype) * longest * self.rng.standard_normal(
            (len(rest), width)
        ) / len(rest)
        for _ in range(2):
            block = self._project_out(np.linalg.qr(block)[0].astype(self._dtype))
        block = np.linalg.qr(block)[0]
        return block, block.T @ rest

    def _step(self) -> None:
        block = self._next
        image = self.short_gram_times(block)
        self._basis = np.hstack([self._basis, np.asfortranarray(block)])
        # But for rounding, the image is orthogonal to all blocks before the last two.
        recent = self._basis[:, -block.shape[1] - _BLOCK * bool(self._below) :]
        coordinates = recent.T @ image
        image -= recent @ coordinates
        self._diagonal.append(coordinates[-block.shape[1] :])
        self._next, below = self._orthonormal(image)
        self._below.append(below)

    def _solve(self) -> None:
        starts = np.cumsum([0, *(len(each) for each in self._diagonal)])
        projected = np.zeros((starts[-1] + _BLOCK, starts[-1]))
        for start, inner, below in zip(starts, self._diagonal, self._below, strict=False):
            column = np.vstack([(inner + inner.T) / 2, below])
            projected[start : start + len(column), start : start + len(inner)] = column
        ritz, rotation = np.linalg.eigh(projected[: starts[-1]], UPLO="L")
        self._ritz = np.maximum(ritz[::-1], 0)
        self._rotation = rotation[:, ::-1]
        self._residuals = np.linalg.norm(self._below[-1] @ self._rotation[starts[-2] :], axis=0)

    def _count_missing(self, count: int, n_precise: int) -> int:
        """How many of the top values have yet to converge."""
        ritz = self._ritz
        if not self._next.shape[1]:
            return 0
        if len(ritz) <= count:
            return count
        spacings = -np.diff(ritz[: n_precise + 1])
        limits = _VALUE_TOLERANCE * ritz[:count]
        limits[:n_precise] = _VECTOR_TOLERANCE * np.minimum(spacings, np.append(np.inf, spacings[:-1]))
        return count - int((self._residuals[:count] <= limits.clip(precision(self._dtype) * ritz[0])).sum())

    def find(self, count: int, n_precise: int = 0) -> None:
        self.matrix.progress.stage(f"top {count} singular values")
        while n_missing := self._count_missing(count, n_precise):
            n_steps = len(self._diagonal)
            foreseen = _VECTORS_PER_VALUE * n_missing / _BLOCK
            for _ in range(round(max(_MIN_STEPS - n_steps, _GROWTH * n_steps, foreseen))):
                if self._next.shape[1]:
                    self._step()
            self._solve()
            self._loadings = None
        self.values = np.sqrt(self._ritz[: max(count, len(self.values))])

    def loadings(self) -> Array:
        if self._loadings is None or self._loadings.shape[1] < len(self.values):
            self._loadings = self._find_loadings()
        return self._loadings

    def _find_loadings(self) -> Array:
        rotation = self._rotation[:, : len(self.values)].astype(self._dtype)
        sigma = np.maximum(self.values, np.finfo(float).tiny ** 0.5)
        vectors = self._basis[:, -len(rotation) :] @ rotation
        return self.products.transposed_times(vectors) / sigma if self.is_wide else vectors.astype(float)

    def bulk(self, count: int) -> Array:
        nodes = np.sqrt(self._ritz[len(self.values) :])
        if len(nodes) == count:
            return nodes
        # The first block is random, so a node's share of it estimates the share of values that it stands for.
        weights = (self._rotation[:_BLOCK, len(self.values) :] ** 2).sum(axis=0)
        levels = (np.cumsum(weights) - weights / 2) / weights.sum()
        # Single nodes scatter as eigenvalues do, which would roughen the spacings, so take their means.
        groups = np.array_split(np.arange(len(nodes)), max(2 * len(nodes) // _BLOCK, 1))
        knots = np.array(
            [[0, self.values[-1]], *([levels[g].mean(), nodes[g].mean()] for g in groups), [1, nodes[-1]]]
        )
        knots = knots[np.unique(knots[:, 0], return_index=True)[1]]
        return PchipInterpolator(*knots.T)((np.arange(count) + 0.5) / count)


# --- ARPACK, which works one vector at a time ---


#: ``svds`` squares this. Only the last triplets are left that coarse; outliers converge far sooner.
_TOLERANCE = 1e-3


class Arpack(Search):
    name = "arpack"

    def __init__(self, products: Loaded, rng: np.random.Generator) -> None:
        super().__init__(products, rng)
        self._loadings = np.empty((products.shape[1], 0))
        self._krylov = BlockLanczos(products, rng)

    def _deflated(self, vectors: Array) -> Array:
        return vectors - self._loadings @ (self._loadings.T @ vectors)

    def _times(self, vectors: Array) -> Array:
        """Multiply by what is left of the matrix without the known triplets."""
        self.matrix.progress.advance()
        return self.products.times(self._deflated(vectors.reshape(len(vectors), -1)))

    def _transposed_times(self, vectors: Array) -> Array:
        return self._deflated(self.products.transposed_times(vectors.reshape(len(vectors), -1)))

    def find(self, count: int, n_precise: int = 0) -> None:
        if count <= len(self.values):
            return
        shape = self.products.shape
        forth = self._times
        back = self._transposed_times
        rest = LinearOperator(shape, matvec=forth, rmatvec=back, matmat=forth, rmatmat=back, dtype=float)
        self.matrix.progress.stage(f"top {count} singular values")
        start = self.rng.standard_normal(min(shape))
        _, values, vectors = svds(rest, count - len(self.values), tol=_TOLERANCE, v0=start)
        values = np.concatenate([self.values, values])
        loadings = np.hstack([self._loadings, vectors.T])
        order = np.argsort(-values, kind="stable")
        self.values = values[order]
        self._loadings = np.ascontiguousarray(loadings[:, order])

    def loadings(self) -> Array:
        return self._loadings

    def bulk(self, count: int) -> Array:
        """ARPACK keeps nothing of the small values, so a block Krylov space estimates them."""
        self._krylov.find(len(self.values))
        return self._krylov.bulk(count)


def median_spacing(known_spacings: Array, mean_spacings: Array) -> float:
    """The median of some known spacings and of others whose local means are known.

    Neighbouring values of a random matrix repel, and their spacings follow Wigner's surmise.
    """
    largest = max(known_spacings.max(), mean_spacings.max())
    if largest <= 0:
        return 0.0
    mean_spacings = np.maximum(mean_spacings, 1e-12 * largest)

    def excess_below(spacing: float) -> float:
        below = (known_spacings < spacing).sum() - np.expm1(-np.pi / 4 * (spacing / mean_spacings) ** 2).sum()
        return float(below - (len(known_spacings) + len(mean_spacings)) / 2)

    return float(brentq(excess_below, 0, 10 * largest, xtol=1e-9 * largest))
