"""`compare_ip`: where a mark is absent, the same, gained or lost between two ChIP samples."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuexpr.backend.result import Frame, from_records
from gpuexpr.backend.rows import Rows, take_each, take_rows
from gpuexpr.backend.space import Array, Host, map_arrays, namespace, space_of
from gpuexpr.backend.storage import PathLike
from gpuexpr.backend.table import Deferred, Labelled, computing
from gpuexpr.chip import checks
from gpuexpr.chip.calls import IPComparison, possible_groups
from gpuexpr.chip.channels import Channels
from gpuexpr.chip.model import BACKGROUND, DEPLETED, ENRICHED, IDENTICAL, VARIANTS, IPModel, by_group
from gpuexpr.chip.rows import EMPTY, MISSING, WILD, Pairs, sort_out
from gpuexpr.chip.variants import Search
from gpuexpr.errors import InputError, check_choice, counted, warn
from gpuexpr.mixture import families as spectral
from gpuexpr.mixture.chains import Chains, find_chains
from gpuexpr.mixture.expectation import Densities
from gpuexpr.mixture.fit import Effort, Run, run_families, shared_fields
from gpuexpr.mixture.gaussians import Gaussians
from gpuexpr.mixture.hmm import baum_welch, path_entropy, viterbi
from gpuexpr.mixture.result import Exact, posteriors
from gpuexpr.mixture.samples import Prepared
from gpuexpr.mixture.scan import Scan
from gpuexpr.mixture.selection import score_row
from gpuexpr.mixture.starts import general_starts, user_start

#: Beyond this many noise deviations from the unchanged groups' axis, a row is not called unchanged.
_FAR = 5.0
_EXCHANGE = np.array([BACKGROUND, IDENTICAL, DEPLETED, ENRICHED])
_PAPER_MODELS = ("EEV", "VEV", "EVV", "VVV")


def compare_ip(
    x: Any,
    *,
    n_starts: int = 11,
    hmm: bool = False,
    sequences: Any = None,
    positions: Any = None,
    max_gap: float | None = None,
    variant: str = "auto",
    init: Any = None,
    weights: Any = None,
    tol: float = 1e-6,
    max_iter: int = 2000,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    device: str | None = None,
) -> IPComparison:
    """Fit the IP/IP model of Bérard et al. (2009) to two samples, the reference first.

    `x` is (n, 2) on the analysis scale, or what `prepare_channels` returns. Rows with a missing
    value keep their place. A heap of rows at the minimum of both channels, such as bins with no
    reads, is background without being fitted.

    `variant` is ``"full"``, ``"mirror"``, ``"no_enriched"``, ``"no_depleted"``, ``"no_background"``,
    ``"no_difference"``, or ``"auto"``: the full model if it shows the expected structure and no
    smaller variant has a lower BIC, and otherwise the lowest BIC among those that show theirs.

    With `hmm`, groups follow a Markov chain along each of the `sequences`, in the order of
    `positions`; see `fit_hmm`. The other options are those of `fit_mixture`.
    """
    check_choice("variant", variant, ("auto", *VARIANTS))
    if hmm and weights is not None:
        raise InputError("weights cannot be used with hmm=True: a row has one place on its chromosome.")
    effort = Effort(n_starts, tol, max_iter)
    values, min_noise = _unpack(x)
    with computing(values, device) as table:
        chains = find_chains(table, sequences, positions, max_gap) if hmm else None
        pairs = sort_out(table, may_swap=init is None)
        search = Search(pairs, table.weights(weights), effort, seed, min_noise, checkpoint)
        data = search.data
        given = None if init is None else user_start(pairs.table, data, init, len(VARIANTS.get(variant, _EXCHANGE)))
        run = search.choose(checks.variant_name(variant, pairs.swapped), given)
        assert isinstance(run.family, IPModel) and run.best is not None
        fitted = _Fitted(pairs, run.family, run.start(run.best, data.centre))
        comparison = _describe(fitted, search, run, automatic=variant == "auto")
        if chains is not None:
            comparison = _along_chromosomes(comparison, fitted, data, chains, effort)
        comparison = table.deliver(comparison)
    for doubt in comparison.warnings:
        warn(doubt)
    return comparison


def compare_ip_models(x: Any, *, n_starts: int = 11, seed: int = 0, device: str | None = None) -> Frame:
    """The paper's table 1 for these data: its full model beside EEV, VEV, EVV and VVV.

    The best BIC is often not the best biology: a free model may spend its components on the background.
    """
    effort = Effort(n_starts, 1e-6, 2000)
    values, min_noise = _unpack(x)
    with computing(values, device) as table:
        search = Search(sort_out(table, may_swap=True), None, effort, seed, min_noise, None)
        data, own = search.data, search.choose("full", None)
        starts = general_starts(data, 4, n_starts, np.random.default_rng(seed))
        runs = run_families(data, [(spectral.family(name), starts) for name in _PAPER_MODELS], effort)
        return from_records([score_row(data, own) | {"model": "IP/IP"}, *(score_row(data, run) for run in runs)])


def _unpack(x: Any) -> tuple[Any, float]:
    if isinstance(x, Channels):
        return Labelled(x.values, x.row_names, None), x.min_noise
    return x, 0.0


@dataclass(frozen=True)
class _Fitted:
    """Components in the order of samples that was fitted, and their way back to the user's."""

    pairs: Pairs
    model: IPModel
    parameters: Gaussians

    @property
    def groups(self) -> Host:
        groups = self.model.groups(self.parameters)
        return _EXCHANGE[groups] if self.pairs.swapped else groups

    @property
    def members(self) -> Array:
        return self.pairs.table.space.floats(self.groups[:, None] == np.arange(4))

    def summary(self) -> Gaussians:
        shares, means, covariances = self.parameters
        if self.pairs.swapped:
            means, covariances = means[:, ::-1], covariances[:, ::-1, ::-1]
        return by_group(Gaussians(shares, means, covariances), self.groups)

    def posterior(self) -> Array:
        rows, model = Exact(self.parameters).placed(self.pairs.table.rows)
        return rows.stack(_grouped_posteriors, model, self.members, beside=(self.pairs.kinds,), cost=16)

    def possible(self, *, directed: bool) -> Deferred:
        table = self.pairs.table
        unchanged = self.model.n_unchanged - 1
        normal = np.linalg.eigh(self.parameters.covariances[unchanged])[1][:, 0]
        normal = normal / (_FAR * np.sqrt(self.model.noise(self.parameters.covariances)))
        placed = (table.space.floats(self.parameters.means[unchanged]), table.space.floats(normal))
        arguments = (*placed, directed, self.pairs.swapped)
        return Deferred(
            table, lambda: table.rows.stack(_possible, *arguments, beside=(self.pairs.kinds,), cost=4), values_per_row=4
        )


def _possible(block: Array, kinds: Array | None, centre: Array, normal: Array, directed: bool, swapped: bool) -> Array:
    possible = possible_groups(block, centre, normal, directed)
    possible = take_rows(possible.T, _EXCHANGE).T if swapped else possible
    return possible if kinds is None else possible | (kinds == EMPTY)[:, None]


def _grouped_posteriors(block: Array, kinds: Array | None, model: Densities, members: Array) -> Array:
    return _in_groups(posteriors(block, model), kinds, members)


def _in_groups(posterior: Array, kinds: Array | None, members: Array) -> Array:
    xp, grouped = namespace(posterior), posterior @ members
    if kinds is None:
        return grouped
    grouped = xp.where((kinds == EMPTY)[:, None], space_of(posterior).eye(4)[BACKGROUND, :], grouped)
    return xp.where((kinds == MISSING)[:, None], xp.nan, grouped)


def _describe(fitted: _Fitted, search: Search, run: Run, *, automatic: bool) -> IPComparison:
    pairs, model, data = fitted.pairs, fitted.model, search.data
    name, summary = checks.variant_name(model.name, pairs.swapped), fitted.summary()
    changed = checks.changed_calls(data, run, model)
    structured = model.eligible(run.parameters) & ~np.isnan(changed)
    shared = shared_fields(pairs.table, data, run)
    shared["_starts"] |= {"expected_structure": structured.tolist(), "calls_changed": changed.tolist()}
    notes = [checks.describe_choice(name, automatic)]
    if empty := pairs.count(EMPTY):
        notes.append(f"{counted(empty, 'row')} with no signal in either sample were set aside as background.")
    if missing := pairs.count(MISSING):
        notes.append(f"{counted(missing, 'row')} with a missing value stayed unclassified.")
    if wild := pairs.count(WILD):
        notes.append(f"Called, but left out of the fit as far beyond all others: {counted(wild, 'row')}.")
    doubts = checks.doubts(data, run, model, summary, pairs.swapped)
    if empty and not search.min_noise:
        doubts.append("A heap of rows at the minimum suggests counts, which need prepare_channels' own transform.")
    shared.update(model=name, notes=tuple(notes))
    return IPComparison(
        **summary._asdict(),
        **shared,
        noise=float(model.noise(fitted.parameters.covariances)),
        n_missing=missing,
        n_empty=empty,
        n_structured_starts=int(structured.sum()),
        most_calls_changed=int(changed[structured].max(initial=0)),
        warnings=(*run.notes(), *doubts),
        _variants=checks.variant_columns(search, run, pairs.swapped),
        _posterior=Deferred(pairs.table, fitted.posterior, values_per_row=4),
        _possible=fitted.possible(directed=True),
    )


def _along_chromosomes(
    mixture: IPComparison, fitted: _Fitted, data: Prepared, chains: Chains, effort: Effort
) -> IPComparison:
    """Refit as an HMM. Rows that were not fitted pass the chain on without an emission."""
    pairs, model, space = fitted.pairs, fitted.model, fitted.pairs.table.space
    scan = Scan.of(replace(pairs.table, rows=data.ordered.rows).array(), pairs.fitted, chains)
    start = map_arrays(lambda a: a[None], fitted.parameters._replace(means=fitted.parameters.means - data.centre))
    gaps = "" if chains.max_gap is None else f", broken at gaps over {chains.max_gap:,.0f}"
    notes = [f"The HMM ran along {counted(int(chains.begins.sum()), 'chain')}{gaps}."]
    trained = baum_welch(scan, model, start, None, tol=effort.tol, max_iter=effort.max_iter)
    if (model.sides(trained.parameters) != model.sides(start)).any():
        trained = baum_welch(scan, None, start, None, tol=effort.tol, max_iter=effort.max_iter)
        notes.append("Refitting the groups moved one across the diagonal's edge, so the HMM kept the mixture's.")
    found = take_each(trained.parameters, 0)
    fitted = replace(fitted, parameters=found._replace(means=found.means + data.centre))
    states = scan.posterior(trained.model)
    posterior = Rows(states).stack(_in_groups, fitted.members, beside=(pairs.kinds,))
    path = take_rows(space.index(fitted.groups), viterbi(scan, trained))
    if pairs.kinds is not None:
        path = space.xp.where(space.adopt(pairs.kinds == EMPTY), BACKGROUND, path)
    members = fitted.groups[:, None] == np.arange(4)
    flows = (members * found.proportions[:, None]).T @ trained.transitions @ members
    k = len(model.slots)
    return replace(
        mixture,
        **fitted.summary()._asdict(),
        log_likelihood=trained.history[-1],
        n_parameters=mixture.n_parameters + k * (k - 1),
        entropy=path_entropy(states, pairs.fitted),
        converged=trained.converged,
        history=trained.history,
        notes=(*mixture.notes, *notes),
        warnings=mixture.warnings + ("Baum-Welch had not converged; raise max_iter.",) * (not trained.converged),
        noise=float(model.noise(found.covariances)),
        transitions=flows / flows.sum(axis=1, keepdims=True),
        path=path,
        _posterior=Deferred(pairs.table, lambda: posterior, values_per_row=0),
        # A row's neighbours may rightly outweigh its own noisy direction.
        _possible=fitted.possible(directed=False),
    )
