"""Overlaps when each entry has its own noise variance ``S_aj``. docs/method.md derives the formulas.

Genes and cells enter alike, so a *line* here is either: a column or a row of the matrix.
"""

from typing import NamedTuple

import numpy as np

from .._types import Array
from .equal import inverse_distances
from .spectrum import Spectrum

_TINY = 1e-300


class LineNoise(NamedTuple):
    """Sums over the entries of each line."""

    #: ``Σ S``.
    total: Array
    #: ``Σ S²``, which is large beside ``total²`` if a few entries hold the noise.
    squares: Array
    #: ``Σ S e``, where e is the total of the line that crosses at that entry.
    crossed: Array


def bulk_response(spectrum: Spectrum, noise_shares: Array, total_noise: float) -> Array:
    """β for each outlier: how much the smaller values amplify a unit of noise.

    The bulk counts in full, and each smaller outlier by its entry in ``noise_shares``.
    """
    squares, rank = spectrum.values**2, len(noise_shares)
    energies = np.append(squares[:rank] * noise_shares, squares[rank:])
    inverse = inverse_distances(squares[:rank], squares)
    inverse[:, :rank] = np.triu(inverse[:, :rank], 1)
    return inverse @ energies / max(total_noise, _TINY)


def overlaps(sigma: Array, beta: Array, sums: dict[str, Array]) -> tuple[dict[str, Array], Array]:
    """The overlaps on each side, and ``(uᵀAv)²``, the squared signal in each component.

    Noise feeds a line's own entry of the vector back to it, by ``s = (direct + β indirect) / σ``. A side's
    ``sums`` are over its lines, weighted by the squared vector. Their rows are those of direct, indirect,
    direct², direct indirect, indirect² and the total noise.
    """
    feedback = {side: (each[0] + beta * each[1]) / sigma for side, each in sums.items()}
    signal = np.maximum(sigma - sum(feedback.values()), 0) ** 2
    found = {}
    for side, other in (("genes", "cells"), ("cells", "genes")):
        own, noise = sums[side], sums[other][5]
        # Without its feedback, a vector is signal plus independent noise, whose energy is known.
        energy = (
            sigma**2 - 2 * sigma * feedback[side] + (own[2] + 2 * beta * own[3] + beta**2 * own[4]) / sigma**2
        )
        # That difference is 0/0 for pure noise. The energy is at least this signal's under even noise.
        least = (signal + np.sqrt(signal**2 + 4 * signal * noise)) / 2
        found[side] = signal / np.maximum(np.maximum(energy - noise, least), _TINY)
    return found, signal
