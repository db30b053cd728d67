"""Plots of clusters: their merges as a tree, the cells between one pair, and their markers."""

import itertools
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._clusters.merging import DISTINCT, GRADIENT, MARKERS, NO_GAP, NOISE, TOO_FEW, Pair
from .._messages import listed
from .._store.clusters import Clusters, final_names, given_names, read_clusters, top_markers
from .._types import Array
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


def clusters(
    adata: AnnData,
    groupby: str,
    pair: int | Sequence[Any] | None = None,
    *,
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _figure.Save = None,
) -> Axes | None:
    """Which clusters were merged and why, or the cells along the axis between one pair.

    In the tree, a band holds the clusters that ended as one. On the right is its present name in the merged
    column, so rename its categories to see your types. Solid lines are merges, and dashed ones join
    neighbours that stay apart. The forks show the order of the merges, and are no lineage.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.tl.distinct_clusters`.
    groupby
        The column of ``obs`` that was tested, or the merged one.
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
        given = given_names(adata, result)
        if ax is None:
            size = 5.2 + _figure.text_width(given.values()), 1.8 + 0.21 * len(result.names)
            ax = _figure.grid(1, 1, size, names=result.names)[0]
        _draw_tree(result, given, _figure.axes_for(ax))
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


def _forks(result: Clusters) -> tuple[list[int], list[tuple[int, list[int], list[int]]]]:
    """The leaves from the top, and each fork's row and leaves. A pair that closes a loop is no fork."""
    leaves = {cluster: [cluster] for cluster in range(len(result.names))}
    forks = []
    for row, pair in enumerate(result.pairs):
        sides = leaves[pair.first[0]], leaves[pair.second[0]]
        upper, lower = sorted(sides, key=lambda side: result.sort_keys[side].min())
        if upper is not lower:
            forks.append((row, upper, lower))
            leaves |= dict.fromkeys(upper + lower, upper + lower)
    return leaves[0], forks


def _draw_tree(result: Clusters, given: dict[str, str], ax: Axes) -> None:
    order, forks = _forks(result)
    # Each leaf's subtree so far ends at a depth and a height, and a band runs between its outer leaves.
    tips = np.column_stack([np.zeros(len(order)), np.argsort(order)])
    bands = {cluster: (height, height) for height, cluster in enumerate(order)}
    edge = 0.0
    for row, upper, lower in forks:
        pair = result.pairs[row]
        ((x0, y0), (x1, y1)) = tips[[upper[0], lower[0]]]
        x = max(x0, x1, 0 if pair.merged else edge) + 1
        ax.plot([x0, x, x, x1], [y0, y0, y1, y1], **_line_style(pair.kind, merged=pair.merged))
        if pair.follows_batch:
            ax.scatter(x, (y0 + y1) / 2, marker=(5, 2, 0), color="black", linewidths=0.7, zorder=3)
        tips[upper + lower] = x, (y0 + y1) / 2
        if pair.merged:
            edge = max(edge, x)
            bands[upper[0]] = bands[upper[0]][0], bands.pop(lower[0])[1]
    for top, bottom in bands.values():
        ax.fill_between([-0.3, edge + 0.5], top - 0.42, bottom + 0.42, color="0.93", linewidth=0, zorder=0)

    names = _figure.shortened(result.names[cluster] for cluster in order)
    labels = [f"{name} ({size:,})" for name, size in zip(names, result.sizes[order], strict=True)]
    ax.set_yticks(range(len(order)), labels, fontsize="small", **_figure.LITERAL)
    ax.set(xticks=[], xlim=(-0.3, tips[:, 0].max() + 0.6), ylim=(len(order) - 0.4, -0.6))
    ax.set_ylabel(f"{_figure.shortened([result.params['groupby']])[0]} (cells)", **_figure.LITERAL)
    ax.set_xlabel("Forks show the order of merging, and no lineage.", fontsize="small")
    _name_bands([given.get(result.names[cluster], "") for cluster in order], ax)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.set_title(f"{len(bands)} of {len(order)} clusters remain", fontsize="medium")
    _tree_legend([result.pairs[row] for row, *_ in forks], ax)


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


def _line_style(kind: str, *, merged: bool) -> dict[str, Any]:
    return {
        "color": _COLOURS[kind],
        "linestyle": "-" if merged else "--",
        "linewidth": 2 if merged else 1.2,
    }


def _tree_legend(pairs: list[Pair], ax: Axes) -> None:
    shown = {(pair.kind, pair.merged) for pair in pairs}
    handles = []
    labels = []
    for merged, outcome in ((True, "merged"), (False, "kept apart")):
        for kind in (kind for kind in _COLOURS if (kind, merged) in shown):
            handles.append(Line2D([], [], **_line_style(kind, merged=merged)))
            labels.append(f"{kind}: {outcome}")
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
    groupby: str,
    *,
    n_genes: int = 3,
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _figure.Save = None,
) -> dict[str, Axes] | None:
    """The genes of :func:`scfdrpca.get.cluster_markers` in scanpy's dot plot. It needs no matrix.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.tl.distinct_clusters`.
    groupby
        The column of ``obs`` that was tested, or the merged one.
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

    clusters = read_clusters(adata, groupby, gene_symbols)
    markers, rows = top_markers(clusters, n_genes)
    if not len(rows):
        raise ValueError(
            "There are no markers to draw: one cluster is left, or no gene differs between them."
        )

    # A gene that marks several clusters is drawn once. scanpy gets positions, since names may repeat.
    rows = rows[~pd.Index(markers.genes[rows]).duplicated()]
    means = markers.means[rows].T
    places = np.arange(len(clusters.groups)).astype(str)
    table = AnnData(
        means / means.max(axis=0), obs=pd.DataFrame({"cluster": pd.Categorical(places, places)}, places)
    )
    sizes = pd.DataFrame(markers.detected[rows].T, places, table.var_names)
    axes = sc.pl.dotplot(
        table,
        table.var_names.tolist(),
        "cluster",
        dot_size_df=sizes,
        colorbar_title="Mean, over the\nhighest cluster's",
        ax=ax,
        show=False,
    )
    main = axes["mainplot_ax"]
    main.set_xticklabels(_figure.shortened(clusters.gene_names[markers.genes[rows]]), **_figure.LITERAL)
    main.set_yticklabels(_figure.shortened(final_names(adata, clusters)), **_figure.LITERAL)
    return _figure.finish(axes, "cluster_markers", show, save, ax_given=ax is not None)
