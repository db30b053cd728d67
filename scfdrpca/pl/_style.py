"""Colours, and scanpy's habits for showing a plot."""

from typing import TypeVar

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.backends import BackendFilter, backend_registry
from matplotlib.ticker import MaxNLocator

from .._scanpy import shows_plots

T = TypeVar("T")

# From the Okabe-Ito palette, which people with colour blindness can tell apart.
SELECTED = "#0072B2"
OUTLIER = "#E69F00"
BULK = "#999999"
LIMIT = "#D55E00"
OTHERS = ("#009E73", "#CC79A7", "#56B4E9")
PANEL_SIZE = (5.2, 3.9)


def axes_for(ax: Axes | None) -> Axes:
    ax = plt.subplots(figsize=PANEL_SIZE, layout="constrained")[1] if ax is None else ax
    ax.grid(visible=False)
    return ax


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
