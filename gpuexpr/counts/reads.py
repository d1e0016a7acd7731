"""The one refusal of a sample that has no reads."""

from collections.abc import Callable

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError


def require_reads(totals: Host, name: Callable[[Host], str] = lambda _: "one of the samples") -> None:
    """`name` words the samples at some positions."""
    if (empty := np.flatnonzero(totals == 0)).size:
        raise InputError(f"There are no reads in {name(empty)}. Leave out such samples, or check the chosen columns.")
