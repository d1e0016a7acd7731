"""One fitted model, fitted again under other weights. Each set of weights is a start of the driver."""

from dataclasses import replace

import numpy as np

from gpuexpr.backend.draws import generator
from gpuexpr.backend.indexing import on_host, take_each
from gpuexpr.backend.space import Host, map_arrays
from gpuexpr.mixture.batch import Batch
from gpuexpr.mixture.driver import Driver
from gpuexpr.mixture.expectation import WHITENED
from gpuexpr.mixture.gaussians import Family
from gpuexpr.mixture.options import Options
from gpuexpr.mixture.parameters import Moments, Parameters
from gpuexpr.mixture.samples import prepare
from gpuexpr.mixture.stopping import Stopping
from gpuexpr.table.containers import Table

#: A refit ends when a step is this share of a mean's standard error, or no more than the second, in deviations.
_SHARE_OF_ERROR, _COARSEST = 0.01, 1e-3
_MOST_ITERATIONS = 1000
#: `prepare` counts on a long fit from each start; a refit takes about this share of its passes.
_SHARE_OF_PASSES = 0.2


class Refits:
    """`fitted` is a batch of one. `count` is about how many refits are to come."""

    def __init__(
        self, table: Table, weights: Host | None, family: Family, options: Options, fitted: Parameters, count: int
    ) -> None:
        needs = options.needs(fitted.means.shape[1], max(1, int(_SHARE_OF_PASSES * count)), (family.layout,))
        self.data = data = prepare(table, weights, needs, generator(0))
        self.family, self.fitted, self.weights = family, fitted, weights
        self._regularizer = options.regularizer(table, data, [family])
        self._stopping = Stopping(min(_SHARE_OF_ERROR / data.total**0.5, _COARSEST), _MOST_ITERATIONS)
        centred = map_arrays(table.space.wide.floats, fitted._replace(means=fitted.means - data.centre))
        found = on_host(data.ordered.expect(centred, WHITENED))
        self.log_likelihood, self._moments = float(found.log_likelihood[0]), found.moments

    def run(self, weights: Host, starts: Moments | None = None) -> Batch:
        """Under (refits, n) weights that all have one total, from the fit or from `starts` about the data's centre.

        The means that come back are in the data's own coordinates.
        """
        sample = self.data.ordered
        sample = replace(sample, weights=sample.space.floats(weights).T, total=float(weights[0].sum()))
        starts = take_each(self._moments, np.zeros(len(weights), int)) if starts is None else starts
        batch = Driver([sample], [self.family] * len(weights), self._stopping, self._regularizer).run(
            Batch.begin(starts)
        )
        batch.parameters.means[:] += self.data.centre
        return batch
