"""Factorial methods: PCA, and the methods that are a PCA of something else."""
