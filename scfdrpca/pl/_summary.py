"""The paper's two panels, with the verdict."""

import textwrap
from collections.abc import Sequence

from anndata import AnnData
from matplotlib.axes import Axes

from .._store.current import stored_selection
from .._subspace import SubspaceSelection
from . import _saving, _style
from ._curve import draw_curves
from ._spectrum import draw_histogram

_HEADLINES = {
    "raw_counts": "raw counts",
    "scaled_counts": "counts that were only scaled",
    "not_normalised": "not normalised",
    "not_logged": "not log-transformed",
    "smoothed": "smoothed",
    "repeated_cells": "repeated cells hide signal",
    "few_samples": "few samples",
    "few_features": "few features",
    "no_bulk": "no clear bulk",
    "unstable": "swings with gap_factor",
    "rank_capped": "rank capped by the solver",
}


def summary(
    adata: AnnData | SubspaceSelection,
    *,
    key: str | None = None,
    ax: Sequence[Axes] | None = None,
    show: bool | None = None,
    save: _saving.Save = None,
) -> tuple[Axes, Axes] | None:
    """:func:`singular_values` beside :func:`fdr_curve`, titled with the verdict.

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
    >>> histogram, curves = scfdrpca.pl.summary(adata, show=False)
    """
    selection = stored_selection(adata, key)
    if isinstance(ax, Axes) or (ax is not None and len(ax) != 2):
        raise ValueError("summary draws two panels, so ax must be two axes, as from plt.subplots(1, 2).")
    path = _saving.target(save, "summary")
    left, right = map(_style.axes_for, _style.grid(2, 2) if ax is None else ax)
    draw_histogram(selection, left)
    draw_curves(selection, right, plain=True)

    doubts = ", ".join(_HEADLINES.get(name, name) for name in selection.doubts)
    verdict = f"Verdict: doubtful ({doubts})" if doubts else "Verdict: the assumptions look sound"
    left.set_title(textwrap.fill(verdict, 44), color=_style.LIMIT if doubts else "black", fontsize="medium")
    k = selection.n_comps
    outcome = (
        f"{k} component{'s' * (k > 1)} kept, {selection.kept_fdr:.1%} noise" if k else "No component kept"
    )
    right.set_title(outcome, fontsize="medium")
    return _style.finish((left, right), show, ax_given=ax is not None, path=path)
