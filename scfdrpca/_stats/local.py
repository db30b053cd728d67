"""The noise where a direction lies, which can be far above the average. docs/method.md has the formulas.

A cell type's markers are noisiest in that type. Such a block has a bulk with an edge of its own, above that
of the whole matrix, and the values up to it would pass for weak signal: as components, and as factors.
"""

from typing import NamedTuple

import numpy as np

from .._types import Array
from .factors import Factors
from .per_entry import LineSums
from .spans import whitening

_TINY = 1e-300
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


def own_noise(sums: LineSums, mean_noise: float) -> Array:
    """The noise of the lines that a vector lies on. A lone line is no block, and counts as average."""
    return np.maximum(sums.noise - sums.concentrated_noise, 0) + sums.concentration * mean_noise


def _signal(energy: Array, genes: Array, cells: Array) -> tuple[Array, Array]:
    """Solve ``energy = (θ² + genes) (θ² + cells) / θ²``. Gives θ², and the distance to the other root.

    Below the edge there is no root, and both are 0.
    """
    excess = np.maximum(energy - genes - cells, 0)
    root = np.sqrt(np.maximum(excess**2 - 4 * genes * cells, 0))
    return (excess + root) / 2 * (root > 0), root


def bounds(sigma: Array, noise: dict[str, Array]) -> dict[str, Array]:
    """The overlaps in a matrix whose genes and cells were all as noisy as the component's own."""
    genes, cells = _NOISE_SHARE * noise["genes"], _NOISE_SHARE * noise["cells"]
    signal, root = _signal(sigma**2, genes, cells)
    return {"genes": root / (signal + cells + _TINY), "cells": root / (signal + genes + _TINY)}


class WeighedFactors:
    """Each factor against the noise where it lies, and what follows for the components."""

    def __init__(self, factors: Factors, gene_noise: Array, squares: Array, cells: CellSums) -> None:
        """``squares`` holds the components' squared loadings, as rows."""
        self._factors, self._squares, self._cells = factors, squares, cells
        shares = np.abs(factors.weights * factors.loadings)
        on_genes, among_genes = gene_noise @ factors.weights**2, shares.T @ shares
        self._absorbed = np.zeros(factors.rank)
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
        real = np.eye(self._factors.rank)[:, self._is_real]
        basis = self._factors.loadings @ (real @ whitening(real.T @ self._factors.loading_products @ real))
        inside = np.einsum("jk,jk->j", basis, basis)
        return {
            "genes": self._squares @ (inside * (1 - self._factors.gene_leverage)),
            "cells": self._cells.components[self._is_real].sum(axis=0),
        }
