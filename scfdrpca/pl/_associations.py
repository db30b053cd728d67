"""What the columns of ``obs`` explain, as a heat map."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from .._checks import check_count
from ..get._associations import association_table
from . import _figure

#: More components than this get no wider figure, and so have no room for numbers.
_MAX_NUMBERED = 50
#: In percent: the least share that is written in its field, and the least that needs white text.
_WRITTEN = 10
_DARK = 55


def associations(
    adata: AnnData,
    keys: str | Sequence[str] | None = None,
    *,
    n_comps: int | None = None,
    key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _figure.Save = None,
) -> Axes | None:
    """:func:`scfdrpca.get.associations` as a heat map, in percent.

    With up to 50 components, shares from 10% on are written out. A grey field has no value.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.tl.fdr_pca`.
    keys
        Columns of ``obs``. By default those of quality and batches.
    n_comps
        How many components to draw. By default all that were kept.
    key
        The ``key_added`` of the run.
    ax
        Axes to draw on.
    show
        Show the figure, or else return the axes.
    save
        A file to write the figure to, such as ``"figure.pdf"``. See :mod:`scfdrpca.pl`.
    """
    n_comps = None if n_comps is None else check_count("n_comps", n_comps, minimum=1)
    table = association_table(adata, keys, key).iloc[:n_comps]
    size = (1.2 + 0.21 * np.clip(len(table), 12, _MAX_NUMBERED), 0.7 + 0.28 * max(table.shape[1], 4))
    axes = _figure.axes_for(_figure.grid(1, 1, size, names=table.columns)[0] if ax is None else ax)
    if len(table):
        _draw(100 * table, axes)
    else:
        _figure.say(axes, "No component was kept.")
    return _figure.finish(axes, "associations", show, save, ax_given=ax is not None)


def _draw(percent: pd.DataFrame, ax: Axes) -> None:
    k, n_keys = percent.shape
    values = percent.to_numpy().T
    mesh = ax.pcolormesh(
        np.arange(k + 1) + 0.5, np.arange(n_keys + 1) - 0.5, values, cmap="Blues", vmin=0, vmax=100
    )
    if k <= _MAX_NUMBERED:
        for row, column in np.argwhere(values >= _WRITTEN):
            share = values[row, column]
            colour = "white" if share >= _DARK else "black"
            ax.text(column + 1, row, f"{share:.0f}", ha="center", va="center", size="x-small", color=colour)
    ax.set(xlabel="Principal component", ylim=(n_keys - 0.5, -0.5), facecolor=_figure.NOISE)
    _figure.name_ticks(ax.yaxis, percent.columns)
    step = 1 if k <= 15 else 5 * -(-k // _MAX_NUMBERED)
    ax.set_xticks(sorted({1, *range(step, k + 1, step)}))
    ax.tick_params(axis="x", labelsize="small")
    bar = ax.figure.colorbar(mesh, ax=ax, aspect=12, pad=0.02)
    bar.set_label("Variance\nexplained (%)", size="small")
    bar.ax.tick_params(labelsize="small")
