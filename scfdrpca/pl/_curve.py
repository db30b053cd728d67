"""The estimated FDR against the number of components."""

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .._stats.selection import Outliers, Selection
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

    Unless the rank was given, the curves for ``gap_factor`` 0.5, 1 and 2 are drawn too. Where they part
    before they reach alpha, the selection depends on that setting.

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
    draw_curves(selection, axes, max_comps)
    return _style.finish(axes, show, ax_given=ax is not None, path=path)


def draw_curves(selection: Selection, ax: Axes, max_comps: int | None = None, *, plain: bool = False) -> None:
    """``plain`` words the legend for a reader who does not know the method."""
    main, others, k = selection.estimate.outliers, selection.estimate.alternatives, selection.n_comps
    reach = max_comps or max(2 * main.rank, 3 * k // 2, 20)
    counts = np.arange(1, min(reach, len(selection.fdr)) + 1)

    def draw(outliers: Outliers, **style: object) -> None:
        curve = outliers.fdr(selection.side, len(selection.fdr))[: len(counts)]
        label = (
            f"gap_factor {outliers.gap_factor:g}: rank {outliers.rank}"
            if others
            else f"rank {main.rank} (given)"
        )
        if plain:
            stance = "stricter" if outliers.gap_factor > main.gap_factor else "looser"
            label = "estimate" if outliers is main else f"with a {stance} idea of signal"
        ax.plot(counts, curve, label=label, **style)  # type: ignore[arg-type]

    draw(main, color=_style.KEPT, linewidth=2, marker="o" if len(counts) <= 60 else "", markersize=3)
    for other, colour, dashes in zip(others, _style.OTHERS, ("--", ":", "-."), strict=False):
        draw(other, color=colour, linestyle=dashes, linewidth=1.6)
    ax.axhline(selection.alpha, color=_style.LIMIT, linewidth=1, label=f"alpha = {selection.alpha:g}")
    exceeded = " (min_comps)" * selection.alpha_exceeded
    ax.axvline(
        k,
        color="black",
        linewidth=1,
        linestyle="--",
        label=f"{'kept' if plain else 'selected'}: k = {k}{exceeded}",
    )
    side = "" if selection.estimate.spectrum.symmetric else f" (side: {selection.side})"
    ax.set(
        xlabel="components kept, k",
        ylabel="share of noise in them (FDR)" if plain else f"estimated FDR{side}",
        ylim=(0, 1.02),
    )
    ax.set_xlim(-0.02 * len(counts), 1.02 * len(counts))
    ax.xaxis.set_major_locator(_style.whole_ticks())
    _style.legend(ax)
