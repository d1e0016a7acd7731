"""Data with the same covariance and no groups, and how far a table stands from them."""

from collections.abc import Iterator

import numpy as np

from gpuexpr.backend.draws import generator
from gpuexpr.backend.space import Host

_STREAM = 1002


def rotations(rows: Host, count: int, seed: int) -> Iterator[Host]:
    """The (n, p) rows, mixed by random rotations that keep their means and their covariance exactly.

    If they are one Gaussian cloud, of any covariance, each rotation is as likely as they are (Langsrud 2005).
    Draws from the estimated covariance would be more elongated than the data, by far where p exceeds n.
    """
    ones, mean = np.ones((len(rows), 1)), rows.mean(axis=0)
    root = _signed_qr(np.hstack([ones, rows - mean]))[1][1:, 1:]
    for number in range(count):
        draws = generator(seed, _STREAM, number).standard_normal((len(rows), len(root)))
        yield mean + _signed_qr(np.hstack([ones, draws]))[0][:, 1:] @ root


def _signed_qr(matrix: Host) -> tuple[Host, Host]:
    """LAPACK's own signs would favour some rotations."""
    q, r = np.linalg.qr(matrix)
    signs = np.where(np.diag(r) < 0, -1.0, 1.0)
    return q * signs, r * signs[:, None]


def gaps_and_p_values(spreads: Host) -> tuple[Host, Host, Host]:
    """(counts) each, from (1 + nulls, counts) log spreads within groups, the data's first. NaN is a failed fit.

    The gap and its error are Tibshirani's (2001). A p allows for having tried every count: it is the share of the
    tables whose largest standardised gap reaches this one (Westfall and Young 1993).
    """
    values = np.ma.masked_invalid(spreads)
    scores = ((values.mean(axis=0) - values) / np.maximum(values.std(axis=0), 1e-9)).filled(-np.inf)
    gaps = (values[1:].mean(axis=0) - values[0]).filled(np.nan)
    return gaps, values[1:].std(axis=0).filled(np.nan), (scores.max(axis=1)[:, None] >= scores[0]).mean(axis=0)
