"""Fragment files and reads in BED, the shift of single reads, and duplicates."""

import gzip
from types import SimpleNamespace

import numpy as np
import pytest

import gpuexpr as gx
from gpuexpr.io.genome.alignments import _fragments
from gpuexpr.io.genome.reading import read_channels
from tests.io.genome.samples import reads_bam, rows_text, written
from tests.support import data

CENTRES = 2000 + 3000 * np.arange(60)
GENOME = {"chr1": 190_000}
PEAKS = rows_text(("chr1", centre - 50, centre + 50) for centre in CENTRES)


def bound(length, seed=0, depth=40):
    """The 5' ends and flags of reads from fragments of this length, centred on the peaks."""
    rng = np.random.default_rng(seed)
    middles = np.repeat(CENTRES, depth) + rng.integers(-35, 35, depth * len(CENTRES))
    reverse = rng.random(len(middles)) < 0.5
    return [("chr1", m + length // 2 * (1 if r else -1), 16 * r) for m, r in zip(middles, reverse, strict=True)]


def as_bed(reads, name):
    return rows_text(
        (c, at - 35, at + 1, name, 9, "-") if flag else (c, at, at + 36, name, 9, "+") for c, at, flag in reads
    )


def spans(seed, n=2000):
    rng = np.random.default_rng(seed)
    starts = np.sort(rng.integers(0, 50_000, n))
    return list(zip(starts, starts + rng.integers(40, 400, n), strict=True))


@pytest.mark.parametrize("lengths", [(0, 0), (200, 200), (360, 360), (0, 300)])
def test_single_reads_are_shifted_into_their_peaks(tmp_path, lengths):
    files = [reads_bam(tmp_path / f"{k}.bam", GENOME, bound(length, k)) for k, length in enumerate(lengths)]
    found = read_channels(files, regions=written(tmp_path, peaks=PEAKS))
    assert all(column.sum() > 0.97 * 2400 for column in found.values.values())
    assert any("clearly differs" in note for note in found.notes) == (lengths[0] != lengths[1])


def test_the_shift_can_be_set(tmp_path):
    files = [reads_bam(tmp_path / f"{k}.bam", GENOME, bound(200, k)) for k in range(2)]
    with pytest.raises(gx.InputError, match="No fragment"):
        read_channels(files, regions=written(tmp_path, peaks=PEAKS), shift=0)
    for wrong in ({"shift": -1}, {"shift": 1.5}, {"keep_duplicates": "no"}, {"min_overlap": 0}):
        with pytest.raises(gx.InputError, match=next(iter(wrong))):
            read_channels(files, **wrong)


def test_real_single_reads_have_a_usual_fragment():
    found = read_channels(sorted(data("chipseq/cssq_bam/HESC_IP_R1.bam").parent.glob("*.bam")))
    assert any("from the strands as 78 bases;" in note for note in found.notes)


def test_marked_duplicates_are_counted_on_request(tmp_path):
    files = [reads_bam(tmp_path / f"{k}.bam", GENOME, [("chr1", 500, 0)] + 4 * [("chr1", 500, 0x400)]) for k in "ab"]
    assert [read_channels(files, keep_duplicates=keep).values["a"].sum() for keep in (False, True)] == [1, 5]


@pytest.mark.parametrize("name", ["N", "ACGT" * 9, "SRR1.7", "SRR1.7/1"])
def test_reads_in_bed_count_as_in_bam(tmp_path, name):
    reads = bound(200)
    mates = as_bed(reads, "SRR1.7/2") if name.endswith("/1") else ""
    files = [*written(tmp_path, text=as_bed(reads, name) + mates), reads_bam(tmp_path / "b.bam", GENOME, reads)]
    found = read_channels(files, bin_size=50)
    assert found.values["text"].tolist() == found.values["b"].tolist() and found.values["b"].sum() == 2400


@pytest.mark.parametrize("rest", [(), ("AAACGAAAGACTCGGA-1", 3), ("AAACGAAAGACTCGGA-1", 3, "+"), ("read", 60, ".")])
def test_fragments_count_at_their_middle(tmp_path, rest):
    files = [tmp_path / "a.tsv.gz", tmp_path / "b.tsv.gz"]
    for seed, path in enumerate(files):
        path.write_bytes(gzip.compress(("# id=x\n#\n" + rows_text(("chr1", *s, *rest) for s in spans(seed))).encode()))
    middles = np.sum(spans(0), axis=1) // 2
    assert read_channels(files, bin_size=5000).values["a"].tolist() == np.bincount(middles // 5000).tolist()
    # A region beyond the last read is empty, and no sign of another genome.
    found = read_channels(files, regions=written(tmp_path, peaks="1\t0\t900\n1\t70000\t70900\n"))
    inside = (middles < 900).sum()
    assert found.values["a"].tolist() == [inside, 0] and found.outside_reads["a"] == 2000 - inside
    if 3 in rest:
        assert read_channels(files, keep_duplicates=True).values["a"].sum() == 6000
        with pytest.raises(gx.InputError, match="not peaks"):
            read_channels(files, regions=files[0])


@pytest.mark.parametrize("rest", [(), ("read", 42, "+", "-")])
def test_pairs_in_bedpe_count_as_their_fragments(tmp_path, rest):
    pairs = [("1", start, start + 36, "1", end - 36, end) for start, end in spans(0)]
    pairs[::2] = [(*pair[3:], *pair[:3]) for pair in pairs[::2]]
    apart = [
        (".", -1, -1, "1", 5, 41),
        (".", -1, -1, ".", -1, -1),
        ("1", 5, 41, "2", 5, 41),
        ("1", 5, 41, "1", 9000, 9036),
    ]
    text = rows_text((*pair, *rest) for pair in [*apart, *pairs])
    found = read_channels(written(tmp_path, a=text, b=rows_text(("1", *span) for span in spans(0))), bin_size=100)
    assert found.values["a"].tolist() == found.values["b"].tolist() and "Skipped: 4 pairs" in " ".join(found.notes)


def test_reads_may_have_the_further_columns_of_bed(tmp_path):
    reads = [("1", start, start + 36, "read", 0, "+-"[start % 2]) for start, _ in spans(0)]
    coloured = rows_text((*read, "-", "-", "0,0,255") for read in reads).replace("\t", " ")
    found = read_channels(written(tmp_path, a=rows_text(reads), b=coloured), bin_size=100, shift=0)
    assert found.values["a"].tolist() == found.values["b"].tolist() and found.values["a"].sum() > 0


def test_loops_in_bedpe_are_no_reads(tmp_path):
    loops = rows_text(("chr1", 5000 * k, 5000 * k + 5000, "chr1", 7000 * k, 7000 * k + 5000) for k in range(200))
    with pytest.raises(gx.InputError, match="nor a BED file of reads"):
        read_channels(written(tmp_path, a=rows_text(("chr1", *span) for span in spans(0)), b=loops))


def test_a_read_that_is_not_paired_is_no_proper_pair():
    read = SimpleNamespace(flag=0x2, mapping_quality=42, reference_id=0, reference_start=100, template_length=400)
    assert [list(part) for part in _fragments(iter([read]), 10, 0)[1:3]] == [[100], [1]]


def test_peaks_and_windows_are_not_taken_for_reads(tmp_path):
    peaks = rows_text(("chr1", 997 * k + k % 7, 997 * k + 200 + k % 90) for k in range(300))
    sliding = rows_text(("chr1", 50 * k, 50 * k + 200) for k in range(300))
    reads = rows_text(("chr1", *span) for span in spans(0))
    joined = rows_text(("chr1", 997 * k + 13 * j, 997 * k + 200 + k % 90) for k in range(300) for j in range(3))
    for first, second in ((peaks, peaks), (joined, joined), (sliding, sliding), (reads, peaks)):
        with pytest.raises(gx.InputError, match="--regions"):
            read_channels(written(tmp_path, a=first, b=second))


@pytest.mark.parametrize(
    ("last", "message"),
    [("chr1\t70\n", "does not fit"), ("chr1\t7000\t71\n", "no interval"), ("Total\t5\t900\n", "'Total'")],
)
def test_a_damaged_line_is_named(tmp_path, last, message):
    whole = rows_text(("chr1", *span) for span in spans(0))
    with pytest.raises(gx.InputError, match=message):
        read_channels(written(tmp_path, a=whole, b=whole + last))
