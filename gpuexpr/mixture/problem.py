"""What `fit_mixture` and `select_mixture` share: from their options to runs, and from a run to a fit."""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from gpuexpr.backend.indexing import take_each
from gpuexpr.backend.space import Host
from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import InputError, warn
from gpuexpr.mixture import layouts, student
from gpuexpr.mixture.checkpoint import Checkpoint
from gpuexpr.mixture.evaluation import Exact, shares
from gpuexpr.mixture.gaussians import Family, component_order
from gpuexpr.mixture.given import Init, user_start
from gpuexpr.mixture.options import Options
from gpuexpr.mixture.parameters import Moments, Parameters
from gpuexpr.mixture.regularizers import Regularizer, automatic_ridge
from gpuexpr.mixture.result import MixtureFit, shown_fields
from gpuexpr.mixture.runs import Effort, FamilyRun, run_families, shared_fields
from gpuexpr.mixture.samples import Prepared, prepare
from gpuexpr.mixture.starts import Starts, combine, general_partitions
from gpuexpr.table.aliases import Vector
from gpuexpr.table.containers import Table
from gpuexpr.table.deferred import Deferred

#: Up to this many dimensions, several families gain more from sharing their passes than from layouts of their own.
_MOST_SHARING = 4
_FIRST_NOISE = 0.05


class Problem:
    """A table that is ready for some families, with each of the `counts` of components."""

    def __init__(
        self,
        table: Table,
        weights: Vector | None,
        families: Sequence[Family],
        counts: Sequence[int],
        options: Options,
        effort: Effort,
        seed: int,
        rng: np.random.Generator,
    ) -> None:
        self.table, self.families, self.options, self.effort, self.seed = table, families, options, effort, seed
        d = table.shape[1]
        if options.ridge.shape not in ((), (d,)):
            raise InputError(
                f"regularize has {options.ridge.size} numbers; give one, or one for each of the {d} columns."
            )
        n = table.shape[0]
        if n <= d and options.asks("auto") and any(family.layout != layouts.DIAGONAL for family in families):
            warn(
                f"x has {n:,} rows and {d:,} columns, too few rows for full covariances, which may take very long. "
                "If the observations are in the columns, transpose it; or else use a diagonal model or principal axes."
            )
        self._layouts = _layouts_for(families, d)
        n_starts = effort.n_starts * len(families) * len(counts)
        needs = options.needs(max(counts), n_starts, tuple(dict.fromkeys(self._layouts.values())))
        self.data: Prepared = prepare(table, table.weights(weights), needs, rng)
        self._regularizer = options.regularizer(table, self.data, families)

    def run(
        self,
        k: int,
        rng: np.random.Generator,
        checkpoint: PathLike | None,
        *,
        rescues: bool,
        init: Init | None = None,
        n_starts: int,
    ) -> list[FamilyRun]:
        """A run for each family. If `rescues`, one whose starts all collapse is run again with the automatic ridge."""
        drawn = n_starts - (init is not None)
        partitions = general_partitions(self.data, k, drawn, rng) if drawn else None

        @cache
        def starts(layout: str) -> Starts:
            blur = partial(self._regularizer.blur, self.families[0])
            parts = [] if init is None else [user_start(self.table, self.data, init, k, layout, blur)]
            parts += [] if partitions is None else [partitions.starts(self.data, layout)]
            return combine([part._replace(moments=self._with_extras(part.moments)) for part in parts])

        names = [family.name for family in self.families for _ in range(n_starts)]
        saved = Checkpoint(checkpoint, self.data, names, k, self.effort.stopping, self.options.identity)
        runs = self._run_by_layout(self.families, starts, self._regularizer, saved)
        collapsed = [family for family in self.families if runs[family].best is None]
        if collapsed and rescues and self.options.asks("auto"):
            runs |= self._run_by_layout(collapsed, starts, automatic_ridge(self.data.variances), saved)
        return [runs[family] for family in self.families]

    def _run_by_layout(
        self, families: Sequence[Family], starts: Callable[[str], Starts], regularizer: Regularizer, saved: Checkpoint
    ) -> dict[Family, FamilyRun]:
        runs: list[FamilyRun] = []
        for layout in dict.fromkeys(self._layouts[family] for family in families):
            entries = [(family, starts(layout)) for family in families if self._layouts[family] == layout]
            runs += run_families(
                self.data, entries, self.effort.stopping, regularizer=regularizer, seed=self.seed, checkpoint=saved
            )
        return {run.family: run for run in runs}

    def _with_extras(self, moments: Moments) -> Moments:
        """A start gets the noise and the tails that the model has, unless it brings its own."""
        log_noise = (
            np.full(len(moments.shares), np.log(_FIRST_NOISE)) if moments.log_noise is None else moments.log_noise
        )
        log_df = np.full(moments.shares.shape, np.log(student.FIRST_DF)) if moments.log_df is None else moments.log_df
        return moments._replace(
            log_noise=log_noise if self.options.noise else None,
            log_df=log_df if self.options.distribution == "t" else None,
        )

    def fit(self, run: FamilyRun) -> MixtureFit:
        assert run.best is not None
        table, data = self.table, self.data
        exact = Exact(_in_order(run, data.centre), data.ordered.log_sides)
        compute = partial(exact.stack, table.rows, shares, data.ordered.incomplete)
        at_hand = compute() if table.rows.in_memory else None
        fields = shared_fields(table, data, run, at_hand) | table.deliver(shown_fields(exact.parameters))
        if run.regularizer is not self._regularizer:
            fields["notes"] = (_ridge_note(run), *fields["notes"])
        k = run.parameters.means.shape[1]
        posterior = Deferred(table, compute if at_hand is None else lambda: at_hand, values_per_row=k)
        return MixtureFit(**fields, regularization=run.regularizer.used, _exact=exact, _posterior=posterior)


def _layouts_for(families: Sequence[Family], d: int) -> dict[Family, str]:
    is_sharing = d <= _MOST_SHARING and len({family.layout for family in families}) > 1
    return {family: layouts.FULL if is_sharing else family.layout for family in families}


def _in_order(run: FamilyRun, centre: Host) -> Parameters:
    """The best start as a batch of one, in its family's own layout, with its components in the documented order."""
    assert run.best is not None
    found = take_each(run.parameters, np.array([run.best]))
    proportions, means, covariances = (part[None] for part in run.start(run.best, centre))
    covariances = layouts.reduced(covariances, proportions, run.family.layout)
    order = component_order(means, covariances)
    covariances = covariances[:, order] if covariances.shape[1] > 1 else covariances
    return Parameters(
        proportions[:, order],
        means[:, order],
        covariances,
        found.noise,
        None if found.df is None else found.df[:, order],
    )


def _ridge_note(run: FamilyRun) -> str:
    used = run.regularizer.used
    amount = f"{used:.3g}" if isinstance(used, float) else "1% of its column's variance"
    return (
        f"Every start of {run.family.name} collapsed, on tied values or too few rows, so {amount} was added to "
        "each variance. The likelihood and BIC depend on that amount; regularize sets another."
    )
