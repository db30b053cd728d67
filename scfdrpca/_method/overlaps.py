"""From a decomposition to each component's overlap, at the rule's gap factor and at the paper's others."""

from dataclasses import replace

import numpy as np

from .._linalg.spectrum import (
    FIRST_BATCH,
    SPARE_DIRECTIONS,
    Decomposition,
    RankRule,
    Spectrum,
    inverse_distances,
)
from .._matrix.scores import scorer
from .._types import Array
from .doubts import bulk_spread, doubt_bulk, doubt_cap, doubt_independence
from .factors import factor_model
from .model import Options
from .selection import Estimate, Outliers, count_within, false_share
from .unequal_noise import count_visible, entry_pass, least_overlaps, worth_checking

#: Neighbours are sought along the outliers, or one in this many components. More would pair like noise.
_VALUES_PER_AXIS = 25
#: As many components as neighbour graphs commonly use.
_MAX_AXES = 30


def with_outliers(decomposition: Decomposition, rule: RankRule) -> Decomposition:
    """Extend a decomposition by the loadings that ``estimate_overlaps`` examines."""
    return decomposition.with_loadings(_n_examined(decomposition.spectrum, rule))


def _n_apart(spectrum: Spectrum, rule: RankRule) -> int:
    """Outliers that the user's rule leaves in the bulk are safe there, and no cause for doubt."""
    return max(rule.count_outliers(spectrum), RankRule().count_outliers(spectrum))


def _n_examined(spectrum: Spectrum, rule: RankRule) -> int:
    """A smaller gap factor can count hundreds of noisy genes as outliers. Those past this count as noise."""
    return min(max(_n_apart(spectrum, rule) + SPARE_DIRECTIONS, FIRST_BATCH), spectrum.n_computed)


def estimate_overlaps(
    decomposition: Decomposition, options: Options, dtype: np.dtype
) -> tuple[Estimate, list[Array]]:
    """Estimate the overlaps of a decomposition from ``with_outliers``. Values are in the data's units.

    If that takes a pass, it also gives each block's scores on the components that could still be kept.
    """
    products = decomposition.products
    spectrum = decomposition.spectrum
    rule = options.rule
    is_equal = options.noise == "equal"
    rules = rule.variants()
    counts = [each.count_outliers(spectrum) for each in rules]
    found = [
        Outliers(each.gap_factor, each.threshold(spectrum) * products.unit, r, r, {})
        for each, r in zip(rules, counts, strict=True)
    ]
    doubts: dict[str, str] = {}
    scores: list[Array] = []
    if not is_equal and max(counts):
        found, doubts, scores = _under_unequal_noise(decomposition, found, options, dtype)
    else:
        found = [replace(each, overlaps=rectangular_overlaps(spectrum, each.count)) for each in found]
    spread = bulk_spread(spectrum, decomposition.loadings[:, : _n_apart(spectrum, rule)], products.energies)
    doubts |= doubt_bulk(spectrum, found[0].rank, spread if is_equal or found[0].rank else 1)
    if decomposition.is_capped:
        doubts |= doubt_cap(spectrum.n_computed, found[0].rank)
    spectrum = spectrum.times(products.unit)
    return Estimate(spectrum, found[0], tuple(found[1:]), doubts, trusts_outliers=is_equal), scores


def estimate_symmetric(spectrum: Spectrum, rule: RankRule) -> Estimate:
    found = []
    for each in rule.variants():
        rank = each.count_outliers(spectrum)
        overlaps = {"symmetric": symmetric_overlaps(spectrum, rank)}
        found.append(Outliers(each.gap_factor, each.threshold(spectrum), rank, rank, overlaps))
    return Estimate(spectrum, found[0], tuple(found[1:]), doubt_bulk(spectrum, found[0].count))


def _under_unequal_noise(
    decomposition: Decomposition, found: list[Outliers], options: Options, dtype: np.dtype
) -> tuple[list[Outliers], dict[str, str], list[Array]]:
    """One pass serves all gap factors. Components that are not worth its cost count as noise."""
    products = decomposition.products
    rule = options.rule
    with products.iterating():
        model = factor_model(decomposition, found[0].count)
    spectrum = decomposition.spectrum
    n_factors = min(model.factors.count, rule.limit(len(spectrum.values)))
    # Weak signal can stand clear of the bulk with no wide spacing below it.
    # A large gap factor asks for caution, so it gets no such credit.
    reaches = []
    for each in found:
        may_extend = each.count > 0 and each.gap_factor <= 1
        reaches.append(max(each.count, n_factors) if may_extend else each.count)
    most = min(max(reaches), _n_examined(spectrum, rule))
    sigma = spectrum.values[:most]
    loadings = decomposition.loadings[:, :most]
    bounds = model.bounds(sigma, loadings)
    n_axes = min(max(found[0].count, len(spectrum.values) // _VALUES_PER_AXIS), _MAX_AXES)
    highest = np.maximum(*bounds.values())
    chosen = worth_checking(highest, model.factors.count)

    # The same pass gives the scores, unless a truncated solver has yet to refine its loadings.
    n_scored = 0
    if decomposition.solver == "covariance_eigh":
        within_reach = np.pad(highest, (0, len(spectrum.values) - most))
        n_scored = max(count_within(false_share(within_reach), options.alpha), options.min_comps)
        decomposition = decomposition.with_loadings(n_scored)
    directions = products.gene_loadings(decomposition.loadings[:, :n_scored]) / products.divisors[:, None]
    variance = ((spectrum.values[:n_scored] * products.unit) ** 2).sum() / len(products.matrix.rows)
    score = scorer(products.matrix, *products.matrix.baseline, directions, variance, dtype)
    noise, scores = entry_pass(decomposition, model, chosen, n_axes, score)

    corrected = []
    totals = noise.genes.total
    for each, reach in zip(found, reaches, strict=True):
        overlaps, signals = least_overlaps(spectrum, reach, bounds, noise.components, totals.sum())
        n_visible = count_visible(signals[: each.count], totals, model.factors)
        rank = n_visible if rule.rank is None else each.count
        overlaps = {side: values * (rank > 0) for side, values in overlaps.items()}
        corrected.append(replace(each, rank=rank, overlaps=overlaps))
    return corrected, doubt_independence(*noise.neighbours, spectrum.shape[1]), scores


# --- Overlaps under equal noise: the paper's Algorithms 1 and 3 ---


def symmetric_overlaps(spectrum: Spectrum, rank: int) -> Array:
    values = spectrum.values / np.abs(spectrum.values).max()
    bulk = np.concatenate([values[rank:], np.zeros(spectrum.n_zero)])
    inverse = inverse_distances(values[:rank], bulk)
    return np.clip(inverse.mean(axis=1) ** 2 / (inverse**2).mean(axis=1), 0, 1)


def rectangular_overlaps(spectrum: Spectrum, rank: int) -> dict[str, Array]:
    n_cells, n_genes = spectrum.degrees_of_freedom
    c = min(n_cells, n_genes) / max(n_cells, n_genes)
    values = spectrum.values / spectrum.values[0]
    y = values[:rank]
    bulk = values[rank:]
    inverse = inverse_distances(y**2, bulk**2)

    phi_short = y * inverse.mean(axis=1)
    slope_short = -((y[:, None] ** 2 + bulk**2) * inverse**2).mean(axis=1)
    phi_long = c * phi_short + (1 - c) / y
    slope_long = c * slope_short - (1 - c) / y**2

    # The sign follows the paper's lemma. Algorithm 3 as printed has the other, and an FDR above 1.
    weight = -2 * phi_short * phi_long / (slope_short * phi_long + phi_short * slope_long)
    short = np.clip(weight * phi_short, 0, 1)
    long = np.clip(weight * phi_long, 0, 1)
    return {"genes": short, "cells": long} if n_genes <= n_cells else {"genes": long, "cells": short}
