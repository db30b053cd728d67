"""Why each gene was taken or left."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter

from .._model.gene_choice import MIN_CELLS, Evidence
from .._stats.choice import MAX_Q
from .._store.preprocessing import read_choice
from .._store.symbols import find_genes, shown_names
from .._types import Array
from . import _saving, _style

_DEFAULT_NAMED = 5
#: Smaller shares are drawn at this height, since the axis is logarithmic.
_LEAST_SHARE = 1e-4
#: The room for a gene's name, as a share of the axes' height.
_NAME_HEIGHT = 0.055


def informative_genes(
    adata: AnnData,
    genes: str | Sequence[str] | None = None,
    *,
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _saving.Save = None,
) -> Axes | None:
    """Why each gene was taken or left: its share of signal, against the number of cells that have it.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.pp.informative_genes` or :func:`scfdrpca.pp.recipe_fdr`.
    genes
        The genes to name. By default the five best.
    gene_symbols
        A column of ``var`` whose names are shown and accepted in place of ``var_names``.
    ax
        Axes to draw on.
    show
        Show the figure, or else return the axes.
    save
        A file to write the figure to, such as ``"figure.pdf"``. See :mod:`scfdrpca.pl`.
    """
    evidence, mask = read_choice(adata)
    names, named = shown_names(adata, gene_symbols), evidence.order[:_DEFAULT_NAMED]
    if genes is not None:
        named = find_genes(adata, pd.Index([genes] if isinstance(genes, str) else list(genes)), gene_symbols)
    path = _saving.target(save, "informative_genes")
    panel = _style.axes_for(ax)
    if not evidence.n_comps:
        _style.say(panel, "No signal was found,\nso no gene is more informative than another.")
        return _style.finish(panel, show, ax_given=ax is not None, path=path)
    x, y = np.maximum(evidence.n_seen, 1), np.maximum(evidence.shares, _LEAST_SHARE)
    keys, labels = [], []
    for kind, is_kind in _reasons(evidence, mask):
        if is_kind.any():
            label = f"{kind.name} ({is_kind.sum():,})"
            panel.plot(x[is_kind], y[is_kind], ".", ms=3, mew=0, c=kind.colour, label=label, rasterized=True)
            keys.append(Patch(color=kind.colour))
            labels.append(label)
    panel.set(xscale="log", yscale="log", ylim=(0.7 * y.min(), 1.3))
    panel.set_xlabel(f"Cells with the gene detected, of {evidence.n_cells:,}")
    panel.set_ylabel("Share of signal")
    panel.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    panel.set_title(f"{mask.sum():,} of {len(mask):,} genes taken")
    _style.legend(panel, keys, labels)
    _name(panel, names[named], x[named], y[named])
    return _style.finish(panel, show, ax_given=ax is not None, path=path)


def _reasons(evidence: Evidence, mask: Array) -> list[tuple[_style.Kind, Array]]:
    is_significant, is_tested = evidence.q <= MAX_Q, evidence.is_tested
    return [
        (_style.Kind(f"left out: under {MIN_CELLS} cells", _style.OTHERS[1]), ~mask & ~is_tested),
        (_style.Kind(f"left out: q > {MAX_Q:g}", _style.NOISE), ~mask & is_tested & ~is_significant),
        (_style.Kind("left out: small share", _style.BLURRED), ~mask & is_significant),
        (_style.Kind(f"taken, though q > {MAX_Q:g}", _style.OTHERS[2]), mask & ~is_significant),
        (_style.Kind("taken", _style.KEPT), mask & is_significant),
    ]


def _name(ax: Axes, names: pd.Index, x: Array, y: Array) -> None:
    """The names stand in the upper left, which rare genes leave empty, with a line to each dot."""
    ax.plot(x, y, "o", ms=4, mfc="none", mec="black", mew=0.7)
    step = min(_NAME_HEIGHT, 0.9 / max(len(names), 1))
    line = {"arrowstyle": "-", "linewidth": 0.4, "color": "black", "relpos": (1, 0.5)}
    for row, gene in enumerate(np.argsort(-y, kind="stable")):
        ax.annotate(
            _style.shortened(names)[gene],
            (x[gene], y[gene]),
            (0.02, 0.96 - step * row),
            textcoords="axes fraction",
            arrowprops=line,
            va="center",
            fontsize="small",
            **_style.LITERAL,
        )
