"""What `compare` asks of a card. The size matters: among more bins, some need more of Newton's steps."""

import numpy as np
import pandas as pd
import pytest

import gpuexpr as gx

N, MOST_LAUNCHES = 300_000, 1500


def bins():
    rng = np.random.default_rng(0)
    is_marked, is_lost = (np.repeat(rng.random(N // 20) < share, 20) for share in (0.2, 0.1))
    signal = np.where(is_marked, 60, 4) * rng.lognormal(0, 0.4, N)
    means = {"wt1": signal, "wt2": signal, "ko1": signal / 8**is_lost, "ko2": signal / 8**is_lost, "input": 4}
    reads = {name: rng.poisson(mean * rng.gamma(50, 0.02, N)) for name, mean in means.items()}
    return pd.DataFrame({"chrom": "chr1", "start": 500 * np.arange(N), "end": 500 * np.arange(1, N + 1), **reads})


def launches(gpu, columns):
    """Of a comparison, whose calls must be the host's."""
    found, table = [], bins()
    done = gpu.measure(lambda: found.append(gx.differential_binding(table, columns, device="cuda").calls))
    pd.testing.assert_frame_equal(found[0], gx.differential_binding(table, columns, device="cpu").calls, atol=2e-4)
    assert found[0]["call"].isin(["enriched", "depleted"]).sum() > 20
    return done.launches


@pytest.mark.parametrize("columns", [("wt1", "ko1"), ("input", "wt*"), ("wt*", "ko*")], ids=["single", "input", "2+2"])
def test_a_comparison_makes_few_launches(gpu, columns):
    assert 0 < launches(gpu, columns) <= MOST_LAUNCHES
