"""The estimated FDR against the number of components."""

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .._stats.selection import Outliers, Selection
from .._store.current import stored_selection
from .._subspace import SubspaceSelection
from . import _style


def fdr_curve(
    adata: AnnData | SubspaceSelection,
    *,
    key: str | None = None,
    max_comps: int | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """The estimated FDR of the top k components up to ``max_comps``, with alpha and the selection.

    Unless the rank was given, the curves for ``gap_factor`` 0.5, 1 and 2 are drawn too. Where they part
    before they reach alpha, the selection depends on that setting.
    """
    selection, axes = stored_selection(adata, key), _style.axes_for(ax)
    draw_curves(selection, axes, max_comps)
    return _style.finish(axes, show, ax_given=ax is not None)


def draw_curves(selection: Selection, ax: Axes, max_comps: int | None = None) -> None:
    main, others, k = selection.estimate.outliers, selection.estimate.alternatives, selection.n_comps
    reach = max_comps or max(2 * main.rank, 3 * k // 2, 20)
    counts = np.arange(1, min(reach, len(selection.fdr)) + 1)

    def draw(outliers: Outliers, **style: object) -> None:
        curve = outliers.fdr(selection.side, len(selection.fdr))[: len(counts)]
        rank = f"rank {outliers.rank}" + f" of {outliers.count} outliers" * (outliers.rank != outliers.count)
        label = f"gap_factor {outliers.gap_factor:g}: {rank}" if others else f"{rank} (given)"
        ax.plot(counts, curve, label=label, **style)  # type: ignore[arg-type]

    draw(main, color=_style.SELECTED, linewidth=2, marker="o" if len(counts) <= 60 else "", markersize=3)
    for other, colour, dashes in zip(others, _style.OTHERS, ("--", ":", "-."), strict=False):
        draw(other, color=colour, linestyle=dashes, linewidth=1.6)
    ax.axhline(selection.alpha, color=_style.LIMIT, linewidth=1, label=f"alpha = {selection.alpha:g}")
    exceeded = " (min_comps; alpha exceeded)" * selection.alpha_exceeded
    ax.axvline(k, color="black", linewidth=1, linestyle="--", label=f"selected: k = {k}{exceeded}")
    side = "" if selection.estimate.spectrum.symmetric else f" (side: {selection.side})"
    ax.set(xlabel="components kept, k", ylabel=f"estimated FDR{side}", ylim=(0, 1.02))
    ax.set_xlim(-0.02 * len(counts), 1.02 * len(counts))
    ax.xaxis.set_major_locator(_style.whole_ticks())
    ax.legend(fontsize="small", loc="best", framealpha=0.9, edgecolor="none")
