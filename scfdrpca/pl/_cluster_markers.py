"""The final clusters' markers as a dot plot."""

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from .._store import clusters as stored
from . import _saving, _style


def cluster_markers(
    adata: AnnData,
    groupby: str,
    *,
    n_genes: int = 3,
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _saving.Save = None,
) -> dict[str, Axes] | None:
    """The genes of :func:`scfdrpca.get.cluster_markers` in scanpy's dot plot. It needs no matrix.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.tl.distinct_clusters`.
    groupby
        The column of ``obs`` that was tested, or the merged one.
    n_genes
        The most genes for each cluster, up to 20.
    gene_symbols
        A column of ``var`` whose names are shown in place of ``var_names``.
    ax
        Axes to draw on.
    show
        Show the figure, or else return scanpy's axes by name.
    save
        A file to write the figure to, such as ``"figure.pdf"``. See :mod:`scfdrpca.pl`.
    """
    import scanpy as sc  # Importing scanpy takes seconds, and the other plots do without.

    clusters = stored.read(adata, groupby, gene_symbols)
    markers, rows = stored.top_markers(clusters, n_genes)
    if not len(rows):
        raise ValueError(
            "There are no markers to draw: one cluster is left, or no gene differs between them."
        )
    path = _saving.target(save, "cluster_markers")

    # A gene that marks several clusters is drawn once. scanpy gets positions, since names may repeat.
    rows = rows[~pd.Index(markers.genes[rows]).duplicated()]
    means = markers.means[rows].T
    places = np.arange(len(clusters.groups)).astype(str)
    table = AnnData(
        means / means.max(axis=0), obs=pd.DataFrame({"cluster": pd.Categorical(places, places)}, places)
    )
    sizes = pd.DataFrame(markers.detected[rows].T, places, table.var_names)
    axes = sc.pl.dotplot(
        table,
        table.var_names.tolist(),
        "cluster",
        dot_size_df=sizes,
        colorbar_title="Mean, over the\nhighest cluster's",
        ax=ax,
        show=False,
    )
    main = axes["mainplot_ax"]
    main.set_xticklabels(_style.shortened(clusters.gene_names[markers.genes[rows]]), **_style.LITERAL)
    main.set_yticklabels(_style.shortened(stored.final_names(adata, clusters)), **_style.LITERAL)
    # scanpy lays out the figure without room for long names, so a saved one is cropped to what is drawn.
    if path is not None:
        _saving.write(main.figure.figure, path, crop=True)
    return _style.finish(axes, show, ax_given=ax is not None)
