"""The singular values and their gaps."""

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullLocator

from .._stats.description import holds_signal
from .._stats.rank import last_true
from .._stats.selection import Selection
from .._store.current import stored_selection
from .._subspace import SubspaceSelection
from .._types import Array
from . import _saving, _style


def singular_values(
    adata: AnnData | SubspaceSelection,
    *,
    key: str | None = None,
    bins: int = 50,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _saving.Save = None,
) -> Axes | None:
    """The noise's singular values as a histogram, and a pin for each component that is kept or is signal.

    A noisy gene or cell can make a large value too, which is drawn as a short grey pin. If the top value lies
    far out, the axis turns logarithmic past the bulk.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.tl.fdr_pca`; or a result on a plain matrix.
    key
        The ``key_added`` of the run.
    bins
        The most bars in the histogram.
    ax
        Axes to draw on.
    show
        Show the figure, or else return the axes.
    save
        A file to write the figure to, such as ``"figure.pdf"``. See :mod:`scfdrpca.pl`.
    """
    selection, path = stored_selection(adata, key), _saving.target(save, "singular_values")
    axes = _style.axes_for(ax)
    draw_histogram(selection, axes, bins)
    return _style.finish(axes, show, ax_given=ax is not None, path=path)


def spacings(
    adata: AnnData | SubspaceSelection,
    *,
    key: str | None = None,
    n_gaps: int | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _saving.Save = None,
) -> Axes | None:
    """The gaps between singular values, on a log scale, against the threshold.

    The last gap above the threshold ends the outliers. Not every outlier is signal, and the default noise
    model can find signal behind them.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.tl.fdr_pca`; or a result on a plain matrix.
    key
        The ``key_added`` of the run.
    n_gaps
        How many gaps to draw. By default well past that one.
    ax
        Axes to draw on.
    show
        Show the figure, or else return the axes.
    save
        A file to write the figure to, such as ``"figure.pdf"``. See :mod:`scfdrpca.pl`.
    """
    selection, path = stored_selection(adata, key), _saving.target(save, "spacings")
    axes = _style.axes_for(ax)
    spectrum, outliers = selection.estimate.spectrum, selection.estimate.outliers
    gaps = spectrum.gaps[: n_gaps or max(3 * outliers.count, 60)]
    positions = np.arange(1, len(gaps) + 1)
    for chosen, colour, marker, label in (
        (positions <= outliers.count, _style.BLURRED, "D", f"outliers ({outliers.count})"),
        (positions > outliers.count, _style.NOISE, "o", "behind the last wide gap"),
    ):
        if (shown := chosen & (gaps > 0)).any():
            axes.plot(positions[shown], gaps[shown], marker, color=colour, markersize=3.5, label=label)
    estimated = ", from the estimated bulk" * (spectrum.n_computed < len(spectrum.values))
    axes.axhline(outliers.threshold, color=_style.LIMIT, linestyle="--", label=f"threshold{estimated}")
    if (gaps > 0).any():
        axes.set_yscale("log")
    axes.set(xlabel="Component", ylabel=f"Gap to the next {_value_name(selection)}")
    axes.xaxis.set_major_locator(_style.whole_ticks())
    _style.legend(axes)
    return _style.finish(axes, show, ax_given=ax is not None, path=path)


def draw_histogram(selection: Selection, ax: Axes, bins: int = 50) -> None:
    spectrum, k = selection.estimate.spectrum, selection.n_comps
    values, n_pins = (
        spectrum.values,
        max(selection.estimate.outliers.count, k, last_true(holds_signal(selection))),
    )
    (kept, blurred, (noise, is_noise)), bulk, height = _style.kinds(selection), values[n_pins:], 1.0
    estimated = spectrum.n_computed < len(values)
    if len(bulk):
        counts, _, _ = ax.hist(
            bulk,
            bins=_bin_edges(bulk, values, min(bins, max(len(bulk) // 4, 1))).tolist(),
            color=noise.colour,
            alpha=0.6 if estimated else 1,
            hatch="//" if estimated else None,
            label=f"{noise.name}{', estimated' * estimated} ({is_noise.sum():,})",
        )
        height = float(np.max(counts))
    ax.vlines(values[:n_pins][is_noise[:n_pins]], 0, 0.04 * height, color=noise.colour, linewidth=1)
    for (kind, chosen), top, marker in ((blurred, 0.15 * height, "D"), (kept, 0.3 * height, "o")):
        if len(pins := values[chosen]):
            ax.vlines(pins, 0, top, color=kind.colour, linewidth=1)
            ax.plot(
                pins,
                np.full(len(pins), top),
                marker,
                color=kind.colour,
                ms=4,
                label=f"{kind.name} ({len(pins)})",
            )
    compressed = len(bulk) > 0 and _compress_past_bulk(ax, bulk, values[0])
    ax.set(
        xlabel=_value_name(selection).capitalize() + " (log scale past the bulk)" * compressed,
        ylabel="Number of noise components",
    )
    ax.set_ylim(bottom=0)
    ax.yaxis.set_major_locator(_style.whole_ticks())
    _style.legend(ax)


def _bin_edges(bulk: Array, values: Array, bins: int) -> Array:
    """Tied values still get a bar that can be seen."""
    margin = 0 if np.ptp(bulk) > 1e-9 * np.abs(bulk).max() else 0.01 * np.abs(values).max()
    return np.linspace(bulk[-1] - margin, bulk[0] + margin, bins + 1)


def _compress_past_bulk(ax: Axes, bulk: Array, largest: float) -> bool:
    """Give the bulk about half of the axis, if a linear one would give it much less."""
    edge = float(np.abs(bulk).max())
    if not 0 < 4 * edge < largest:
        return False
    decades, left = np.log10(largest / edge), min(float(bulk[-1]), 0)
    ax.set_xscale("symlog", linthresh=edge, linscale=0.9 * decades * edge / (edge - left))
    ax.set_xlim(left - 0.03 * edge, largest * 10 ** (0.06 * decades))
    linear = np.asarray(MaxNLocator(4).tick_values(left, edge))
    steps = (1.0, 2.0, 5.0) if decades < 1.5 else (1.0,)
    logarithmic = np.asarray(LogLocator(subs=steps, numticks=5).tick_values(edge, largest))
    past_bulk = (logarithmic > edge * 10 ** (0.15 * decades)) & (logarithmic <= ax.get_xlim()[1])
    ax.set_xticks([*linear[(linear >= left) & (linear <= edge)], *logarithmic[past_bulk]])
    ax.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    ax.xaxis.set_minor_locator(NullLocator())
    return True


def _value_name(selection: Selection) -> str:
    return "eigenvalue" if selection.estimate.spectrum.symmetric else "singular value"
