"""Tables and text from a stored result."""

from ._associations import associations
from ._clusters import cluster_level, cluster_markers, cluster_pairs, clusters
from ._components import components
from ._genes import denoised, genes
from ._report import report

__all__ = [
    "associations",
    "cluster_level",
    "cluster_markers",
    "cluster_pairs",
    "clusters",
    "components",
    "denoised",
    "genes",
    "report",
]
