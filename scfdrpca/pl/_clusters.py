"""Plots of clusters: their splits as a tree, the cells between one pair, and their markers."""

import itertools
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._clusters.cuts import GRADIENT, NO_GAP, NOISE, TOO_FEW
from .._clusters.merging import DISTINCT, MARKERS, Pair
from .._messages import counted, listed
from .._store.cluster_format import Clusters
from .._store.clusters import CLUSTERS, given_names, read_clusters
from .._types import Array
from ..get._markers import check_n_genes, read_markers
from . import _figure

_COLOURS = {
    DISTINCT: _figure.KEPT,
    MARKERS: _figure.OTHERS[0],
    GRADIENT: _figure.BLURRED,
    NOISE: _figure.NOISE,
    TOO_FEW: _figure.OTHERS[1],
    NO_GAP: "black",
}
_N_GENES = 3
_MAX_TICKS = 15


def clusters(
    adata: AnnData,
    groupby: str = CLUSTERS,
    pair: int | Sequence[Any] | None = None,
    *,
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _figure.Save = None,
) -> Axes | None:
    """The tree of splits with the evidence for each, or the cells along the axis between one pair.

    The axis gives the number of clusters that are left at each level, which
    :func:`scfdrpca.get.cluster_level` turns into labels. The tree is not a lineage. For a result of
    :func:`scfdrpca.tl.distinct_clusters`, a band holds the clusters that were merged into one.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.tl.clusters` or :func:`scfdrpca.tl.distinct_clusters`.
    groupby
        The column of ``obs`` that was written, or the one that was tested. A column in which you have named
        those clusters shows your names.
    pair
        Draw this pair in place of the tree: the names of two clusters, one from each side, or the number of
        its row in :func:`scfdrpca.get.cluster_pairs`.
    gene_symbols
        A column of ``var`` whose names are shown in place of ``var_names``, in the legend of a pair.
    ax
        Axes to draw on.
    show
        Show the figure, or else return the axes.
    save
        A file to write the figure to, such as ``"figure.pdf"``. See :mod:`scfdrpca.pl`.
    """
    result = read_clusters(adata, groupby, gene_symbols)
    chosen = None if pair is None else _find(result, pair)
    ax_given = ax is not None
    if chosen is not None:
        ax = _figure.axes_for(ax)
        _draw_pair(result, chosen, ax)
    else:
        notes = _leaf_notes(adata, result)
        if ax is None:
            size = 5.2 + _figure.text_width(notes), 1.8 + 0.21 * len(result.names)
            ax = _figure.grid(1, 1, size, names=result.names)[0]
        _draw_tree(result, notes, _figure.axes_for(ax))
    return _figure.finish(ax, "clusters", show, save, ax_given=ax_given)


def _find(result: Clusters, wanted: Any) -> Pair:
    if isinstance(wanted, Integral) and int(wanted) in range(len(result.pairs)):
        return result.pairs[int(wanted)]
    if np.ndim(wanted) != 1 or len(wanted) != 2:
        raise ValueError(
            f"pair must be the number of one of the {len(result.pairs)} rows of scfdrpca.get.cluster_pairs, "
            f"or the names of two clusters, but is {wanted!r}."
        )
    one, other = map(str, wanted)
    for pair in result.pairs:
        first, second = ({result.name(g), *(result.names[c] for c in g)} for g in (pair.first, pair.second))
        if (one in first and other in second) or (one in second and other in first):
            return pair
    raise ValueError(
        f"No tested pair has {one!r} on one side and {other!r} on the other. Only neighbours are tested, as "
        f"scfdrpca.get.cluster_pairs lists them. The clusters are: {listed(result.names)}."
    )


def _leaf_notes(adata: AnnData, result: Clusters) -> list[str]:
    """The best markers of a consensus cluster, or the present name of the group that holds a tested one."""
    if not result.is_consensus:
        given = given_names(adata, result)
        return [given.get(name, "") for name in result.names]
    notes = [""] * len(result.names)
    if result.markers is not None:
        for place, (cluster,) in enumerate(result.groups):
            genes = result.markers.genes[result.markers.groups == place]
            notes[cluster] = ", ".join(result.gene_names[genes[:_N_GENES]])
    return notes


def _draw_tree(result: Clusters, notes: list[str], ax: Axes) -> None:
    forks = result.forks()
    order = forks[-1][1] + forks[-1][2] if forks else [0]
    # Each leaf's subtree so far ends at a depth and a height, and a band runs between its outer leaves.
    tips = np.column_stack([np.zeros(len(order)), np.argsort(order)])
    bands = {cluster: (height, height) for height, cluster in enumerate(order)}
    edge = 0.0
    n_undone = 0
    for row, upper, lower in forks:
        pair = result.pairs[row]
        ((x0, y0), (x1, y1)) = tips[[upper[0], lower[0]]]
        if pair.merged:
            x = max(x0, x1) + 1
            edge = max(edge, x)
            bands[upper[0]] = bands[upper[0]][0], bands.pop(lower[0])[1]
        else:
            n_undone += 1
            x = edge + n_undone
        ax.plot(
            [x0, x, x, x1],
            [y0, y0, y1, y1],
            **_line_style(pair.kind, is_solid=pair.merged or result.is_consensus),
        )
        if pair.follows_batch:
            ax.scatter(x, (y0 + y1) / 2, marker=(5, 2, 0), color="black", linewidths=0.7, zorder=3)
        tips[upper + lower] = x, (y0 + y1) / 2
    if edge:
        for top, bottom in bands.values():
            ax.fill_between(
                [-0.3, edge + 0.5], top - 0.42, bottom + 0.42, color="0.93", linewidth=0, zorder=0
            )

    names = _figure.shortened(result.names[cluster] for cluster in order)
    stabilities = ["" if np.isnan(each) else f"; {each:.2f}" for each in result.stability[order]]
    parts = zip(names, result.sizes[order], stabilities, strict=True)
    labels = [f"{name} ({size:,}{stability})" for name, size, stability in parts]
    ax.set_yticks(range(len(order)), labels, fontsize="small", **_figure.LITERAL)
    # A level lies between two forks.
    levels = np.arange(len(bands), 0, -int(np.ceil(len(bands) / _MAX_TICKS)))
    ax.set_xticks(edge + len(bands) - levels + 0.5, levels, fontsize="small")
    ax.set(xlim=(-0.3, edge + len(bands)), ylim=(len(order) - 0.4, -0.6))
    figures = "cells; stability" if any(stabilities) else "cells"
    ax.set_ylabel(f"{_figure.shortened([result.params['groupby']])[0]} ({figures})", **_figure.LITERAL)
    ax.set_xlabel("Clusters left at each level. The tree is not a lineage.", fontsize="small")
    _name_bands([notes[cluster] for cluster in order], ax)
    ax.tick_params(axis="y", length=0)
    ax.spines[:].set_visible(False)
    title = f"{len(bands)} of {len(order)} clusters remain"
    ax.set_title(counted(len(order), "cluster") if result.is_consensus else title, fontsize="medium")
    _tree_legend([result.pairs[row] for row, *_ in forks], result.is_consensus, ax)


def _name_bands(names: list[str], ax: Axes) -> None:
    """One label on the right for each run of leaves with one name."""
    runs = [
        (name, list(heights)) for name, heights in itertools.groupby(range(len(names)), names.__getitem__)
    ]
    right = ax.secondary_yaxis("right")
    labels = _figure.shortened(name for name, _ in runs)
    right.set_yticks([np.mean(heights) for _, heights in runs], labels, fontsize="small", **_figure.LITERAL)
    right.tick_params(length=0)
    right.spines[:].set_visible(False)


def _line_style(kind: str, *, is_solid: bool) -> dict[str, Any]:
    return {
        "color": _COLOURS[kind],
        "linestyle": "-" if is_solid else "--",
        "linewidth": 2 if is_solid else 1.2,
    }


def _tree_legend(pairs: list[Pair], is_consensus: bool, ax: Axes) -> None:
    shown = {(pair.kind, pair.merged) for pair in pairs}
    handles = []
    labels = []
    for merged, outcome in ((True, "merged"), (False, "kept apart")):
        for kind in (kind for kind in _COLOURS if (kind, merged) in shown):
            handles.append(Line2D([], [], **_line_style(kind, is_solid=merged or is_consensus)))
            labels.append(kind if is_consensus else f"{kind}: {outcome}")
    if any(pair.follows_batch for pair in pairs):
        handles.append(Line2D([], [], linestyle="", marker=(5, 2, 0), color="black", markeredgewidth=0.7))
        labels.append("mostly follows batches")
    if handles:
        _figure.legend(ax, handles, labels)


def _draw_pair(result: Clusters, pair: Pair, ax: Axes) -> None:
    outcome = "merged" if pair.merged else "kept apart"
    follows = ", follows batches" if pair.follows_batch else ""
    gap = f"there is a gap (q = {pair.q:.2g})" if pair.kind == DISTINCT else "no gap was found"
    ax.set_title(f"{pair.kind}: {outcome}{follows}\n{gap}", fontsize="medium")
    if not pair.counts.any():
        _figure.say(ax, "No axis can be drawn: a side has under\nthree cells, or both have one mean.")
        return
    sides = (pair.first, pair.n_first, pair.genes_first), (pair.second, pair.n_second, pair.genes_second)
    labels = [_side_label(result, *side) for side in sides] + ["other clusters'\ncells between"]
    colours = (_figure.OTHERS[2], _figure.LIMIT, "0.8")
    tops = pair.counts.cumsum(axis=0)
    n_shown = 2 + pair.counts[2].any()
    handles = [
        ax.stairs(tops[i], pair.bins, baseline=tops[i] - pair.counts[i], fill=True, color=colours[i])
        for i in range(n_shown)
    ]
    if pair.n_first > 10 * pair.n_second:
        # The smaller side would be too low to see.
        ax.set_yscale("symlog", linthresh=10, linscale=2)
        ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.set(xlabel="position between the two means, at 0 and 1", ylabel="tested cells", ylim=(0, None))
    _figure.legend(ax, handles, labels[:n_shown])


def _side_label(result: Clusters, group: tuple[int, ...], size: int, genes: Array) -> str:
    lines = [result.name(group), ", ".join(result.gene_names[genes[:_N_GENES]])]
    if len(lines[1]) > 30:
        lines[1:] = result.gene_names[genes[:_N_GENES]]
    name, *rest = _figure.shortened(lines)
    return "\n".join([f"{name} ({size:,})", *filter(None, rest)])


def cluster_markers(
    adata: AnnData,
    groupby: str = CLUSTERS,
    *,
    n_genes: int = 3,
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _figure.Save = None,
) -> dict[str, Axes] | None:
    """The genes of :func:`scfdrpca.get.cluster_markers` in scanpy's dot plot.

    Parameters
    ----------
    adata
        Holds a result on clusters, which stores its markers. For other labels the matrix is read once.
    groupby
        Any column of labels in ``obs``. Clusters that you have given one name are pooled. The rows follow the
        order of its categories.
    n_genes
        The most genes for each cluster, up to 20.
    gene_symbols
        A column of ``var`` whose names are shown in place of ``var_names``.
    ax
        Axes to draw on.
    show
        Show the figure, or else return scanpy's axes by name.
    save
        A file to write the figure to, such as ``"figure.pdf"``. See :mod:`scfdrpca.pl`.
    """
    import scanpy as sc  # Importing scanpy takes seconds, and the other plots do without.

    check_n_genes(n_genes)
    marked = read_markers(adata, groupby, gene_symbols)
    markers, rows = marked.best(n_genes)
    if not len(rows):
        raise ValueError(
            "There are no markers to draw: one cluster is left, or no gene differs between them."
        )

    # A gene that marks several clusters is drawn once. scanpy gets positions, since names may repeat.
    rows = rows[~pd.Index(markers.genes[rows]).duplicated()]
    means = markers.means[rows].T
    places = np.arange(len(marked.names)).astype(str)
    table = AnnData(
        means / means.max(axis=0), obs=pd.DataFrame({"cluster": pd.Categorical(places, places)}, places)
    )
    sizes = pd.DataFrame(markers.detected[rows].T, places, table.var_names)
    axes = sc.pl.dotplot(
        table,
        table.var_names.tolist(),
        "cluster",
        dot_size_df=sizes,
        colorbar_title="Mean, relative to\nthe highest cluster",
        ax=ax,
        show=False,
    )
    main = axes["mainplot_ax"]
    main.set_xticklabels(_figure.shortened(marked.gene_names[markers.genes[rows]]), **_figure.LITERAL)
    main.set_yticklabels(_figure.shortened(marked.names), **_figure.LITERAL)
    return _figure.finish(axes, "cluster_markers", show, save, ax_given=ax is not None)
