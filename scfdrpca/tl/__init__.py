"""Tools that work on an AnnData."""

from ._calibrate import calibrate
from ._clusters import clusters
from ._distinct_clusters import distinct_clusters
from ._fdr_pca import fdr_pca
from ._project import project
from ._reselect import reselect
from ._significant_genes import significant_genes

__all__ = [
    "calibrate",
    "clusters",
    "distinct_clusters",
    "fdr_pca",
    "project",
    "reselect",
    "significant_genes",
]
