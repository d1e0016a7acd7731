"""When a start has gone far enough."""

from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import check_between, check_count
from gpuexpr.mixture.expectation import Sample


class _Unstated(float):
    """A number that can be told from the same one given by the caller."""


#: The default `tol`, under which a large fit may stop sooner.
USUAL_TOL: float = _Unstated(1e-6)
#: A summary is itself only this good a picture of the data.
_SUMMARY_TOLERANCE = 1e-4
#: Sampling error costs a fit 0.5 of log-likelihood per parameter. A pass that gains less than these per parameter ends
#: a large fit, or one that is only to be compared with others. The second held on the tables of the benchmarks.
_LEAST_GAIN, _LEAST_ROUGH_GAIN = 1e-3, 1e-2
#: A fit is large from this many rows, or from fewer once a start has spent about 30 ms of products on them.
_MANY_ROWS = 50_000
_LONG_FIT_ROWS, _LONG_FIT_PRODUCTS = 2000, 3e8


@dataclass(frozen=True)
class Stopping:
    tol: float
    max_iter: int
    #: Whether the fit is only to be compared with others, as one on a summary is.
    is_rough: bool = False

    def __post_init__(self) -> None:
        check_count("max_iter", self.max_iter)
        check_between("tol", self.tol, 0, 1)

    def tolerance(self, sample: Sample, amplification: Host) -> Host:
        """For the largest change of a parameter, and no finer than the sample's float type can resolve."""
        wanted = max(self.tol, _SUMMARY_TOLERANCE) if sample.is_summary or self.is_rough else self.tol
        return np.maximum(wanted, sample.space.eps * (16 + np.sqrt(amplification)))

    def is_exact(self, sample: Sample) -> bool:
        """Whether a start may have to go on until it meets `tol`."""
        may_stop_early = isinstance(self.tol, _Unstated) and sample.rows.shape[0] >= _MANY_ROWS
        return not (sample.is_summary or self.is_rough or may_stop_early)

    def least_gain(self, sample: Sample, work: Host, *, racing: bool) -> Host | float:
        """The gain per pass and parameter at which a start may stop. `work` is each one's products per row so far."""
        n = sample.rows.shape[0]
        if self.is_rough or (racing and sample.is_summary):
            return _LEAST_ROUGH_GAIN * sample.total / n
        if not isinstance(self.tol, _Unstated):
            return 0.0
        if sample.is_summary:
            return _LEAST_GAIN * sample.total / n
        is_large = (n >= _MANY_ROWS) | ((n >= _LONG_FIT_ROWS) & (n * work >= _LONG_FIT_PRODUCTS))
        return np.where(is_large, _LEAST_GAIN * min(sample.total / n, 1.0), 0.0)
