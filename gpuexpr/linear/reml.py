"""Fitting a mixed model to a block of genes, up to all that its tests need."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.ops import contiguous
from gpuexpr.backend.space import Array, Host, namespace, space_of, to_host
from gpuexpr.linear.blocking import Levels, levels_of
from gpuexpr.linear.design import Design
from gpuexpr.linear.normal import Basis, inverse_of
from gpuexpr.linear.profile import Dense, Diagonal, Grouped, Profile, minimise
from gpuexpr.linear.random import RandomDesign
from gpuexpr.linear.squares import Solved, rounding_share, solve_block

#: A loading below this is zero.
_VANISHED = 1e-5


class Spectrum(NamedTuple):
    #: (1, q) the eigenvalues of Z'PZ and of Z'Z.
    cross: Array
    whole: Array
    #: (q, q) the eigenvectors of Z'PZ, by which the plan's `z` has been rotated.
    rotation: Array


class Plan(NamedTuple):
    """The random design as the device needs it."""

    z: Array
    patterns: Array
    quadratic: Array
    diagonal: Array
    #: For one variance and a shared design.
    spectrum: Spectrum | None = None
    #: For one variance and genes with weights of their own: `z`, whose columns then share no sample.
    levels: Levels | None = None


class Plans(NamedTuple):
    """A complete gene always takes the `shared` plan, so that its fit does not depend on its neighbours."""

    shared: Plan
    #: For genes with holes or weights, if there may be any.
    own: Plan | None


class Reduced(NamedTuple):
    """Genes with their fixed effects projected out. A leading axis is 1 where they all share the array."""

    solved: Solved
    plan: Plan
    profile: Profile
    #: (genes, r, q) coordinates of Z regressed on the fixed effects, and (genes, q) Z' times the residuals.
    regression: Array
    scores: Array
    rss: Array
    mean_weight: Array


class Mixed(NamedTuple):
    """Per gene, in the design's basis and for the centred response."""

    coordinates: Array
    covariance: Array
    #: (genes, K, r, r) derivatives of `covariance` by the loadings, and their own (genes, K, K) covariance.
    slopes: Array
    uncertainty: Array
    loadings: Array
    entries: Array
    effects: Array
    variance: Array
    deviance: Array
    df: Array
    converged: Array


def make_plan(random: RandomDesign, design: Design, shared: bool) -> Plan:
    """On the host. Genes that share their design and have one variance are fitted in Z'PZ's eigenvectors."""
    structure = random.quadratic, random.diagonal.astype(float)
    if len(random.diagonal) > 1:
        return Plan(random.z, random.patterns, *structure)
    if not shared:
        return Plan(random.z, np.ones((1, 1, 1)), *structure, levels=levels_of(random.z))
    left = random.z - design.projected(random.z)
    values, rotation = np.linalg.eigh(left.T @ left)
    values = np.where(values > 1e-11 * values.max(), values, 0.0)
    whole: Host = np.sum(random.z**2, axis=0)
    spectrum = Spectrum(values[None], whole[None], rotation)
    return Plan(random.z @ rotation, np.ones((1, 1, 1)), *structure, spectrum=spectrum)


def fit_block(y: Array, weights: Array | None, basis: Basis, plans: Plans, reml: bool) -> tuple[Array, ...]:
    """The fields of `Mixed`."""
    return for_each_kind(lambda reduced, _: _fit_genes(reduced, reml), y, weights, basis, plans, reml)


def for_each_kind(
    step: Callable[[Reduced, Array | None], tuple[Array, ...]],
    y: Array,
    weights: Array | None,
    basis: Basis,
    plans: Plans,
    reml: bool,
) -> tuple[Array, ...]:
    """``step(reduced, rows)`` on a block's complete genes and on its others, in the block's order. No rows is all."""
    # One layout for all, since the order of a sum can tip a fit that is close to exact.
    y = contiguous(y)
    if plans.own is None:
        return tuple(step(_reduce(y, None, basis, plans.shared, False, reml), None))
    if weights is not None:
        return tuple(step(_reduce(y, weights, basis, plans.own, True, reml), None))
    space = space_of(y)
    holed = to_host(space.xp.any(space.xp.isnan(y), axis=1))
    parts = []
    for separately, plan in ((False, plans.shared), (True, plans.own)):
        if (holed == separately).any():
            rows = space.index(np.flatnonzero(holed == separately))
            parts.append(step(_reduce(take_rows(y, rows), None, basis, plan, separately, reml), rows))
    back = np.argsort(np.argsort(holed, kind="stable"))
    return tuple(take_rows(space.xp.concat(list(arrays)), back) for arrays in zip(*parts, strict=True))


def _reduce(y: Array, weights: Array | None, basis: Basis, plan: Plan, separately: bool, reml: bool) -> Reduced:
    solved, residuals, weights, _ = solve_block(y, weights, basis, separately)
    space = space_of(residuals)
    xp = space.xp
    overlap, whole = _products_with_z(plan, weights, basis)
    regression = solved.inverse @ overlap
    # A gene with nothing to fit is given a harmless problem, and its status later.
    sound = (solved.rss > rounding_share(space) * solved.tss) & (solved.n > solved.rank)
    rss = xp.where(sound, solved.rss, 1.0)
    weighted = residuals if weights is None else residuals * weights
    scores = xp.where(sound[:, None], weighted @ plan.z if plan.levels is None else plan.levels.sums(weighted), 0.0)
    df = xp.maximum(solved.n - solved.rank if reml else solved.n, 1.0)
    profile = _profile(plan, solved, whole, overlap, regression, scores / xp.sqrt(rss)[:, None], df, reml)
    mean_weight = space.ones(1) if weights is None else xp.where(sound, xp.sum(weights, axis=1) / solved.n, 1.0)
    return Reduced(solved, plan, profile, regression, scores, rss, mean_weight)


def _products_with_z(plan: Plan, weights: Array | None, basis: Basis) -> tuple[Array, Array]:
    """(genes or 1, r, q) Q'WZ, and Z'WZ: its diagonal alone if there is one variance."""
    if plan.spectrum is not None:
        return (basis.q.T @ plan.z)[None, ...], plan.spectrum.whole
    if plan.levels is not None and weights is not None:
        return plan.levels.sums(weights[:, None, :] * basis.q.T), plan.levels.sums(weights * plan.levels.values)
    weighted_z = plan.z[None, ...] if weights is None else weights[..., None] * plan.z
    return basis.q.T @ weighted_z, plan.z.T @ weighted_z


def at_entries(reduced: Reduced, entries: Array, jacobian: Array, variance: Array) -> tuple[Array, Array, Array, Array]:
    """Generalised least squares at (genes, K) covariance `entries` and a residual `variance`.

    Returns the coordinates, their covariance, its derivatives through the entries' `jacobian`, and the random effects.
    """
    solved, plan, profile, regression, scores, *_ = reduced
    xp = namespace(scores)
    transposed = xp.broadcast_to(regression.mT, (scores.shape[0], *regression.mT.shape[1:]))
    damped = profile.damped(entries, xp.concat([transposed, scores[..., None]], axis=2))
    patterned = profile.patterned(damped)
    shrunk = xp.sum(entries[..., None, None] * patterned, axis=1)
    # The last column, from the scores, corrects the coordinates; the others correct their covariance.
    corrections = regression @ shrunk
    covariance = (solved.inverse + corrections[..., :-1]) * variance[:, None, None]
    by_entry = damped[:, None, :, :-1].mT @ patterned[..., :-1] * variance[:, None, None, None]
    slopes = xp.reshape(jacobian.mT @ xp.reshape(by_entry, (*entries.shape, -1)), by_entry.shape)
    effects = shrunk[..., -1] if plan.spectrum is None else shrunk[..., -1] @ plan.spectrum.rotation.T
    return solved.coordinates - corrections[..., -1], covariance, slopes, effects


def _fit_genes(reduced: Reduced, reml: bool) -> Mixed:
    space, profile, rss = space_of(reduced.rss), reduced.profile, reduced.rss
    xp, df = space.xp, profile.df
    loadings, local, converged = minimise(profile, profile.start(reduced.plan.diagonal))
    loadings = xp.where(xp.abs(loadings) < max(_VANISHED, space.eps**0.5 * 10), 0.0, loadings)
    entries, jacobian = profile.entries(loadings)
    variance = rss * local.squares / df
    coordinates, covariance, slopes, effects = at_entries(reduced, entries, jacobian, variance)
    values, vectors = linalg.eigh(local.hessian)
    fixed_volume = reduced.solved.log_determinant if reml else 0.0
    return Mixed(
        coordinates=coordinates,
        covariance=covariance,
        slopes=slopes + local.log_slope[..., None, None] * covariance[:, None, ...],
        uncertainty=linalg.compose(vectors, xp.where(values > 1e-8, 2 / values, 0.0)),
        loadings=loadings,
        entries=entries,
        effects=effects,
        variance=variance,
        deviance=local.deviance + df * (1 + xp.log(2 * math.pi * rss / df)) + fixed_volume,
        df=df,
        converged=converged,
    )


def _profile(
    plan: Plan, solved: Solved, whole: Array, overlap: Array, regression: Array, scores: Array, df: Array, reml: bool
) -> Profile:
    """The deviance of responses scaled to a residual sum of squares of 1."""
    common = None if reml else whole, scores, namespace(df).ones_like(df), df, plan.patterns, plan.quadratic
    if plan.spectrum is not None:
        return Diagonal(plan.spectrum.cross, *common)
    if plan.levels is not None:
        return Grouped(whole, *common, links=(inverse_of(solved.gram)[0] @ overlap).mT)
    return Dense(whole - overlap.mT @ regression, *common)
