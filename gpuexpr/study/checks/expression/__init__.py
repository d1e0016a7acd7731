"""Checks on studies of expression, of samples or of single cells."""
