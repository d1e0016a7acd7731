"""Checks on ChIP comparisons."""
