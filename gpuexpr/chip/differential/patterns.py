"""Where, among several conditions, a row is absent, shared, gained and lost.

A mixture, fitted to the changes of the rows that change, says which true changes are common. A row's own changes and
errors then give its posterior, so that a rare pattern is kept where it is clear, and a doubtful row joins a common one.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.draws import generator
from gpuexpr.backend.space import Host, to_host
from gpuexpr.errors import DataWarning
from gpuexpr.mixture.gaussians import Gaussians
from gpuexpr.mixture.selection import select_mixture
from gpuexpr.table.aliases import Frame, Series

#: In log2. A level is shared while its true change is under 1.5-fold, the usual least change of interest.
MARGIN = float(np.log2(1.5))
#: No component is narrower than this deviation of true changes, well within the margin.
_LEAST_SPREAD = 0.1
#: Two changes from one reference, in groups of equal size.
_USUAL_CORRELATION = 0.5
#: Bounds on time and memory: of the mixture, of the rows that it is fitted to, and of the values in a block.
_MOST_COMPONENTS, _MOST_FITTED, _BLOCK = 8, 5_000, 2**20
#: Rows for each level, without which a covariance is not estimated.
_AMPLE_ROWS = 20
_LOST, _SHARED, _GAINED = range(3)


@dataclass(frozen=True)
class Patterns:
    """`table` has a row per input row: ``q_any``, ``pattern`` and ``posterior``.

    `sizes` counts each pattern's rows, most first. `profiles` has their median change at each level, in that order.
    """

    table: Frame
    profiles: Frame
    sizes: Series


def classify_patterns(
    changes: Host,
    errors: Host,
    q_any: Host,
    levels: Sequence[str],
    *,
    absent: Host | None = None,
    fdr: float = 0.05,
    seed: int = 0,
    device: str | None = None,
) -> Patterns:
    """Name each row's pattern, such as ``gained in B, C; lost in D``.

    `levels` (L) has the reference first. `changes` and their standard `errors` are (n, L - 1), in log2, from the
    reference. Only a row with `q_any` (n) within `fdr` can be other than ``shared``. `absent` (n, L) is true where a
    row has no signal. A row that is absent everywhere, or was not tested, has no posterior.
    """
    import pandas as pd

    absent = np.zeros((len(changes), len(levels)), bool) if absent is None else absent
    changed = q_any <= fdr
    nowhere = absent.all(axis=1) & ~changed
    tested = np.isfinite(changes + errors).all(axis=1) & (errors > 0).all(axis=1) & ~np.isnan(q_any) & ~nowhere
    states, posterior = np.full(changes.shape, _SHARED, np.int8), np.full(len(changes), np.nan)
    if tested.any():
        correlation = _error_correlation(changes[tested & ~changed] / errors[tested & ~changed])
        prior = _learn_prior(changes[tested], errors[tested], changed[tested], correlation, seed, device)
        for rows in np.array_split(np.flatnonzero(tested), 1 + tested.sum() * prior.covariances.size // _BLOCK):
            own = changes[rows], errors[rows], changed[rows], absent[rows]
            states[rows], posterior[rows] = _likeliest(*own, correlation, prior)

    differs = (states != _SHARED).any(axis=1)
    described = pd.DataFrame(np.column_stack([states, absent & differs[:, None]]))
    codes = described.groupby(list(described.columns), sort=False).ngroup().to_numpy()
    kinds = described.drop_duplicates().to_numpy()
    names = [_name(kind[: len(levels) - 1], kind[len(levels) - 1 :] > 0, levels) for kind in kinds]
    pattern = np.array(names, object)[codes]
    pattern[~tested], pattern[nowhere] = "unclassified", "absent"

    table = pd.DataFrame({"q_any": q_any, "pattern": pattern, "posterior": posterior})
    sizes = table["pattern"].value_counts()
    profiles = pd.DataFrame(changes, columns=list(levels[1:])).groupby(pattern).median().loc[sizes.index]
    profiles.insert(0, levels[0], 0.0)
    return Patterns(table, profiles, sizes)


def _name(states: Host, absent: Host, levels: Sequence[str]) -> str:
    names = np.array(levels, object)
    places = {"gained": names[1:][states == _GAINED], "lost": names[1:][states == _LOST], "absent": names[absent]}
    clauses = [f"{word} in {', '.join(map(str, where))}" for word, where in places.items() if len(where)]
    return "; ".join(clauses) or "shared"


def _error_correlation(scores: Host) -> Host:
    """The changes of a row share the reference's noise. Rows that do not change show how much."""
    d = scores.shape[1]
    usual = np.full((d, d), _USUAL_CORRELATION) + (1 - _USUAL_CORRELATION) * np.eye(d)
    moments = scores.T @ scores + _AMPLE_ROWS * usual
    deviations = np.sqrt(np.diag(moments))
    return moments / np.outer(deviations, deviations)


def _learn_prior(
    changes: Host, errors: Host, changed: Host, correlation: Host, seed: int, device: str | None
) -> Gaussians:
    """One component for the rows that do not change, those of the mixture, and a wide one for what is seen once."""
    n, d = changes.shape
    wide = (np.abs(changes[changed]).max(initial=1.0) ** 2) * np.eye(d)
    components = [(1.0, np.zeros(d), wide)]
    if not changed.all():
        # Weighted by precision, or the rows with few reads would drown what the others show.
        precision = 1 / (errors[~changed] ** 2).mean(axis=1)
        components.append(
            (n - changed.sum(), *_deconvolved(changes[~changed], errors[~changed], precision, correlation))
        )
    rows = generator(seed).permutation(np.flatnonzero(changed))[:_MOST_FITTED]
    most = min(len(rows) // (_AMPLE_ROWS * d), _MOST_COMPONENTS)
    if most == 0:
        components.append((len(rows), np.zeros(d), wide))
    else:
        with warnings.catch_warnings():
            # The number of components is no result here, so neither is a choice at the edge of its range.
            warnings.simplefilter("ignore", DataWarning)
            fit = select_mixture(
                changes[rows], range(1, most + 1), models="VVV", regularize=_LEAST_SPREAD**2, seed=seed, device=device
            ).best
        for shares in to_host(fit.posterior).T:
            moments = _deconvolved(changes[rows], errors[rows], shares, correlation)
            components.append((shares.mean() * changed.sum(), *moments))
    counts, means, covariances = (np.array(part) for part in zip(*components, strict=True))
    return Gaussians(counts / counts.sum(), means, covariances)


def _deconvolved(changes: Host, errors: Host, weights: Host, correlation: Host) -> tuple[Host, Host]:
    """The mean and covariance of the true changes: those seen, less the errors' share."""
    weights = weights / weights.sum()
    mean = weights @ changes
    seen = (changes - mean).T * weights @ (changes - mean)
    variances, axes = np.linalg.eigh(seen - correlation * (errors.T * weights @ errors))
    return mean, axes * np.maximum(variances, _LEAST_SPREAD**2) @ axes.T


def _likeliest(
    changes: Host, errors: Host, changed: Host, absent: Host, correlation: Host, prior: Gaussians
) -> tuple[Host, Host]:
    """Each level's state (n, d), and the posterior (n) of all, as if levels were independent in a component."""
    from scipy.special import ndtr, softmax

    total = prior.covariances[:, None] + correlation * errors[:, :, None] * errors[:, None, :]
    precision, deviation = np.linalg.inv(total), changes - prior.means[:, None]
    whitened = np.einsum("knij,knj->kni", precision, deviation)
    log_density = -0.5 * ((whitened * deviation).sum(axis=2) + np.linalg.slogdet(total)[1])
    with np.errstate(divide="ignore"):
        shares = softmax(np.log(prior.proportions)[:, None] + log_density, axis=0)
    means = prior.means[:, None] + whitened @ prior.covariances
    explained = ((prior.covariances[:, None] @ precision) * prior.covariances[:, None]).sum(axis=3)
    variances = np.diagonal(prior.covariances, axis1=1, axis2=2)[:, None] - explained
    spread = np.sqrt(np.maximum(variances, np.finfo(float).eps))

    # A row whose changes are sure but all small is judged by its own largest.
    margin = np.where(changed, np.minimum(MARGIN, np.abs(changes).max(axis=1) / 2), MARGIN)[:, None]
    lost, gained = ndtr((-margin - means) / spread), ndtr((means - margin) / spread)
    # Where there is no signal, the errors are so wide that other rows would decide.
    lost, gained = lost * ~absent[:, :1], gained * ~absent[:, 1:]
    chances = np.stack([lost, 1 - lost - gained, gained])
    # Nor may other rows reverse the direction that a row shows.
    is_possible = np.stack([changes < 0, np.ones(changes.shape, bool), changes > 0])
    states = (np.einsum("kn,skni->sni", shares, chances) * is_possible).argmax(axis=0)
    states = np.where(changed[:, None], states, _SHARED)
    chosen = np.take_along_axis(chances, states[None, None], axis=0)[0]
    return states, np.clip((shares * chosen.prod(axis=2)).sum(axis=0), 0, 1)
