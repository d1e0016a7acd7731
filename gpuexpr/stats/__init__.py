"""Summaries, transforms and multiple testing."""
