"""The tables of particular tools, the columns that are no samples, and the formats that are only named."""

import gzip
import io
import lzma
import tarfile

import h5py
import numpy as np
import openpyxl
import pytest

from gpuexpr import InputError
from gpuexpr.io import ReadOptions, read_chip, read_distances
from gpuexpr.io.text.tables import read_grid
from tests.io import specimens as sp
from tests.io.specimens import counts, lines, read, said, ten_x_h5, write
from tests.support import data


@pytest.fixture
def table(tmp_path):
    return lambda text: read(write(tmp_path / "file", text))


def as_workbook(text):
    book = openpyxl.Workbook()
    for line in text.splitlines():
        book.active.append([cell.strip('"') for cell in line.split("\t")])
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


SAVED = {
    "as written": str,
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "commas": lambda text: text.replace(",", "/").replace("\t", ","),
    "a title and empty rows": lambda text: "My results\n\n" + text.replace("\n", "\n\n"),
    "a workbook": as_workbook,
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("specimen", sp.EVERY)
def test_every_format_however_it_is_saved(table, specimen, saved):
    matrix = table(SAVED[saved](specimen(counts())))
    assert matrix.values.shape == (sp.N, 1 + (specimen in sp.TWO_SAMPLES))
    assert matrix.values[:, 0].tolist() == counts().tolist()
    assert (matrix.stated and matrix.stated.kind) == sp.EVERY[specimen]


@pytest.mark.parametrize("heading", ["feature\t", "\t", ""], ids=["renamed", "blank", "as R's row names"])
@pytest.mark.parametrize("specimen", [sp.salmon, sp.kallisto, sp.rsem_genes, sp.rsem_isoforms])
def test_a_quantifier_is_known_whatever_heads_its_identifiers(table, specimen, heading):
    original = table(specimen(counts()))
    matrix = table(heading + specimen(counts()).split("\t", 1)[1])
    assert matrix.values.tolist() == counts()[:, None].tolist()
    assert list(matrix.row_names) == sp.GENES and said(original) in said(matrix)


@pytest.mark.parametrize("specimen", [sp.salmon, sp.kallisto, sp.rsem_genes])
def test_a_quantifier_without_identifiers_is_refused(table, specimen):
    with pytest.raises(InputError, match="none that names the rows"):
        table("".join(line.split("\t", 1)[1] for line in specimen(counts()).splitlines(keepends=True)))


@pytest.mark.parametrize("header", ["Name|Length|EffectiveLength|NumReads", "target_id|length|eff_length|est_counts"])
def test_lengths_are_no_samples_where_a_quantifier_lost_its_tpm(table, header):
    assert table(lines(header, "a|900|750.5|3", "b|800|650.5|7")).values.tolist() == [[3], [7]]


def test_row_numbers_do_not_name_a_quantifiers_rows(table):
    matrix = table(lines("|tx|Length|EffectiveLength|TPM|NumReads", "1|a|900|750|4e5|3", "2|b|800|650|6e5|7"))
    assert list(matrix.row_names) == ["a", "b"]


@pytest.mark.parametrize("renamed", ["liver|NumReads", "TPM|liver"])
def test_the_units_of_one_sample_do_not_pass_for_two_samples(table, renamed):
    rows = "a|900|750|4e5|3", "b|800|650|6e5|7"
    with pytest.raises(InputError, match="a column renamed"):
        table(lines(f"Name|Length|EffectiveLength|{renamed}", *rows))
    assert list(table(lines("Name|Length|EffectiveLength|lung|liver", *rows)).column_names) == ["lung", "liver"]


@pytest.mark.parametrize("first_line", ["", "N_unmapped\t70\tunknown\t70\n"])
def test_star_is_known_without_its_unmapped_reads(table, first_line):
    matrix = table(first_line + sp.star(counts()).split("\n", 1)[1])
    assert matrix.values.tolist() == counts()[:, None].tolist() and "unstranded" in said(matrix)


def test_maxquant_zeros_are_missing_and_logs_are_not_vouched_for(table):
    matrix = table(sp.maxquant(counts()))
    assert list(matrix.column_names) == ["a", "b"] and np.isnan(matrix.values[0, 1]) and "decoys (1)" in said(matrix)
    assert table(lines("Protein.IDs|LFQ.intensity.a|LFQ.intensity.b", "P1|24.5|25.5")).stated is None


@pytest.mark.parametrize(
    ("columns", "samples"),
    [
        ("Intensity|Intensity a|Intensity b|iBAQ a", {"a": 200, "b": 300}),
        ("Reporter intensity 1|Reporter intensity corrected 1|Reporter intensity count 1|Intensity", {"1": 200}),
        ("Reporter intensity not corrected 0|Reporter intensity 0|Reporter intensity count 0|Intensity", {"0": 200}),
        ("Reporter intensity corrected 1|Reporter intensity corrected 1 x|Intensity x|Intensity", {"1 x": 200}),
        ("Ratio H/L|Intensity L|Intensity x|Intensity L x", {"L x": 400}),
    ],
)
def test_maxquant_takes_the_best_columns(table, columns, samples):
    matrix = table(lines(f"Protein IDs|{columns}", "P1|100|200|300|400", "P2|1|2|3|4"))
    assert dict(zip(matrix.column_names, matrix.values[0], strict=True)) == samples


def test_two_colours_give_log2_ratios(tmp_path):
    write(tmp_path / "a.txt", sp.agilent(np.full(sp.N, np.log10(8)), "LogRatio|gProcessedSignal"))
    write(tmp_path / "b.txt", sp.agilent(np.full(sp.N, 111), "rMedianSignal|gMedianSignal"))
    matrix = read(tmp_path)
    np.testing.assert_allclose(matrix.values, np.tile([3, 1], (sp.N, 1)), rtol=1e-6)
    assert matrix.stated.kind == "logs"
    write(tmp_path / "c.txt", sp.agilent(counts()))
    with pytest.raises(InputError, match="one kind"):
        read(tmp_path)


def test_gds(table):
    assert table(sp.gds(counts())).column_facts.disease_state.tolist() == ["well", "ill"]
    assert table(sp.gds(counts(), "transformed count")).stated is None
    assert table(sp.gds(counts() / 300)).stated is None
    assert table(sp.gds(counts() / 300, "log2 ratio")).stated.kind == "logs"
    real = read(data("formats/geo/GDS507.soft.gz"))
    assert real.values.shape == (22_645, 17) and real.column_facts.disease_state.value_counts()["RCC"] == 9


def test_deeptools(table, tmp_path):
    assert table(sp.deeptools(counts())).row_names[1] == "chr1:50-100"
    assert read_grid(tmp_path / "file", ReadOptions()).names == ["chr", "start", "end", "a.bw", "b.bw"]
    assert table(lines("#'chr'|'start'|'end'|'a'|'b'", "1|0|50|3.0|4.0", "1|50|100|0.0|9.0")).stated.kind == "counts"
    assert table(sp.deeptools(-counts())).stated is None


def test_gct_marks_missing_values_unless_the_mark_is_an_ordinary_value(table):
    matrix = table(sp.gct(counts()))
    assert np.isnan(matrix.values[0, 1]) and matrix.row_facts.symbol[0] == matrix.column_facts.dose[1] == ""
    assert not np.isnan(table(sp.gct(np.arange(-680, -668))).values).any()


def test_ten_x_h5(tmp_path):
    packed, folder = read(data("formats/10x_v3.h5")), read(data("formats/10x_v3"))
    assert (packed.values != folder.values).nnz == 0 and packed.row_facts.equals(folder.row_facts)
    assert packed.row_names.equals(folder.row_names) and packed.column_names.equals(folder.column_names)
    assert packed.stated == folder.stated and len(folder.sources) == 3
    assert read(ten_x_h5(tmp_path / "old", np.eye(3, 2), 2)).values.toarray().tolist() == np.eye(3, 2).tolist()


def test_declared_sizes_are_checked_before_reading(tmp_path):
    with h5py.File(ten_x_h5(tmp_path / "file", np.eye(2)), "a") as root:
        del root["matrix/data"]
        root.create_dataset("matrix/data", (10**12,), "i4", chunks=(1000,))
    with pytest.raises(InputError, match="holds more than"):
        read(tmp_path / "file")


@pytest.mark.parametrize(
    ("columns", "samples"),
    [
        ("A|B|F|t|baseMean|log2FoldChange|lfcSE|stat|pvalue|padj", "A|B|F|t"),
        ("logFC|logCPM|F|PValue|FDR|B|F|t", "B|F|t"),
        ("logFC|AveExpr|t|P.Value|adj.P.Val|B|A|B", "A|B"),
        ("logFC|P.Value|adj.P.Val|B|C", "B|C"),
        ("a|b|KO_vs_WT.logFC|KO_vs_WT.LR|KO_vs_WT.p-value|q_value (KO)", "a|b"),
        ("a_logCPM|b_logCPM|logFC|logCPM|FDR", "a_logCPM|b_logCPM"),
        ("B|F|t|LR|stat|Pvalb", "B|F|t|LR|stat|Pvalb"),
        ("logFC_1h|logFC_2h", "logFC_1h|logFC_2h"),
        ("S1_TPM|S1_count|S1_FPKM|S2_TPM|S2_count|S2_FPKM|WT_FPKM", "S1|S2"),
        ("FPKM.a|FPKM.b|a|b", "a|b"),
        ("a_raw_counts|a_normalized_counts|padj", "a"),
        ("a_FPKM|b_FPKM", "a_FPKM|b_FPKM"),
        ("norm_1|norm_2|raw_1|raw_2", "norm_1|norm_2|raw_1|raw_2"),
        ("count|FPKM|TPM", "count"),
        ("a_count|b_count|c_count|a_TPM|b_TPM", "a|b|c"),
        ("P1|P1_norm|P2|P2_norm", "P1|P1_norm|P2|P2_norm"),
    ],
)
def test_which_columns_are_samples(table, columns, samples):
    row = "|0.5" * len(columns.split("|"))
    assert "|".join(table(lines(f"gene|{columns}", f"g{row}", f"h{row}")).column_names) == samples


def test_results_alone_are_refused(table):
    with pytest.raises(InputError, match="results of a test"):
        table(lines("|baseMean|log2FoldChange|padj", "g|10.5|-1|0.5", "h|3|2|<0.001"))


def test_totals_and_empty_columns_of_a_merged_table(table):
    matrix = table(lines("gene|a|b|none|c", "N_unmapped|7|8||9", "N_ambiguous|1|2||3", "g|4|5|NA|6"))
    assert matrix.values.tolist() == [[4, 5, 6]] and matrix.stated.kind == "counts" and "'none'" in said(matrix)
    assert table(lines("a|b|c|d", "N_unmapped|7|8|9", "g|4.5|5|6")).stated is None


def test_a_triangle_keeps_its_empty_column(tmp_path):
    assert read_distances(write(tmp_path / "d", ",a,b,c\na,,1,3\nb,,,2\nc,,,\n")).loc["c", "a"] == 3


def test_cells_over_two_lines_and_stray_quotes(table):
    matrix = table('gene,"what it\ndoes",a,b\ng,"binds, ""x""\n\nand y",1,2\nh,z,3,4\n')
    assert matrix.values.tolist() == [[1, 2], [3, 4]] and matrix.row_facts.iloc[0, 0].split()[1:3] == ['"x"', "and"]
    assert table('gene,note,a\ng,"open,1\nh,z,2\ni,shut",3\n').values.tolist() == [[1], [2], [3]]
    with pytest.raises(InputError, match="line 5"):
        table('gene,note,a\ng,"x\ny",1\nh,z,2\ni,z,oops\nj,z,3\n')


def test_points_between_thousands(table):
    assert table("gene;a;b\ng;1.234.567;12\nh;1.234;999\n").values.tolist() == [[1234567, 12], [1234, 999]]
    with pytest.raises(InputError, match=r"'1\.234\.567'"):
        table("gene\ta\tb\n" + "g\t7.123\t8.456\n" * 30 + "h\t1.234.567\t9.001\n")


def test_a_small_table_of_thousands_is_ambiguous_too(table):
    with pytest.raises(InputError, match="thousands mark"):
        table(sp.htseq([f"{count:,}".replace(",", ".") for count in counts()]))


def test_titles_and_genes_that_resemble_other_things(table):
    assert list(table("My counts\t\n\t\nATF\t1\natf-1\t5\n").row_names) == ["ATF", "atf-1"]
    assert list(table(sp.deeptools(counts()).replace("\n", "\t\n")).column_names) == ["a.bw", "b.bw"]


def tar_archive():
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.txt"))
    return buffer.getvalue()


FOREIGN = {
    "readRDS": gzip.compress(b"X\n\0\0\0\3\0\4\2\2"),
    "RData": lzma.compress(b"RDX3\nX\n\0\0\0\3"),
    "CEL": "[CEL]\r\nVersion=3\r\n",
    "Affymetrix": b"@\0\0\0\4\0\0\0\xc8\2",
    "IDAT": b"IDAT\3\0\0\0",
    "FCS": b"FCS2.0         256     573     574    7773\0\1",
    "readfcs": b"FCS3.2          58     573     574    7773       0       0/$PAR/3/",
    "FASTQ": gzip.compress(b"@r1 1:N\nACGTN\n+\nIIIII\n"),
    "FASTA": ">chr1\nACGTACGTACGT\n",
    "BAM": gzip.compress(b"BAM\1\0\0"),
    "SAM": "@HD\tVN:1.6\n",
    "CRAM": b"CRAM\3\0",
    "VCF": "##fileformat=VCFv4.2\n",
    "PDF": "%PDF-1.7\n",
    "web page": "\n<!DOCTYPE html>\n<html>",
    "tar archive": tar_archive(),
    "LFS": "version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n",
}


@pytest.mark.parametrize("name", FOREIGN)
@pytest.mark.parametrize("reader", [read, read_chip])
def test_every_reader_names_a_foreign_format(tmp_path, reader, name):
    path = write(tmp_path / "file", FOREIGN[name])
    with pytest.raises(InputError) as caught:
        reader(path)
    assert name in str(caught.value).replace(str(path), "")


NO_MATRIX = {
    "a narrowPeak": lines("chr1|10|90|p1|50|.|4.5|9.1|7.2|40", "chr1|110|190|p2|50|.|3.5|8.1|6.2|30"),
    "a broadPeak": lines("chr1|10|90|p1|50|.|4.5|-1|-1", "chr1|110|190|p2|50|.|3.5|-1|-1"),
    "a BED": lines("chr1|10|90", "chr1|100|190"),
    "a GTF": lines('1|x|exon|1|9|.|+|.|gene_id "g";'),
    "series matrix": "^DATABASE = GeoMiame\n^SERIES = GSE1\n!Series_title = x\n",
    "counts' summary": lines("Status|x.bam", "Assigned|9", "Unassigned_Unmapped|1"),
    "side by side": lines("Name|Length|TPM|NumReads|TPM|NumReads", "g|9|1|2|3|4"),
}


@pytest.mark.parametrize("name", NO_MATRIX)
def test_text_that_is_no_matrix(table, name):
    with pytest.raises(InputError, match=f"(?i){name}"):
        table(NO_MATRIX[name])


def test_loom_is_named(tmp_path):
    with h5py.File(tmp_path / "file", "w") as root:
        root.update({"matrix": np.eye(2), "row_attrs/Gene": [1, 2], "col_attrs/CellID": [1, 2]})
    with pytest.raises(InputError, match="a loom file"):
        read(tmp_path / "file")
