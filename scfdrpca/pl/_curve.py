"""The estimated FDR against the number of components."""

from collections.abc import Sequence

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .._stats.description import of_side, weighed_alternatives
from .._stats.selection import Outliers, Selection, count_within
from .._store.current import stored_selection
from .._subspace import SubspaceSelection
from . import _saving, _style


def fdr_curve(
    adata: AnnData | SubspaceSelection,
    *,
    key: str | None = None,
    max_comps: int | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _saving.Save = None,
) -> Axes | None:
    """The estimated FDR of the top k components, with alpha and the selection.

    Unless the rank was given, the curves for ``gap_factor`` 0.5, 1 and 2 are drawn too. The verdict compares
    the k that each would keep. Under the default noise model it leaves out a factor above the run's own,
    which counts all components behind its last gap as noise without examining them. That curve is only an
    upper bound of the estimate, and is labelled so.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.tl.fdr_pca`; or a result on a plain matrix.
    key
        The ``key_added`` of the run.
    max_comps
        The largest k to draw. By default well past the selection.
    ax
        Axes to draw on.
    show
        Show the figure, or else return the axes.
    save
        A file to write the figure to, such as ``"figure.pdf"``. See :mod:`scfdrpca.pl`.
    """
    selection, path = stored_selection(adata, key), _saving.target(save, "curve")
    axes = _style.axes_for(ax)
    draw_curves(selection, axes, selection.estimate.alternatives, max_comps)
    return _style.finish(axes, show, ax_given=ax is not None, path=path)


def draw_curves(
    selection: Selection, ax: Axes, others: Sequence[Outliers], max_comps: int | None = None
) -> None:
    """The run's own curve, and those at some ``others`` of the gap factors."""
    main, k, weighed = selection.estimate.outliers, selection.n_comps, weighed_alternatives(selection)
    reach = max_comps or max(2 * main.rank, 3 * k // 2, 20)
    counts = np.arange(1, min(reach, len(selection.fdr)) + 1)
    ax.plot(
        counts,
        selection.fdr[: len(counts)],
        label=f"estimate (gap factor {main.gap_factor:g})" if others else "estimate",
        color=_style.KEPT,
        linewidth=2,
        marker="o" if len(counts) <= 60 else "",
        markersize=3,
    )
    for other, colour, dashes in zip(others, _style.OTHERS, ("--", ":", "-."), strict=False):
        curve = other.fdr(selection.side, len(selection.fdr))
        outcome = f"k = {count_within(curve, selection.alpha)}" if other in weighed else "upper bound"
        label = f"gap factor {other.gap_factor:g}: {outcome}"
        ax.plot(counts, curve[: len(counts)], label=label, color=colour, linestyle=dashes, linewidth=1.6)
    ax.axhline(selection.alpha, color=_style.LIMIT, linewidth=1, label=f"alpha = {selection.alpha:g}")
    exceeded = " (set minimum)" * selection.alpha_exceeded
    ax.axvline(k, color="black", linewidth=1, linestyle="--", label=f"selected: k = {k}{exceeded}")
    ax.set(xlabel="Number of components, k", ylabel=f"Estimated FDR{of_side(selection.side)}", ylim=(0, 1.02))
    ax.set_xlim(-0.02 * len(counts), 1.02 * len(counts))
    ax.xaxis.set_major_locator(_style.whole_ticks())
    _style.legend(ax)
