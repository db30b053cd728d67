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


class LineSums(NamedTuple):
    """For each component, sums over the lines of one side, weighted by its squared unit vector v².

    Noise feeds a line's own entry of the vector back to it, by ``s = (direct + β indirect) / σ``. β is known
    only after the pass, so the sums are those that ``Σ v² s`` and ``Σ v² s²`` need. Parts add up.
    """

    direct: Array
    indirect: Array
    direct_squared: Array
    direct_indirect: Array
    indirect_squared: Array
    #: ``Σ v² e``, where e is the line's total noise.
    noise: Array
    #: ``Σ v⁴ e`` and ``Σ v⁴``, which are large if a single line holds the vector.
    concentrated_noise: Array
    concentration: Array

    @classmethod
    def of(cls, lines: LineNoise, v2: Array, sigma: Array) -> "LineSums":
        """``v2`` is lines by components."""
        # An entry cannot feed back through itself, and one that rivals σ saturates.
        direct, indirect = lines.total, np.maximum(lines.crossed - lines.squares, 0)
        damping = sigma**2 / (sigma**2 + (lines.squares / np.maximum(lines.total, _TINY))[:, None])
        damped, v4 = v2 * damping, v2**2
        twice_damped = damped * damping
        return cls(
            direct=direct @ damped,
            indirect=indirect @ damped,
            direct_squared=direct**2 @ twice_damped,
            direct_indirect=(direct * indirect) @ twice_damped,
            indirect_squared=indirect**2 @ twice_damped,
            noise=lines.total @ v2,
            concentrated_noise=lines.total @ v4,
            concentration=v4.sum(axis=0),
        )


def bulk_response(spectrum: Spectrum, noise_shares: Array, total_noise: float) -> Array:
    """β for each outlier: how much the smaller values amplify a unit of noise.

    The bulk counts in full, and each smaller outlier by its entry in ``noise_shares``.
    """
    squares, rank = spectrum.values**2, len(noise_shares)
    energies = np.append(squares[:rank] * noise_shares, squares[rank:])
    inverse = inverse_distances(squares[:rank], squares)
    inverse[:, :rank] = np.triu(inverse[:, :rank], 1)
    return inverse @ energies / max(total_noise, _TINY)


def overlaps(sigma: Array, beta: Array, sums: dict[str, LineSums]) -> tuple[dict[str, Array], Array]:
    """The overlaps on each side, and ``(uᵀAv)²``, the squared signal in each component."""
    feedback = {side: (own.direct + beta * own.indirect) / sigma for side, own in sums.items()}
    signal = np.maximum(sigma - sum(feedback.values()), 0) ** 2
    found = {}
    for side, other in (("genes", "cells"), ("cells", "genes")):
        own, noise = sums[side], sums[other].noise
        squared = own.direct_squared + 2 * beta * own.direct_indirect + beta**2 * own.indirect_squared
        # Without its feedback, a vector is signal plus independent noise, whose energy is known.
        energy = sigma**2 - 2 * sigma * feedback[side] + squared / sigma**2
        # That difference is 0/0 for pure noise. The energy is at least this signal's under even noise.
        least = (signal + np.sqrt(signal**2 + 4 * signal * noise)) / 2
        found[side] = signal / np.maximum(np.maximum(energy - noise, least), _TINY)
    return found, signal
