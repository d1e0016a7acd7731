"""Formats that are known but hold no table that can be read, each with the way to get one."""

import re
from pathlib import Path
from typing import NamedTuple

from gpuexpr.errors import InputError


class Foreign(NamedTuple):
    name: str
    #: How the content begins, once it is decompressed.
    start: bytes
    advice: str


_FROM_R = 'write.csv(x, "table.csv"), where x is the matrix: for Bioconductor objects, assay(x), exprs(x) or x$counts.'
_COUNT_READS = "Count them by gene with featureCounts or HTSeq, or by bin with deepTools' multiBamSummary."
_UNPACK = "Unpack it, and give the files or their folder."
_FOREIGN = (
    Foreign("an R workspace (.RData)", rb"RD[XAB][23]\n", f"In R, load() it and run {_FROM_R}"),
    Foreign(
        "an R object (.rds)",
        rb"X\n\x00\x00\x00[\x02\x03]|B\n[\x02\x03]\x00\x00\x00|A\n[23]\n\d{6}\n\d{6}\n",
        f"In R, read it with readRDS() and run {_FROM_R}",
    ),
    Foreign(
        "an Affymetrix CEL file",
        rb"\[CEL\]\s|@\x00\x00\x00\x04\x00\x00\x00|;\x01\x00\x00\x00.\x00\x00",
        'Summarise the probes in R: write.csv(exprs(oligo::rma(oligo::read.celfiles(files))), "table.csv").',
    ),
    Foreign(
        "an Illumina IDAT file",
        rb"IDAT[\x01-\x04]\x00",
        "Export a table from GenomeStudio, or from R with limma::read.idat or minfi.",
    ),
    Foreign(
        "an FCS file of flow or mass cytometry",
        rb"FCS(2\.0|3\.[012])\s",
        'Convert it in Python, after pip install readfcs: readfcs.read("cells.fcs").write_h5ad("cells.h5ad"). '
        "That leaves the values as they were recorded, so compensate and transform them (arcsinh) before a fit.",
    ),
    Foreign("a NanoString RCC file", rb"<Header>\s+FileVersion,", "Export the raw counts from nSolver as a table."),
    Foreign(
        "Metabolomics Workbench's description of a study (mwTab)",
        rb"#METABOLOMICS WORKBENCH",
        "Save the lines between METABOLITE_DATA_START and METABOLITE_DATA_END as a file, or give its Results file.",
    ),
    Foreign("a BAM file of aligned reads", rb"BAM\x01", _COUNT_READS),
    Foreign("a CRAM file of aligned reads", rb"CRAM[\x01-\x04]", _COUNT_READS),
    Foreign(
        "a SAM file of aligned reads",
        rb"@(HD\tVN|SQ\tSN|RG\tID|PG\tID):|\S+\t\d+\t\S+\t\d+\t\d+\t(\d+[MIDNSHP=X])+\t\S+\t\d+\t-?\d+\t[ACGTN]+\t",
        _COUNT_READS,
    ),
    Foreign("the index of a BAM or tabix file", rb"(BAI|CSI|TBI)\x01", "Give a table of counts instead."),
    Foreign(
        "a FASTQ file of reads",
        rb"@[^\n]+\n[A-Za-z.]+\r?\n(\+|\Z)",
        "Quantify them with salmon, kallisto or STAR, and give the output folder.",
    ),
    Foreign("an SRA archive of reads", rb"NCBI\.sra", "Extract them with fasterq-dump, and quantify them with salmon."),
    Foreign(
        "a FASTA file of sequences",
        rb">[^\n]+\n[A-Za-z*-]{10,}\r?(\n|\Z)",
        "Quantify reads against it with salmon or kallisto, and give the output folder.",
    ),
    Foreign(
        "a VCF file of variants",
        rb"##fileformat=VCF|BCF\x02",
        "Make a table of the field that you need with bcftools query.",
    ),
    Foreign("a bigBed file", rb"\xeb\xf2\x89\x87|\x87\x89\xf2\xeb", "Convert it with bigBedToBed."),
    Foreign(
        "a raw mass spectrometry file",
        rb"\x01\xa1F\x00i\x00n\x00n\x00|<\?xml.{0,300}<(indexedmzML|mzML|mzXML)",
        "Quantify it with MaxQuant, and give proteinGroups.txt.",
    ),
    Foreign(
        "GEO's MINiML description of a series",
        rb"<\?xml.{0,300}<MINiML",
        "Download the series matrix, GSE..._series_matrix.txt.gz, from the same page.",
    ),
    Foreign(
        "a web page (HTML)",
        rb"(?i)(\xef\xbb\xbf)?\s*(<\?xml[^>]*>\s*)?<(!doctype html|html|head>|table[ >])",
        "If it came from a link, download the raw file instead; if it shows the table, save that as CSV.",
    ),
    Foreign("an XML document", rb"(\xef\xbb\xbf)?<\?xml ", "Export the table as CSV from the program that wrote it."),
    Foreign("a JSON document", rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:', "Export the table as CSV, for instance with pandas."),
    Foreign(
        "a Git LFS pointer",
        rb"version https://git-lfs",
        "Fetch the file that it stands for with git lfs pull.",
    ),
    Foreign("a PDF document", rb"%PDF-", "Look for the same table as a spreadsheet or as text."),
    Foreign(
        "an image, not text",
        rb"\x89PNG|\xff\xd8\xff|II\*\x00|MM\x00\*",
        "For the scan of an array, give the table that the scanner's software makes of it.",
    ),
    Foreign("a MATLAB file", rb"MATLAB \d\.\d MAT-file", "In MATLAB, export the table with writetable."),
    Foreign("a Python pickle", rb"\x80[\x02-\x05][\x95c}\]]", "If you trust it, load it in Python and save it as CSV."),
    Foreign("an Arrow or Feather file", rb"ARROW1\x00|FEA1\x00", "Save it as Parquet or CSV."),
    Foreign("an SQLite database", rb"SQLite format 3\x00", "Export the table as CSV."),
    Foreign("a tar archive", rb".{257}ustar(\x00|  \x00)", _UNPACK),
    Foreign("a 7-Zip or RAR archive", rb"7z\xbc\xaf|Rar!\x1a", _UNPACK),
    Foreign("compressed with Zstandard", rb"\x28\xb5\x2f\xfd", "Unpack it with zstd -d."),
)


def refuse_foreign(path: Path, start: bytes) -> None:
    """Raise if the first bytes of a file's content are those of such a format."""
    for foreign in _FOREIGN:
        if re.match(foreign.start, start, re.DOTALL):
            raise InputError(f"{path} is {foreign.name}, which is not read as a table. {foreign.advice}")
