import numpy as np
import pytest

import gpuexpr as gx
from gpuexpr.io import read_chip
from gpuexpr.io.genome.reading import read_channels
from tests.io.genome import samples
from tests.io.genome.samples import COUNTS, ENDS, STARTS, lines, written
from tests.support import data

HOMER_DEPTH = " Tag Count in given bp (9384553.0 Total, normalization factor = 1, effective total = 10000000)"
# The columns before the samples, their cells, and how the tool heads a sample.
TOOLS = {
    "deepTools": ("#'chr'\t'start'\t'end'", lambda i, s, e: ["chr1", s, e], "'{}.bam'"),
    "capitals": ("Chr\tStart\tEnd", lambda i, s, e: ["chr1", s, e], "{}"),
    "featureCounts": (
        "Geneid\tChr\tStart\tEnd\tStrand\tLength",
        lambda i, s, e: [i + 1, "chr1", s + 1, e, "+", e - s],
        "/data/input/{}.bam",
    ),
    "exons": (
        "Geneid\tChr\tStart\tEnd\tStrand\tLength",
        lambda i, s, e: [f"g{i}", "chr1;chr1;chrY", f"{s + 200};{s + 1};5", f"{e};{s + 50};9", "-;-;-", 99],
        "{}",
    ),
    "HOMER": (
        "PeakID (cmd=annotatePeaks.pl p.bed hg38)\tChr\tStart\tEnd\tStrand\tPeak Score\tFocus Ratio/Region Size\tCpG%",
        lambda i, s, e: [f"p{i}", "chr1", s + 1, e, "+", i, "NA", 0.1],
        "tags/{}/" + HOMER_DEPTH,
    ),
    "DiffBind": (
        "seqnames\tstart\tend\twidth\tstrand\tConc\tConc_WT\tConc_KO\tFold\tp.value\tFDR",
        lambda i, s, e: ["chr1", s + 1, e, e - s, "*", 5.5, 5.25, 6.5, -1.25, 0.01, 0.2],
        "{}",
    ),
    "MACS": (
        "chr\tstart\tend\tlength\tabs_summit\tpileup\t-log10(pvalue)\tfold_enrichment\t-log10(qvalue)\tname",
        lambda i, s, e: ["chr1", s + 1, e, e - s, s + 9, 20, 7.5, 3.5, 5.5, f"p{i}"],
        "{}",
    ),
    "names": ("peak", lambda i, s, e: [f"chr1:{s:,}-{e:,}"], "{}"),
    "underscores": ("", lambda i, s, e: [f"chr1_{s}_{e}"], "{}"),
    "another word for chromosome": ("reference\tstart\tend", lambda i, s, e: ["chr1", s, e], "{}"),
}


def tool_table(folder, tool, names=("WT_1", "WT_2", "KO_1", "KO_2")):
    header, cells, heading = TOOLS[tool]
    header = "\t".join([header, *map(heading.format, names)])
    return written(folder, table=lines(header, lambda i, s, e: [*cells(i, s, e), *COUNTS[i, : len(names)]]))[0]


@pytest.mark.parametrize("tool", TOOLS)
def test_only_the_samples_of_a_tools_table_are_compared(tmp_path, tool):
    table = read_chip(tool_table(tmp_path, tool))
    assert np.array_equal(np.hstack([table.reference, table.other]), COUNTS) and table.reference.shape[1] == 2
    assert table.intervals.to_numpy().tolist() == [["chr1", s, e] for s, e in zip(STARTS, ENDS, strict=True)]
    assert (table.stated is not None) == (tool == "featureCounts") and not table.reference_is_input
    assert table.sources == (tmp_path / "table",) and table.shared_share == 1


def test_a_pattern_passes_over_annotation_which_a_name_still_chooses(tmp_path):
    path = tool_table(tmp_path, "DiffBind")
    assert list(read_chip(path, columns=("*WT*", "*KO*")).reference) == ["WT_1", "WT_2"]
    assert list(read_chip(path, columns=("Conc_WT", "Conc_KO")).other) == ["Conc_KO"]


@pytest.mark.parametrize("tool", ["featureCounts", "HOMER"])
def test_samples_are_chosen_without_their_paths(tmp_path, tool):
    assert np.array_equal(read_chip(tool_table(tmp_path, tool), columns=("WT_2", "KO*")).other, COUNTS[:, 2:])


def test_real_deeptools_and_featurecounts_tables():
    scores = read_channels(data("formats/deeptools/scores_per_bin.tab"))
    assert len(scores.values) == 9 and scores.intervals.iloc[0].tolist() == ["chr1", 67_636_070, 67_637_000]
    counts = read_channels(data("formats/featurecounts/counts.txt"))
    assert len(counts.values) == 9 and counts.stated.kind == "counts"


def test_positions_without_a_chromosome_lie_on_one_sequence(tmp_path):
    table = read_chip(written(tmp_path, t=lines("position\ta\tb", lambda i, s, e: [s, *COUNTS[i, :2]])))
    assert list(table.reference) == ["a"] and table.intervals.iloc[0].tolist() == ["sequence", 136, 137]
    assert any("No column names the chromosome" in note for note in table.notes)


def test_a_sample_may_be_named_pos(tmp_path):
    paths = written(tmp_path, t=lines("id\tneg\tpos", lambda i, s, e: [f"p{i}", *COUNTS[i, :2]]))
    assert read_chip(paths, columns=("neg", "pos")).intervals is None


@pytest.mark.parametrize("cells", [lambda i, s, e: ["chr1", s], lambda i, s, e: ["chr1", s, e, f"p{i}", i, "+"]])
def test_without_a_header_positions_and_scores_are_no_samples(tmp_path, cells):
    table = read_chip(written(tmp_path, t=lines("", lambda i, s, e: [*cells(i, s, e), *COUNTS[i, :2]])))
    assert np.array_equal(np.hstack([table.reference, table.other]), COUNTS[:, :2]) and table.intervals is not None


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        (samples.narrowpeak(), "narrowPeak"),
        (lines("", lambda i, s, e: ["chr1", s, e, ".", 5, ".", 3.5, 7.5, -1]), "broadPeak"),
        (lines("", lambda i, s, e: ["chr1", s, e]), "BED"),
        (lines("", lambda i, s, e: ["chr1", s, e, i + 1, 50]), "BED"),
        (lines("", lambda i, s, e: ["chr1", s, e, "a", 0, "+", s, e]), "BED"),
        (lines("", lambda i, s, e: ["chr1", s, e, 90.5, 3.5, f"chr1:{s}-{e}"]), "SEACR"),
        (samples.bed(), "BED"),
        (samples.gff(), "GFF"),
    ],
    ids=lambda value: value if len(value) < 12 else "",
)
@pytest.mark.parametrize("n_files", [1, 2])
def test_a_list_of_regions_is_named(tmp_path, text, kind, n_files):
    with pytest.raises(gx.InputError, match=f"{kind} file.*BAM.*--regions"):
        read_chip(written(tmp_path, a=text, b=text)[:n_files])


@pytest.mark.parametrize("tool", ["MACS", "DiffBind"])
def test_a_table_of_results_alone_is_refused(tmp_path, tool):
    with pytest.raises(gx.InputError, match="--regions"):
        read_chip(tool_table(tmp_path, tool, names=()))


def test_columns_with_one_name_are_replicates(tmp_path):
    paths = written(tmp_path, t=samples.table("WT", "KO", "WT", "KO"))
    for table in (read_chip(paths), read_chip(paths, columns=("WT", "KO"))):
        assert list(table.reference) == ["WT (1)", "WT (2)"] and np.array_equal(table.other, COUNTS[:, 1::2])
        assert any("kept apart" in note for note in table.notes)
