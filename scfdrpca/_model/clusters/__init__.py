"""Merge the clusters that have no gap between them, and say what each cut was. See docs/clusters.md."""
