"""`compare_ip`: where a mark is absent, the same, gained or lost between two ChIP samples."""

import numpy as np

from gpuexpr.backend.draws import generator
from gpuexpr.backend.storage import PathLike
from gpuexpr.chip.ipip import checks
from gpuexpr.chip.ipip.calls import IPComparison
from gpuexpr.chip.ipip.channels import Channels
from gpuexpr.chip.ipip.fitted import Fitted
from gpuexpr.chip.ipip.hmm import along_chromosomes
from gpuexpr.chip.ipip.model import GROUPS, VARIANTS, IPModel
from gpuexpr.chip.ipip.rows import EMPTY, MISSING, WILD, sort_out
from gpuexpr.chip.ipip.starts import general_starts
from gpuexpr.chip.ipip.variants import Search
from gpuexpr.errors import InputError, check_choice, check_path, check_switch, counted, warn
from gpuexpr.mixture import families as spectral
from gpuexpr.mixture.chains import find_chains
from gpuexpr.mixture.given import user_start
from gpuexpr.mixture.runs import Effort, FamilyRun, run_families, score_row, shared_fields
from gpuexpr.mixture.stopping import Stopping
from gpuexpr.table.aliases import Data, Frame, Vector
from gpuexpr.table.containers import Labelled, computing
from gpuexpr.table.deferred import Deferred
from gpuexpr.table.result import from_records

_PAPER_MODELS = ("EEV", "VEV", "EVV", "VVV")


def compare_ip(
    x: Data,
    *,
    n_starts: int = 11,
    hmm: bool = False,
    sequences: Vector = None,
    positions: Vector = None,
    max_gap: float | None = None,
    variant: str = "auto",
    init: object = None,
    weights: Vector = None,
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
    hmm = check_switch("hmm", hmm)
    checkpoint = None if checkpoint is None else check_path("checkpoint", checkpoint)
    if hmm and weights is not None:
        raise InputError("weights cannot be used with hmm=True: a row has one place on its chromosome.")
    effort = Effort(n_starts, Stopping(tol, max_iter))
    values, min_noise = _unpack(x)
    with computing(values, device) as table:
        chains = find_chains(table, sequences, positions, max_gap) if hmm else None
        pairs = sort_out(table, may_swap=init is None)
        search = Search(pairs, table.weights(weights), effort, seed, min_noise, checkpoint)
        data = search.data
        given = None if init is None else user_start(pairs.table, data, init, len(VARIANTS.get(variant, GROUPS)))
        run = search.choose(checks.variant_name(variant, pairs.swapped), given)
        assert isinstance(run.family, IPModel) and run.best is not None
        fitted = Fitted(pairs, run.family, run.start(run.best, data.centre))
        comparison = _describe(fitted, search, run, automatic=variant == "auto")
        if chains is not None:
            comparison = along_chromosomes(comparison, fitted, data, chains, effort)
        comparison = table.deliver(comparison)
    for misfit in comparison.warnings:
        warn(misfit)
    return comparison


def compare_ip_models(x: Data, *, n_starts: int = 11, seed: int = 0, device: str | None = None) -> Frame:
    """The paper's table 1 for these data: its full model beside EEV, VEV, EVV and VVV.

    The best BIC is often not the best biology: a free model may spend its components on the background.
    """
    effort = Effort(n_starts, Stopping(1e-6, 2000))
    values, min_noise = _unpack(x)
    with computing(values, device) as table:
        search = Search(sort_out(table, may_swap=True), None, effort, seed, min_noise, None)
        # Choosing moves the search on to a larger summary of the rows; the general models keep the quick one.
        data = search.data
        own = search.choose("full", None)
        starts = general_starts(data, 4, n_starts, generator(seed))
        runs = run_families(data, [(spectral.family(name), starts) for name in _PAPER_MODELS], effort.stopping)
        return from_records([score_row(data, own) | {"model": "IP/IP"}, *(score_row(data, run) for run in runs)])


def _unpack(x: Data) -> tuple[Data, float]:
    """The values, and the least noise that they can have."""
    if isinstance(x, Channels):
        return Labelled(x.values, x.row_names, None), x.min_noise
    return x, 0.0


def _describe(fitted: Fitted, search: Search, run: FamilyRun, *, automatic: bool) -> IPComparison:
    pairs, model, data = fitted.pairs, fitted.model, search.data
    name = checks.variant_name(model.name, pairs.swapped)
    summary = fitted.summary()
    changed = checks.changed_calls(data, run, model)
    structured = model.eligible(run.parameters.gaussians) & ~np.isnan(changed)
    shared = shared_fields(pairs.table, data, run)
    shared["_starts"] |= {"expected_structure": structured.tolist(), "calls_changed": changed.tolist()}
    notes = [checks.describe_choice(name, automatic)]
    if empty := pairs.count(EMPTY):
        notes.append(f"{counted(empty, 'row')} with no signal in either sample were set aside as background.")
    if missing := pairs.count(MISSING):
        notes.append(f"{counted(missing, 'row')} with a missing value stayed unclassified.")
    if wild := pairs.count(WILD):
        notes.append(f"Called, but left out of the fit as far beyond all others: {counted(wild, 'row')}.")
    misfits = checks.misfits(data, run, model, summary, pairs.swapped)
    if empty and not search.min_noise:
        misfits.append("A heap of rows at the minimum suggests counts, which need prepare_channels' own transform.")
    shared.update(model=name, notes=tuple(notes))
    return IPComparison(
        **summary._asdict(),
        **shared,
        noise=float(model.noise(fitted.parameters.covariances)),
        n_missing=missing,
        n_empty=empty,
        n_structured_starts=int(structured.sum()),
        most_calls_changed=int(changed[structured].max(initial=0)),
        warnings=(*run.notes(), *misfits),
        _variants=checks.variant_columns(search, run, pairs.swapped),
        _posterior=Deferred(pairs.table, fitted.posterior, values_per_row=4),
        _possible=fitted.possible(directed=True),
    )
