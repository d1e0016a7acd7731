"""DiffBind's and nf-core's sheets, and spike-ins."""

import numpy as np
import pandas as pd
import pytest

import gpuexpr as gx
from gpuexpr.io.expression.reading import take_sheets
from gpuexpr.io.genome.reading import channels_in_memory, read_channels
from gpuexpr.io.genome.spike_ins import foreign_contigs
from gpuexpr.table.matching import join
from tests.io.genome.samples import reads_bam, rows_text, written
from tests.support import data

GENOME = {"chr1": 50_000, "chrM": 16_000, "dm6_2L": 25_000}
NAMES = ["wt1", "wt2", "ko1", "ko2"]
HEADER = "SampleID,Tissue,Treatment,Condition,Replicate,bamReads,ControlID,bamControl,Peaks,PeakCaller"


@pytest.fixture
def folder(tmp_path):
    """File k has k reads at 1,000, 2k at 5,000, 3 at 9,000, 7 at 30,000, 9 in chrM and 10k in the fly."""
    for k, name in enumerate([*NAMES, "in_wt", "in_ko"], 1):
        host = {1000: k, 5000: 2 * k, 9000: 3, 30_000: 7}
        reads = [("chr1", at, 0) for at, n in host.items() for _ in range(n)] + 9 * [("chrM", 5, 0)]
        reads_bam(tmp_path / f"{name}.bam", GENOME, reads + 10 * k * [("dm6_2L", 12_000, 0)])
        reads_bam(tmp_path / f"{name}_fly.bam", {"2L": 25_000}, 5 * k * [("2L", 12_000, 0)])
    peaks = ["chr1\t900\t1200\nchr1\t8900\t9150\nchr1\t9100\t9300\n", "chr1\t1000\t1300\nchr1\t4900\t5300\n"]
    written(tmp_path, **dict(zip([f"{name}.bed" for name in NAMES], [*peaks, "1\t5000\t5400\n", ""], strict=True)))
    return tmp_path


def sheet(folder, change=lambda text: text):
    rows = [f"{n},liver,,{n[:2]},{n[2]},{n}.bam,{n[:2]}_c,in_{n[:2]}.bam,{n}.bed,bed" for n in NAMES]
    (folder / "sheet.csv").write_text(change("\r".join([HEADER, *rows])))
    return folder / "sheet.csv"


def totals(columns):
    return {name: column.sum() for name, column in columns.items()}


def test_a_sheet_names_the_reads_controls_and_peaks(folder):
    found = read_channels(sheet(folder))
    assert found.intervals.to_numpy().tolist() == [["chr1", 900, 1300], ["chr1", 4900, 5400]]
    assert found.values["ko1"].tolist() == [3, 6] and totals(found.controls) == {"wt_c": 15, "ko_c": 18}
    assert found.control_of == {name: f"{name[:2]}_c" for name in NAMES}
    assert list(found.sheet.typed) == ["SampleID", "Tissue", "Condition", "Replicate"]
    assert (found.outside_reads["wt1"], found.outside_reads["ko_c"]) == (20, 70)
    assert len(found.sources) == 11 and found.foreign_contigs == ("dm6_2L",) and found.spike_ins is None


def test_the_rows_of_a_sheet(folder):
    assert len(read_channels(sheet(folder), min_overlap=1).rows) == 3
    assert len(read_channels(sheet(folder), min_overlap=5).rows) == 3
    assert len(read_channels(sheet(folder, str.lower), regions=folder / "ko1.bed").rows) == 1
    assert not read_channels(sheet(folder, lambda text: text.replace("Peaks", "Other"))).are_peaks
    found = read_channels(sheet(folder), blacklist=folder / "ko1.bed")
    assert found.controls["wt_c"].tolist() == [5]
    with pytest.raises(gx.InputError, match="lower --min-overlap"):
        read_channels(sheet(folder), min_overlap=3)


def test_one_name_for_two_controls_does_not_merge_them(folder):
    found = read_channels(sheet(folder, lambda text: text.replace("wt_c", "Input").replace("ko_c", "Input")))
    assert totals(found.controls) == {"in_wt": 15, "in_ko": 18} and found.control_of["ko2"] == "in_ko"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.b", "3.b", "do not exist: wt3.bam, ko3.bam, wt3.bed, ko3.bed"),
        ("wt2,", "wt1,", "'wt1' twice"),
        ("wt2.bam", "./wt1.bam", "both 'wt1' and 'wt2'"),
        ("wt2.bam", "NA", "no file for sample 'wt2'"),
        ("bamReads", "Reads", "no reads to count"),
        ("SampleID", "Library", "no column SampleID"),
    ],
)
def test_faults_of_a_sheet(folder, old, new, message):
    with pytest.raises(gx.InputError, match=message):
        read_channels(sheet(folder, lambda text: text.replace(old, new)))


@pytest.mark.parametrize("line", ["{n}\n", "p{at}\t{n}\n", "{at}\t{n}\n", "chr1\t{at}\t{at}0\t{n}\n"])
def test_a_count_file_for_each_sample(tmp_path, line):
    rows = [line.format(at=100 + n, n=n) for n in range(20)]
    is_named = "at" in line
    files = {"s": "SampleID,Counts\n01,a\n02,b\n", "a": "".join(rows), "b": "".join(rows[:: -1 if is_named else 1])}
    found = read_channels(written(tmp_path, **files)[0])
    assert found.values["01"].tolist() == found.values["02"].tolist() == list(range(20))
    assert (found.intervals is not None) == ("chr1" in line)
    with pytest.raises(gx.InputError, match="same regions"):
        read_channels(written(tmp_path, **files | {"b": "".join(rows[1:])})[0])


@pytest.mark.parametrize(
    ("header", "row", "mark", "factor"),
    [
        ("sample,fastq_1,fastq_2,replicate", "{0},{0}{1}{2}.fq.gz,,{1}", "REP", "condition"),
        ("sample,fastq_1,antibody,control", "{0}_REP{1},{0}{1}{2}.fq.gz,CTCF,IN{0}", "REP", "condition"),
        ("group,replicate,fastq_1", "{0},{1},{0}{1}{2}.fq.gz", "R", "group"),
    ],
)
def test_nf_cores_sheets_match_its_tables(tmp_path, header, row, mark, factor):
    rows = [row.format(group, k, run) for group in ("WT", "WT_E2") for k in (1, 2) for run in "ab"]
    (path,) = written(tmp_path, sheet="\n".join([header, *rows]))
    names = pd.Index([f"{group}_{mark}{k}.mLb.clN.sorted.bam" for k in (2, 1) for group in ("WT_E2", "WT")])
    for given in (path, pd.read_csv(path)):
        (found,), _ = take_sheets(given, gx.io.ReadOptions())
        assert len(found.text) == 4 and join(found, names, 4, []).table[factor].tolist() == ["WT_E2", "WT"] * 2
    with pytest.raises(gx.InputError, match="to --samples"):
        read_channels(path)


def test_a_sheet_whose_samples_are_libraries_stays_as_it_is(tmp_path):
    (path,) = written(tmp_path, sheet="sample,fastq_1,replicate\na1,x.fq,1\na1,y.fq,1\na2,z.fq,2\n")
    assert take_sheets(path, gx.io.ReadOptions())[0][0].text["sample"].tolist() == ["a1", "a1", "a2"]


def test_spike_in_contigs_leave_the_rows_and_the_outside_reads(folder):
    found = read_channels(sheet(folder), spike_ins="dm6_*")
    assert totals(found.spike_ins) == dict(zip(NAMES, [10, 20, 30, 40], strict=True))
    assert set(found.outside_reads.values()) == {10} and found.foreign_contigs == ()
    assert "dm6_2L" not in set(read_channels(sheet(folder), spike_ins=["dm6_2L"], bin_size=500).rows["chrom"])


def test_spike_in_files_are_paired_by_name_or_by_the_sheet(folder):
    expected = dict(zip(NAMES, [5, 10, 15, 20], strict=True))
    files = [folder / f"{name}.bam" for name in NAMES]
    assert totals(read_channels(files, spike_ins=str(folder / "??[12]_fly.bam")).spike_ins) == expected
    table = pd.read_csv(sheet(folder))
    table.assign(Spikein=table["SampleID"] + "_fly.bam").to_csv(folder / "s.csv", index=False)
    assert totals(read_channels(folder / "s.csv").spike_ins) == expected
    table.assign(Spikein=table["bamReads"]).to_csv(folder / "s.csv", index=False)
    assert read_channels(folder / "s.csv", spike_ins="dm6*").spike_ins["ko2"].tolist() == [40]
    with pytest.raises(gx.InputError, match="own genome"):
        read_channels(folder / "s.csv")


def test_names_outrank_order_when_both_sides_name_their_genome(folder):
    files = [(folder / f"{name}.bam").rename(folder / f"{name}_hg38.bam") for name in NAMES]
    found = read_channels(files, spike_ins=[folder / f"{name}_fly.bam" for name in reversed(NAMES)])
    assert list(totals(found.spike_ins).values()) == [5, 10, 15, 20]


def test_only_other_genomes_with_reads_are_foreign():
    reads = {"1": 900, "CHR_HG19_PATCH": 5, "HG1287": 5, "chrI_sacCer3": 5, "lambda": 1, "dm6_4": 0}
    assert foreign_contigs(reads) == ("chrI_sacCer3", "lambda")
    assert foreign_contigs({"hg38_1": 900, "mm10_1": 50}) == ("mm10_1",)


def test_control_regions_are_counted_or_looked_up(folder):
    assert read_channels(sheet(folder), spike_ins=folder / "wt1.bed").spike_ins["ko2"].tolist() == [4, 3]
    table = pd.DataFrame({"chrom": ["chr1", "chr1", "2L_dm3"], "start": [0, 5000, 0], "end": [700, 5700, 700]})
    table = table.assign(a=[1, 2, 3], b=[4, 5, 6])
    assert totals(channels_in_memory(table, None, None, spike_ins=folder / "ko1.bed").spike_ins) == {"a": 2, "b": 5}
    assert channels_in_memory(table, None, None).foreign_contigs == ("2L_dm3",)
    found = channels_in_memory(table, None, None, spike_ins="*_dm3")
    assert totals(found.spike_ins) == {"a": 3, "b": 6} and np.isnan(found.values["a"]).tolist() == [False, False, True]


def test_a_table_of_control_peaks():
    er, ctcf = (data(f"chipseq/er_fulvestrant/{name}.tsv") for name in ("er", "ctcf"))
    found = read_channels(er, spike_ins=[str(ctcf)])
    assert totals(found.spike_ins) == pd.read_csv(ctcf, sep="\t").iloc[:, 3:].sum().to_dict()
    assert found.sources == (er, ctcf)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("dm3_*", "matches no contig.*dm6_2L"),
        ("*", "every contig"),
        ("absent.bed", "does not exist"),
        ("wt1_fly.bam,wt2_fly.bam,ko1_fly.bam", "no file for sample 'ko2'"),
        ("dm6_*,wt1.bed", "not both"),
        ("others", "no column for sample 'ko1'"),
        ("far", "no reads in the spike-ins"),
        (3, "spike_ins"),
    ],
)
def test_spike_ins_that_cannot_be_meant(folder, monkeypatch, given, message):
    monkeypatch.chdir(folder)
    written(folder, others=rows_text([("id", "wt1", "wt2"), ("p", 1, 2), ("q", 3, 4)]), far="chr1\t40000\t41000\n")
    with pytest.raises(gx.InputError, match=message):
        read_channels(sheet(folder), spike_ins=given)
