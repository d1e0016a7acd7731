"""An option that makes no sense is refused by name, rather than ignored or left to crash."""

import numpy as np
import pytest

import gpuexpr as gx
from tests.support import blobs

X, LABELS = blobs(24, 4)
COUNTS, SHEET = np.random.default_rng(0).poisson(30, (24, 40)), {"g": LABELS.astype(str)}
CALLS = {
    "kmeans": ((X, 2), ["seed", "tol"]),
    "pam": ((X, 2), ["seed"]),
    "select_mixture": ((X, 2), ["seed", "tol"]),
    "fit_hmm": ((X, 2), ["seed", "tol", "n_starts"]),
    "cca": ((X[:, :2], X[:, 2:]), ["ridge"]),
    "impute": ((X,), ["tol"]),
    "lm": ((X, "~ g", SHEET), ["thresholds"]),
    "voom": ((COUNTS, "~ g", SHEET), ["min_count", "normalization"]),
    "box_cox": ((COUNTS + 1, "~ g", SHEET), ["powers"]),
    "log_transform": ((COUNTS,), ["base", "offset"]),
    "filter_variables": ((X,), ["min_variance", "max_missing", "top"]),
    "quantiles": ((X,), ["probabilities"]),
    "t_test": ((X,), ["confidence", "adjust"]),
    "explore": ((X,), ["samples", "missing", "k"]),
}


@pytest.mark.parametrize("value", ["abc", np.nan])
@pytest.mark.parametrize(("name", "option"), [(name, option) for name in CALLS for option in CALLS[name][1]])
def test_nonsense(name, option, value):
    with pytest.raises(gx.InputError, match=option):
        getattr(gx, name)(*CALLS[name][0], **{option: value})
