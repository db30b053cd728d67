"""What all plots share: colours, text, and scanpy's habits for showing and saving a figure."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.backends import BackendFilter, backend_registry
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from .._method.selection import Selection, holds_signal
from .._scanpy import saves_plots, shows_plots
from .._types import Array

T = TypeVar("T")
Save: TypeAlias = str | os.PathLike[str] | bool | None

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
#: What journals ask of a raster image.
_PRINT_DPI = 300
#: Journals refuse matplotlib's Type 3 fonts, whose text cannot be edited.
_TRUETYPE: dict[Any, int] = {"pdf.fonttype": 42, "ps.fonttype": 42}


class Kind(NamedTuple):
    name: str
    colour: str
    marker: str = "o"


def kinds(selection: Selection) -> list[tuple[Kind, Array]]:
    """The three kinds of component, each with a flag per component."""
    is_kept = np.arange(len(selection.fdr)) < selection.n_comps
    is_signal = holds_signal(selection)
    return [
        (Kind("kept", KEPT), is_kept),
        (Kind("signal, not kept", BLURRED, "D"), ~is_kept & is_signal),
        (Kind("noise", NOISE, "."), ~is_kept & ~is_signal),
    ]


def grid(
    n_panels: int, n_columns: int, size: tuple[float, float] = PANEL_SIZE, *, names: Iterable[str] = ()
) -> list[Axes]:
    """A new figure, which grows with the font that scanpy's figure settings enlarge.

    Each panel is wider by the room that ``names`` take as tick labels, so that they do not squeeze the data.
    """
    n_rows = -(-n_panels // n_columns)
    growth = max(plt.rcParams["font.size"] / 10, 1) ** 0.7
    width = size[0] * growth + text_width(names)
    height = size[1] * growth
    figure = plt.figure(figsize=(n_columns * width, n_rows * height), layout="constrained")
    return [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(n_panels)]


def axes_for(ax: Axes | None) -> Axes:
    ax = grid(1, 1)[0] if ax is None else ax
    ax.grid(visible=False)
    return ax


def shortened(names: Iterable[object]) -> list[str]:
    """Each on one line. A very long name loses its middle, since IDs differ at their end."""
    half = _MAX_CHARACTERS // 2
    texts = [" ".join(str(name).split()) for name in names]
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


def finish(axes: T, name: str, show: bool | None, save: Save, *, ax_given: bool) -> T | None:
    """Save the figure if that is asked for, then show it or return the axes."""
    if save is None:
        save = saves_plots()
    if save:
        first: Any = np.ravel(np.array(list(axes.values()) if isinstance(axes, dict) else axes, object))[0]
        # The axes may lie in a subfigure.
        figure = first.figure.figure
        # A figure that we did not lay out may have no room for the legend, or for long names.
        is_cropped = ax_given or figure.get_layout_engine() is None
        dpi = plt.rcParams["savefig.dpi"]
        with plt.rc_context(_TRUETYPE):
            figure.savefig(
                _path(save, name),
                dpi=_PRINT_DPI if dpi == "figure" else dpi,
                bbox_inches="tight" if is_cropped else None,
            )
    if show is None:
        without_screen = backend_registry.list_builtin(BackendFilter.NON_INTERACTIVE)
        show = shows_plots() and not ax_given and plt.get_backend().lower() not in without_screen
    if not show:
        return axes
    plt.show()
    return None


def _path(save: Any, name: str) -> Path:
    """True, or the end of a name as scanpy's users write it, such as "_donors.pdf", goes to their folder."""
    ending = "" if save is True else save
    if not (isinstance(ending, str) and re.fullmatch(r"(_[^/\\]*|\.\w+)?", ending)):
        return Path(save).expanduser()
    from scanpy import settings  # Importing scanpy takes seconds, and only this needs it.

    stem, dot, extension = ending.rpartition(".")
    if not dot or extension.lower() not in FigureCanvasBase.get_supported_filetypes():
        stem = ending
        extension = settings.file_format_figs
    folder = Path(settings.figdir)
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"fdr_{name}{stem}{settings.plot_suffix}.{extension}"
