"""Noise is not orthogonal to the signal. The part of it that lies along a factor is no false discovery."""

from typing import NamedTuple

import numpy as np

from .._types import Array
from .factors import Factors, orthonormal


class CellSums(NamedTuple):
    """Sums over cells, weighted by their share of each factor. Parts add up."""

    #: Per factor, the cells' noise, with each gene in units of its own.
    noise: Array
    #: Factors by components: the cells' share of the component.
    meeting: Array

    @classmethod
    def of(cls, shares: Array, leverage: Array, noise: Array, squares: Array) -> "CellSums":
        """``shares`` and ``squares`` hold the squared unit scores of factors and components, as rows."""
        return cls(shares @ noise, ((shares * (1 - leverage).astype(shares.dtype)) @ squares.T).astype(float))


def chance_shares(factors: Factors, gene_noise: Array, squares: Array, cells: CellSums) -> dict[str, Array]:
    """On each side, the share of a component's noise that falls into the signal's subspace.

    The noise is taken to lie on the genes and cells where the component does. Each of these counts by one
    less its leverage, since one that is a factor by itself may be mere noise.
    """
    # A noisy block makes factors too, which stay below the edge of the noise where they lie.
    is_real = np.sqrt(factors.energies) > np.sqrt(gene_noise @ factors.weights**2) + np.sqrt(cells.noise)
    inside = (orthonormal(factors.loadings[:, is_real]) ** 2).sum(axis=1)
    return {
        "genes": squares @ (inside * (1 - factors.gene_leverage)),
        "cells": cells.meeting[is_real].sum(axis=0),
    }
