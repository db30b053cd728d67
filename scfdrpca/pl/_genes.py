"""The genes at the top of each component."""

from collections.abc import Sequence

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .._checks import check_count
from .._store.genes import GeneTests, read_gene_tests
from . import _style

_DEFAULT_COMPONENTS = 8
_COLUMNS = 4


def genes(
    adata: AnnData,
    components: int | Sequence[int] | None = None,
    *,
    n_genes: int = 12,
    q: float = 0.1,
    key: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
) -> list[Axes] | None:
    """The genes with the largest loadings in each component, with the significant ones filled.

    After ``scale="noise"`` it draws ``varm["PCs"]`` times ``var["fdr_pca_scale"]``, the loadings of the
    weighted genes, so that a quiet gene does not lead for its weight alone.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.tl.significant_genes`.
    components
        Which to draw, numbered from 1. By default the kept ones, up to 8.
    n_genes
        How many genes to draw for each.
    q
        A gene is significant if its q-value is at most this.
    key
        The ``key_added`` of the run.
    ax
        Axes to draw on, one per component.
    show
        Show the figure, or else return the axes.
    """
    tests, n_genes = read_gene_tests(adata, key), check_count("n_genes", n_genes, minimum=1)
    k = tests.z.shape[1]
    numbers = (
        range(1, min(k, _DEFAULT_COMPONENTS) + 1)
        if components is None
        else np.atleast_1d(components).tolist()
    )
    if any(number not in range(1, k + 1) for number in numbers):
        raise ValueError(f"components are numbered from 1 to the {k} that were kept, but are {components!r}.")
    n_panels = max(len(numbers), 1)
    if ax is None:
        n_columns = min(n_panels, _COLUMNS)
        panels = _style.grid(n_panels, n_columns, (2.7, 1.1 + 0.19 * n_genes))
    elif len(panels := list(np.ravel(np.array(ax, object)))) != n_panels:
        raise ValueError(f"ax must be {n_panels} axes, one per component, but is {len(panels)}.")
    for number, panel in zip(numbers, panels, strict=False):
        _draw(tests, int(number), n_genes, q, _style.axes_for(panel))
    if not numbers:
        _style.say(panels[0], "No component was kept,\nso no gene was tested.")
    else:
        handles = [Patch(facecolor=face, edgecolor=_style.KEPT) for face in (_style.KEPT, "white")]
        labels = [f"significant (q ≤ {q:g})", "not significant"]
        if ax is None:
            panels[0].figure.legend(
                handles, labels, loc="outside lower center", ncols=2, frameon=False, fontsize="small"
            )
        else:
            _style.legend(panels[0], handles=handles, labels=labels)
    return _style.finish(panels, show, ax_given=ax is not None)


def _draw(tests: GeneTests, number: int, n_genes: int, q: float, ax: Axes) -> None:
    loadings, is_called = tests.loadings[:, number - 1] * tests.scale, tests.q[:, number - 1] <= q
    top = np.argsort(-np.abs(loadings), kind="stable")[:n_genes]
    top = top[np.argsort(loadings[top])]
    faces = np.where(is_called[top], _style.KEPT, "white")
    ax.barh(np.arange(len(top)), loadings[top], color=faces, edgecolor=_style.KEPT, height=0.7)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(np.arange(len(top)), tests.names[top], fontsize="small")
    ax.tick_params(axis="x", labelsize="small")
    ax.margins(y=0.02)
    ax.set_xlabel("loading" if np.all(tests.scale == 1) else "weighted loading", fontsize="small")
    ax.set_title(f"PC{number}: {is_called.sum():,} significant", fontsize="medium")
