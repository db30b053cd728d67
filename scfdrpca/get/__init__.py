"""Tables and text from a stored result."""

from ._associations import associations
from ._cluster_markers import cluster_markers
from ._cluster_pairs import cluster_pairs
from ._components import components
from ._denoised import denoised
from ._genes import genes
from ._report import report

__all__ = ["associations", "cluster_markers", "cluster_pairs", "components", "denoised", "genes", "report"]
