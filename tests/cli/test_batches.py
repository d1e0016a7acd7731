"""`--remove-batch` in the commands that draw."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuexpr as gx
from tests.study.single_cells import annotated_cells


@pytest.fixture
def batched(tmp_path):
    rng, names = np.random.default_rng(0), [f"s{i}" for i in range(12)]
    group, batch = np.arange(12) // 6, np.array([0, 0, 0, 0, 1, 1, 0, 0, 1, 1, 1, 1])
    y = 8 + rng.normal(0, 0.3, (12, 80)) + np.outer(group, rng.normal(size=80)) + np.outer(batch, rng.normal(0, 3, 80))
    sheet = pd.DataFrame({"group": np.array(["ko", "wt"])[group], "batch": batch}, pd.Index(names, name="sample"))
    pd.DataFrame(y.T, [f"g{j}" for j in range(80)], names).to_csv(tmp_path / "y.csv")
    sheet.to_csv(tmp_path / "sheet.csv")
    return y, sheet


@pytest.mark.parametrize("command", ["pca", "explore"])
def test_the_first_axis_is_the_batch_until_it_is_removed(command, batched, cli, tmp_path):
    y, sheet = batched

    def first_axis(*options):
        status, said = cli(command, "y.csv", "--samples", "sheet.csv", "--out", "out", "--no-report", *options)
        assert status == 0, said
        return pd.read_csv(tmp_path / "out" / "samples.tsv", sep="\t")["axis1"]

    assert abs(np.corrcoef(first_axis(), sheet["batch"])[0, 1]) > 0.95
    found = first_axis("--remove-batch", "batch", "--protect", "~ group")
    assert abs(np.corrcoef(found, sheet["group"] == "wt")[0, 1]) > 0.95
    assert_allclose(
        found, gx.pca(gx.remove_batch(y, "batch", sheet.reset_index(drop=True), protect="~ group"), 1).scores[:, 0]
    )
    status, said = cli(command, "y.csv", "--samples", "sheet.csv", "--protect", "~ group")
    assert status == 2 and "--remove-batch" in said


def test_donors_can_be_removed_from_single_cells():
    adata = annotated_cells(n=300, p=100, empty=6)
    study = gx.explore(adata, adata.obs, remove_batch="donor", min_counts=5, top=30, factors=[])
    means = pd.DataFrame(study.pca.scores).groupby(study.samples["donor"].to_numpy()).mean()
    assert np.abs(means.to_numpy()).max() < 1e-4
