"""Colours, text, and scanpy's habits for showing a plot."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends import BackendFilter, backend_registry
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from .._scanpy import shows_plots
from .._stats.description import holds_signal
from .._stats.selection import Selection
from .._types import Array
from . import _saving

T = TypeVar("T")

# From the Okabe-Ito palette, which people with colour blindness can tell apart.
KEPT = "#0072B2"
BLURRED = "#E69F00"
NOISE = "#999999"
LIMIT = "#D55E00"
OTHERS = ("#009E73", "#CC79A7", "#56B4E9")
#: In inches, at a font size of 10.
PANEL_SIZE = (5.2, 4.2)
#: Text properties for a user's names, which matplotlib would read as a formula between dollar signs.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
#: Enough for a peak's coordinates, or for a symbol with its Ensembl ID.
_MAX_CHARACTERS = 30


class Kind(NamedTuple):
    name: str
    colour: str


def kinds(selection: Selection) -> list[tuple[Kind, Array]]:
    """The three kinds of component, each with a flag per component."""
    is_kept, is_signal = np.arange(len(selection.fdr)) < selection.n_comps, holds_signal(selection)
    return [
        (Kind("kept", KEPT), is_kept),
        (Kind("signal, not kept", BLURRED), ~is_kept & is_signal),
        (Kind("noise", NOISE), ~is_kept & ~is_signal),
    ]


def grid(
    n_panels: int, n_columns: int, size: tuple[float, float] = PANEL_SIZE, *, names: Iterable[str] = ()
) -> list[Axes]:
    """A new figure, which grows with the font that scanpy's figure settings enlarge.

    Each panel is wider by the room that ``names`` take as tick labels, so that they do not squeeze the data.
    """
    n_rows, growth = -(-n_panels // n_columns), max(plt.rcParams["font.size"] / 10, 1) ** 0.7
    width, height = size[0] * growth + text_width(names), size[1] * growth
    figure = plt.figure(figsize=(n_columns * width, n_rows * height), layout="constrained")
    return [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(n_panels)]


def axes_for(ax: Axes | None) -> Axes:
    ax = grid(1, 1)[0] if ax is None else ax
    ax.grid(visible=False)
    return ax


def shortened(names: Iterable[object]) -> list[str]:
    """Each on one line. A very long name loses its middle, since IDs differ at their end."""
    half, texts = _MAX_CHARACTERS // 2, [" ".join(str(name).split()) for name in names]
    return [text if len(text) <= _MAX_CHARACTERS else f"{text[: half - 1]}…{text[-half:]}" for text in texts]


def text_width(names: Iterable[object]) -> float:
    """The inches that the widest of these names takes as a tick label."""
    font = FontProperties(size="small")
    widths = [text_to_path.get_text_width_height_descent(each, font, False)[0] for each in shortened(names)]
    return max(widths, default=0) / 72


def name_ticks(axis: Axis, names: Iterable[object], **style: Any) -> None:
    """Put a user's names at 0, 1, 2 and so on."""
    labels = shortened(names)
    axis.set_ticks(range(len(labels)), labels, fontsize="small", **LITERAL, **style)


def legend(ax: Axes, handles: Sequence[Artist] | None = None, labels: Sequence[str] = ()) -> None:
    """Below the axis and its label, where it can cover nothing. Pass a user's names as ``labels``."""
    if handles is None:
        handles, labels = ax.get_legend_handles_labels()
    sizes = (ax.xaxis.label.get_fontsize(), FontProperties(size=plt.rcParams["xtick.labelsize"]).get_size())
    drop = ScaledTranslation(0, -(1.2 * sum(map(float, sizes)) + 8) / 72, ax.figure.dpi_scale_trans)
    # matplotlib drops a label that starts with an underscore, so the texts are set afterwards.
    box = ax.legend(
        handles,
        [""] * len(handles),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + drop,
        ncols=2,
        frameon=False,
        fontsize="small",
        columnspacing=1.2,
        handlelength=1.6,
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, **LITERAL)


def say(ax: Axes, text: str) -> None:
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    ax.set_axis_off()


def whole_ticks() -> MaxNLocator:
    return MaxNLocator(8, integer=True, steps=[1, 2, 5, 10])


def finish(axes: T, show: bool | None, *, ax_given: bool, path: Path | None = None) -> T | None:
    """Save the figure to a ``path`` from ``_saving.target``, then show it or return the axes."""
    if path is not None:
        # A user's own figure may have no room for the legend. The second step leaves a subfigure.
        _saving.write(np.ravel(np.array(axes, object))[0].figure.figure, path, crop=ax_given)
    if show is None:
        has_screen = plt.get_backend().lower() not in backend_registry.list_builtin(
            BackendFilter.NON_INTERACTIVE
        )
        show = shows_plots() and has_screen and not ax_given
    if not show:
        return axes
    plt.show()
    return None
