"""`differential_binding` on real samples with a known truth. The whole scoreboard is a benchmark."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import gpuexpr as gx
from ci.benchmarks import trials
from gpuexpr.chip.differential.differences import CountPair
from gpuexpr.chip.differential.effects import bayesian_q
from gpuexpr.study.binding.noise import ComparisonAdjusted, NoiseModelled
from tests.study.tables import failed, from_r
from tests.support import data, shared

PEAKS, BINS = "chipseq/h3k27ac_peaks.tsv.gz", "chipseq/helas3_1kb.tsv"


@cache
def table(name):
    return pd.read_csv(data(name), sep="\t")


def peaks():
    return table(PEAKS).iloc[:20_000]


NULLS = {
    "peaks": lambda: trials.unchanged(peaks(), ["GM12891_1"], ["GM12891_2"]),
    "peaks, 2 + 2": lambda: trials.halves(peaks(), ["GM12892_1", "GM12892_2"]),
    "bins": lambda: trials.unchanged(table(BINS), ["H3K36me3.1"], ["H3K36me3.2"]),
    "bins, 2 + 2": lambda: trials.halves(table(BINS), ["EZH2.1", "EZH2.2"]),
}


def run(trial, **options):
    return trial.compare(n_starts=2, **options)


def called(study):
    return np.mean(trials.directions(study.calls) != 0)


def simulated(reference=1, other=1, n=6000, seed=0):
    """Tiles of negative binomial counts at unequal depths, a fifth of them with signal."""
    rng = np.random.default_rng(seed)
    level = np.repeat(np.where(rng.random(n // 10) < 0.2, rng.lognormal(4.5, 0.6, n // 10), 8), 10)
    names = [f"a{k}" for k in range(reference)], [f"b{k}" for k in range(other)]
    reads = {
        name: rng.poisson(level * rng.uniform(0.7, 1.5) * rng.gamma(50, 1 / 50, n)) for name in names[0] + names[1]
    }
    start = np.arange(n) * 500
    return trials.unchanged(pd.DataFrame({"chrom": "chr1", "start": start, "end": start + 500, **reads}), *names)


def test_the_residual_is_the_root_of_the_negative_binomials_likelihood_ratio():
    rng = np.random.default_rng(0)
    reads, depths, dispersions = (
        rng.poisson([[0.5], [8], [900]], (2, 3, 4)),
        rng.uniform(0.3, 3, (2, 3, 4)),
        rng.uniform(0.01, 0.5, (2, 3, 4)),
    )
    with np.errstate(all="ignore"):
        found = CountPair(*reads.astype(float), *depths, *dispersions).residuals()
    for at in np.ndindex(3, 4):
        y, e, d = (part[:, *at] for part in (reads, depths, dispersions))

        def loss(means, y=y, d=d):
            return -stats.nbinom.logpmf(y, 1 / d, 1 / (1 + d * means)).sum()

        best = optimize.minimize_scalar(
            lambda log, e=e: loss(np.exp(log) * e), bounds=(-30, 10), options={"xatol": 1e-9}
        )
        expected = np.sign(y[1] / e[1] - y[0] / e[0]) * np.sqrt(max(2 * (best.fun - loss(y)), 0))
        assert found[at] == pytest.approx(expected, abs=1e-4)


def test_q_is_the_mean_chance_of_error_among_the_rows_as_sure():
    assert_allclose(bayesian_q(np.array([0.3, 0.0, np.nan, 0.1, 0.1])), [0.125, 0, np.nan, 0.2 / 3, 0.2 / 3])


@pytest.mark.parametrize(
    ("name", "sides", "listed"),
    [
        (PEAKS, ("GM12891*", "GM12892*"), "h3k27ac_GM12891_GM12892"),
        (BINS, ("H3K27*", "H3K36*"), "helas3_H3K27me3_H3K36me3"),
    ],
)
def test_real_contrasts_find_what_edger_and_deseq2_agree_on(name, sides, listed):
    study, agreed = (
        gx.differential_binding(data(name), sides, n_starts=2),
        pd.read_csv(shared(f"reference/{listed}.tsv"), sep="\t"),
    )
    assert np.mean(study.calls["call"].to_numpy()[agreed["row"]] == agreed["call"]) >= 0.9
    assert study.method == "replicates" and not failed(study)


@pytest.mark.parametrize("name", NULLS)
def test_true_replicates_give_no_calls_and_a_weaker_ip_gives_a_failed_check(name):
    null = NULLS[name]()
    for hmm in (False, True) if "bins" in name else (False,):
        alike, weak = run(null, hmm=hmm), run(trials.weaker(null), hmm=hmm)
        assert called(alike) <= 0.002 and not failed(alike)
        # Replicates keep the trend between the sides, and mark the calls that rest on it.
        is_trusted = weak.calls["stable"] | ("2 + 2" not in name)
        assert np.mean((trials.directions(weak.calls) != 0) & is_trusted) <= 0.01
        assert f"{weak.conditions[1]} falls" in failed(weak)["efficiency"]
    assert (NoiseModelled("single") in alike._steps) == ("2 + 2" not in name)


def test_no_trend_keeps_the_bias_and_says_so():
    study = run(trials.weaker(NULLS["peaks"]()), trend=False)
    assert called(study) > 0.1 and "kept" in failed(study)["efficiency"] and not study.trend["removed"].any()


@pytest.mark.parametrize(
    ("name", "share", "both_ways", "blocks", "two_fold_recall"),
    [
        ("peaks", 0.1, True, False, 0.25),
        ("peaks", 0.3, False, False, 0.25),
        ("peaks, 2 + 2", 0.01, True, False, 0.2),
        ("bins", 0.1, True, True, 0.4),
        ("bins", 0.3, False, True, 0.15),
    ],
)
def test_planted_changes_are_found_at_the_stated_error_rate(name, share, both_ways, blocks, two_fold_recall):
    for fold, least in ((2, two_fold_recall), (4, 0.8)):
        trial = trials.planted(NULLS[name](), fold, share, both_ways=both_ways, blocks=blocks)
        calls = run(trial, hmm=blocks).calls
        assert trials.false_share(trials.listed(calls), trial) <= 0.1
        assert trials.recall(trials.directions(calls), trial, 30) >= least


@pytest.mark.parametrize("hmm", [False, True])
def test_the_rat_trials_hold_as_for_the_mixture(hmm):
    null = trials.halves(table("chipseq/histonehmm_rat_H3K27me3_BN_SHR.tsv"), ["BN"])
    trial = trials.planted(null, 4, 0.1, blocks=True)
    found = trials.directions(run(trial, hmm=hmm).calls)
    assert trials.recall(found, trial, 30) >= 0.9 and trials.false_share(found, trial) <= 0.1


def test_the_hmm_takes_no_drift_for_change_and_finds_what_no_single_row_shows():
    null, rng = simulated(), np.random.default_rng(1)
    drift = 2 ** (0.4 * np.sin(np.arange(6000) / 40))
    null.table["b0"] = rng.binomial(null.table["b0"], drift / drift.max())
    assert called(run(null, hmm=True)) <= 0.002
    trial = trials.planted(simulated(), 3, 0.05, blocks=True)
    alone, chained = (trials.recall(trials.directions(run(trial, hmm=hmm).calls), trial) for hmm in (False, True))
    assert alone < 0.4 and chained > 0.8


@pytest.mark.parametrize("options", [{}, {"hmm": True}])
def test_a_lone_row_far_out_is_called(options):
    trial = simulated()
    trial.table.loc[[100, 200], ["a0", "b0"]] = [[3, 5000], [900, 0]]
    assert run(trial, **options).calls["call"][[100, 200]].tolist() == ["enriched", "depleted"]


@pytest.mark.parametrize("replicates", [(1, 1), (2, 3), (1, 2)])
def test_exchanging_the_sides_exchanges_the_calls_and_depth_does_not_matter(replicates):
    trial = trials.planted(simulated(*replicates), 4, 0.1)
    calls = run(trial).calls
    back = gx.differential_binding(trial.table, (trial.other, trial.reference), n_starts=2).calls
    assert np.mean(trials.directions(back) == -trials.directions(calls)) > 0.998
    assert trials.false_share(trials.directions(calls), trial) <= 0.1 < trials.recall(trials.directions(calls), trial)
    strong = (trial.truth != 0) & (trial.reads > 60)
    assert np.median((calls["log2_fold_change"] * trial.truth)[strong]) == pytest.approx(2, abs=0.15)
    found = calls[strong]
    assert_allclose(np.log2(found["mean_other"] / found["mean_reference"]), found["log2_fold_change"], atol=0.15)
    scaled = trial.table.assign(
        **{name: trial.table[name] / (7.3 + k) for k, name in enumerate(trial.reference + trial.other)}
    )
    again = gx.differential_binding(scaled, (trial.reference, trial.other), transform="normalized", n_starts=2).calls
    assert np.mean(trials.directions(again) == trials.directions(calls)) > 0.998


def test_fdr_governs_the_calls():
    trial = trials.planted(simulated(2, 2), 3, 0.1)
    for fdr in (0.001, 0.1):
        calls = run(trial, fdr=fdr).calls
        assert ((trials.directions(calls) != 0) == (calls["q"] < fdr)).all() and (calls["q"] < fdr).any()
    assert_allclose(calls.filter(regex="^p_").sum(axis=1), 1, atol=1e-6)
    assert np.mean(calls["call"][(trial.reads < 11) & (trial.truth == 0)] == "background") > 0.9
    assert np.mean(calls["call"][(trial.reads > 60) & (trial.truth == 0)] == "identical") > 0.9


def test_spike_ins_show_a_global_loss_that_balancing_hides():
    trial = trials.halves(peaks(), ["GM12891_1", "GM12891_2"])
    for name in trial.other:
        trial.table[name] = np.random.default_rng(0).binomial(trial.table[name], 0.5)
    assert called(run(trial)) <= 0.002
    factors = dict(zip(trial.reference + trial.other, [1, 1, 0.5, 0.5], strict=True))
    calls = run(trial, scale_factors=factors).calls
    assert (
        calls["log2_fold_change"].median() == pytest.approx(-2, abs=0.1) and np.mean(calls["call"] == "depleted") > 0.8
    )
    with pytest.raises(gx.InputError, match="for each of"):
        run(trial, scale_factors=[1, 2])


@pytest.mark.parametrize("kept", [0.7, 0.3])
def test_a_global_loss_in_single_samples_is_stated_and_no_call_goes_against_its_row(kept):
    trial = trials.halves(peaks(), ["GM12891_1"])
    trial.table[trial.other[0]] = np.random.default_rng(0).binomial(trial.table[trial.other[0]], kept)
    study = run(trial, scale_factors=[1, 1])
    found = trials.directions(study.calls)
    assert "global loss" in failed(study)["centred"]
    assert (found * study.calls["log2_fold_change"] >= 0).all()
    assert np.array_equal(found != 0, study.calls["q"] < 0.05)


def test_scale_factors_follow_the_input_when_the_sides_are_reordered():
    trial = simulated()
    study = gx.differential_binding(trial.table.rename(columns={"a0": "ko", "b0": "control"}), scale_factors=[1, 4])
    expected = np.log2(trial.table["a0"].sum() / (4 * trial.table["b0"].sum()))
    assert study.names == ("control", "ko") and study.calls["log2_fold_change"].median() == pytest.approx(
        expected, abs=0.2
    )


def test_a_formula_removes_a_pairing():
    trial, rng = simulated(3, 3), np.random.default_rng(2)
    for k in range(3):
        kept = rng.uniform(0.15, 1, 6000)
        for name in (f"a{k}", f"b{k}"):
            trial.table[name] = rng.binomial(trial.table[name], kept)
    trial = trials.planted(trial, 3, 0.1)
    sheet = pd.DataFrame(
        {"condition": ["wt"] * 3 + ["ko"] * 3, "donor": list("xyz") * 2}, trial.reference + trial.other
    )[::-1]
    unpaired, paired = (
        gx.differential_binding(trial.table, samples=sheet, formula=f, n_starts=2)
        for f in ("~ condition", "~ condition + donor")
    )
    assert sorted(paired.table.reference) == trial.reference and ComparisonAdjusted("formula", "donor") in paired._steps
    assert "replicates" not in failed(paired) and "--formula" in failed(unpaired)["replicates"]
    before, after = (trials.directions(study.calls) for study in (unpaired, paired))
    assert (
        trials.recall(after, trial, 30) > max(0.8, trials.recall(before, trial, 30) + 0.2)
        and trials.false_share(after, trial) <= 0.1
    )
    with pytest.raises(gx.InputError, match="confounded: 'condition'"):
        gx.differential_binding(trial.table, samples=sheet.assign(day=list("pppqqr")), formula="~ day + condition")


def test_a_replicate_that_disagrees_is_named():
    odd = run(trials.unchanged(peaks(), ["GM12891_1", "GM12890_1"], ["GM12892_1", "GM12892_2"]))
    swapped = run(trials.unchanged(peaks(), ["GM12891_1", "GM12892_1"], ["GM12891_2", "GM12892_2"]))
    assert "GM12890_1" in failed(odd)["replicates"] and "more like GM12891_2" in failed(swapped)["replicates"]


def test_a_swap_is_named_where_few_rows_differ():
    trial = trials.planted(simulated(3, 3), 4, 0.08)
    swapped = trials.unchanged(trial.table, ["a0", "a1", "b2"], ["b0", "b1", "a2"])
    assert not failed(run(trial)) and "b2 is labelled a0+a1+b2" in failed(run(swapped))["replicates"]


def test_two_marks_that_exclude_each_other_share_only_their_background():
    calls = gx.differential_binding(table(BINS), ("H3K27me3*", "H3K36me3*"), n_starts=2).calls["call"]
    assert np.mean(calls == "background") > 0.3 and np.mean(calls == "identical") < 0.02


def test_a_dye_swap_finds_what_limma_finds():
    path = data("twocolour/swirl_dye_swap.tsv")
    by_name = ("slide1_cy3,slide2_cy5,slide3_cy3,slide4_cy5", "slide4_cy3,slide1_cy5,slide2_cy3,slide3_cy5")
    for options in ({"dye_swap": True}, {"columns": by_name}):
        ours = set(np.flatnonzero(trials.directions(gx.differential_binding(path, n_starts=2, **options).calls)))
        assert len(ours & set(from_r("swirl"))) > 0.75 * max(len(ours), len(from_r("swirl")))


@pytest.mark.parametrize("hmm", [False, True])
@pytest.mark.parametrize("sides", [("red1", "red2"), ("green1", "green2"), ("red1,green1", "red2,green2")])
def test_control_arrays_give_few_calls(sides, hmm):
    assert called(gx.differential_binding(data("chipchip/ichip_oct4.tsv"), sides, hmm=hmm, n_starts=2)) <= 0.01


def test_the_papers_arrays_and_pool_keep_the_papers_model():
    x = gx.simulate_ip(8000)[0]
    study = gx.differential_binding(x)
    assert study.method == "mixture" and (study.calls["call"] == gx.compare_ip(gx.prepare_channels(*x.T)).calls()).all()
    trial = trials.planted(simulated(2, 2), 6, 0.2)
    expected = gx.compare_ip(gx.prepare_channels(trial.table[trial.reference], trial.table[trial.other]), n_starts=2)
    assert (run(trial, pool=True).calls["call"] == expected.calls()).all()


@pytest.mark.parametrize(
    "files",
    [
        ["chipseq/ecoli_fnr/FNR_200bp.bedg", "chipseq/ecoli_fnr/input_200bp.bedg"],
        ["chipseq/k562_bam/K562_H3K4me3.bam", "chipseq/k562_bam/K562_Input.bam"],
        ["chipseq/k562_bam/K562_H3K36me3.bam", "chipseq/k562_bam/K562_Input.bam"],
    ],
    ids=["FNR", "H3K4me3", "H3K36me3"],
)
def test_enrichment_over_an_input(files):
    study = gx.differential_binding([data(file) for file in files], n_starts=2)
    control, ip, calls = study.table.reference.iloc[:, 0], study.table.other.iloc[:, 0], study.calls["call"]
    assert study.method == "input" and not {"depleted", "identical"} & set(calls) and not failed(study)
    assert np.mean(calls[(ip >= 40) & (ip >= 5 * control * ip.sum() / control.sum())] == "enriched") >= 0.95
    assert np.mean(calls == "background") > 0.6
    itself = trials.halves(pd.DataFrame({"reads": control.round().astype(int)}), ["reads"])
    assert called(run(itself, against_input=True)) <= 0.002


def test_peaks_are_scaled_to_their_input_by_the_reads_between_them(tmp_path):
    files = [data(f"chipseq/k562_bam/K562_{name}.bam") for name in ("Input", "H3K4me3")]
    regions = gx.differential_binding(files, n_starts=2).regions[["chrom", "start", "end"]]
    regions.to_csv(tmp_path / "peaks.bed", sep="\t", header=False, index=False)
    study = gx.differential_binding(files, regions=tmp_path / "peaks.bed", n_starts=2)
    assert np.mean(study.calls["call"] == "enriched") > 0.95 and not failed(study)
    counted = pd.concat([study.table.intervals, study.table.reference, study.table.other], axis=1)
    assert "no background" in failed(gx.differential_binding(counted, peaks=True, n_starts=2))["background"]


def test_enrichment_on_two_colour_arrays():
    calls = gx.differential_binding(data("chipchip/ichip_oct4.tsv"), against_input=True, n_starts=2).calls
    assert set(calls.nlargest(5, "log2_fold_change")["call"]) == {"enriched"} and "depleted" not in set(calls["call"])
    assert 10 <= np.sum(calls["call"] == "enriched") <= 0.02 * len(calls)


def test_peaks_have_no_background_no_chain_and_no_merging_and_regions_are_ranked(tmp_path):
    trial = trials.planted(NULLS["peaks"](), 8, 0.2, blocks=True)
    (tmp_path / "genes.bed").write_text("chr1\t0\t1000\tfirst\nchr1\t200000000\t200001000\tlast\n")
    study = run(trial, hmm=True, annotation=tmp_path / "genes.bed")
    regions = study.regions
    assert not study.calls["p_background"].any() and "viterbi" not in study.calls and "annotation" in failed(study)
    assert len(regions) == np.count_nonzero(trials.directions(study.calls)) and regions["score"].is_monotonic_decreasing
    own = regions.merge(study.calls, on=["chrom", "start"], suffixes=("", "_row"))
    assert (own["q"] == own["q_row"]).all() and (own["log2_fold_change"] == own["log2_fold_change_row"]).all()
    on_chr1 = regions[regions["chrom"] == "chr1"]
    assert ((on_chr1["nearest_gene"] == "last") == (on_chr1["start"] > 1e8)).all()
    assert run(trial, peaks=False).calls["p_background"].any()


def test_bins_stay_a_tiling_when_the_empty_ones_are_dropped():
    trial = simulated()
    trial.table = trial.table[trial.table["a0"] > 11]
    assert run(trial).table.are_peaks is False


@pytest.mark.parametrize("replicates", [(1, 1), (2, 2)])
def test_missing_and_empty_rows_keep_their_place(replicates):
    trial = simulated(*replicates)
    trial.table.loc[10:60, trial.reference + trial.other] = 0
    trial.table["a0"] = trial.table["a0"].mask(trial.table.index == 5)
    for hmm in (False, True):
        calls = run(trial, hmm=hmm).calls
        assert (
            calls["call"][5] == "unclassified"
            and np.isnan(calls["q"][5])
            and set(calls["call"][10:61]) == {"background"}
        )


def test_next_to_no_reads_give_no_calls():
    for samples in (2, 4):
        reads = np.random.default_rng(0).poisson(0.02, (50_000, samples))
        sides = ("1", "2") if samples == 2 else ("1,2", "3,4")
        assert called(gx.differential_binding(reads, sides, n_starts=2)) == 0
