"""After the transform, no sample is higher or lower than the others as a whole."""

import numpy as np

from gpuexpr.errors import name_some
from gpuexpr.study.checks.common import how_to_normalize
from gpuexpr.study.checks.finding import Finding, failed, passed
from gpuexpr.study.checks.stages import PreparedTable
from gpuexpr.study.portion import FEWEST_GENES

#: A sample may lie this far from the others: in log2, or in standard errors if that is more.
_MOST_SHIFT, _MOST_ERRORS = 0.5, 5


def check(table: PreparedTable) -> Finding | None:
    if table.portion.values.shape[1] < FEWEST_GENES:
        return None
    offsets, error = table.offsets
    gaps = np.abs(offsets)
    apart = np.flatnonzero(gaps > max(_MOST_SHIFT, _MOST_ERRORS * error))
    if not apart.size:
        return passed(f"The samples' medians lie within {gaps.max():.2f} of their middle.")
    furthest_first = table.portion.names[apart[np.argsort(-gaps[apart])]]
    return failed(
        f"After the transform the samples' medians are unequal: {name_some(furthest_first)} lie up to "
        f"{gaps.max():.2f} from the others on the log scale. Depth or brightness was not corrected, or "
        f"these samples are poor. {how_to_normalize(table.transform)}"
    )
