import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuexpr as gx
from gpuexpr.linear.inference import NOT_CONVERGED
from gpuexpr.report.cells import cell_types
from gpuexpr.report.page import Page
from tests.study.single_cells import CHANGED, annotated_cells, scaled

PLANTED = {f"g{j}" for j in range(CHANGED)}


def failed(study):
    return {check.name: check.message for check in study.checks if not check.passed}


def found_in(table):
    return set(table["gene"][table["p_adjusted"] < 0.05])


def sums_by_pandas(adata, by):
    return adata.to_df().astype(float).groupby([adata.obs[name] for name in by], observed=True).sum()


def test_sums_on_every_backend(backend):
    adata = annotated_cells(n=300, p=60)
    sums = gx.pseudobulk(backend(adata.X.toarray()), "donor,cell_type", adata.obs.reset_index(drop=True), min_cells=1)
    assert np.array_equal(sums.values, sums_by_pandas(adata, ["donor", "cell_type"]))
    assert list(sums.index[:2]) == ["d0_B", "d0_NK"] and sums.samples["n_cells"].sum() == 300


def test_cells_without_a_label_and_small_sums_are_left_out_and_named():
    adata = annotated_cells(n=600, p=60)
    adata.obs.loc[adata.obs_names[:7], "cell_type"] = np.nan
    adata.obs["depth"] = np.arange(600)
    few = (adata.obs["donor"] == "d1") & (adata.obs["cell_type"] == "B")
    adata = adata[~few | (few.cumsum() <= 3)].copy()
    with gx.configure(memory="1MB"):
        sums = gx.pseudobulk(adata, ["donor", "cell_type"])
    assert np.array_equal(sums.values, sums_by_pandas(adata, ["donor", "cell_type"]).drop(("d1", "B")))
    assert list(sums.samples) == ["donor", "cell_type", "condition", "n_cells"]
    assert "7 cells with no donor" in " ".join(sums.notes) and "fewer than 10 cells: 'd1_B'" in " ".join(sums.notes)


@pytest.mark.parametrize("by", ["donor,cell_type", "cell_type, donor"])
def test_each_type_gets_the_usual_count_model(by):
    adata = annotated_cells(n=2400, effect=1.5, donors=8)
    result = gx.differential_expression(adata, pseudobulk=by)
    top = result.top()
    assert result.formula == "~ condition" and not failed(result) and list(top.columns[-2:]) == ["status", "cell_type"]
    assert found_in(top[top["cell_type"] == "T"]) >= PLANTED and len(found_in(top) - PLANTED) <= 3
    counts = sums_by_pandas(adata, ["cell_type", "donor"]).loc["T"].reset_index(drop=True)
    usual = gx.differential_expression(counts, {"condition": ["control", "sick"] * 4}, transform="counts")
    assert_allclose(result.studies["T"].coefficients["t"], usual.coefficients["t"])


def test_sums_are_silent_where_cells_as_replicates_are_not():
    false_by_sums = 0
    for seed in range(4):
        adata = annotated_cells(n=1800, p=200, seed=seed)
        false_by_sums += len(found_in(gx.differential_expression(adata, None, "~ condition", pseudobulk="donor").top()))
    by_cells = gx.differential_expression(adata, None, "~ condition")
    assert false_by_sums <= 1 and len(found_in(by_cells.top())) > 10
    assert list(failed(by_cells)) == ["cells"] and "--pseudobulk donor,cell_type" in failed(by_cells)["cells"]
    assert_allclose(by_cells.values.values, np.log2(1 + scaled(adata.X)), rtol=1e-5)
    assert not failed(gx.differential_expression(adata[:300], None, "~ condition + (1 | donor)"))


def test_too_many_cells_are_refused_with_the_remedy():
    with gx.configure(memory="2MB"), pytest.raises(gx.InputError, match=r"900 x 400.*--pseudobulk donor,cell_type"):
        gx.differential_expression(annotated_cells(), None, "~ condition")


def test_a_treatment_within_donors_divides_their_cells():
    adata = annotated_cells(n=2400, effect=1.5, donors=8)
    adata.obs["donor"] = [f"p{i % 8 // 2}" for i in range(2400)]
    paired = gx.differential_expression(adata, None, "~ donor + condition", pseudobulk="donor,cell_type")
    assert len(paired.studies["T"].samples) == 8 and not failed(paired)
    assert found_in(paired.studies["T"].anova.query("term == 'condition'")) >= PLANTED
    unpaired = gx.differential_expression(adata, None, "~ condition", pseudobulk="donor,cell_type")
    assert "(1 | donor)" in failed(unpaired)["donors"]
    whole = gx.differential_expression(adata, None, "~ donor + condition", pseudobulk="donor,condition")
    assert isinstance(whole, gx.DifferentialExpression) and whole.sums.shape == (8, 400)
    adata.obs["depth"] = np.arange(2400.0)
    with pytest.raises(gx.InputError, match="'depth' differs between the cells"):
        gx.differential_expression(adata, None, "~ condition + depth", pseudobulk="donor")


def test_a_type_that_lacks_the_baseline_or_replicates_is_skipped():
    adata = annotated_cells(n=1800, donors=9)
    adata.obs["condition"] = np.array(["a", "b", "c"])[np.arange(1800) % 3]
    kind, obs = adata.obs["cell_type"], adata.obs
    adata = adata[
        (kind == "T") | ((kind == "B") & (obs["condition"] != "a")) | ((kind == "NK") & (np.arange(1800) % 9 < 3))
    ]
    with pytest.warns(gx.DataWarning, match="was not tested"):
        result = gx.differential_expression(adata, None, "~ condition", pseudobulk="donor,cell_type")
    assert list(result.studies) == ["T"] and "condition 'a'" in result.skipped["B"] and "NK" in result.skipped


def test_what_cannot_be_summed_is_refused():
    adata = annotated_cells(n=200, p=80)
    with pytest.raises(gx.InputError, match="no column 'patient'; it has 'donor'"):
        gx.pseudobulk(adata, "patient")
    counts, adata.X = adata.X, np.log1p(scaled(adata.X))
    with pytest.raises(gx.InputError, match="Only counts can be summed"):
        gx.pseudobulk(adata, "donor")
    adata.layers["counts"] = counts
    assert gx.pseudobulk(adata, "donor").values.sum() == counts.sum()


def test_the_command_with_a_sheet_of_donors(cli, tmp_path):
    adata = annotated_cells(n=1800, effect=1.5)
    adata.obs.drop_duplicates("donor")[["donor", "condition"]][::-1].to_csv(tmp_path / "donors.csv", index=False)
    expected = gx.differential_expression(adata, pseudobulk="donor,cell_type").top()
    del adata.obs["condition"]
    adata.write_h5ad(tmp_path / "cells.h5ad")
    status, said = cli(
        "test", "cells.h5ad", "--samples", "donors.csv", "--pseudobulk", "donor,cell_type", "--out", "out"
    )
    assert status == 0 and "T: sick against control" in said and "failed" not in said, said
    top = pd.read_csv(tmp_path / "out" / "top.tsv", sep="\t")
    assert list(top["gene"]) == list(expected["gene"]) and list(top["cell_type"].unique()) == ["B", "NK", "T"]
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert len(summary["inputs"]) == 2 and summary["results"]["significant"]["T"]["condition"] >= 15
    assert gx.io.read_expression(tmp_path / "out" / "pseudobulk.tsv").values.sum() == adata.X.sum()


def test_the_page_warns_of_failed_fits_in_their_cell_type():
    found = gx.differential_expression(annotated_cells(), pseudobulk="donor,cell_type")
    sound, troubled = Page("sound", is_drawn=False), Page("troubled", is_drawn=False)
    cell_types(sound, found)
    found.fit["NK"]._status[:3] = NOT_CONVERGED
    cell_types(troubled, found)
    assert sound.warnings == [] and troubled.warnings == ["NK: The status is 'not converged' for 3 genes."]


def test_a_donor_may_be_called_sample_and_be_excluded(cli, tmp_path):
    adata = annotated_cells(n=1600, p=150, donors=8)
    adata.obs = adata.obs.rename(columns={"donor": "sample"})
    adata.obs["cell_type"] = np.where(np.arange(1600) < 5, "rare", adata.obs["cell_type"])
    adata.write_h5ad(tmp_path / "cells.h5ad")
    status, said = cli("test", "cells.h5ad", "--pseudobulk", "sample,cell_type", "--exclude", "d0,d7", "--out", "out")
    assert status == 0 and "rare was not tested" in said and "400 cells, as asked" in said, said
    sums = pd.read_csv(tmp_path / "out" / "pseudobulk_samples.tsv", sep="\t")
    assert set(sums["input_sample"]) == {f"d{i}" for i in range(1, 7)}
    status, said = cli("test", "cells.h5ad", "--pseudobulk", "sample", "--no-report")
    assert status == 0 and "No gene is up or down" in said


def test_libraries_of_one_patient_are_no_replicates():
    adata = annotated_cells(n=1600, p=150, donors=8)
    adata.obs["patient"] = [f"p{i % 4}" for i in range(1600)]
    study = gx.differential_expression(adata, None, "~ condition", pseudobulk="donor")
    assert "(1 | patient)" in failed(study)["donors"]
    study = gx.differential_expression(adata, None, "~ condition + (1 | patient)", pseudobulk="donor")
    assert "donors" not in failed(study)


def test_neither_scaling_nor_an_idle_random_term_hides_the_cells():
    adata = annotated_cells(n=240, p=80)
    adata.obs["coin"] = np.random.default_rng(0).choice(list("abcd"), 240)
    assert "cells" in failed(gx.differential_expression(adata, None, "~ condition + (1 | coin)"))
    adata.X = gx.center(np.log1p(scaled(adata.X)))
    study = gx.differential_expression(adata, None, "~ condition")
    assert "cells" in failed(study) and "not fold changes" in " ".join(study.notes)


@pytest.mark.parametrize("base", [2, np.e, 10])
def test_fold_changes_do_not_depend_on_the_base_of_logs(base):
    adata = annotated_cells(n=200, p=200)
    expected, genes = gx.differential_expression(adata, None, "~ condition"), gx.prepare_cells(adata, top=30).columns
    adata.X = np.log1p(scaled(adata.X)) / np.log(base)
    found = gx.differential_expression(adata, None, "~ condition")
    assert_allclose(found.coefficients["estimate"], expected.coefficients["estimate"], atol=1e-5)
    assert gx.prepare_cells(adata, top=30).columns.equals(genes)


def test_estimated_counts_are_summed_when_they_are_declared():
    adata = annotated_cells(n=600, p=100)
    adata.X.data *= np.random.default_rng(0).uniform(0.8, 1, adata.X.nnz).astype(np.float32)
    with pytest.raises(gx.InputError, match="say --transform counts"):
        gx.differential_expression(adata, pseudobulk="donor")
    study = gx.differential_expression(adata, pseudobulk="donor", transform="counts")
    assert_allclose(study.sums.values, sums_by_pandas(adata, ["donor"]))


def test_sparse_counts_that_are_declared_to_be_samples_are_tested_as_such():
    adata = annotated_cells(n=120, p=200)
    counts, sheet = 30 * adata.X.toarray(), adata.obs.reset_index(drop=True)
    assert "say --transform counts" in failed(gx.differential_expression(counts, sheet, "~ condition"))["cells"]
    assert "cells" not in failed(gx.differential_expression(counts, sheet, "~ condition", transform="counts"))
