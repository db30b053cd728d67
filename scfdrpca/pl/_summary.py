"""The paper's two panels, with the verdict."""

import textwrap
from collections.abc import Sequence

import matplotlib.pyplot as plt
from anndata import AnnData
from matplotlib.axes import Axes

from .._store.current import stored_selection
from .._subspace import SubspaceSelection
from . import _style
from ._curve import draw_curves
from ._spectrum import draw_histogram

_HEADLINES = {
    "raw_counts": "raw counts",
    "scaled_counts": "counts that were only scaled",
    "not_normalised": "not normalised",
    "not_logged": "not log-transformed",
    "smoothed": "smoothed",
    "few_samples": "few samples",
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
) -> tuple[Axes, Axes] | None:
    """:func:`singular_values` beside :func:`fdr_curve`, titled with the verdict. ``ax`` takes two axes.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> scfdrpca.tl.fdr_pca(adata, alpha=0.2)
    >>> histogram, curves = scfdrpca.pl.summary(adata, show=False)
    """
    selection = stored_selection(adata, key)
    if isinstance(ax, Axes) or (ax is not None and len(ax) != 2):
        raise ValueError("summary draws two panels, so ax must be two axes, as from plt.subplots(1, 2).")
    width, height = _style.PANEL_SIZE
    pair = plt.subplots(1, 2, figsize=(2 * width, height), layout="constrained")[1] if ax is None else ax
    left, right = map(_style.axes_for, pair)
    draw_histogram(selection, left)
    draw_curves(selection, right)

    doubts = ", ".join(_HEADLINES.get(name, name) for name in selection.doubts)
    verdict = f"Verdict: doubtful ({doubts})" if doubts else "Verdict: the assumptions look sound"
    left.set_title(textwrap.fill(verdict, 50), color=_style.LIMIT if doubts else "black", fontsize="medium")
    k = selection.n_comps
    outcome = f"{k} component{'s' * (k > 1)}, estimated FDR {selection.kept_fdr:.3f}" if k else "No component"
    right.set_title(outcome, fontsize="medium")
    return _style.finish((left, right), show, ax_given=ax is not None)
