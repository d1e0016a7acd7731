import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2_contingency

import gpuexpr as gx
from gpuexpr.intervals.chromosomes import match_chromosomes
from gpuexpr.intervals.nearest import nearest_genes
from gpuexpr.intervals.overlaps import annotated_share
from gpuexpr.intervals.regions import signal_track


def tiles(n, chrom="chr1"):
    return pd.DataFrame({"chrom": chrom, "start": np.arange(n) * 100, "end": np.arange(1, n + 1) * 100})


def test_regions_merge_neighbours_in_any_order_but_not_across_gaps_or_chromosomes():
    intervals = pd.concat([tiles(7).drop(5), tiles(2, "chr2")], ignore_index=True)
    calls = np.array(
        ["enriched", "enriched", "identical", "depleted", "depleted", "depleted", "depleted", "unclassified"]
    )
    order = [3, 7, 0, 5, 2, 6, 1, 4]
    assert gx.call_regions(intervals.iloc[order], calls[order]).to_numpy().tolist() == [
        ["chr1", 0, 200, "enriched", 2],
        ["chr1", 300, 500, "depleted", 2],
        ["chr1", 600, 700, "depleted", 1],
        ["chr2", 0, 100, "depleted", 1],
    ]
    assert len(gx.call_regions(intervals, calls, max_gap=100)) == 3


def test_a_bedgraph_has_no_overlaps():
    probes = pd.DataFrame({"chrom": "c", "start": [30, 0, 30, 500], "end": [90, 60, 90, 560]})
    assert signal_track(probes, np.array([1, 2, 3, np.nan])).to_numpy().tolist() == [["c", 0, 30, 2], ["c", 30, 90, 3]]


def test_overlaps_and_chi_squared():
    rng, intervals = np.random.default_rng(0), tiles(500)
    starts = rng.integers(0, 500, 40) * 100
    features = pd.DataFrame({"chrom": "1", "start": starts, "end": starts + rng.integers(1, 900, 40), "type": "TE"})
    touched = (
        (intervals.start.to_numpy()[:, None] < features.end.to_numpy()) & (intervals.end.to_numpy()[:, None] > starts)
    ).any(axis=1)
    calls = np.where(touched & (rng.random(500) < 0.8), "enriched", "identical")
    row = gx.annotation_overlap(intervals, calls, features).set_index("call").loc["enriched"]
    assert row.n_overlapping == (touched & (calls == "enriched")).sum() and row.p_shift < 0.02
    assert [row.chi2, row.p_chi2] == pytest.approx(chi2_contingency(pd.crosstab(touched, calls), correction=False)[:2])
    with pytest.raises(gx.InputError, match="no chromosome"):
        gx.annotation_overlap(intervals, calls, features.assign(chrom="X"))


def test_the_shift_test_is_not_fooled_by_runs():
    rng, intervals, found = np.random.default_rng(0), tiles(3000), []
    for _ in range(40):
        calls = np.repeat(rng.choice(["enriched", "identical"], 60), 50)
        starts = rng.integers(0, 290_000, 15)
        found.append(
            gx.annotation_overlap(
                intervals, calls, pd.DataFrame({"chrom": "chr1", "start": starts, "end": starts + 6000})
            ).iloc[0]
        )
    table = pd.DataFrame(found)
    assert (table.p_chi2 < 0.05).mean() > 0.5 and (table.p_shift < 0.05).mean() <= 0.15


def test_chromosomes_are_matched_in_any_spelling_and_the_same_one_first():
    known = ["chr1", "chr10", "chrM", "chrUn_KI270302v1", "chrX", "X"]
    names = ["1", "Chr01", "10", "MT", "KI270302.1", "chrX", "X", "I", "100"]
    assert match_chromosomes(names, known).tolist() == [0, 0, 1, 2, 3, 4, 5, -1, -1]


def test_the_share_of_rows_that_an_annotation_covers():
    intervals = pd.concat([tiles(3), tiles(1, "chr2"), tiles(2, None)])
    assert annotated_share(intervals, tiles(1, "1")) == 0.75


def scattered(rng, n, chromosomes, longest):
    start = rng.integers(0, 3000, n)
    return pd.DataFrame(
        {"chrom": rng.choice(chromosomes, n), "start": start, "end": start + rng.integers(1, longest, n)}
    )


@pytest.mark.parametrize("n_genes", [4, 40, 300])
def test_nearest_genes_against_every_pair(n_genes):
    rng = np.random.default_rng(n_genes)
    regions = scattered(rng, 300, ["chr1", "chr2", "chrY"], 60).set_axis(range(300, 0, -1))
    genes = scattered(rng, n_genes, ["1", "2", "3"], 200)
    genes = genes.assign(name=genes.index, strand=rng.choice(["+", "-"], n_genes))
    found = nearest_genes(regions, genes)
    assert found.index.equals(regions.index)
    for region, (name, distance) in zip(regions.itertuples(), found.to_numpy(), strict=True):
        own = genes["chr" + genes.chrom == region.chrom]
        if own.empty:
            assert pd.isna(name) and pd.isna(distance)
            continue
        gaps = np.maximum(np.maximum(own.start - region.end, region.start - own.end) + 1, 0)
        starts_inside = own.start.where(own.strand == "+", own.end - 1).between(region.start, region.end - 1)
        assert distance == gaps.min() == gaps[name] and starts_inside[name] == starts_inside.any()


def test_nearest_genes_of_nothing():
    genes = tiles(2).assign(name=["a", "b"])
    assert list(nearest_genes(tiles(0), genes)) == ["nearest_gene", "distance"]
    assert nearest_genes(tiles(2), genes[:0]).isna().all(axis=None)


def test_no_rows_make_no_regions():
    regions = gx.call_regions(tiles(0), np.array([], object), confidence=np.empty(0))
    assert regions.empty and list(regions) == ["chrom", "start", "end", "call", "n_rows", "confidence"]


def test_a_row_within_another_does_not_end_their_region():
    intervals = pd.DataFrame(
        {"chrom": ["1"] * 3 + ["2"] * 2, "start": [0, 10, 500, 0, 90], "end": [1000, 20, 600, 9, 99]}
    )
    regions = gx.call_regions(intervals, ["enriched"] * 5, max_gap=0)
    assert regions[["start", "end", "n_rows"]].to_numpy().tolist() == [[0, 1000, 3], [0, 9, 1], [90, 99, 1]]
