"""Choose genes by a first fit on all of them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from .._checks import check_count, check_seed
from .._linalg.products import Loaded
from .._matrix import MIN_SIZE, Matrix, require_size
from .._types import Array, Modality, Seed
from .counts import Totals
from .factors import Factors
from .fit import fit
from .gene_weights import noise_deviations
from .genes import z_scores
from .model import RECIPE_FIT
from .sampling import draw_sample
from .selection import count_within, false_share
from .unequal_noise import local_bounds

#: By default, the first fit takes at most this many cells.
MAX_CELLS = 10_000
#: A gene is tested if this many cells have it. 20 does as well on the tuning data, but would drop the markers
#: of small types.
MIN_CELLS = 5
#: Up to this many genes are a designed panel, which is kept whole.
MAX_PANEL = 500
#: The next fit measures the noise in its bulk, for which it needs this many genes: in all, and per component.
_MIN_GENES = 60
_MIN_GENES_PER_COMP = 10
#: These doubts concern only how many components a fit keeps.
_PASSING_DOUBTS = {"unstable", "rank_capped"}


@dataclass(frozen=True, eq=False)
class GeneOptions:
    """The checked settings of a choice of genes."""

    n_top_genes: int | None = None
    max_cells: int | None = None
    rng: int = 0
    #: Which of the stored features may be chosen, if not all.
    allowed: Array | None = None

    @classmethod
    def of(cls, n_top_genes: Any, max_cells: Any, rng: Seed, allowed: Array | None) -> "GeneOptions":
        return cls(
            None if n_top_genes is None else check_count("n_top_genes", n_top_genes, MIN_SIZE),
            None if max_cells is None else check_count("max_cells", max_cells, MIN_SIZE),
            check_seed(rng),
            allowed,
        )


@dataclass(frozen=True, eq=False)
class GeneScores:
    """What the first fit says of each gene. One that was not tested has a share of 0 and a q-value of 1."""

    shares: Array
    q: Array
    #: How many of the fitted cells have each gene.
    n_seen: Array
    n_cells: int
    n_comps: int
    #: Each tested gene's mean and variance in those cells. They are not read back from a stored choice.
    moments: Array

    def spread(self, columns: Array, n_all: int) -> "GeneScores":
        """Over all features, of which these columns were weighed."""
        return replace(
            self,
            shares=over_all_features(self.shares, columns, n_all, 0),
            q=over_all_features(self.q, columns, n_all, 1),
            n_seen=over_all_features(self.n_seen, columns, n_all, 0),
            moments=over_all_features(self.moments.T, columns, n_all, np.nan).T,
        )

    @property
    def is_tested(self) -> Array:
        return self.n_seen >= MIN_CELLS

    @property
    def order(self) -> Array:
        """The best gene first. Among equal shares, as when there is no signal, the commonest comes first."""
        return np.lexsort((-self.n_seen, -self.shares))


def over_all_features(values: Array, columns: Array, n_all: int, fill: float) -> Array:
    filled = np.full((n_all, *values.shape[1:]), fill, values.dtype)
    filled[columns] = values
    return filled


@dataclass(frozen=True, eq=False)
class GeneChoice:
    #: The features that could be chosen, and for each of those whether it was.
    columns: Array
    is_chosen: Array
    #: The others, with the commonest first.
    excluded: Array
    #: Only genes are weighed.
    scores: GeneScores | None = None
    #: The cells on which they were.
    sample: Matrix | None = None

    def mask(self, n_all: int) -> Array:
        return over_all_features(self.is_chosen, self.columns, n_all, False)

    def doubts(self) -> dict[str, str]:
        """The first fit does not examine its noise. This full fit of the sample does."""
        if self.sample is None:
            return {}
        model, _ = fit(replace(self.sample, columns=np.flatnonzero(self.is_chosen)), RECIPE_FIT, n_loadings=0)
        return {name: text for name, text in model.selection.doubts.items() if name not in _PASSING_DOUBTS}


def choose_features(matrix: Matrix, n_seen: Array, modality: Modality, options: GeneOptions) -> GeneChoice:
    """``n_seen`` is how many cells have each of the matrix's columns."""
    is_allowed = np.ones(len(n_seen), bool) if options.allowed is None else options.allowed[matrix.columns]
    excluded = matrix.columns[~is_allowed][np.argsort(-n_seen[~is_allowed], kind="stable")]
    columns = matrix.columns[is_allowed]
    n_seen = n_seen[is_allowed]
    require_size((matrix.n_cells, len(columns)), matrix.axes, qualifier="allowed " * bool(len(excluded)))
    if modality == "protein":
        return GeneChoice(columns, np.ones(len(n_seen), bool), excluded)
    if modality == "atac":
        return GeneChoice(columns, n_seen >= MIN_CELLS, excluded)
    sample = draw_sample(
        replace(matrix, columns=columns, centre=True), n_seen, options.max_cells, options.rng
    )
    scores = weigh_genes(sample)
    return GeneChoice(columns, choose(scores, options.n_top_genes, options.rng), excluded, scores, sample)


def weigh_genes(sample: Matrix) -> GeneScores:
    n_seen = Totals.of(sample).n_seen
    tested = np.flatnonzero(n_seen >= MIN_CELLS)
    require_size((sample.n_cells, len(tested)), ("cells", f"genes that {MIN_CELLS} cells have"), MIN_SIZE)
    matrix = replace(sample, columns=tested).distinct
    shares, z = first_fit(matrix)
    # With weights, the sums are of the weighted values.
    moments = matrix.moments
    means = matrix.baseline[0]
    variances = (moments.spread + moments.n_rows * (moments.mean**2 - means**2)) / (moments.n_rows - 1)
    return GeneScores(
        shares=over_all_features(shares, tested, len(n_seen), 0),
        q=over_all_features(joint_q_values(z), tested, len(n_seen), 1),
        n_seen=n_seen,
        n_cells=sample.n_cells,
        n_comps=z.shape[1],
        moments=over_all_features(np.column_stack([means, variances]), tested, len(n_seen), np.nan).T,
    )


def choose(gene_scores: GeneScores, n_top_genes: int | None, seed: int) -> Array:
    """The mask. With no signal it holds the commonest of the tested genes."""
    is_tested = gene_scores.is_tested
    is_chosen = np.zeros(len(gene_scores.q), bool)
    if n_top_genes is not None:
        is_chosen[gene_scores.order[:n_top_genes]] = True
        return is_chosen
    if len(is_chosen) <= MAX_PANEL:
        return ~is_chosen
    if is_tested.sum() <= MAX_PANEL or not gene_scores.n_comps:
        is_chosen[gene_scores.order[:MOST_GENES]] = True
        return is_chosen & is_tested
    is_chosen[is_tested] = informative(gene_scores.shares[is_tested], gene_scores.q[is_tested])
    # The next best genes would be those whose noise resembles the signal, and so would flatter the FDR.
    others = np.random.default_rng(seed).permutation(np.flatnonzero(is_tested & ~is_chosen))
    n_lacking = max(_MIN_GENES, _MIN_GENES_PER_COMP * gene_scores.n_comps) - is_chosen.sum()
    is_chosen[others[: max(n_lacking, 0)]] = True
    return is_chosen


# --- The first fit, which only ranks genes, and so states no FDR and needs no exact spectrum ---


#: Factors that stand clear enough of the noise to be trusted are found within so many rounds.
_ROUNDS = 4
#: If no factor is that clear, the leading ones count as long as this share of them is signal.
_MIN_OVERLAP = 0.5


def first_fit(matrix: Matrix) -> tuple[Array, Array]:
    """Each gene's share of signal, and its z-score on each trusted factor. A constant gene has zeros."""
    matrix.require_fit()
    products = Loaded(matrix)
    count_to_trust = partial(_count_to_trust, products.energies)
    with products.iterating():
        _, factors = noise_deviations(products, _ROUNDS, count_to_trust)
        k = count_to_trust(factors)
        sigma = np.sqrt(factors.energies[:k])
        parts = factors.loadings[:, :k] * sigma
        z = _factor_z_scores(products, parts, factors.weights[:, :k] / sigma)
    shares = np.minimum((parts**2).sum(axis=1) / products.energies, 1)
    return matrix.per_gene(shares, 0), matrix.per_gene(z, 0)


def _count_to_trust(energies: Array, factors: Factors) -> int:
    """Genes that are chosen for a blurred factor lift its noise with it, which flatters the next FDR."""
    variances = energies / factors.n_cells
    left = variances * factors.noise_shares(variances)
    noise = {
        "genes": factors.n_cells * (left @ factors.weights**2),
        "cells": np.full(factors.count, (left / factors.noise).sum()),
    }
    overlaps = local_bounds(np.sqrt(factors.energies), noise)["genes"]
    if count := count_within(false_share(overlaps), RECIPE_FIT.alpha):
        return count
    # A few markers among very many genes leave all loadings blurred, though the cells part clearly.
    return int(np.cumprod(overlaps >= _MIN_OVERLAP).sum())


def _factor_z_scores(products: Loaded, parts: Array, directions: Array) -> Array:
    """``parts`` are the genes' products with the unit scores, which the cells have along ``directions``.

    Each factor is taken out of the gene's noise. Else z would stay below √m in a type of m cells.
    """
    matrix = products.matrix
    if not parts.size:
        return parts
    u = products.times(directions.astype(products.product_type))
    squares = u**2
    along = products.column_squares(squares)
    along = along - 2 * parts * products.transposed_times(squares * u)
    along += parts**2 * (squares**2).sum(axis=0)
    return z_scores(parts, directions, products.energies, along, matrix.shape[0])


# --- The rule ---


#: A gene is significant up to this q-value.
MAX_Q = 0.05
#: Significant genes are dropped for their small share only past this many. Panels of 1,000 to 2,000 genes
#: that were cut from the tuning data lost up to 1.8 points of label recovery without this limit.
ENOUGH_GENES = 1000
#: With up to so many genes the next fit is quick with the exact solver, and more recover no more labels.
MOST_GENES = 2500


def joint_q_values(z: Array) -> Array:
    """Benjamini and Hochberg's, for a part in any component. ``z`` is genes by components."""
    if not z.size:
        return np.ones(len(z))
    return stats.false_discovery_control(stats.chi2.sf((z**2).sum(axis=1), df=z.shape[1]))


def informative(shares: Array, q: Array) -> Array:
    """The significant genes whose share is above the mean of all genes, or among the highest."""
    is_significant = q <= MAX_Q
    ranks = stats.rankdata(np.where(is_significant, -shares, np.inf), method="ordinal")
    is_large = (shares > shares.mean()) | (ranks <= ENOUGH_GENES)
    return is_significant & is_large & (ranks <= MOST_GENES)
