"""Prepare an AnnData: normalise it, choose its genes, or go from counts to scores in one call."""

from ._informative_genes import informative_genes
from ._normalize_depth import normalize_depth
from ._recipe import recipe_fdr

__all__ = ["informative_genes", "normalize_depth", "recipe_fdr"]
