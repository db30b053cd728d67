"""Plots of genes: those at both ends of each component, and why each was taken or left."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter

from .._checks import check_count
from .._method.gene_choice import MAX_Q, MIN_CELLS, GeneScores
from .._store.genes import GeneTable, find_genes, ranked, read_genes, shown_names
from .._store.slots import read_choice
from .._types import Array
from . import _figure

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
    save: _figure.Save = None,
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
    table = read_genes(adata, key)
    n_genes = check_count("n_genes", n_genes, minimum=1)
    names = shown_names(adata, gene_symbols)[table.rows]
    numbers = _numbers(components, table)
    n_panels = max(len(numbers), 1)
    chosen = [_both_ends(table.weighted_loadings[:, number - 1], n_genes) for number in numbers]
    if ax is None:
        size = (2.1, 1.1 + 0.19 * min(n_genes, len(names)))
        drawn = [name for rows in chosen for name in names[rows]]
        panels = _figure.grid(n_panels, min(n_panels, _COLUMNS), size, names=drawn)
    elif len(panels := list(np.ravel(np.array(ax, object)))) != n_panels:
        raise ValueError(f"ax must be {n_panels} axes, one per component, but is {len(panels)}.")
    for number, rows, panel in zip(numbers, chosen, panels, strict=False):
        _draw(table, number, rows, names, q, _figure.axes_for(panel))
    if not numbers:
        _figure.say(panels[0], "No component was kept.")
    elif table.q is not None:
        handles = [Patch(facecolor=face, edgecolor=_figure.KEPT) for face in (_figure.KEPT, "white")]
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
            _figure.legend(panels[0], handles, labels)
    return _figure.finish(panels, "genes", show, save, ax_given=ax is not None)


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
    title = f"PC{number}"
    faces = np.full(len(rows), _figure.KEPT)
    if table.q is not None:
        is_called = table.q[:, number - 1] <= q
        title = f"{title}: {is_called.sum():,} significant"
        faces = np.where(is_called[rows], faces, "white")
    loadings = table.weighted_loadings[rows, number - 1]
    ax.barh(np.arange(len(rows)), loadings, color=faces, edgecolor=_figure.KEPT, height=0.7)
    ax.axvline(0, color="black", linewidth=0.8)
    _figure.name_ticks(ax.yaxis, names[rows])
    ax.tick_params(axis="x", labelsize="small")
    ax.margins(y=0.02)
    ax.set_xlabel("Weighted loading" if table.is_weighted else "Loading", fontsize="small")
    ax.set_title(title, fontsize="medium")


_DEFAULT_NAMED = 5
#: Smaller shares are drawn at this height, since the axis is logarithmic.
_LEAST_SHARE = 1e-4
#: The room for a gene's name, as a share of the axes' height.
_NAME_HEIGHT = 0.055


def informative_genes(
    adata: AnnData,
    genes: str | Sequence[str] | None = None,
    *,
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _figure.Save = None,
) -> Axes | None:
    """Why each gene was taken or left: its share of signal, against the number of cells that have it.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.pp.informative_genes` or :func:`scfdrpca.pp.recipe_fdr`.
    genes
        The genes to name. By default the five best.
    gene_symbols
        A column of ``var`` whose names are shown and accepted in place of ``var_names``.
    ax
        Axes to draw on.
    show
        Show the figure, or else return the axes.
    save
        A file to write the figure to, such as ``"figure.pdf"``. See :mod:`scfdrpca.pl`.
    """
    gene_scores, mask = read_choice(adata)
    names = shown_names(adata, gene_symbols)
    named = gene_scores.order[:_DEFAULT_NAMED]
    if genes is not None:
        named = find_genes(adata, pd.Index([genes] if isinstance(genes, str) else list(genes)), gene_symbols)
    panel = _figure.axes_for(ax)
    if not gene_scores.n_comps:
        _figure.say(panel, "No signal was found\nto choose genes by.")
        return _figure.finish(panel, "informative_genes", show, save, ax_given=ax is not None)
    x = np.maximum(gene_scores.n_seen, 1)
    y = np.maximum(gene_scores.shares, _LEAST_SHARE)
    keys = []
    labels = []
    for kind, is_kind in _reasons(gene_scores, mask):
        if is_kind.any():
            label = f"{kind.name} ({is_kind.sum():,})"
            panel.plot(x[is_kind], y[is_kind], ".", ms=3, mew=0, c=kind.colour, label=label, rasterized=True)
            keys.append(Patch(color=kind.colour))
            labels.append(label)
    panel.set(xscale="log", yscale="log", ylim=(0.7 * y.min(), 1.3))
    panel.set_xlabel(f"Cells with the gene detected, of {gene_scores.n_cells:,}")
    panel.set_ylabel("Share of signal")
    panel.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    panel.set_title(f"{mask.sum():,} of {len(mask):,} genes taken")
    _figure.legend(panel, keys, labels)
    _name(panel, names[named], x[named], y[named])
    return _figure.finish(panel, "informative_genes", show, save, ax_given=ax is not None)


def _reasons(gene_scores: GeneScores, mask: Array) -> list[tuple[_figure.Kind, Array]]:
    is_significant = gene_scores.q <= MAX_Q
    is_tested = gene_scores.is_tested
    return [
        (_figure.Kind(f"left out: under {MIN_CELLS} cells", _figure.OTHERS[1]), ~mask & ~is_tested),
        (_figure.Kind(f"left out: q > {MAX_Q:g}", _figure.NOISE), ~mask & is_tested & ~is_significant),
        (_figure.Kind("left out: small share", _figure.BLURRED), ~mask & is_significant),
        (_figure.Kind(f"taken, though q > {MAX_Q:g}", _figure.OTHERS[2]), mask & ~is_significant),
        (_figure.Kind("taken", _figure.KEPT), mask & is_significant),
    ]


def _name(ax: Axes, names: pd.Index, x: Array, y: Array) -> None:
    """The names stand in the upper left, which rare genes leave empty, with a line to each dot."""
    ax.plot(x, y, "o", ms=4, mfc="none", mec="black", mew=0.7)
    step = min(_NAME_HEIGHT, 0.9 / max(len(names), 1))
    line = {"arrowstyle": "-", "linewidth": 0.4, "color": "black", "relpos": (1, 0.5)}
    for row, gene in enumerate(np.argsort(-y, kind="stable")):
        ax.annotate(
            _figure.shortened(names)[gene],
            (x[gene], y[gene]),
            (0.02, 0.96 - step * row),
            textcoords="axes fraction",
            arrowprops=line,
            va="center",
            fontsize="small",
            **_figure.LITERAL,
        )
