"""Probes simulated from table 2 of Bérard et al. (2009)."""

import numpy as np

from gpuexpr.backend.draws import generator
from gpuexpr.backend.space import Host
from gpuexpr.errors import check_between, check_count
from gpuexpr.mixture.evaluation import draw_rows
from gpuexpr.mixture.gaussians import Gaussians


def table_two() -> Gaussians:
    """The paper's fit to H3K9me2 on chromosome 4 of Arabidopsis, in the order of `GROUPS`."""
    axes = np.array([[0.71, 0.70], [0.71, 0.70], [0.32, 0.94], [0.96, 0.26]])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    lengths, noise = np.array([0.11, 9.42, 1.41, 1.29]), 0.14
    return Gaussians(
        proportions=np.array([0.39, 0.26, 0.13, 0.22]),
        means=np.array([[7.56, 7.54], [12.19, 12.04], [8.07, 9.17], [9.10, 7.95]]),
        covariances=noise * np.eye(2) + (lengths - noise)[:, None, None] * axes[:, :, None] * axes[:, None, :],
    )


def simulate_ip(n: int = 111_699, *, run_length: float = 1.0, seed: int = 0) -> tuple[Host, Host]:
    """(n, 2) log intensities, and each probe's group: 0 to 3 for background to depleted.

    With `run_length` above 1, groups come in runs of that mean length, as along a chromosome.
    """
    check_count("n", n)
    check_between("run_length", run_length, 1, np.inf)
    rng = generator(seed)
    proportions, means, covariances = table_two()
    # A redraw may give the same group again, which lengthens the runs.
    redraw = 1.0 if run_length == 1 else 1 / (run_length * (1 - proportions @ proportions))
    drawn = rng.choice(4, n, p=proportions)
    labels = drawn[np.maximum.accumulate(np.where(rng.random(n) < redraw, np.arange(n), 0))]
    return draw_rows(means, covariances, labels, rng), labels
