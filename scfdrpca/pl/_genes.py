"""The genes at both ends of each component."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .._checks import check_count
from .._store.genes import GeneTable, ranked, read_genes
from .._store.symbols import shown_names
from .._types import Array
from . import _saving, _style

_DEFAULT_COMPONENTS = 8
_COLUMNS = 4


def genes(
    adata: AnnData,
    components: int | Sequence[int] | None = None,
    *,
    n_genes: int = 12,
    q: float = 0.1,
    gene_symbols: str | None = None,
    key: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    save: _saving.Save = None,
) -> list[Axes] | None:
    """The genes with the most positive and the most negative weighted loadings in each component.

    :func:`scfdrpca.get.genes` explains this ranking, and gives it as a table. After
    :func:`scfdrpca.tl.significant_genes`, only the bars of significant genes are filled.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.tl.fdr_pca`.
    components
        Which to draw, numbered from 1. By default the kept ones, up to 8.
    n_genes
        How many genes to draw for each, half of them from either end.
    q
        A gene is significant if its q-value is at most this.
    gene_symbols
        A column of ``var`` whose names are shown in place of ``var_names``. A name of over 30 characters
        loses its middle.
    key
        The ``key_added`` of the run.
    ax
        Axes to draw on, one per component.
    show
        Show the figure, or else return the axes.
    save
        A file to write the figure to, such as ``"figure.pdf"``. See :mod:`scfdrpca.pl`.
    """
    table, n_genes = read_genes(adata, key), check_count("n_genes", n_genes, minimum=1)
    names, numbers = shown_names(adata, gene_symbols)[table.rows], _numbers(components, table)
    path, n_panels = _saving.target(save, "genes"), max(len(numbers), 1)
    chosen = [_both_ends(table.weighted_loadings[:, number - 1], n_genes) for number in numbers]
    if ax is None:
        size = (2.1, 1.1 + 0.19 * min(n_genes, len(names)))
        drawn = [name for rows in chosen for name in names[rows]]
        panels = _style.grid(n_panels, min(n_panels, _COLUMNS), size, names=drawn)
    elif len(panels := list(np.ravel(np.array(ax, object)))) != n_panels:
        raise ValueError(f"ax must be {n_panels} axes, one per component, but is {len(panels)}.")
    for number, rows, panel in zip(numbers, chosen, panels, strict=False):
        _draw(table, number, rows, names, q, _style.axes_for(panel))
    if not numbers:
        _style.say(panels[0], "No component was kept.")
    elif table.q is not None:
        handles = [Patch(facecolor=face, edgecolor=_style.KEPT) for face in (_style.KEPT, "white")]
        labels = [f"significant (q ≤ {q:g})", "not significant"]
        if ax is None:
            panels[0].figure.legend(
                handles,
                labels,
                loc="outside lower center",
                ncols=min(n_panels, 2),
                frameon=False,
                fontsize="small",
            )
        else:
            _style.legend(panels[0], handles, labels)
    return _style.finish(panels, show, ax_given=ax is not None, path=path)


def _numbers(components: int | Sequence[int] | None, table: GeneTable) -> list[int]:
    k = table.loadings.shape[1]
    if components is None:
        return list(range(1, min(k, _DEFAULT_COMPONENTS) + 1))
    numbers = np.atleast_1d(components).tolist()
    if any(number not in range(1, k + 1) for number in numbers):
        raise ValueError(f"components are numbered from 1 to the {k} that were kept, but are {components!r}.")
    return [int(number) for number in numbers]


def _both_ends(loadings: Array, n_genes: int) -> Array:
    """The two signs take turns, until one has no genes left. The most negative gene comes first."""
    order = ranked(loadings)
    is_negative = loadings[order] < 0
    turns = np.where(is_negative, np.cumsum(is_negative), np.cumsum(~is_negative))
    # A gene without a loading is at neither end.
    rows = order[np.lexsort((turns, loadings[order] == 0))[:n_genes]]
    return rows[np.argsort(loadings[rows], kind="stable")]


def _draw(table: GeneTable, number: int, rows: Array, names: pd.Index, q: float, ax: Axes) -> None:
    title, faces = f"PC{number}", np.full(len(rows), _style.KEPT)
    if table.q is not None:
        is_called = table.q[:, number - 1] <= q
        title, faces = f"{title}: {is_called.sum():,} significant", np.where(is_called[rows], faces, "white")
    loadings = table.weighted_loadings[rows, number - 1]
    ax.barh(np.arange(len(rows)), loadings, color=faces, edgecolor=_style.KEPT, height=0.7)
    ax.axvline(0, color="black", linewidth=0.8)
    _style.name_ticks(ax.yaxis, names[rows])
    ax.tick_params(axis="x", labelsize="small")
    ax.margins(y=0.02)
    ax.set_xlabel("Weighted loading" if table.is_weighted else "Loading", fontsize="small")
    ax.set_title(title, fontsize="medium")
