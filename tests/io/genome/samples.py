"""Small files of each ChIP format."""

import numpy as np
import pysam

N_ROWS = 30
STARTS = 1000 * np.arange(N_ROWS) + 137
ENDS = STARTS + 400 + 7 * np.arange(N_ROWS)
COUNTS = np.random.default_rng(0).integers(5, 300, (N_ROWS, 4))


def lines(header, row):
    """A header, if any, above rows made by `row(i, start, end)`."""
    rows = ["\t".join(map(str, row(i, STARTS[i], ENDS[i]))) for i in range(N_ROWS)]
    return "\n".join([header, *rows] if header else rows) + "\n"


def written(folder, **texts):
    for name, text in texts.items():
        (folder / name).write_text(text)
    return [folder / name for name in texts]


def table(*names):
    return lines("\t".join(["chrom", "start", "end", *names]), lambda i, s, e: ["chr1", s, e, *COUNTS[i, : len(names)]])


def bedgraph(sample=0, chrom="chr1"):
    return lines("", lambda i, s, e: [chrom, 100 * i, 100 * i + 100, COUNTS[i, sample] / 4])


def genepix(red=0, green=1, ratio="635/532"):
    header = f'ATF\t1.0\n2\t8\n"Type=GenePix Results 3"\n"RatioFormulations=W1/W2 ({ratio})"\n'
    header += "Block\tColumn\tRow\tName\tID\tF635 Median\tF532 Median\tFlags"
    return lines(header, lambda i, s, e: [1, i + 1, 1, f"spot{i}", f"id{i}", COUNTS[i, red], COUNTS[i, green], 0])


def pair(sample=0):
    header = "# software=NimbleScan\nIMAGE_ID\tSEQ_ID\tPROBE_ID\tPOSITION\tX\tY\tPM\tMM"
    return lines(header, lambda i, s, e: ["slide", "region", f"P{i}", i + 1, i, 2, COUNTS[i, sample] + 0.25, 0])


def pos():
    return lines("PROBE_ID\tSEQ_ID\tCHROMOSOME\tPOSITION\tLENGTH", lambda i, s, e: [f"P{i}", "region", "chr1", s, 50])


def bed():
    return lines("", lambda i, s, e: ["chr1", s, e, f"gene{i}", 0, "+-"[i % 2]])


def narrowpeak():
    return lines("", lambda i, s, e: ["chr1", s, e, f"peak{i}", 10 * i, ".", 3.5 + i, 7.25, 5.5, 100 + i])


def gff():
    def row(i, start, end):
        return ["chr1", "test", "gene", start + 1, end, ".", "+-"[i % 2], ".", f"ID=g{i};Name=gene{i}"]

    return lines("##gff-version 3", row)


CONTIGS = {"chr1": 20_050, "chr2": 9000, "chrEmpty": 1500}


def fragments(n, seed=0):
    """Rows of contig, start, length, whether the first read is reversed, quality, and what else is true of them."""
    rng = np.random.default_rng(seed)
    kinds = ["pair"] * 6 + ["single"] * 3 + ["improper", "lone second", 0x4, 0x100, 0x200, 0x400, 0x800]
    return [
        (contig, int(rng.integers(0, size - 400)), int(rng.integers(60, 400)), bool(rng.integers(2)),
         int(rng.choice([0, 9, 10, 42, 255])), kinds[rng.integers(len(kinds))])
        for contig, size in ((k, list(CONTIGS.values())[k]) for k in rng.integers(0, 2, n).tolist())
    ]  # fmt: skip


def _sam_lines(name, contig, start, length, reverse, quality, kind):
    ends = [(start + 1, length, 0x20), (start + length - 49, -length, 0x10)][:: -1 if reverse else 1]
    flags = {"single": [0], "improper": [0x41, 0x81], "lone second": [0x89], "pair": [0x43, 0x83]}
    for mate, flag in enumerate(flags.get(kind) or [0x43 | kind, 0x83 | kind]):
        (position, span, strand), mate_position = ends[mate], ends[1 - mate][0]
        yield f"{name}\t{flag | strand}\t{contig}\t{position}\t{quality}\t50M\t=\t{mate_position}\t{span}\t*\t*"


def bam(path, rows, contigs=CONTIGS, order="name"):
    header = pysam.AlignmentHeader.from_references(list(contigs), list(contigs.values()))
    sam = [line for i, row in enumerate(rows) for line in _sam_lines(f"r{i}", list(contigs)[row[0]], *row[1:])]
    reads = [pysam.AlignedSegment.fromstring(line, header) for line in sam]
    if order == "position":
        reads.sort(key=lambda read: (read.reference_id, read.reference_start))
    elif order == "none":
        np.random.default_rng(0).shuffle(reads)
    with pysam.AlignmentFile(path, "wb", header=header) as file:
        for read in reads:
            file.write(read)
    return path


def reads_bam(path, contigs, reads):
    """Single reads of 36 bases, from rows of contig, 5' end and flag."""
    header = pysam.AlignmentHeader.from_references(list(contigs), list(contigs.values()))
    with pysam.AlignmentFile(path, "wb", header=header) as file:
        for contig, end, flag in reads:
            line = f"r\t{flag}\t{contig}\t{end + 1 - 35 * bool(flag & 16)}\t40\t36M\t*\t0\t0\t*\t*"
            file.write(pysam.AlignedSegment.fromstring(line, header))
    return path


def rows_text(rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)
