"""Plots of a stored result.

As in scanpy, a plot is shown unless ``show=False`` or ``ax`` is given, and the axes are returned if it is not
shown. Legends lie below their axes, so give a figure of your own ``layout="constrained"``.

``save="figure.pdf"`` writes the figure to that path, in the format of its ending. As in scanpy, ``True``,
``".png"``, ``"_donors.png"`` and ``sc.settings.autosave`` write to ``sc.settings.figdir``, under a name such
as ``fdr_summary_donors.png``. Images have 300 dots per inch, unless ``sc.set_figure_params`` or matplotlib's
``savefig.dpi`` has set a number.
"""

from ._associations import associations
from ._clusters import cluster_markers, clusters
from ._genes import genes, informative_genes
from ._selection import calibration, elbow, fdr_curve, singular_values, spacings, summary

__all__ = [
    "associations",
    "calibration",
    "cluster_markers",
    "clusters",
    "elbow",
    "fdr_curve",
    "genes",
    "informative_genes",
    "singular_values",
    "spacings",
    "summary",
]
