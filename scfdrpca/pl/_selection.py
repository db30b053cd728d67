"""Plots of why so many components were kept."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullLocator

from .._checks import check_count
from .._messages import counted
from .._method.selection import (
    Outliers,
    Selection,
    count_within,
    doubt_phrases,
    holds_signal,
    n_mostly_signal,
    of_side,
    weighed_alternatives,
)
from .._store.staleness import stored_result, stored_selection
from .._subspace import SubspaceSelection
from .._types import Array
from . import _figure

#: The fewest components that a plot shows by default.
_MIN_COMPS = 30


def summary(
    adata: AnnData | SubspaceSelection,
    *,
    key: str | None = None,
    ax: Sequence[Axes] | None = None,
    show: bool | None = None,
    save: _figure.Save = None,
) -> tuple[Axes, Axes] | None:
    """The leading singular values beside :func:`fdr_curve`, titled with the verdict.

    Of the curves at other gap factors, it draws those that the verdict compares. The title counts the kept
    components whose overlap is over a half.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.tl.fdr_pca`; or a result on a plain matrix.
    key
        The ``key_added`` of the run.
    ax
        Two axes to draw on.
    show
        Show the figure, or else return the axes.
    save
        A file to write the figure to, such as ``"figure.pdf"``. See :mod:`scfdrpca.pl`.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    >>> scfdrpca.tl.fdr_pca(adata, alpha=0.2)
    >>> values, curves = scfdrpca.pl.summary(adata, show=False)
    """
    selection = stored_selection(adata, key)
    if isinstance(ax, Axes) or (ax is not None and len(ax) != 2):
        raise ValueError("summary draws two panels, so ax must be two axes, as from plt.subplots(1, 2).")
    left, right = map(_figure.axes_for, _figure.grid(2, 2) if ax is None else ax)
    _draw_leading_values(selection, left)
    _draw_curves(selection, right, weighed_alternatives(selection))

    doubts = ", ".join(doubt_phrases(selection))
    verdict = f"Verdict: doubtful ({doubts})" if doubts else "Verdict: the assumptions look sound"
    left.set_title(textwrap.fill(verdict, 44), color=_figure.LIMIT if doubts else "black", fontsize="medium")
    right.set_title(_outcome(selection), fontsize="medium")
    return _figure.finish((left, right), "summary", show, save, ax_given=ax is not None)


def _draw_leading_values(selection: Selection, ax: Axes) -> None:
    spectrum = selection.estimate.spectrum
    n_shown = min(max(2 * _n_leading(selection), _MIN_COMPS), spectrum.n_computed)
    values = spectrum.values[:n_shown]
    numbers = np.arange(1, n_shown + 1)
    for kind, chosen in _figure.kinds(selection):
        shown = np.flatnonzero(chosen[:n_shown])
        if len(shown):
            label = f"{kind.name} ({chosen.sum():,})"
            ax.plot(numbers[shown], values[shown], kind.marker, color=kind.colour, ms=4, label=label)
    # A few large values would press all others into one line.
    if 0 < 4 * values[-1] < values[0] < 1e6 * values[-1]:
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1.0, 2.0, 5.0)))
        ax.yaxis.set_major_formatter(FormatStrFormatter("%g"))
        ax.yaxis.set_minor_locator(NullLocator())
    ax.set(xlabel="Principal component", ylabel=_value_name(selection).capitalize())
    ax.xaxis.set_major_locator(_figure.whole_ticks())
    _figure.legend(ax)


def _n_leading(selection: Selection) -> int:
    """Up to the last component that is kept, is signal, or stands apart."""
    last_signal = np.flatnonzero(holds_signal(selection)).max(initial=-1) + 1
    return max(selection.estimate.outliers.count, selection.n_comps, int(last_signal))


def _outcome(selection: Selection) -> str:
    if not selection.n_comps:
        return "No component kept"
    kept = counted(selection.n_comps, "component")
    mostly = n_mostly_signal(selection)
    return f"{kept} kept ({mostly} mostly signal),\nestimated FDR {selection.kept_fdr:.1%}"


def singular_values(
    adata: AnnData | SubspaceSelection,
    *,
    key: str | None = None,
    bins: int = 50,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _figure.Save = None,
) -> Axes | None:
    """The noise's singular values as a histogram, and a tick on the axis for each leading component.

    A noisy gene or cell can make a large value too, whose tick is grey. If the top value lies far out, the
    axis turns logarithmic past the noise.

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
    selection = stored_selection(adata, key)
    axes = _figure.axes_for(ax)
    _draw_histogram(selection, axes, bins)
    return _figure.finish(axes, "singular_values", show, save, ax_given=ax is not None)


def spacings(
    adata: AnnData | SubspaceSelection,
    *,
    key: str | None = None,
    n_gaps: int | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _figure.Save = None,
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
    selection = stored_selection(adata, key)
    axes = _figure.axes_for(ax)
    spectrum = selection.estimate.spectrum
    outliers = selection.estimate.outliers
    differences = spectrum.spacings[: n_gaps or max(3 * outliers.count, 60)]
    positions = np.arange(1, len(differences) + 1)
    for chosen, colour, marker, label in (
        (positions <= outliers.count, _figure.BLURRED, "D", f"outliers ({outliers.count})"),
        (positions > outliers.count, _figure.NOISE, "o", "behind the last wide gap"),
    ):
        if (shown := chosen & (differences > 0)).any():
            axes.plot(positions[shown], differences[shown], marker, color=colour, markersize=3.5, label=label)
    label = "threshold, estimated" if spectrum.n_computed < len(spectrum.values) else "threshold"
    axes.axhline(outliers.threshold, color=_figure.LIMIT, linestyle="--", label=label)
    if (differences > 0).any():
        axes.set_yscale("log")
    axes.set(xlabel="Component", ylabel=f"Gap to the next {_value_name(selection)}")
    axes.xaxis.set_major_locator(_figure.whole_ticks())
    _figure.legend(axes)
    return _figure.finish(axes, "spacings", show, save, ax_given=ax is not None)


def _draw_histogram(selection: Selection, ax: Axes, bins: int) -> None:
    spectrum = selection.estimate.spectrum
    values = spectrum.values
    n_leading = _n_leading(selection)
    bulk = values[n_leading:]
    kept, blurred, (noise, is_noise) = _figure.kinds(selection)
    is_estimated = spectrum.n_computed < len(values)
    xlabel = _value_name(selection).capitalize()
    if len(bulk):
        name = f"{noise.name}, estimated" if is_estimated else noise.name
        ax.hist(
            bulk,
            bins=_bin_edges(bulk, values, min(bins, max(len(bulk) // 4, 1))).tolist(),
            color=noise.colour,
            alpha=0.6 if is_estimated else 1,
            hatch="//" if is_estimated else None,
            label=f"{name} ({is_noise.sum():,})",
        )
    # The ticks straddle the axis, so that nobody reads a height from them.
    tick: dict[str, Any] = {"marker": "|", "linestyle": "", "ms": 10, "zorder": 3}
    tick |= {"clip_on": False, "in_layout": False}
    loud = values[:n_leading][is_noise[:n_leading]]
    ax.plot(loud, np.zeros(len(loud)), color=noise.colour, **tick)
    for kind, chosen in (blurred, kept):
        if chosen.any():
            label = f"{kind.name} ({chosen.sum()})"
            ax.plot(values[chosen], np.zeros(chosen.sum()), color=kind.colour, label=label, **tick)
    if len(bulk) and _compress_past_bulk(ax, bulk, values[0]):
        xlabel += " (log scale past the noise)"
    ax.set(xlabel=xlabel, ylabel="Number of noise components")
    ax.set_ylim(bottom=0)
    ax.yaxis.set_major_locator(_figure.whole_ticks())
    _figure.legend(ax)


def _bin_edges(bulk: Array, values: Array, bins: int) -> Array:
    """Tied values still get a bar that can be seen."""
    margin = 0 if np.ptp(bulk) > 1e-9 * np.abs(bulk).max() else 0.01 * np.abs(values).max()
    return np.linspace(bulk[-1] - margin, bulk[0] + margin, bins + 1)


def _compress_past_bulk(ax: Axes, bulk: Array, largest: float) -> bool:
    """Give the bulk about half of the axis, if a linear one would give it much less."""
    edge = float(np.abs(bulk).max())
    if not 0 < 4 * edge < largest:
        return False
    decades = np.log10(largest / edge)
    left = min(float(bulk[-1]), 0)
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


def fdr_curve(
    adata: AnnData | SubspaceSelection,
    *,
    key: str | None = None,
    max_comps: int | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _figure.Save = None,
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
    selection = stored_selection(adata, key)
    axes = _figure.axes_for(ax)
    _draw_curves(selection, axes, selection.estimate.alternatives, max_comps)
    return _figure.finish(axes, "curve", show, save, ax_given=ax is not None)


def _draw_curves(
    selection: Selection, ax: Axes, others: Sequence[Outliers], max_comps: int | None = None
) -> None:
    """The run's own curve, and those at some ``others`` of the gap factors."""
    main = selection.estimate.outliers
    k = selection.n_comps
    weighed = weighed_alternatives(selection)
    reach = max_comps or max(2 * main.rank, 3 * k // 2, 20)
    counts = np.arange(1, min(reach, len(selection.fdr)) + 1)
    ax.plot(
        counts,
        selection.fdr[: len(counts)],
        label=f"estimate (gap factor {main.gap_factor:g})" if others else "estimate",
        color=_figure.KEPT,
        linewidth=2,
        marker="o" if len(counts) <= 60 else "",
        markersize=3,
    )
    for other, colour, dashes in zip(others, _figure.OTHERS, ("--", ":", "-."), strict=False):
        curve = other.fdr(selection.side, len(selection.fdr))
        outcome = f"k = {count_within(curve, selection.alpha)}" if other in weighed else "upper bound"
        label = f"gap factor {other.gap_factor:g}: {outcome}"
        ax.plot(counts, curve[: len(counts)], label=label, color=colour, linestyle=dashes, linewidth=1.6)
    ax.axhline(selection.alpha, color=_figure.LIMIT, linewidth=1, label=f"alpha = {selection.alpha:g}")
    exceeded = " (set minimum)" if selection.alpha_exceeded else ""
    ax.axvline(k, color="black", linewidth=1, linestyle="--", label=f"selected: k = {k}{exceeded}")
    ax.set(xlabel="Number of components, k", ylabel=f"Estimated FDR{of_side(selection.side)}", ylim=(0, 1.02))
    ax.set_xlim(-0.02 * len(counts), 1.02 * len(counts))
    ax.xaxis.set_major_locator(_figure.whole_ticks())
    _figure.legend(ax)


def elbow(
    adata: AnnData,
    *,
    key: str | None = None,
    n_comps: int | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _figure.Save = None,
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
    selection = model.selection
    k = model.selection.n_comps
    wanted = max(_MIN_COMPS, 3 * k // 2) if n_comps is None else check_count("n_comps", n_comps, minimum=1)
    percent = 100 * model.variance_ratio[:wanted]
    numbers = np.arange(1, len(percent) + 1)
    axes = _figure.axes_for(ax)
    for kind, chosen in _figure.kinds(selection):
        if (shown := chosen[: len(numbers)]).any():
            axes.bar(numbers[shown], percent[shown], color=kind.colour, label=kind.name)
    axes.axvline(
        k + 0.5, color="black", linewidth=1, linestyle="--", label=f"cut at alpha = {selection.alpha:g}"
    )
    axes.set(xlabel="Principal component", ylabel="Variance explained (%)", xlim=(0, len(numbers) + 1))
    axes.xaxis.set_major_locator(_figure.whole_ticks())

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
    _figure.legend(
        axes, handles=[*handles[1:], line, handles[0]], labels=[*labels[1:], "share of signal", labels[0]]
    )
    return _figure.finish(axes, "elbow", show, save, ax_given=ax is not None)


def calibration(
    adata: AnnData,
    *,
    key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _figure.Save = None,
) -> Axes | None:
    """The result of :func:`scfdrpca.tl.calibrate`. On or below the diagonal, alpha holds.

    The bars are two standard errors.

    Parameters
    ----------
    adata
        Holds that result.
    key
        The ``key_added`` of the run.
    ax
        Axes to draw on.
    show
        Show the figure, or else return the axes.
    save
        A file to write the figure to, such as ``"figure.pdf"``. See :mod:`scfdrpca.pl`.
    """
    table = stored_result(adata, key).calibration
    if table is None:
        raise ValueError("This result has not been calibrated. Run scfdrpca.tl.calibrate first.")
    axes = _figure.axes_for(ax)
    alpha = table["alpha"]
    end = 1.1 * alpha.max()
    axes.plot([0, end], [0, end], color=_figure.LIMIT, linewidth=1, label="realised = stated")
    axes.plot(alpha, table["estimated_fdr"], "D:", color=_figure.NOISE, ms=4, label="estimated")
    errors = 2 * table["standard_error"]
    axes.errorbar(alpha, table["realised_fdr"], errors, fmt="o-", color=_figure.KEPT, label="realised ± 2 SE")
    axes.set(
        xlabel="Stated FDR (alpha)",
        ylabel=f"Realised FDR{of_side(table['side'].iloc[0])}",
        xlim=(0, end),
    )
    axes.set_ylim(bottom=0)
    _figure.legend(axes)
    return _figure.finish(axes, "calibration", show, save, ax_given=ax is not None)
