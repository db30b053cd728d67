"""The elbow plot, with what an elbow cannot show."""

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .._checks import check_count
from .._store.current import stored_result
from . import _saving, _style

_MIN_COMPS = 30


def elbow(
    adata: AnnData,
    *,
    key: str | None = None,
    n_comps: int | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _saving.Save = None,
) -> Axes | None:
    """Each component's variance as a bar, the share of it that is signal as a line, and the cut.

    That share is the overlap on the chosen side, or the smaller one for ``side="both"``. Alpha bounds the
    mean share of noise, so the last components before the cut can be mostly noise.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.tl.fdr_pca`.
    key
        The ``key_added`` of the run.
    n_comps
        How many components to draw. By default well past the cut.
    ax
        Axes to draw on.
    show
        Show the figure, or else return the axes.
    save
        A file to write the figure to, such as ``"figure.pdf"``. See :mod:`scfdrpca.pl`.
    """
    model = stored_result(adata, key).model
    selection, k = model.selection, model.selection.n_comps
    wanted = max(_MIN_COMPS, 3 * k // 2) if n_comps is None else check_count("n_comps", n_comps, minimum=1)
    path = _saving.target(save, "elbow")
    percent = 100 * model.variance_ratio[:wanted]
    numbers, axes = np.arange(1, len(percent) + 1), _style.axes_for(ax)
    for kind, chosen in _style.kinds(selection):
        if (shown := chosen[: len(numbers)]).any():
            axes.bar(numbers[shown], percent[shown], color=kind.colour, label=kind.name)
    axes.axvline(
        k + 0.5, color="black", linewidth=1, linestyle="--", label=f"cut at alpha = {selection.alpha:g}"
    )
    axes.set(xlabel="Principal component", ylabel="Variance explained (%)", xlim=(0, len(numbers) + 1))
    axes.xaxis.set_major_locator(_style.whole_ticks())

    shares = axes.twinx()
    shares.grid(visible=False)
    (line,) = shares.plot(
        numbers,
        100 * selection.overlaps[: len(numbers)],
        ".-",
        color="black",
        linewidth=1,
        ms=5,
        clip_on=False,
    )
    shares.set(ylabel="Estimated share of signal (%)", ylim=(0, 104))
    handles, labels = axes.get_legend_handles_labels()
    _style.legend(
        axes, handles=[*handles[1:], line, handles[0]], labels=[*labels[1:], "share of signal", labels[0]]
    )
    return _style.finish(axes, show, ax_given=ax is not None, path=path)
