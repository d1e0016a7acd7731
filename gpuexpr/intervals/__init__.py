"""Genome arithmetic on 0-based, half-open intervals: merging, overlaps and nearest genes."""
