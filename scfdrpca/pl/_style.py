"""Colours, and scanpy's habits for showing a plot."""

from typing import Any, NamedTuple, TypeVar

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends import BackendFilter, backend_registry
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from .._scanpy import shows_plots
from .._stats.selection import Selection
from .._types import Array

T = TypeVar("T")

# From the Okabe-Ito palette, which people with colour blindness can tell apart.
KEPT = "#0072B2"
BLURRED = "#E69F00"
NOISE = "#999999"
LIMIT = "#D55E00"
OTHERS = ("#009E73", "#CC79A7", "#56B4E9")
#: In inches, at a font size of 10.
PANEL_SIZE = (5.2, 4.2)


class Kind(NamedTuple):
    name: str
    colour: str


def kinds(selection: Selection) -> list[tuple[Kind, Array]]:
    """The three kinds of component, each with a flag per component."""
    is_kept = np.arange(len(selection.fdr)) < selection.n_comps
    return [
        (Kind("kept", KEPT), is_kept),
        (Kind("signal, but too blurred", BLURRED), ~is_kept & selection.is_signal),
        (Kind("noise", NOISE), ~is_kept & ~selection.is_signal),
    ]


def grid(n_panels: int, n_columns: int, size: tuple[float, float] = PANEL_SIZE) -> list[Axes]:
    """A new figure, which grows with the font that scanpy's figure settings enlarge."""
    n_rows, growth = -(-n_panels // n_columns), max(plt.rcParams["font.size"] / 10, 1) ** 0.7
    figure = plt.figure(
        figsize=(n_columns * size[0] * growth, n_rows * size[1] * growth), layout="constrained"
    )
    return [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(n_panels)]


def axes_for(ax: Axes | None) -> Axes:
    ax = grid(1, 1)[0] if ax is None else ax
    ax.grid(visible=False)
    return ax


def legend(ax: Axes, **entries: Any) -> None:
    """Below the axis and its label, where it can cover nothing."""
    sizes = (ax.xaxis.label.get_fontsize(), FontProperties(size=plt.rcParams["xtick.labelsize"]).get_size())
    drop = ScaledTranslation(0, -(1.2 * sum(map(float, sizes)) + 8) / 72, ax.figure.dpi_scale_trans)
    entries |= {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": ax.transAxes + drop}
    ax.legend(**entries, ncols=2, frameon=False, fontsize="small", columnspacing=1.2, handlelength=1.6)


def say(ax: Axes, text: str) -> None:
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    ax.set_axis_off()


def whole_ticks() -> MaxNLocator:
    return MaxNLocator(8, integer=True, steps=[1, 2, 5, 10])


def finish(axes: T, show: bool | None, *, ax_given: bool) -> T | None:
    if show is None:
        has_screen = plt.get_backend().lower() not in backend_registry.list_builtin(
            BackendFilter.NON_INTERACTIVE
        )
        show = shows_plots() and has_screen and not ax_given
    if not show:
        return axes
    plt.show()
    return None
