"""Comparing ChIP samples: `ipip` is the paper's mixture, and `differential` judges each row's difference."""
