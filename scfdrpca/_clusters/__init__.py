"""Merge the clusters that have neither a gap nor markers. Nothing here knows an AnnData."""
