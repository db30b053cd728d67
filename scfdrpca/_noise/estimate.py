"""From a decomposition to the overlaps, at the rule's gap factor and at the paper's others."""

from dataclasses import replace

import numpy as np

from .._solvers.decomposition import FIRST_BATCH, Decomposition
from .._stats import per_entry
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


def with_outliers(decomposition: Decomposition, rule: RankRule) -> Decomposition:
    """With the loadings that ``estimate`` examines."""
    return decomposition.with_loadings(_n_examined(decomposition.spectrum, rule))


def _n_apart(spectrum: Spectrum, rule: RankRule) -> int:
    """Outliers that the user's rule leaves in the bulk are safe there, and no cause for doubt."""
    return max(rule.count_outliers(spectrum), RankRule().count_outliers(spectrum))


def _n_examined(spectrum: Spectrum, rule: RankRule) -> int:
    """A smaller gap factor can count hundreds of noisy genes as outliers. Those past this count as noise."""
    return min(max(_n_apart(spectrum, rule) + SPARE_DIRECTIONS, FIRST_BATCH), spectrum.n_computed)


def estimate(decomposition: Decomposition, rule: RankRule, noise: Noise) -> Estimate:
    """In the data's units, for a decomposition from ``with_outliers``."""
    matrix, spectrum, rules = decomposition.products.matrix, decomposition.spectrum, rule.variants()
    counts = [each.count_outliers(spectrum) for each in rules]
    found = [
        Outliers(
            each.gap_factor, each.threshold(spectrum) * matrix.unit, r, rectangular_overlaps(spectrum, r)
        )
        for each, r in zip(rules, counts, strict=True)
    ]
    doubts: dict[str, str] = {}
    if noise == "unequal" and max(counts):
        found, doubts = _under_unequal_noise(
            decomposition, found, _n_examined(spectrum, rule), keep_rank=rule.rank is not None
        )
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
        found.append(Outliers(each.gap_factor, each.threshold(spectrum), rank, overlaps))
    return Estimate(spectrum, found[0], tuple(found[1:]), doubt_bulk(spectrum, found[0].count))


def _under_unequal_noise(
    decomposition: Decomposition, found: list[Outliers], n_examined: int, *, keep_rank: bool
) -> tuple[list[Outliers], dict[str, str]]:
    """One pass serves all gap factors. Components that are not worth its cost count as noise."""
    spectrum, most = decomposition.spectrum, min(max(each.count for each in found), n_examined)
    sigma, loadings = spectrum.values[:most], decomposition.loadings[:, :most]
    with decomposition.products.sharing_cores():
        model = factor_model(decomposition, found[0].count)
    bounds = model.bounds(sigma, loadings)
    axes = decomposition.loadings[:, : max(found[0].count, len(spectrum.values) // _VALUES_PER_AXIS)]
    chosen = _worth_checking(np.maximum(*bounds.values()), model.factors.rank)
    gene_noise, sums, neighbours = entry_pass(
        decomposition.products, model, sigma[chosen], loadings[:, chosen], axes
    )
    # What the squared signal of a component of pure noise stays below.
    two_standard_errors = 2 * np.sqrt(2 * (gene_noise.total**2).sum()) / model.factors.n_cells

    noise_shares = np.maximum(1 - np.pad(bounds["genes"], (0, len(spectrum.values) - most)), 0)
    discounted = []
    for each in found:
        own = chosen[chosen < each.count]
        beta = per_entry.bulk_response(spectrum, noise_shares[: each.count], gene_noise.total.sum())[own]
        own_sums = {side: each_side[:, : len(own)] for side, each_side in sums.items()}
        shares, signal = per_entry.overlaps(sigma[own], beta, own_sums)
        local = per_entry.local_bounds(sigma[own], own_sums)
        # A noisy gene's component holds a trace of signal, but is no factor.
        rank = each.count if keep_rank else min(int((signal > two_standard_errors).sum()), model.factors.rank)
        overlaps = {side: np.zeros(each.count) for side in shares}
        for side, values in overlaps.items():
            values[own] = np.min([shares[side], local[side], bounds[side][own]], axis=0) * (rank > 0)
        discounted.append(replace(each, rank=rank, overlaps=overlaps))
    return discounted, doubt_independence(*neighbours)


def _worth_checking(bounds: Array, n_factors: int) -> Array:
    within_reach = np.arange(count_within(false_share(bounds), _CHECKED_ALPHA))
    return np.union1d(within_reach, np.argsort(-bounds, kind="stable")[:n_factors])
