"""Overlaps under unequal noise, which are the least of three. docs/method.md has the same symbols.

Genes and cells enter the formulas alike. A *margin* is either of them: a column or a row of the matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._linalg.spectrum import Decomposition, Spectrum, inverse_distances
from .._matrix.blocks import Block
from .._matrix.design import whitening
from .._matrix.scores import joined_pieces
from .._types import Array
from .doubts import ProbeNeighbours, Probes
from .factors import MAX_LEVERAGE, MIN_NOISE_SHARE, FactorModel, Factors
from .selection import count_within, false_share

# --- The overlap from each entry's noise ---


_TINY = 1e-300


class MarginNoise(NamedTuple):
    """Sums over the entries of each margin."""

    #: ``Σ S``.
    total: Array
    #: ``Σ S²``, which is large beside ``total²`` if a few entries hold the noise.
    squares: Array
    #: ``Σ S e``, where e is the total of the margin that crosses at that entry.
    crossed: Array


class MarginSums(NamedTuple):
    """For each component, sums over the margins of one side, weighted by its squared unit vector v².

    Noise feeds a margin's own entry of the vector back to it, by ``s = (direct + β indirect) / σ``. Only
    after the pass is β known, so the sums are those that ``Σ v² s`` and ``Σ v² s²`` need. Parts add up.
    """

    direct: Array
    indirect: Array
    direct_squared: Array
    direct_indirect: Array
    indirect_squared: Array
    #: ``Σ v² e``, where e is the margin's total noise.
    noise: Array
    #: ``Σ v⁴ e`` and ``Σ v⁴``, which are large if a single margin holds the vector.
    concentrated_noise: Array
    concentration: Array

    @classmethod
    def of(cls, margins: MarginNoise, v2: Array, sigma: Array) -> "MarginSums":
        """``v2`` is margins by components."""
        # An entry cannot feed back through itself, and one that rivals σ saturates.
        direct = margins.total
        indirect = np.maximum(margins.crossed - margins.squares, 0)
        damping = sigma**2 / (sigma**2 + (margins.squares / np.maximum(margins.total, _TINY))[:, None])
        damped = v2 * damping
        v4 = v2**2
        twice_damped = damped * damping
        return cls(
            direct=direct @ damped,
            indirect=indirect @ damped,
            direct_squared=direct**2 @ twice_damped,
            direct_indirect=(direct * indirect) @ twice_damped,
            indirect_squared=indirect**2 @ twice_damped,
            noise=margins.total @ v2,
            concentrated_noise=margins.total @ v4,
            concentration=v4.sum(axis=0),
        )


def bulk_response(spectrum: Spectrum, noise_shares: Array, total_noise: float) -> Array:
    """β for each outlier: how much the smaller values amplify a unit of noise.

    The bulk counts in full, and each smaller outlier by its entry in ``noise_shares``.
    """
    squares = spectrum.values**2
    rank = len(noise_shares)
    energies = np.append(squares[:rank] * noise_shares, squares[rank:])
    inverse = inverse_distances(squares[:rank], squares)
    inverse[:, :rank] = np.triu(inverse[:, :rank], 1)
    return inverse @ energies / max(total_noise, _TINY)


def entry_overlaps(sigma: Array, beta: Array, sums: dict[str, MarginSums]) -> tuple[dict[str, Array], Array]:
    """The overlaps on each side, and ``(uᵀAv)²``, the squared signal in each component."""
    feedback = {side: (own.direct + beta * own.indirect) / sigma for side, own in sums.items()}
    signal = np.maximum(sigma - sum(feedback.values()), 0) ** 2
    found = {}
    for side, other in (("genes", "cells"), ("cells", "genes")):
        own = sums[side]
        noise = sums[other].noise
        squared = own.direct_squared + 2 * beta * own.direct_indirect + beta**2 * own.indirect_squared
        # Without its feedback, a vector is signal plus independent noise, whose energy is known.
        energy = sigma**2 - 2 * sigma * feedback[side] + squared / sigma**2
        # That difference is 0/0 for pure noise. The energy is at least this signal's under even noise.
        least = (signal + np.sqrt(signal**2 + 4 * signal * noise)) / 2
        found[side] = signal / np.maximum(np.maximum(energy - noise, least), _TINY)
    return found, signal


# --- The local bound ---
# A cell type's markers are noisiest in that type. Such a block has a bulk with an edge of its own, above that
# of the whole matrix, and the values up to it would pass for weak signal: as components, and as factors.

#: Residuals also hold signal that is too weak to see, and the bound is steep near the edge. With a smaller
#: share, noise at the edge gets credit.
_NOISE_SHARE = 0.98
#: The noise that is put back moves the factors' edges, so they are judged once more.
_STEPS = 2


class CellSums(NamedTuple):
    """Sums over cells, weighted by their share of each factor. Parts add up."""

    #: The cells' noise, with each gene in units of its own.
    noise: Array
    #: The cells' share of each factor, and of each component, as columns.
    factors: Array
    components: Array


def own_noise(sums: MarginSums, mean_noise: float) -> Array:
    """The noise of the margins that a vector lies on. A single one counts as an average one."""
    return np.maximum(sums.noise - sums.concentrated_noise, 0) + sums.concentration * mean_noise


def _signal(energy: Array, genes: Array, cells: Array) -> tuple[Array, Array]:
    """Solve ``energy = (θ² + genes) (θ² + cells) / θ²``. Gives θ², and the distance to the other root.

    Below the edge there is no root, and both are 0.
    """
    excess = np.maximum(energy - genes - cells, 0)
    root = np.sqrt(np.maximum(excess**2 - 4 * genes * cells, 0))
    return (excess + root) / 2 * (root > 0), root


def local_bounds(sigma: Array, noise: dict[str, Array]) -> dict[str, Array]:
    """The overlaps in a matrix whose genes and cells were all as noisy as the component's own."""
    genes = _NOISE_SHARE * noise["genes"]
    cells = _NOISE_SHARE * noise["cells"]
    signal, root = _signal(sigma**2, genes, cells)
    return {"genes": root / (signal + cells + _TINY), "cells": root / (signal + genes + _TINY)}


class WeighedFactors:
    """Each factor against the noise where it lies, and what follows for the components."""

    def __init__(self, factors: Factors, gene_noise: Array, squares: Array, cells: CellSums) -> None:
        """``squares`` holds the components' squared loadings, as rows."""
        self._factors = factors
        self._squares = squares
        self._cells = cells
        shares = np.abs(factors.weights * factors.loadings)
        on_genes = gene_noise @ factors.weights**2
        among_genes = shares.T @ shares
        self._absorbed = np.zeros(factors.count)
        for _ in range(_STEPS):
            noise = on_genes + among_genes @ self._absorbed, cells.noise + cells.factors @ self._absorbed
            signal, _ = _signal(factors.energies, *noise)
            # The leverages give back one gene's and one cell's noise, but a weak factor takes more.
            self._absorbed = np.maximum(factors.energies - signal - sum(noise), 0)
        self._is_real = signal > 0

    def missing_noise(self) -> dict[str, Array]:
        """What the factors took out of the residuals where each component lies."""
        return {
            "genes": self._squares @ (self._factors.loadings**2 @ self._absorbed),
            "cells": np.diag(self._factors.loading_products) * self._absorbed @ self._cells.components,
        }

    def chance_shares(self) -> dict[str, Array]:
        """The share of a component's noise that lies along the signal, and so is no false discovery.

        The noise is taken to lie on the genes and cells where the component does. Each of these counts by one
        less its leverage, since one that is a factor by itself may be mere noise.
        """
        real = np.eye(self._factors.count)[:, self._is_real]
        basis = self._factors.loadings @ (real @ whitening(real.T @ self._factors.loading_products @ real))
        inside = np.einsum("jk,jk->j", basis, basis)
        return {
            "genes": self._squares @ (inside * (1 - self._factors.gene_leverage)),
            "cells": self._cells.components[self._is_real].sum(axis=0),
        }


# --- The least of those two and of the factor bound ---


#: The noise is measured along the components that an alpha up to this could select.
_CHECKED_ALPHA = 0.5


@dataclass(frozen=True, eq=False)
class ComponentNoise:
    """The noise along some components, for the genes' side and for the cells'."""

    #: Which components, in ascending order.
    chosen: Array
    sums: dict[str, MarginSums]
    #: The noise of the genes or cells on which a component lies.
    local: dict[str, Array]
    #: The share of a component's noise that lies inside the signal's subspace.
    chance: dict[str, Array]


def worth_checking(bounds: Array, n_factors: int) -> Array:
    """The components whose noise is worth measuring, given the most that their overlaps can be."""
    within_reach = np.arange(count_within(false_share(bounds), _CHECKED_ALPHA))
    return np.union1d(within_reach, np.argsort(-bounds, kind="stable")[:n_factors])


def least_overlaps(
    spectrum: Spectrum, reach: int, factor_bounds: dict[str, Array], noise: ComponentNoise, total_noise: float
) -> tuple[dict[str, Array], Array]:
    """The overlaps of the top ``reach`` components by side, and the squared signal in each.

    A component whose noise was not measured counts as noise.
    """
    sigma = spectrum.values[noise.chosen]
    count = np.searchsorted(noise.chosen, reach)
    chosen = noise.chosen[:count]
    gene_bounds = _padded(factor_bounds["genes"], reach)
    beta = bulk_response(spectrum, np.maximum(1 - gene_bounds, 0), total_noise)[chosen]
    sums = {side: MarginSums(*(each[:count] for each in own)) for side, own in noise.sums.items()}
    from_entries, signal = entry_overlaps(sigma[:count], beta, sums)
    from_block = local_bounds(sigma, noise.local)

    overlaps = {side: np.zeros(reach) for side in from_entries}
    for side, values in overlaps.items():
        along_signal = np.minimum(from_entries[side], from_block[side][:count])
        inside_subspace = along_signal + (1 - along_signal) * noise.chance[side][:count]
        values[chosen] = np.minimum(inside_subspace, factor_bounds[side][chosen])
    signals = np.zeros(reach)
    signals[chosen] = signal
    return overlaps, signals


def count_visible(signals: Array, gene_noise: Array, factors: Factors) -> int:
    """How many of these squared signals exceed two standard errors of what pure noise gives."""
    two_standard_errors = 2 * np.sqrt(2 * (gene_noise**2).sum()) / factors.n_cells
    # A noisy gene's component holds a trace of signal, but is no factor.
    return min(int((signals > two_standard_errors).sum()), factors.count)


def _padded(values: Array, length: int) -> Array:
    return np.pad(values, (0, max(length - len(values), 0)))[:length]


# --- The pass that measures each entry's noise variance S ---
# S = residual² / ((1 - cell's leverage) (1 - gene's leverage)) is as large as the matrix, so only its sums
# over genes and over cells are kept.


#: The sums over cells take a few arrays with this many rows and a column per component.
_ROWS = 4096


class EntrySums(NamedTuple):
    """What some cells add to the sums over all."""

    genes: MarginNoise
    cells: MarginSums
    on_factors: CellSums

    def merge(self, other: "EntrySums") -> "EntrySums":
        return EntrySums(
            MarginNoise(*map(np.add, self.genes, other.genes)),
            MarginSums(*map(np.add, self.cells, other.cells)),
            CellSums(*map(np.add, self.on_factors, other.on_factors)),
        )


@dataclass(frozen=True, eq=False)
class EntryNoise:
    genes: MarginNoise
    components: ComponentNoise
    #: What ``doubt_independence`` takes.
    neighbours: tuple[Array, Array]


def entry_pass(
    decomposition: Decomposition,
    model: FactorModel,
    chosen: Array,
    n_axes: int,
    score: Callable[[Block], Array],
) -> tuple[EntryNoise, list[Array]]:
    """Measure the noise along the ``chosen`` components, which are given in ascending order.

    Smoothing found its neighbours in a PCA, so the top ``n_axes`` count beside the factors in that search.
    ``score`` runs on all cells of each block, which spares the scores a pass of their own.
    """
    task = _Task(decomposition, model, chosen, n_axes, score)
    measured, scores = decomposition.products.matrix.run(task, "noise", _joined)
    total = reduce(EntrySums.merge, (sums for sums, _ in measured))
    neighbours = reduce(ProbeNeighbours.merge, (nearest for _, nearest in measured))
    sigma = decomposition.spectrum.values[chosen]
    v2 = decomposition.loadings[:, chosen] ** 2
    sums = {"genes": MarginSums.of(total.genes, v2, sigma), "cells": total.cells}
    factors = WeighedFactors(model.factors, total.genes.total, v2.T, total.on_factors)
    means = {"genes": total.genes.total.mean(), "cells": total.genes.total.sum() / model.factors.n_cells}
    local_noise = {
        side: own_noise(sums[side], means[side]) + missing
        for side, missing in factors.missing_noise().items()
    }
    components = ComponentNoise(chosen, sums, local_noise, factors.chance_shares())
    noise = EntryNoise(total.genes, components, (neighbours.per_probe, task.probes.concentration))
    return noise, scores


#: What some blocks give: the sums and neighbours of each that has fitted cells, and the scores of all.
_Found = tuple[list[tuple[EntrySums, ProbeNeighbours]], list[Array]]


def _joined(above: _Found, below: _Found) -> _Found:
    return above[0] + below[0], joined_pieces(above[1], below[1])


class _Task:
    """The pass's work on one block of cells."""

    def __init__(
        self,
        decomposition: Decomposition,
        model: FactorModel,
        chosen: Array,
        n_axes: int,
        score: Callable[[Block], Array],
    ) -> None:
        products = decomposition.products
        factors = model.factors
        sigma = decomposition.spectrum.values
        self._matrix = products.matrix
        self._score = score
        self._centring = products.centring
        self._model = model
        self._loadings = factors.loadings.T.astype(products.centring.dtype, order="C")

        # One product gives the scores on the factors, and then the unit scores u of the components.
        used = np.union1d(chosen, np.arange(n_axes))
        directions = np.hstack([factors.weights, decomposition.loadings[:, used] / sigma[used]])
        self._directions = directions.astype(products.product_type)
        self._chosen = factors.count + np.searchsorted(used, chosen)
        self._sigma = sigma[chosen]
        self._n_axes = factors.count + n_axes
        lengths = sigma[:n_axes] / np.sqrt(products.energies.mean() / factors.n_cells)
        self._gene_noise = np.maximum(
            model.gene_noise(products.energies), MIN_NOISE_SHARE * products.energies
        )
        self.probes = Probes(
            products,
            factors,
            self._gene_noise,
            directions[:, : self._n_axes],
            np.append(np.ones(factors.count), lengths),
        )

        self._gene_correction = 1 / (1 - factors.gene_leverage)

    def __call__(self, stored: Block) -> _Found:
        values = self._matrix.values(stored)
        block = self._matrix.fitted(values)
        if not block.shape[0]:
            return [], [self._score(values)]
        along = self._centring.times(block, self._directions)
        sums = reduce(EntrySums.merge, (self._sums(part, along[rows]) for rows, part in block.split(_ROWS)))
        neighbours = self.probes.nearest(block, along[:, : self._n_axes])
        return [(sums, neighbours)], [self._score(values)]

    def _sums(self, block: Block, scores: Array) -> EntrySums:
        factors = self._model.factors
        weights = self._cell_weights(block)
        on_factors = scores[:, : factors.count]
        u2 = (scores[:, self._chosen] ** 2).astype(float)
        # A cell's shares of the factors add up to its leverage.
        shares = weights[:, None] * on_factors**2 / factors.energies
        kept_share = 1 - np.minimum(shares.sum(axis=1), MAX_LEVERAGE)
        genes, cells, relative = self._margin_noise(block, on_factors, 1 / kept_share)
        discounted = shares.T * kept_share
        return EntrySums(
            genes,
            MarginSums.of(cells, u2, self._sigma),
            CellSums(relative * weights @ shares, discounted @ shares, discounted @ u2),
        )

    def _cell_weights(self, block: Block) -> Array:
        """Each cell's weight in the factor model."""
        weights = np.ones(block.shape[0])
        inside, rows = block.locate(self._model.noisy_cells)
        weights[rows] = self._model.noisy_weights[inside]
        return weights

    def _margin_noise(
        self, block: Block, on_factors: Array, cell_correction: Array
    ) -> tuple[MarginNoise, MarginNoise, Array]:
        """The sums of S for each gene and each cell, and each cell's with the genes in units of their noise.

        The leverages' corrections go into the weights of each sum, which spares a pass over the tile.
        """
        dtype = self._centring.dtype
        n_cells = self._model.factors.n_cells
        per_gene = self._gene_correction.astype(dtype)
        per_cell = cell_correction.astype(dtype)
        times_noise = (self._gene_correction * self._gene_noise).astype(dtype)
        over_noise = (self._gene_correction * n_cells / self._gene_noise).astype(dtype)
        genes = MarginNoise(*np.zeros((3, block.shape[1])))
        cells = MarginNoise(*np.empty((3, block.shape[0])))
        relative = np.empty(block.shape[0])
        buffer = None

        for rows, tile in self._centring.tiles(block):
            buffer = np.empty_like(tile) if buffer is None else buffer[: len(tile)]
            tile -= np.matmul(on_factors[rows].astype(dtype), self._loadings, out=buffer)
            squares = np.square(tile, out=tile)
            own = per_cell[rows]
            cells.total[rows] = total = own * (squares @ per_gene)
            cells.crossed[rows] = own * (squares @ times_noise)
            relative[rows] = own * (squares @ over_noise)
            genes.total[:] += own @ squares
            genes.crossed[:] += (own * total) @ squares
            fourth_powers = np.square(tile, out=tile)
            cells.squares[rows] = own**2 * (fourth_powers @ per_gene**2)
            genes.squares[:] += own**2 @ fourth_powers

        correction = self._gene_correction
        genes = MarginNoise(
            genes.total * correction, genes.squares * correction**2, genes.crossed * correction
        )
        return genes, cells, relative
