"""Gaussian mixtures by batched EM, and their hidden Markov extension."""
