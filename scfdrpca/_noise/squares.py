"""The noise pass on one block: all that follows from its squared residuals, while a strip is in the cache."""

from typing import NamedTuple

import numpy as np

from .._matrix.compiling import exact_kernel, subroutine
from .._matrix.lanes import add, entry, load, store, sum_of, width, zeros
from .._matrix.residuals import BlockResiduals, write_residuals
from .._matrix.strips import STRIP, add_transposed_product, empty_strip, whole_groups
from .._stats.factors import MAX_LEVERAGE
from .._types import Array
from .lines import N_SUMS, add_lines
from .neighbours import Search, keep_nearest


class Cells(NamedTuple):
    #: The scores on the factors, and then the unit scores of the components, in whole lanes.
    places: Array
    #: How many identical cells each stands for, and its weight in the factor model.
    copies: Array
    weights: Array


class Columns(NamedTuple):
    """A number for each column of the places."""

    #: One over a factor's energy, and 0 for a component.
    per_energy: Array
    is_component: Array
    #: For ``add_lines``.
    energies: Array


class Genes(NamedTuple):
    """What a gene's squared residual is multiplied by in a cell's sums."""

    #: For its leverage.
    corrected: Array
    #: The same, times the gene's noise and over it.
    crossed: Array
    relative: Array
    for_probes: Array


class Sums(NamedTuple):
    #: The rows of a ``LineNoise``, before the genes' leverage is corrected for.
    genes: Array
    #: For ``add_lines``.
    lines: Array
    #: The columns of the squared unit scores, summed over the cells. The first row weights those by their
    #: relative noise, and each other by their share of one factor times one less their leverage.
    on_factors: Array

    @classmethod
    def of(cls, rank: int, n_columns: int, n_genes: int) -> "Sums":
        on_factors = np.zeros((whole_groups(1 + rank), n_columns))
        return cls(np.zeros((3, n_genes)), np.zeros((N_SUMS, n_columns)), on_factors)


class Room(NamedTuple):
    """A row for each cell of a strip."""

    places: Array
    squares: Array
    residuals: Array
    #: The cells' weights in ``Sums.on_factors``.
    shares: Array
    #: The cells' ``LineNoise``.
    noise: Array
    correction: Array
    #: The squares of a cell's distance from the centre, and of its residual, as the probes measure them.
    sizes: Array

    @classmethod
    def of(cls, n_columns: int, n_genes: int, dtype: np.dtype) -> "Room":
        strips = (empty_strip(n, dtype) for n in (n_columns, n_columns, n_genes, n_columns + 1))
        return cls(*strips, *(np.zeros((STRIP, n), dtype) for n in (3, 1, 2)))


@exact_kernel
def add_block(
    cells: Cells,
    residuals: BlockResiduals,
    columns: Columns,
    genes: Genes,
    search: Search,
    room: Room,
    out: Sums,
) -> None:
    n_cells, n_columns = cells.places.shape
    for top in range(0, n_cells, STRIP):
        count = min(STRIP, n_cells - top)
        for place in range(0, count * n_columns, width(room.places)):
            store(room.places, place, load(cells.places, top * n_columns + place))
        write_residuals(residuals, top, count, room.places, room.residuals)
        for a in range(count):
            _measure_cell(
                a, entry(cells.copies, top + a), entry(cells.weights, top + a), columns, genes, search, room
            )
        _add_genes(count, room, out.genes)
        add_lines(room.noise, room.squares, 0, count, columns.energies, out.lines)
        add_transposed_product(out.on_factors, room.shares, room.squares, count)
        keep_nearest(search, top, count, room.places, room.residuals, room.sizes)


@subroutine
def _measure_cell(
    a: int, copies: float, weight: float, columns: Columns, genes: Genes, search: Search, room: Room
) -> None:
    places, squares, residuals, shares, noise, corrections, sizes = room
    n_columns, n_genes = places.shape[1], residuals.shape[1]
    on_factors = length = zeros(places)
    for j in range(0, n_columns, width(places)):
        place = load(places, a * n_columns + j)
        square, share = place * place, weight * load(columns.per_energy, j)
        on_factors, length = on_factors + square * share, length + square * load(search.metric, j)
        store(squares, a * n_columns + j, copies * square * (share + load(columns.is_component, j)))
    borne_out = 1 - min(copies * sum_of(on_factors), MAX_LEVERAGE)
    correction = copies / borne_out

    total = own = crossed = relative = for_probes = zeros(places)
    for j in range(0, n_genes, width(places)):
        residual = load(residuals, a * n_genes + j)
        square = residual * residual
        variance = square * load(genes.corrected, j)
        total, own = total + variance, own + variance * variance
        crossed += square * load(genes.crossed, j)
        relative += square * load(genes.relative, j)
        for_probes += square * load(genes.for_probes, j)

    store(corrections, a, correction)
    store(noise, 3 * a, correction * sum_of(total))
    store(noise, 3 * a + 1, correction * correction * sum_of(own))
    store(noise, 3 * a + 2, correction * sum_of(crossed))
    store(sizes, 2 * a, sum_of(length))
    store(sizes, 2 * a + 1, sum_of(for_probes) * (copies > 0))
    store(shares, a * shares.shape[1], correction * weight * sum_of(relative))
    for j in range(0, n_columns, width(places)):
        store(shares, a * shares.shape[1] + 1 + j, borne_out * load(squares, a * n_columns + j))


@subroutine
def _add_genes(count: int, room: Room, out: Array) -> None:
    residuals, n_genes = room.residuals, out.shape[1]
    for j in range(0, n_genes, width(residuals)):
        total = own = crossed = zeros(residuals)
        for a in range(count):
            residual = load(residuals, a * n_genes + j)
            variance = entry(room.correction, a) * residual * residual
            total, own = total + variance, own + variance * variance
            crossed += entry(room.noise, 3 * a) * variance
        add(out, j, total)
        add(out, n_genes + j, own)
        add(out, 2 * n_genes + j, crossed)
