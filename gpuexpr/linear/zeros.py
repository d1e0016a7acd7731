"""Counts of zero that a model fits exactly, as when a whole group or a donor has no read (Lun and Smyth 2017).

Their logs are those of a pseudo-count: they vary with the depth alone, and are only upper bounds. So they add nothing
to the variance or its degrees of freedom, and a test takes the first of these that applies:

1. The gene's other values determine the hypothesis, and it is tested on those.
2. It is true for some values within the bounds, as when both groups have no read. The estimate is 0, and p is 1.
3. The bounds stand in for the values, as in edgeR's ``voomLmFit``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.ops import fetch, positions, put
from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.errors import InputError
from gpuexpr.linear.design import Design
from gpuexpr.linear.hypotheses import nested_basis, term_order
from gpuexpr.linear.inference import Estimates, Sums
from gpuexpr.linear.normal import Basis, normal_equations, project
from gpuexpr.linear.responses import Responses, per_value
from gpuexpr.linear.squares import used_weights
from gpuexpr.table.aliases import Data

#: Each of Newton's steps divides the mean of an exact zero by e, and brings any other near its limit.
_STEPS = 14
#: A mean that still falls then, or is below this, is taken for 0. One sample with reads in a group of n gives 1 / n.
_VANISHED = 1e-5
#: A contrast falls with the zeros if this share of its weight is theirs. The steps are good to about 1e-5.
_SLIGHT = 1e-3


class ExactZeros(NamedTuple):
    """Of the genes that have any."""

    #: Their positions, on the host.
    genes: Host
    #: (genes, samples) on the device.
    mask: Array
    #: (genes, samples) a change within the model that lowers these values and leaves the others, scaled as a basis is.
    descent: Array

    def left_out_of(self, responses: Responses) -> Responses:
        """These genes, with no weight on their exact zeros."""
        some = responses.subset(self.genes)
        return replace(some, weights=some.space.xp.where(self.mask, 0.0, _weights_of(some)))

    def everywhere(self, responses: Responses) -> Array:
        """(all genes, samples) 0 for an exact zero, and otherwise 1."""
        space = responses.space
        return put(space.ones(*responses.genes.shape), space.index(self.genes), space.floats(~self.mask))


def _weights_of(responses: Responses) -> Array:
    return responses.space.ones(*responses.genes.shape) if responses.weights is None else responses.weights


def take_zeros(responses: Responses, zeros: Data) -> tuple[Responses, Array]:
    """The responses, in which a gene with no read at all has no weight, and the (genes, samples) mask `zeros`."""
    xp, marks = responses.space.xp, per_value(responses.table, zeros, "zeros", "one per value of y")
    if not to_host(xp.all((marks == 0) | (marks == 1))):
        raise InputError("zeros must be True where a count was 0, and False elsewhere.")
    has_reads = responses.genes.stack(_has_reads, beside=(responses.weights, marks))
    if to_host(xp.all(has_reads)):
        return responses, marks == 1
    return replace(responses, weights=xp.where(has_reads[:, None], _weights_of(responses), 0.0)), marks == 1


def _has_reads(y: Array, weights: Array | None, marks: Array) -> Array:
    space = space_of(marks)
    return space.xp.any((used_weights(y, weights, space.ones(y.shape[1])) > 0) & (marks == 0), axis=1)


def exact_zeros(responses: Responses, zeros: Array, model: Basis) -> ExactZeros | None:
    """Those of the (genes, samples) `zeros` whose fitted mean is 0 in a log-linear model of the counts.

    That depends only on which samples have reads. Few genes need the search: those whose other values lose a rank.
    """
    xp = responses.space.xp
    genes = positions(xp.any(zeros, axis=1))
    if genes.size:
        genes = genes[positions(responses.subset(genes).stack(_loses_rank, model, beside=(take_rows(zeros, genes),)))]
    if not genes.size:
        return None
    mask, descent = responses.subset(genes).stack(_vanishing, model, beside=(take_rows(zeros, genes),))
    found = positions(xp.any(mask, axis=1))
    return ExactZeros(genes[found], take_rows(mask, found), take_rows(descent, found)) if found.size else None


def _loses_rank(y: Array, weights: Array | None, zeros: Array, basis: Basis) -> Array:
    space = space_of(basis.q)
    present = used_weights(y, weights, basis.roots) > 0
    rank = normal_equations(space.floats(present & ~zeros), basis)[1]
    return (rank < basis.q.shape[1]) & space.xp.any(present, axis=1)


def _vanishing(y: Array, weights: Array | None, zeros: Array, basis: Basis) -> tuple[Array, Array]:
    """Poisson regression of which samples have reads: the means that tend to 0, and the last step."""
    space = space_of(basis.q)
    xp = space.xp
    present = used_weights(y, weights, basis.roots) > 0
    logs = space.zeros(*zeros.shape)
    for _ in range(_STEPS):
        means = xp.where(present, xp.exp(xp.minimum(logs, 30.0)), 0.0)
        misfit = xp.where(present & ~zeros, 1 / means, 0.0) - 1
        step = project(misfit * basis.roots, means, basis)[0]
        logs += xp.where(present, step / basis.roots, 0.0)
    is_falling = step < -0.5 * basis.roots
    return present & zeros & (is_falling | (logs < float(np.log(_VANISHED)))), step


@dataclass(frozen=True)
class ZeroRule:
    """How the tests of some genes follow from two fits: one of all their values, and one without the exact zeros."""

    design: Design
    genes: Host
    descent: Host
    #: (rank, samples) takes values to coordinates. The rule is for the contrasts that it determines.
    estimator: Host

    @classmethod
    def of(cls, zeros: ExactZeros, design: Design, random: Host | None = None) -> "ZeroRule":
        """If the zeros are those of a model with some `random` columns as well, it is for what is free of those."""
        columns = design.basis
        if random is not None:
            groups = nested_basis(random, random[:, :0])[0]
            columns = columns - groups @ (groups.T @ columns)
        left, values, right = np.linalg.svd(columns, full_matrices=False)
        kept = values > 1e-9
        return cls(design, zeros.genes, fetch(zeros.descent)[0], right[kept].T / values[kept] @ left[:, kept].T)

    def _covers(self, contrasts: Host) -> Host:
        leaks = contrasts - contrasts @ self.estimator @ self.design.basis
        return np.asarray(np.linalg.norm(leaks, axis=1) <= 1e-7 * np.linalg.norm(contrasts, axis=1))

    def _drift(self, contrasts: Host) -> Host:
        """(genes, m) the sign with which each contrast goes to infinity as the zeros' logs fall, or 0."""
        by_sample = contrasts @ self.estimator
        drift = self.descent @ by_sample.T
        return np.where(np.abs(drift) > _SLIGHT * np.abs(by_sample) @ self.design.roots, np.sign(drift), 0.0)

    def _is_shown(self, contrasts: Host, estimates: Host) -> Host:
        """(genes, m) whether the bounds keep each contrast from 0. A level is no comparison, and keeps its bound."""
        return np.asarray((self._drift(contrasts) * estimates > 0) | (self.design.of_constant(contrasts) != 0))

    def estimates(self, contrasts: Host, found: Estimates, without: Estimates) -> Estimates:
        """`found` is of all genes with all their values."""
        bounded, covered = Estimates(*(values[self.genes] for values in found)), self._covers(contrasts)
        is_void = covered & np.isnan(without.estimate) & ~self._is_shown(contrasts, bounded.estimate)
        bounded = bounded._replace(estimate=np.where(is_void & np.isfinite(bounded.estimate), 0.0, bounded.estimate))
        return Estimates(*self._merged(found, bounded, without, covered & np.isfinite(without.se)))

    def sums(self, hypotheses: list[Host], found: Sums, without: Sums, estimate: Callable[[Host], Estimates]) -> Sums:
        """Each hypothesis is (df, rank) contrasts. `estimate` is of the fit that `found` is from."""
        found = Sums(*np.broadcast_arrays(*found))
        bounded = Sums(*(values[self.genes] for values in found))
        covered = np.array([self._covers(rows).all() for rows in hypotheses])
        shown = np.column_stack([self._shows(rows, estimate) for rows in hypotheses])
        is_lost = np.isnan(without.sum_sq) | (without.df == 0)
        is_void = covered & is_lost & ~shown & np.isfinite(bounded.f)
        bounded = bounded._replace(sum_sq=np.where(is_void, 0.0, bounded.sum_sq), f=np.where(is_void, 0.0, bounded.f))
        suffices = covered & np.isfinite(without.f) & ((without.df == bounded.df) | ~shown)
        return Sums(*self._merged(found, bounded, without, suffices))

    def _shows(self, hypothesis: Host, estimate: Callable[[Host], Estimates]) -> Host:
        """(genes) whether the zeros are evidence against it. With one contrast, F is then the square of t."""
        if len(hypothesis) == 1:
            return self._is_shown(hypothesis, estimate(hypothesis).estimate[self.genes])[:, 0]
        return np.asarray(self._drift(hypothesis).any(axis=1))

    def _merged(
        self, found: tuple[Host, ...], bounded: tuple[Host, ...], without: tuple[Host, ...], suffices: Host
    ) -> list[Host]:
        parts = zip(found, bounded, without, strict=True)
        return [overlaid(whole, self.genes, np.where(suffices, other, own)) for whole, own, other in parts]


def overlaid(values: Host, genes: Host, replacements: Host) -> Host:
    """A copy in which some genes' rows are replaced."""
    values = np.array(values)
    values[genes] = replacements
    return values


def term_hypotheses(design: Design, kind: int) -> list[Host]:
    """For each tested term, (df, rank) contrasts that are all 0 under its test of this type."""
    columns = design.in_basis(design.coded("sum")[0] if kind == 3 else design.matrix)
    orders = (term_order(design, term, kind) for term in design.tested_terms)
    return [added_contrasts(columns[:, given], columns[:, own]) for given, own in orders]


def added_contrasts(given: Host, added: Host) -> Host:
    """(df, rank) the directions that some columns add to the given ones. All are in the design's basis."""
    basis, first = nested_basis(given, added)
    return basis[:, first:].T
