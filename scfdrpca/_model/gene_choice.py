"""Choose genes by a first fit on all of them, in the order of docs/recipe.md."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._backend import Block
from .._backend.base import add_into
from .._checks import check_count, check_seed
from .._matrix.arrays import Source
from .._matrix.preparation import Preparation
from .._matrix.survey import MIN_SIZE, Survey, require_size
from .._stats.choice import MOST_GENES, informative, joint_q_values
from .._types import Array, Modality, Seed
from .first_fit import first_fit
from .fit import fit
from .options import RECIPE_FIT

#: By default, the first fit takes at most this many cells.
MAX_CELLS = 10_000
#: A gene is tested if this many cells have it. 20 does as well on the tuning data, but would drop the markers
#: of small types.
MIN_CELLS = 5
#: Up to this many genes are a designed panel, which is kept whole.
MAX_PANEL = 500
#: This share of a sample goes to the cells that lie furthest from the mean.
_OUTLYING_SHARE = 0.2
#: A single count of a gene that fewer cells have would outweigh the markers of a rare type.
_MIN_CELLS_FOR_DISTANCE = 15
#: The next fit measures the noise in its bulk, for which it needs this many genes: in all, and per component.
_MIN_GENES, _MIN_GENES_PER_COMP = 60, 10
#: These doubts concern only how many components a fit keeps.
_PASSING_DOUBTS = {"unstable", "rank_capped"}


@dataclass(frozen=True)
class Choice:
    """The checked settings of a choice of genes."""

    n_top_genes: int | None = None
    max_cells: int | None = None
    rng: int = 0

    @classmethod
    def of(cls, n_top_genes: Any, max_cells: Any, rng: Seed) -> "Choice":
        return cls(
            None if n_top_genes is None else check_count("n_top_genes", n_top_genes, MIN_SIZE),
            None if max_cells is None else check_count("max_cells", max_cells, MIN_SIZE),
            check_seed(rng),
        )


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the first fit says of each gene. One that was not tested has a share of 0 and a q-value of 1."""

    shares: Array
    q: Array
    #: How many of the fitted cells have each gene.
    n_seen: Array
    n_cells: int
    n_comps: int
    #: Each gene's mean and variance in all cells. They are not read back from a stored choice.
    moments: Array

    def spread(self, columns: Array, n_all: int) -> "Evidence":
        """Over all features, of which these columns were weighed."""
        return replace(
            self,
            shares=spread(self.shares, columns, n_all, 0),
            q=spread(self.q, columns, n_all, 1),
            n_seen=spread(self.n_seen, columns, n_all, 0),
            moments=spread(self.moments.T, columns, n_all, np.nan).T,
        )

    @property
    def is_tested(self) -> Array:
        return self.n_seen >= MIN_CELLS

    @property
    def order(self) -> Array:
        """The best gene first. Among equal shares, as when there is no signal, the commonest comes first."""
        return np.lexsort((-self.n_seen, -self.shares))


def spread(values: Array, columns: Array, n_all: int, fill: float) -> Array:
    filled = np.full((n_all, *values.shape[1:]), fill, values.dtype)
    filled[columns] = values
    return filled


def draw_sample(whole: Survey, choice: Choice) -> Survey:
    """The cells of the first fit, in memory."""
    n_cells = whole.source.shape[0]
    require_size((n_cells, len(whole.columns)), whole.axes)
    if choice.max_cells is not None and n_cells > choice.max_cells:
        return whole.loaded(_sampled_rows(whole, choice.max_cells, np.random.default_rng(choice.rng)))
    return whole if whole.source.in_memory else whole.loaded(np.arange(n_cells))


def weigh_genes(whole: Survey, sample: Survey) -> Evidence:
    n_cells = sample.source.shape[0]
    n_seen = count_seen(sample.source, sample.columns)
    tested = np.flatnonzero(n_seen >= MIN_CELLS)
    require_size((n_cells, len(tested)), ("cells", f"genes that {MIN_CELLS} cells have"), MIN_SIZE)
    shares, z = first_fit(sample.of_columns(tested))
    return Evidence(
        shares=spread(shares, tested, len(n_seen), 0),
        q=spread(joint_q_values(z), tested, len(n_seen), 1),
        n_seen=n_seen,
        n_cells=n_cells,
        n_comps=z.shape[1],
        moments=np.array([whole.summary.mean, whole.summary.spread / max(whole.summary.n_rows - 1, 1)]),
    )


def doubt_noise(sample: Survey, is_chosen: Array) -> dict[str, str]:
    """The first fit does not examine its noise. For a choice that no PCA may follow, this full fit does."""
    doubts = fit(sample.of_columns(np.flatnonzero(is_chosen)), RECIPE_FIT, n_loadings=0).selection.doubts
    return {name: text for name, text in doubts.items() if name not in _PASSING_DOUBTS}


def choose(evidence: Evidence, n_top_genes: int | None, seed: int) -> Array:
    """The mask. With no signal it holds the commonest of the tested genes."""
    is_tested, is_chosen = evidence.is_tested, np.zeros(len(evidence.q), bool)
    if n_top_genes is not None:
        is_chosen[evidence.order[:n_top_genes]] = True
        return is_chosen
    if len(is_chosen) <= MAX_PANEL:
        return ~is_chosen
    if is_tested.sum() <= MAX_PANEL or not evidence.n_comps:
        is_chosen[evidence.order[:MOST_GENES]] = True
        return is_chosen & is_tested
    is_chosen[is_tested] = informative(evidence.shares[is_tested], evidence.q[is_tested])
    # The next best genes would be those whose noise resembles the signal, and so would flatter the FDR.
    others = np.random.default_rng(seed).permutation(np.flatnonzero(is_tested & ~is_chosen))
    n_lacking = max(_MIN_GENES, _MIN_GENES_PER_COMP * evidence.n_comps) - is_chosen.sum()
    is_chosen[others[: max(n_lacking, 0)]] = True
    return is_chosen


def choose_features(whole: Survey, modality: Modality, choice: Choice) -> tuple[Array, Evidence | None]:
    """The recipe's mask over the surveyed columns. Only genes are weighed."""
    if modality == "protein":
        return np.ones(len(whole.columns), bool), None
    if modality == "atac":
        return count_seen(whole.source, whole.columns) >= MIN_CELLS, None
    evidence = weigh_genes(whole, draw_sample(whole, choice))
    return choose(evidence, choice.n_top_genes, choice.rng), evidence


def count_seen(source: Source, columns: Array) -> Array:
    """In how many cells each column is not zero."""
    return source.reduce(_count_seen, add_into, columns, "counting").astype(int)


def _count_seen(block: Block) -> Array:
    x = block.as_array()
    if block.is_sparse:
        return np.bincount(x.indices if x.data.all() else x.indices[x.data != 0], minlength=block.shape[1])
    return np.count_nonzero(x, axis=0)


def _sampled_rows(whole: Survey, n_cells: int, rng: np.random.Generator) -> Array:
    """The cells that lie furthest out, and random others.

    A random sample misses a rare type. But the rarer a type, the smaller its markers' variance, and so the
    further out its cells lie in standard deviations.
    """
    summary, source, n_genes = whole.summary, whole.source, len(whole.columns)
    # If a gene's values above its lowest are all alike, this ratio is the number of cells that have it.
    squared_mean = summary.n_rows * (summary.mean - summary.lowest) ** 2
    counts = summary.n_rows * squared_mean > _MIN_CELLS_FOR_DISTANCE * (squared_mean + summary.spread)
    counts &= summary.spread > 0
    weights = np.divide(1, summary.spread, out=np.zeros(n_genes), where=counts)
    centring = Preparation(
        whole.columns, summary.mean, np.ones(n_genes), np.dtype(float), whole.design, whole.effects
    )
    task = partial(centring.row_squares, weights=weights)
    distances = source.stack(task, whole.columns, "sampling", np.empty(source.shape[0]))
    if whole.weights is not None:
        # Else the shallowest cells would lie furthest out, by their noise alone.
        distances *= whole.weights.values
    outlying, others = np.split(np.argsort(-distances, kind="stable"), [int(_OUTLYING_SHARE * n_cells)])
    drawn = rng.choice(np.sort(others), n_cells - len(outlying), replace=False)
    return np.sort(np.concatenate([outlying, drawn]))
