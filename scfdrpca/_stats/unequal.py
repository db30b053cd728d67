"""Overlaps under unequal noise: the least of three, as docs/method.md describes."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from . import local, per_entry
from .factors import Factors
from .per_entry import LineSums
from .selection import count_within, false_share
from .spectrum import Spectrum

#: The noise is measured along the components that an alpha up to this could select.
_CHECKED_ALPHA = 0.5


@dataclass(frozen=True, eq=False)
class ComponentNoise:
    """The noise along some components, for the genes' side and for the cells'."""

    #: Which components, in ascending order.
    chosen: Array
    sums: dict[str, LineSums]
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
    sigma, count = spectrum.values[noise.chosen], np.searchsorted(noise.chosen, reach)
    chosen, gene_bounds = noise.chosen[:count], _padded(factor_bounds["genes"], reach)
    beta = per_entry.bulk_response(spectrum, np.maximum(1 - gene_bounds, 0), total_noise)[chosen]
    sums = {side: LineSums(*(each[:count] for each in own)) for side, own in noise.sums.items()}
    from_entries, signal = per_entry.overlaps(sigma[:count], beta, sums)
    local_bounds = local.bounds(sigma, noise.local)

    overlaps = {side: np.zeros(reach) for side in from_entries}
    for side, values in overlaps.items():
        along_signal = np.minimum(from_entries[side], local_bounds[side][:count])
        inside_subspace = along_signal + (1 - along_signal) * noise.chance[side][:count]
        values[chosen] = np.minimum(inside_subspace, factor_bounds[side][chosen])
    signals = np.zeros(reach)
    signals[chosen] = signal
    return overlaps, signals


def count_visible(signals: Array, gene_noise: Array, factors: Factors) -> int:
    """How many of these squared signals exceed two standard errors of what pure noise gives."""
    two_standard_errors = 2 * np.sqrt(2 * (gene_noise**2).sum()) / factors.n_cells
    # A noisy gene's component holds a trace of signal, but is no factor.
    return min(int((signals > two_standard_errors).sum()), factors.rank)


def _padded(values: Array, length: int) -> Array:
    return np.pad(values, (0, max(length - len(values), 0)))[:length]
