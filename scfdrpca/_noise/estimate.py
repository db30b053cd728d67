"""From a decomposition to the overlaps, at the rule's gap factor and at the paper's others."""

from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._matrix.blocks import Block
from .._solvers.decomposition import FIRST_BATCH, Decomposition
from .._stats import local, per_entry
from .._stats.equal import rectangular_overlaps, symmetric_overlaps
from .._stats.rank import SPARE_DIRECTIONS, RankRule
from .._stats.selection import Estimate, Outliers, count_within, false_share
from .._stats.spectrum import Spectrum
from .._stats.verdict import bulk_spread, doubt_bulk, doubt_cap, doubt_independence
from .._types import Array, Noise
from .entries import entry_pass
from .factors import factor_model

#: The pass covers the components that an alpha up to this could select.
_CHECKED_ALPHA = 0.5
#: Neighbours are sought along the outliers, or one in this many components. More would pair like noise.
_VALUES_PER_AXIS = 25
#: As many components as neighbour graphs commonly use.
_MAX_AXES = 30

#: Runs the noise pass's task on each block. It is also told the most that the top overlaps can be.
Walk = Callable[[Decomposition, Array, Callable[[Block], Any]], Generator[Any, None, None]]


def plain_walk(
    decomposition: Decomposition, bounds: Array, task: Callable[[Block], Any]
) -> Generator[Any, None, None]:
    matrix = decomposition.products.matrix
    return matrix.source.map(task, matrix.preparation.columns, "noise")


def with_outliers(decomposition: Decomposition, rule: RankRule) -> Decomposition:
    """With the loadings that ``estimate`` examines."""
    return decomposition.with_loadings(_n_examined(decomposition.spectrum, rule))


def _n_apart(spectrum: Spectrum, rule: RankRule) -> int:
    """Outliers that the user's rule leaves in the bulk are safe there, and no cause for doubt."""
    return max(rule.count_outliers(spectrum), RankRule().count_outliers(spectrum))


def _n_examined(spectrum: Spectrum, rule: RankRule) -> int:
    """A smaller gap factor can count hundreds of noisy genes as outliers. Those past this count as noise."""
    return min(max(_n_apart(spectrum, rule) + SPARE_DIRECTIONS, FIRST_BATCH), spectrum.n_computed)


def estimate(decomposition: Decomposition, rule: RankRule, noise: Noise, walk: Walk = plain_walk) -> Estimate:
    """In the data's units, for a decomposition from ``with_outliers``."""
    matrix, spectrum, rules = decomposition.products.matrix, decomposition.spectrum, rule.variants()
    counts = [each.count_outliers(spectrum) for each in rules]
    found = [
        Outliers(each.gap_factor, each.threshold(spectrum) * matrix.unit, r, r, {})
        for each, r in zip(rules, counts, strict=True)
    ]
    doubts: dict[str, str] = {}
    if noise == "unequal" and max(counts):
        found, doubts = _under_unequal_noise(decomposition, found, rule, walk)
    else:
        found = [replace(each, overlaps=rectangular_overlaps(spectrum, each.count)) for each in found]
    spread = bulk_spread(spectrum, decomposition.loadings[:, : _n_apart(spectrum, rule)], matrix.energies)
    doubts |= doubt_bulk(spectrum, found[0].rank, spread if noise == "equal" or found[0].rank else 1)
    if decomposition.is_capped:
        doubts |= doubt_cap(spectrum.n_computed, found[0].rank)
    return Estimate(
        spectrum.times(matrix.unit), found[0], tuple(found[1:]), doubts, trusts_outliers=noise == "equal"
    )


def estimate_symmetric(spectrum: Spectrum, rule: RankRule) -> Estimate:
    found = []
    for each in rule.variants():
        rank = each.count_outliers(spectrum)
        overlaps = {"symmetric": symmetric_overlaps(spectrum, rank)}
        found.append(Outliers(each.gap_factor, each.threshold(spectrum), rank, rank, overlaps))
    return Estimate(spectrum, found[0], tuple(found[1:]), doubt_bulk(spectrum, found[0].count))


def _under_unequal_noise(
    decomposition: Decomposition, found: list[Outliers], rule: RankRule, walk: Walk
) -> tuple[list[Outliers], dict[str, str]]:
    """One pass serves all gap factors. Components that are not worth its cost count as noise."""
    model = factor_model(decomposition, found[0].count)
    spectrum = decomposition.spectrum
    n_factors = min(model.factors.rank, rule.limit(len(spectrum.values)))
    # Weak signal can stand clear of the bulk with no wide gap below it. A large gap factor asks for caution.
    reaches = [max(each.count, n_factors * (each.count > 0 and each.gap_factor <= 1)) for each in found]
    most = min(max(reaches), _n_examined(spectrum, rule))
    sigma, loadings = spectrum.values[:most], decomposition.loadings[:, :most]
    bounds = model.bounds(sigma, loadings)
    n_axes = min(max(found[0].count, len(spectrum.values) // _VALUES_PER_AXIS), _MAX_AXES)
    highest = np.maximum(*bounds.values())
    chosen = _worth_checking(highest, model.factors.rank)
    gene_noise, sums, local_noise, chance, neighbours = entry_pass(
        decomposition, model, chosen, n_axes, partial(walk, decomposition, highest)
    )
    # What the squared signal of a component of pure noise stays below.
    two_standard_errors = 2 * np.sqrt(2 * (gene_noise.total**2).sum()) / model.factors.n_cells

    noise_shares = np.maximum(1 - np.pad(bounds["genes"], (0, len(spectrum.values) - most)), 0)
    local_bounds, discounted = local.bounds(sigma[chosen], local_noise), []
    for each, reach in zip(found, reaches, strict=True):
        own = chosen[chosen < reach]
        beta = per_entry.bulk_response(spectrum, noise_shares[:reach], gene_noise.total.sum())[own]
        own_sums = {side: each_side[:, : len(own)] for side, each_side in sums.items()}
        shares, signal = per_entry.overlaps(sigma[own], beta, own_sums)
        # A noisy gene's component holds a trace of signal, but is no factor.
        n_seen = min(int((signal[own < each.count] > two_standard_errors).sum()), model.factors.rank)
        rank = n_seen if rule.rank is None else each.count
        overlaps = {side: np.zeros(reach) for side in shares}
        for side, values in overlaps.items():
            real = np.minimum(shares[side], local_bounds[side][: len(own)])
            real += (1 - real) * chance[side][: len(own)]
            values[own] = np.minimum(real, bounds[side][own]) * (rank > 0)
        discounted.append(replace(each, rank=rank, overlaps=overlaps))
    return discounted, doubt_independence(*neighbours, spectrum.shape[1])


def _worth_checking(bounds: Array, n_factors: int) -> Array:
    within_reach = np.arange(count_within(false_share(bounds), _CHECKED_ALPHA))
    return np.union1d(within_reach, np.argsort(-bounds, kind="stable")[:n_factors])
