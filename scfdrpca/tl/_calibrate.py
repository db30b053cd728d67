"""The planted-truth test on the user's own data."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from types import EllipsisType
from typing import Any, cast

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import check_alpha, check_count, check_seed
from .._matrix import Matrix
from .._messages import warn
from .._method.transforms import common_depth
from .._resources import require_memory, running
from .._store.formats import read_result
from .._store.inputs import require_key, require_writable
from .._store.recipes import COUNTS
from .._store.result import Recipe, Result
from .._store.slots import choice_behind, write_calibration
from .._store.staleness import reread
from .._types import Array, Seed
from ..simulate._planted import PlantedCounts, PlantedTruth, depth_groups, draw_from_counts, measure, tabulate

_DEPTH_COLUMNS = ("total_counts", "n_counts")
#: The margin that the calibration benchmark allows too.
_TOLERATED_EXCESS = 1.2
#: Three terciles of about three cells each.
_MIN_CELLS_PER_GROUP = 10
#: Of the matrix: the original, a draw and its pieces, each by rows and by columns.
_COPIES = 6

#: A function that draws a data set, and a matrix with its cells' covariates, weights and batches.
_Draws = tuple[Callable[[np.random.Generator], Any], Matrix]


def calibrate(
    adata: AnnData,
    groupby: str,
    *,
    alphas: Sequence[float] = (0.02, 0.05, 0.1, 0.15, 0.2, 0.3),
    n_draws: int = 10,
    from_counts: bool | None = None,
    depth: str | None = None,
    layer: str | EllipsisType | None = ...,
    key: str | None = None,
    rng: Seed = 0,
) -> pd.DataFrame:
    """Test the stated FDR on data that have your noise and a known signal.

    Each draw is a new data set whose signal is exactly the clusters' means, so the false share of a
    selection can be measured. The settings are those of the stored result, without ``min_comps``. The
    matrix is loaded into memory. There are two kinds of draw:

    - **Counts**, after :func:`~scfdrpca.pp.recipe_fdr`. Each cell draws its real total from its cluster's
      pooled counts. The draw is normalised and its genes are chosen anew, so the whole recipe is tested.
    - **Values.** Cells are grouped by cluster and depth tercile, and each takes every gene from a random
      cell of its group. The genes are fixed, and the noise keeps its real sparsity and tails.

    Neither can see noise that cells or genes share, as after smoothing, since the draws make every entry
    independent. The verdict looks for that. With ``batch_key`` the draws are fitted within the batches, but
    hold no batch effect.

    Parameters
    ----------
    adata
        Holds a result of :func:`fdr_pca`, and the same values as then, under any names and in any order.
    groupby
        The column of ``obs`` with clusters or cell types. Cells without a label form one more cluster.
    alphas
        The levels to test. The stored result's is added.
    n_draws
        How many data sets to draw. Each costs about one run of the recipe, or of :func:`fdr_pca`.
    from_counts
        Whether to draw counts or values. By default counts, if the recipe made the result and they are there.
    depth
        For draws of values, the column of ``obs`` with the sequencing depth. By default ``total_counts`` or
        ``n_counts``, and without either the sum of each cell's values.
    layer
        Where the run's matrix is now, if it has moved: a layer, or ``None`` for ``X``.
    key
        The ``key_added`` of the run.
    rng
        Seeds the draws.

    Returns
    -------
    A row per ``alpha``, with the ``side``, the means of ``realised_fdr``, ``estimated_fdr`` and ``n_comps``
    over the draws, the first one's ``standard_error``, and ``best_n_comps``, which the true curve would
    select. The table is also stored with the result, for :func:`scfdrpca.pl.calibration`.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    >>> scfdrpca.tl.fdr_pca(adata, alpha=0.2)
    >>> table = scfdrpca.tl.calibrate(adata, groupby="bulk_labels", alphas=[0.1], n_draws=3)
    >>> table["alpha"].tolist()
    [0.1, 0.2]
    """
    require_writable(adata, copy=False)
    stored = read_result(adata, key).in_layer(layer)
    options = stored.model.options
    n_draws = check_count("n_draws", n_draws, minimum=1)
    levels = sorted({options.alpha, *map(check_alpha, np.atleast_1d(alphas).tolist())})
    generator = np.random.default_rng(check_seed(rng))
    clusters = _clusters(adata, groupby)
    depths = _depths(adata, depth)
    has_counts = _has_counts(adata, stored)
    if from_counts and not has_counts:
        raise ValueError(
            "from_counts=True needs a result of scfdrpca.pp.recipe_fdr at a finite depth, with its counts "
            "still in place. Run the recipe, or leave out from_counts."
        )

    with running("calibrate") as progress:
        stored, fitted = reread(adata, stored, progress)
        if has_counts and from_counts is not False:
            draw, like = _count_draws(adata, stored, fitted, clusters)
        else:
            draw, like = _value_draws(fitted, clusters, depths)
        progress.stage("draws", n_draws)
        outcomes = []
        for _ in range(n_draws):
            outcomes.append(measure(draw(generator), options, like, levels))
            progress.advance()

    table = tabulate(np.array(outcomes), levels, options.side)
    row = table.iloc[levels.index(options.alpha)]
    if row["realised_fdr"] - 2 * row["standard_error"] > _TOLERATED_EXCESS * options.alpha:
        warn(
            f"On data like these the realised FDR is {row['realised_fdr']:.3f} at alpha={options.alpha:g}. "
            "Use noise='unequal', a smaller alpha, or drop genes that are seen in few cells."
        )
    write_calibration(adata, key, table)
    return table


def _has_counts(adata: AnnData, result: Result) -> bool:
    """At an infinite depth a type has no single mean, so there would be no truth to plant."""
    if result.recipe is None or result.recipe.names.empty or np.isinf(result.recipe.normalisation.depth):
        return False
    return result.location.stays_counts or COUNTS in adata.layers


def _load(matrix: Matrix) -> Any:
    require_memory(_COPIES * matrix.n_bytes, "calibrate", "Run fdr_pca and calibrate on a subset of cells.")
    return matrix.load()


def _value_draws(fitted: Matrix, clusters: Array, depths: Array | None) -> _Draws:
    x = _load(fitted)
    groups = depth_groups(clusters, x.sum(axis=1) if depths is None else depths)
    return PlantedTruth(x, groups, centre=fitted.centre, design=fitted.covariates).draw, fitted


def _count_draws(adata: AnnData, result: Result, fitted: Matrix, clusters: Array) -> _Draws:
    recipe = cast(Recipe, result.recipe)
    columns = np.flatnonzero(adata.var_names.isin(recipe.names))
    counts = Matrix.of(fitted.source.x if result.location.stays_counts else adata.layers[COUNTS])
    truth = PlantedCounts(_load(replace(counts, columns=columns)), clusters)
    normalisation = recipe.normalisation
    if len(columns) != len(recipe.names):
        # Dropping genes has lowered the totals, which may no longer reach the stored depth.
        depth = common_depth(truth.totals.cells)
        normalisation = replace(normalisation, depth=depth, least_total=depth)
    choice = choice_behind(adata, result)
    if choice is not None and choice.allowed is not None:
        choice = replace(choice, allowed=choice.allowed[columns])
    genes = choice or np.searchsorted(columns, fitted.columns)
    like = normalisation.weighted(replace(fitted, weights=None), truth.totals.cells)
    return partial(draw_from_counts, truth, normalisation, genes, like), like


def _clusters(adata: AnnData, groupby: str) -> Array:
    require_key(adata.obs, groupby, "groupby", "obs")
    clusters, names = pd.factorize(np.asarray(adata.obs[groupby]), use_na_sentinel=False)
    if len(names) * _MIN_CELLS_PER_GROUP > adata.n_obs:
        raise ValueError(
            f"groupby={groupby!r} has {len(names)} distinct values for {adata.n_obs} cells, which leaves too "
            "few cells in a group to draw noise from. Pass a column of clusters or cell types."
        )
    return clusters


def _depths(adata: AnnData, depth: str | None) -> Array | None:
    if depth is None:
        depth = next((name for name in _DEPTH_COLUMNS if name in adata.obs.columns), None)
        if depth is None:
            return None
    require_key(adata.obs, depth, "depth", "obs")
    depths = pd.to_numeric(np.asarray(adata.obs[depth]), errors="coerce").astype(float)
    if not np.isfinite(depths).all():
        raise ValueError(f"adata.obs[{depth!r}] must hold a number for every cell. Pass another as depth.")
    return depths
