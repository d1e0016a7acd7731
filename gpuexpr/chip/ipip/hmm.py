"""A comparison refitted as a hidden Markov model along the chromosomes."""

from dataclasses import replace

from gpuexpr.backend.indexing import take_each, take_rows
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import map_arrays
from gpuexpr.chip.ipip.calls import IPComparison
from gpuexpr.chip.ipip.fitted import Fitted, in_groups
from gpuexpr.chip.ipip.model import BACKGROUND, membership
from gpuexpr.chip.ipip.rows import EMPTY
from gpuexpr.errors import counted
from gpuexpr.mixture.baum_welch import baum_welch, path_entropy, viterbi
from gpuexpr.mixture.chains import Chains
from gpuexpr.mixture.runs import Effort
from gpuexpr.mixture.samples import Prepared
from gpuexpr.mixture.scan import Scan
from gpuexpr.table.deferred import Deferred


def along_chromosomes(
    mixture: IPComparison, fitted: Fitted, data: Prepared, chains: Chains, effort: Effort
) -> IPComparison:
    """Refit as an HMM. Rows that were not fitted pass the chain on without an emission."""
    pairs, model, space = fitted.pairs, fitted.model, fitted.pairs.table.space
    scan = Scan.of(replace(pairs.table, rows=data.ordered.rows).array(), pairs.fitted, chains)
    centred = fitted.parameters._replace(means=fitted.parameters.means - data.centre)
    start = map_arrays(lambda part: part[None], centred)
    gaps = "" if chains.max_gap is None else f", broken at gaps over {chains.max_gap:,.0f}"
    notes = [f"The HMM ran along {counted(int(chains.begins.sum()), 'chain')}{gaps}."]
    trained = baum_welch(scan, model, start, None, tol=effort.stopping.tol, max_iter=effort.stopping.max_iter)
    if (model.sides(trained.parameters) != model.sides(start)).any():
        trained = baum_welch(scan, None, start, None, tol=effort.stopping.tol, max_iter=effort.stopping.max_iter)
        notes.append("Refitting the groups moved one across the diagonal's edge, so the HMM kept the mixture's.")
    found = take_each(trained.parameters, 0)
    fitted = replace(fitted, parameters=found._replace(means=found.means + data.centre))
    states = scan.posterior(trained.model)
    posterior = Rows(states).stack(in_groups, fitted.members, beside=(pairs.kinds,))
    path = take_rows(space.index(fitted.groups), viterbi(scan, trained))
    if pairs.kinds is not None:
        path = space.xp.where(space.adopt(pairs.kinds == EMPTY), BACKGROUND, path)
    members = membership(fitted.groups)
    flows = (members * found.proportions[:, None]).T @ trained.transitions @ members
    k = len(model.slots)
    warnings = mixture.warnings
    if not trained.converged:
        warnings += ("Baum-Welch had not converged; raise max_iter.",)
    return replace(
        mixture,
        **fitted.summary()._asdict(),
        log_likelihood=trained.history[-1],
        n_parameters=mixture.n_parameters + k * (k - 1),
        entropy=path_entropy(states, pairs.fitted),
        converged=trained.converged,
        history=trained.history,
        notes=(*mixture.notes, *notes),
        warnings=warnings,
        noise=float(model.noise(found.covariances)),
        transitions=flows / flows.sum(axis=1, keepdims=True),
        path=path,
        _posterior=Deferred(pairs.table, lambda: posterior, values_per_row=0),
        # A row's neighbours may rightly outweigh its own noisy direction.
        _possible=fitted.possible(directed=False),
    )
