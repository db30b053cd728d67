"""Prepare an AnnData: choose its genes, or go from counts to scores in one call."""

from ._informative_genes import informative_genes
from ._recipe import recipe_fdr

__all__ = ["informative_genes", "recipe_fdr"]
