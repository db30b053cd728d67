"""The planted-truth test on the user's own data."""

from collections.abc import Sequence
from types import EllipsisType

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import check_alpha, check_count, check_seed
from .._matrix.memory import require_memory
from .._matrix.threads import thread_budget
from .._progress import Progress
from .._store import slots
from .._store.inputs import require_key, require_writable
from .._store.rereading import reread
from .._types import Array, Seed
from .._warnings import warn

_DEPTH_COLUMNS = ("total_counts", "n_counts")
#: The margin that the calibration benchmark allows too.
_TOLERATED_EXCESS = 1.2
#: Three terciles of about three cells each.
_MIN_CELLS_PER_GROUP = 10
#: Of the matrix: the original, a draw and its pieces, each by rows and by columns.
_COPIES = 6


def calibrate(
    adata: AnnData,
    groupby: str,
    *,
    alphas: Sequence[float] = (0.02, 0.05, 0.1, 0.15, 0.2, 0.3),
    n_draws: int = 10,
    depth: str | None = None,
    layer: str | EllipsisType | None = ...,
    key: str | None = None,
    rng: Seed = 0,
) -> pd.DataFrame:
    """Test the stated FDR on data that have your noise and a known signal.

    Cells are grouped by cluster and depth tercile. Each draw rebuilds every cell by taking each gene from
    a random cell of its group. The noise keeps its sparsity and tails, and the signal is exactly the group
    means, so the false share of a selection can be measured. The settings are those of the stored result,
    without ``min_comps``. The chosen genes are loaded into memory.

    This tests the estimate against your genes' sparsity, tails and unequal noise. It cannot see noise that
    cells or genes share, as after smoothing, since the draws make every entry independent. The verdict looks
    for that.

    Parameters
    ----------
    adata
        Holds a result of :func:`fdr_pca`, and the same values as then, under any names and in any order.
    groupby
        The column of ``obs`` with clusters or cell types. Cells without a label form one more cluster.
    alphas
        The levels to test. The stored result's is added.
    n_draws
        How many data sets to draw. Each costs about one run of :func:`fdr_pca`.
    depth
        The column of ``obs`` with the sequencing depth. By default ``total_counts`` or ``n_counts``, and
        without either the sum of each cell's values.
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
    from ..simulate._calibration import measure, tabulate
    from ..simulate._planted import PlantedTruth, depth_groups

    require_writable(adata, copy=False)
    stored = slots.read(adata, key).in_layer(layer)
    options, n_draws = stored.model.options, check_count("n_draws", n_draws, minimum=1)
    levels = sorted({options.alpha, *map(check_alpha, np.atleast_1d(alphas).tolist())})
    generator = np.random.default_rng(check_seed(rng))
    clusters, depths = _clusters(adata, groupby), _depths(adata, depth)

    with thread_budget(), Progress("calibrate") as progress:
        _, survey = reread(adata, stored, progress)
        require_memory(
            _COPIES * survey.n_bytes, "calibrate", "Run fdr_pca and calibrate on a subset of cells."
        )
        x = survey.source.load(survey.columns)
        groups = depth_groups(clusters, x.sum(axis=1) if depths is None else depths)
        truth = PlantedTruth(x, groups, centre=options.zero_center, design=survey.design)
        progress.stage("draws", n_draws)
        outcomes = []
        for _ in range(n_draws):
            outcomes.append(measure(truth.draw(generator), options, survey.design, levels))
            progress.advance()

    table = tabulate(np.array(outcomes), levels, options.side)
    row = table.iloc[levels.index(options.alpha)]
    if row["realised_fdr"] - 2 * row["standard_error"] > _TOLERATED_EXCESS * options.alpha:
        warn(
            f"On data like these the realised FDR is {row['realised_fdr']:.3f} at alpha={options.alpha:g}. "
            "Use noise='unequal', a smaller alpha, or drop genes that are seen in few cells."
        )
    slots.write_calibration(adata, key, table)
    return table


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
