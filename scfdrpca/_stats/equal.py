"""Overlaps under equal noise: the paper's Algorithms 1 and 3."""

import numpy as np

from .._types import Array
from .spectrum import Spectrum


def inverse_distances(outliers: Array, bulk: Array) -> Array:
    """``1 / (outlier - bulk value)``, a row per outlier."""
    # A rank given by the user can split a tie. The floor sends that overlap to 0, not to NaN.
    floor = np.finfo(float).eps * max(np.abs(outliers).max(initial=0), np.abs(bulk).max(initial=0))
    return 1 / np.maximum(outliers[:, None] - bulk, floor)


def symmetric_overlaps(spectrum: Spectrum, rank: int) -> Array:
    values = spectrum.values / np.abs(spectrum.values).max()
    bulk = np.concatenate([values[rank:], np.zeros(spectrum.n_zero)])
    inverse = inverse_distances(values[:rank], bulk)
    return np.clip(inverse.mean(axis=1) ** 2 / (inverse**2).mean(axis=1), 0, 1)


def rectangular_overlaps(spectrum: Spectrum, rank: int) -> dict[str, Array]:
    n_cells, n_genes = spectrum.degrees_of_freedom
    c = min(n_cells, n_genes) / max(n_cells, n_genes)
    values = spectrum.values / spectrum.values[0]
    y, bulk = values[:rank], values[rank:]
    inverse = inverse_distances(y**2, bulk**2)

    phi_short = y * inverse.mean(axis=1)
    slope_short = -((y[:, None] ** 2 + bulk**2) * inverse**2).mean(axis=1)
    phi_long = c * phi_short + (1 - c) / y
    slope_long = c * slope_short - (1 - c) / y**2

    # The sign follows the paper's lemma. Algorithm 3 as printed has the other, and an FDR above 1.
    weight = -2 * phi_short * phi_long / (slope_short * phi_long + phi_short * slope_long)
    short, long = np.clip(weight * phi_short, 0, 1), np.clip(weight * phi_long, 0, 1)
    return {"genes": short, "cells": long} if n_genes <= n_cells else {"genes": long, "cells": short}
