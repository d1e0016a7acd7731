"""Whole ChIP experiments, simulated: scalings, the claim `identical`, many conditions, and inputs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuexpr as gx
from ci.benchmarks.trials import directions
from gpuexpr.io.genome.reading import channels_in_memory
from gpuexpr.study.binding.analysis import GlobalChangeHidden
from gpuexpr.study.binding.copy_number import InputsAllowedFor
from gpuexpr.study.binding.noise import NoiseModelled
from tests.study.tables import failed

N = 1500
ROWS = np.arange(N)
SIGNAL = np.random.default_rng(1).lognormal(4.5, 0.7, N)
FIRST, SECOND = ROWS < 100, (ROWS >= 100) & (ROWS < 200)


def peaks(means, replicates=2, dispersion=0.02, seed=0):
    """Named peaks, with columns such as ``wt_1`` for each of the `means`."""
    rng = np.random.default_rng(seed)
    start = np.cumsum(rng.integers(5_000, 50_000, N))
    table = {"name": [f"site{k}" for k in ROWS], "chrom": "chr1", "start": start, "end": start + 400}
    for name, mean in means.items():
        for k in range(replicates):
            column = f"{name}_{k + 1}" if replicates > 1 else name
            table[column] = rng.poisson(mean * rng.gamma(1 / dispersion, dispersion, N))
    return pd.DataFrame(table)


def run(table, *columns, **options):
    return gx.differential_binding(table, columns or None, n_starts=1, **options)


def with_facts(table, **facts):
    return replace(channels_in_memory(table, None, None), **facts)


def found(study, rows=ROWS):
    return directions(study.calls)[rows]


def global_loss():
    table = peaks({"wt": SIGNAL, "ko": SIGNAL / np.random.default_rng(0).lognormal(1.4, 0.4, N)}, 3)
    return table, list(table.columns[4:])


def test_the_calls_are_those_of_glm_on_the_rows_that_pass_its_filter(backend):
    table = peaks({"wt": SIGNAL / 8, "ko": SIGNAL / 8 * 5.0**FIRST})
    counts = table.iloc[:, 4:].to_numpy(float)
    study = run(backend(counts), "1,2", "3,4", scale_factors=[1, 1.1, 0.9, 1])
    least = 10 * counts.sum(axis=0) / np.median(counts.sum(axis=0))
    tested = np.flatnonzero(((counts >= least).sum(axis=1) >= 2) | ((counts >= 10).sum(axis=1) >= 2))
    fit = gx.glm(counts[tested].T, "~ side", {"side": list("aabb")}, offsets=-np.log([1, 1.1, 0.9, 1]))
    expected = fit.contrast("side", "b", "a")
    assert_allclose(study.calls["q"][tested], expected["p_adjusted"], rtol=1e-4)
    assert_allclose(study.calls["log2_fold_change"][tested], expected["estimate"], atol=1e-4)
    weak = study.calls.drop(index=tested)
    assert len(weak) > 100 and (weak["q"] == 1).all() and weak["log2_fold_change"].notna().all()
    assert "identical" not in set(weak["call"])


def test_a_global_loss_shows_against_the_background_and_is_said_to_rest_on_it():
    table, names = global_loss()
    study = run(with_facts(table, outside_reads=dict.fromkeys(names, 10**6)))
    assert np.mean(found(study) < 0) > 0.9 and not (found(study) > 0).any()
    assert study.scalings["scaling"].tolist() == ["background", "peaks", "trend"]
    assert f"{np.sum(found(study) < 0):,} depleted" in failed(study)["scaling"]
    assert "--spike-ins" in failed(study)["scaling"] and study.calls["stable"].mean() < 0.5


def test_a_global_gain_is_tested_though_most_samples_have_few_reads():
    table = peaks({"wt": SIGNAL / 60, "ko": SIGNAL}, 3).drop(columns="ko_3")
    study = run(with_facts(table, outside_reads=dict.fromkeys(table.columns[4:], 10**6)))
    assert np.mean(found(study) > 0) > 0.95


@pytest.mark.parametrize("replicates", [1, 2])
def test_calls_between_unlike_conditions_are_stable_only_if_they_outlast_their_trend(replicates):
    unlike = SIGNAL * np.random.default_rng(2).lognormal(0, 1.5, N) * 30.0**FIRST
    table = peaks({"wt": SIGNAL, "liver": unlike}, replicates)
    study, without_trend = (run(table, "wt*", "liver*", scaling=name) for name in ("auto", "trend"))
    assert study.scalings["scaling"].tolist() == ["peaks", "trend"] and not study.calls["stable"].all()
    assert np.array_equal(study.calls["stable"], found(study) == found(without_trend))
    assert "scaling" not in failed(study) and "taken for biology" in " ".join(study.notes)


@pytest.mark.parametrize("options", [{}, {"pool": True}])
def test_peaks_alone_are_said_to_hide_a_global_change(options):
    table, names = global_loss()
    assert GlobalChangeHidden() in run(table, **options)._steps
    assert GlobalChangeHidden() not in run(table.assign(start=400 * ROWS, end=400 * ROWS + 400), **options)._steps
    assert GlobalChangeHidden() not in run(with_facts(table, outside_reads=dict.fromkeys(names, 10**6)))._steps


def test_contrasts_may_be_tested_a_few_at_a_time(monkeypatch):
    whole = run(peaks(THREE)).by_level["heat"].calls
    monkeypatch.setattr("gpuexpr.study.binding.noise._MOST_TESTED", 1)
    pd.testing.assert_frame_equal(run(peaks(THREE)).by_level["heat"].calls, whole)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_spike_ins_for_a_table_in_memory(tmp_path):
    table, names = global_loss()
    controls = peaks({"wt": SIGNAL * (ROWS > 0), "ko": SIGNAL * (ROWS > 1)}, 3, seed=1)
    controls.to_csv(tmp_path / "controls.tsv", sep="\t", index=False)
    both = pd.concat([table, controls.assign(chrom="dm6_2L")], ignore_index=True)
    for x, spike_ins in ((table, controls[names]), (table, tmp_path / "controls.tsv"), (both, "dm6_*")):
        assert np.mean(found(run(x, spike_ins=spike_ins)) < 0) > 0.9
    with pytest.raises(gx.InputError, match="regions as BED"):
        run(table, spike_ins=controls.drop(columns=names))


def test_a_sheet_in_memory_drives_the_run_and_columns_choose_among_it(tmp_path):
    table = peaks(THREE)
    sheet = pd.DataFrame({"SampleID": table.columns[4:], "Condition": np.repeat(list(THREE), 2)})
    files = sheet.assign(Counts=[tmp_path / name for name in sheet["SampleID"]])
    for path in files["Counts"]:
        table[["chrom", "start", "end", path.name]].to_csv(path, sep="\t", header=False, index=False)
    study = run(files, "control*", "drug*")
    assert study.calls["q"].equals(run(table, "control*", "drug*").calls["q"]) and "lacks" not in str(study.notes)
    assert "lacks: 'heat_2'" in " ".join(run(table.drop(columns="heat_2"), "control*", "drug*", samples=sheet).notes)
    for arguments, options, said in [
        ((sheet,), {}, "names no reads"),
        ((table, sheet), {}, "as samples="),
        ((("counts.tsv", sheet),), {}, "as samples="),
        ((table,), {"samples": sheet, "reference": "drug"}, "column and its baseline"),
    ]:
        with pytest.raises(gx.InputError, match=said):
            gx.differential_binding(*arguments, **options)


def test_each_scaling_of_the_batch_gives_what_it_gives_when_asked_for():
    table, names = global_loss()
    spiked = {name: np.random.default_rng(k).poisson(SIGNAL[:200]) for k, name in enumerate(names)}
    channels = with_facts(table, spike_ins=spiked, outside_reads={name: 10**6 * (1 + ("wt" in name)) for name in names})
    study = run(channels)
    assert study.scalings["scaling"].tolist() == ["spike_ins", "background", "peaks", "trend"]
    assert study.calls["log2_fold_change"].median() == pytest.approx(-2, abs=0.15)
    asked = [found(run(channels, scaling=name)) for name in study.scalings["scaling"]]
    assert [np.sum(own < 0) for own in asked] == study.scalings["depleted"].tolist()
    assert np.array_equal(study.calls["stable"], np.ptp(asked, axis=0) == 0)


def test_ips_of_unequal_efficiency_on_both_sides_are_no_global_change():
    """Against the background, the sides differ by 1.4-fold on average, and their replicates by three-fold."""
    table = peaks({"a_1": SIGNAL, "a_2": 3 * SIGNAL, "b_1": 1.4 * SIGNAL, "b_2": 4.2 * SIGNAL}, 1, dispersion=0.005)
    assert not found(run(with_facts(table, outside_reads=dict.fromkeys(table.columns[4:], 10**6)))).any()


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"scaling": "spike_ins"}, "needs --spike-ins"),
        ({"scaling": "background"}, "outside the peaks"),
        ({"scaling": "peaks", "normalize": False}, "leave out --scaling"),
        ({"scaling": "trend", "trend": False}, "--no-trend"),
    ],
)
def test_a_scaling_that_cannot_be_had_is_refused(options, said):
    with pytest.raises(gx.InputError, match=said):
        run(global_loss()[0], **options)


def test_unused_contigs_of_a_spike_in_fail_a_check():
    study = run(with_facts(global_loss()[0], foreign_contigs=("dm6_chr2L",)))
    assert "dm6_chr2L" in failed(study)["spike_ins"]


def test_weak_peaks_of_one_side_alone_are_a_finding_and_no_trend():
    is_own = np.quantile(SIGNAL, 0.4) > SIGNAL
    study = run(peaks({"a": SIGNAL, "b": np.where(is_own & (ROWS % 4 > 0), 2, SIGNAL)}))
    assert np.mean(found(study, is_own & (ROWS % 4 > 0)) < 0) > 0.9


@pytest.mark.parametrize("replicates", [1, 3])
def test_identical_needs_data_that_exclude_a_change(replicates):
    noisy, clean = (run(peaks({"a": SIGNAL, "b": SIGNAL}, replicates, spread)).calls for spread in (1.0, 0.005))
    assert np.mean(noisy["call"] == "identical") < 0.02 and np.mean(clean["call"][SIGNAL > 60] == "identical") > 0.9
    assert clean["log2_fold_change"][clean["call"] == "identical"].abs().max() < 1


def test_pooled_peaks_are_never_background_and_keep_their_names():
    study = run(peaks({"wt": SIGNAL, "ko": SIGNAL / 8**FIRST}), pool=True)
    assert "background" not in set(study.calls["call"]) and not study.calls["p_background"].any()
    assert study.regions.columns[-1] == "name" and set(study.regions["name"][:50]) <= {f"site{k}" for k in range(100)}


def test_a_covariate_keeps_the_model_and_the_hmm_hears_a_small_change():
    change = 1.5 ** ((ROWS // 30 % 10 == 0) * (-1.0) ** (ROWS // 300))
    table = peaks({"wt": 2 * SIGNAL, "ko": 2 * SIGNAL * change}, 3, 0.01).assign(start=500 * ROWS, end=500 * ROWS + 500)
    sheet = pd.DataFrame({"condition": np.repeat(["wt", "ko"], 3), "donor": list("xyzxyz")}, table.columns[4:])
    for formula in ("~ condition", "~ donor + condition"):
        study = run(table, samples=sheet, formula=formula, hmm=True)
        assert NoiseModelled("counts") in study._steps and np.mean(found(study, change != 1) != 0) > 0.6


def test_a_copied_replicate_is_named():
    table = peaks({"wt": SIGNAL, "ko": SIGNAL})
    with pytest.raises(gx.InputError, match="wt_1 and wt_2 are copies"):
        run(table.assign(wt_2=table["wt_1"]))


THREE = {"drug": SIGNAL * 5.0**FIRST, "control": SIGNAL, "heat": SIGNAL * 5.0**FIRST / 6**SECOND}


@pytest.mark.parametrize("replicates", [1, 2])
def test_each_of_three_conditions_is_called_against_the_control(replicates):
    table = peaks(THREE, replicates)
    sheet = pd.DataFrame({"condition": np.repeat(list(THREE), replicates)}, table.columns[4:])
    for options in [{"samples": sheet}, {}][:replicates]:
        study = run(table, **options)
        drug, heat = study.by_level["drug"], study.by_level["heat"]
        assert list(study.by_level) == ["drug", "heat"] and heat.conditions == ("control", "heat")
        assert np.mean(found(drug, FIRST) > 0) > 0.9 and np.mean(found(drug, SECOND) != 0) < 0.1
        assert np.mean(found(heat, SECOND) < 0) > 0.9 and study.calls is drug.calls
        patterns = study.patterns["pattern"]
        assert [patterns[rows].mode()[0] for rows in (FIRST, SECOND, ROWS >= 200)] == [
            "gained in drug, heat",
            "lost in heat",
            "shared",
        ]


def test_times_in_numbers_are_levels_and_any_may_be_the_reference():
    table = peaks(THREE)
    sheet = pd.DataFrame({"time": [6, 6, 0, 0, 24, 24], "batch": list("xy") * 3}, table.columns[4:])
    assert list(run(table, samples=sheet).by_level) == ["6", "24"]
    study = run(table, samples=sheet, formula="~ batch + time", reference={"time": 24})
    assert np.mean(found(study.by_level["6"], SECOND) > 0) > 0.9 and list(study.by_level) == ["0", "6"]


def test_an_interaction_is_called_beside_the_effect_in_each_group():
    drug = SIGNAL * 5.0**FIRST
    table = peaks({"a": SIGNAL, "b": drug, "c": SIGNAL, "d": drug / 6**SECOND})
    factors = {"genotype": np.repeat(["wt", "ko"], 4), "treatment": ["none", "none", "drug", "drug"] * 2}
    sheet = pd.DataFrame(factors, table.columns[4:])
    study = run(table, samples=sheet, formula="~ genotype * treatment")
    assert list(study.by_level) == ["drug", "drug in wt", "drug in ko", "drug in ko against drug in wt"]
    _, in_wt, _, interaction = study.by_level.values()
    assert np.mean(found(in_wt, FIRST) > 0) > 0.9 and "factor" not in failed(study)
    assert np.mean(found(interaction, SECOND) < 0) > 0.8 and np.mean(found(interaction, FIRST) != 0) < 0.1
    assert list(run(table, samples=sheet).by_level) == ["wt_drug", "ko_none", "ko_drug"]


@pytest.mark.parametrize(("told_by", "replicates"), [("names", 2), ("names", 1), ("sheet", 2), ("reader", 2)])
def test_a_gain_of_copies_that_the_inputs_show_is_no_finding(told_by, replicates):
    copies = 3.0**FIRST
    means = {"wt": SIGNAL, "ko": SIGNAL * copies * 5.0**SECOND, "wt_input": np.full(N, 20), "ko_input": 20 * copies}
    table, options = peaks(means, replicates), {}
    ips, inputs = map(list, np.split(table.columns[4:].to_numpy(), 2))
    x = table
    if told_by == "sheet":
        x = table.rename(columns=dict(zip(inputs, "pqrs", strict=True)))
        options["samples"] = pd.DataFrame({"condition": ["wt", "wt", "ko", "ko"], "control": list("pqrs")}, ips)
    elif told_by == "reader":
        controls = {name: table[name].to_numpy() for name in inputs}
        x = with_facts(table.drop(columns=inputs), control_of=dict(zip(ips, inputs, strict=True)), controls=controls)
    study = run(x, **options)
    assert study._all(InputsAllowedFor) and study.conditions == ("wt", "ko")
    assert np.mean(found(study, FIRST) != 0) < 0.1 and np.mean(found(study, SECOND) > 0) > 0.9
    assert np.mean(found(run(x, **options, against_input=False), FIRST) > 0) > 0.7


@pytest.mark.parametrize("options", [{}, {"formula": "~ batch + antibody"}, {"reference": {"antibody": "input"}}])
def test_replicates_of_one_ip_are_compared_with_their_inputs(options):
    table = peaks({"x": np.full(N, 20), "y": 20 * 8.0**FIRST}).assign(start=400 * ROWS, end=400 * ROWS + 400)
    sheet = pd.DataFrame(
        {"sample": table.columns[4:], "antibody": np.repeat(["input", "CTCF"], 2), "batch": list("uvuv")}
    )
    study = run(table, samples=sheet, **options)
    assert study.method == "input" and np.mean(found(study, FIRST) > 0) > 0.9


def test_the_command_writes_a_folder_for_each_level_and_one_report(cli, tmp_path):
    peaks(THREE).to_csv(tmp_path / "counts.tsv", sep="\t", index=False)
    for flags in (["--no-report"], []):
        status, said = cli("compare", "counts.tsv", "--out", "out", "--starts", "1", *flags)
        assert status == 0 and "depleted in heat, compared with control" in said, said
    out = tmp_path / "out"
    assert pd.read_table(out / "heat/calls.tsv").columns[-1] == "stable" and (out / "drug/regions.bed").exists()
    assert list(pd.read_table(out / "patterns.tsv").columns[-3:]) == ["q_any", "pattern", "posterior"]
    page = (out / "report.html").read_text()
    assert page.index("The samples<") < page.index("Patterns<") < page.index("What depends on the scaling<")
