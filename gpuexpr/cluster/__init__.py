"""Hierarchical clustering and partitions."""
