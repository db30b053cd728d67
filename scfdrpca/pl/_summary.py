"""The paper's two panels, with the verdict."""

import textwrap
from collections.abc import Sequence

from anndata import AnnData
from matplotlib.axes import Axes

from .._stats import description
from .._stats.selection import Selection
from .._store.current import stored_selection
from .._subspace import SubspaceSelection
from . import _saving, _style
from ._curve import draw_curves
from ._spectrum import draw_histogram


def summary(
    adata: AnnData | SubspaceSelection,
    *,
    key: str | None = None,
    ax: Sequence[Axes] | None = None,
    show: bool | None = None,
    save: _saving.Save = None,
) -> tuple[Axes, Axes] | None:
    """:func:`singular_values` beside :func:`fdr_curve`, titled with the verdict.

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
    >>> histogram, curves = scfdrpca.pl.summary(adata, show=False)
    """
    selection = stored_selection(adata, key)
    if isinstance(ax, Axes) or (ax is not None and len(ax) != 2):
        raise ValueError("summary draws two panels, so ax must be two axes, as from plt.subplots(1, 2).")
    path = _saving.target(save, "summary")
    left, right = map(_style.axes_for, _style.grid(2, 2) if ax is None else ax)
    draw_histogram(selection, left)
    draw_curves(selection, right, description.weighed_alternatives(selection))

    doubts = ", ".join(description.doubt_phrases(selection))
    verdict = f"Verdict: doubtful ({doubts})" if doubts else "Verdict: the assumptions look sound"
    left.set_title(textwrap.fill(verdict, 44), color=_style.LIMIT if doubts else "black", fontsize="medium")
    right.set_title(_outcome(selection), fontsize="medium")
    return _style.finish((left, right), show, ax_given=ax is not None, path=path)


def _outcome(selection: Selection) -> str:
    if not selection.n_comps:
        return "No component kept"
    kept, mostly = description.counted(selection.n_comps, "component"), description.n_mostly_signal(selection)
    return f"{kept} kept ({mostly} mostly signal),\nestimated FDR {selection.kept_fdr:.1%}"
