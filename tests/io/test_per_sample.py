"""Files of one sample each: finding, naming, joining, and summing transcripts to genes."""

import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gpuexpr import InputError
from gpuexpr.io import ReadOptions, read_expression
from gpuexpr.io.expression.naming import sample_names
from gpuexpr.io.text import source
from tests.io import specimens as sp
from tests.io.specimens import GENES, counts, lines, read, said, write
from tests.support import ROOT, data


def study(folder, specimen, name="{}.txt", samples=("s1", "s2", "s10")):
    return [write(folder / name.format(sample), specimen(counts(i))) for i, sample in enumerate(samples)]


def with_rows_reversed(text):
    header, *rows = text.splitlines(keepends=True)
    return "".join([header, *rows[::-1]])


@pytest.mark.parametrize("specimen", sp.ONE_SAMPLE)
def test_files_a_pattern_and_a_folder_give_one_table(tmp_path, specimen):
    files = study(tmp_path, specimen)
    write(tmp_path / "s1.txt.summary", "Status\tx.bam\nAssigned\t10\n")
    write(tmp_path / "logs/run.txt", "a\t1\nb\t2\n")
    for given in (files, tmp_path / "s*", str(tmp_path / "**/s*.txt"), tmp_path / "**", tmp_path):
        matrix = read(given)
        assert (list(matrix.row_names), list(matrix.column_names)) == (GENES, ["s1", "s2", "s10"])
        np.testing.assert_array_equal(matrix.values.T, [counts(i) for i in range(3)])
        assert matrix.sources == files and (matrix.stated and matrix.stated.kind) == sp.ONE_SAMPLE[specimen]


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        ("q/A/quant.sf q/B/quant.sf.gz", "A B"),
        ("A_quant/quant.sf B_quant/quant.sf", "A B"),
        ("A/salmon/quant.genes.sf B/salmon/quant.genes.sf", "A B"),
        ("A/kallisto/abundance.tsv", "A"),
        ("wt/1/abundance.tsv wt/2/abundance.tsv ko/1/abundance.tsv", "wt_1 wt_2 ko_1"),
        ("A_1ReadsPerGene.out.tab B.1_ReadsPerGene.out.tab", "A_1 B.1"),
        ("x/A.genes.results y/B.genes.results.gz", "A B"),
        ("GSM1_wt.htseq-count.txt.gz GSM2_discount.counts", "GSM1_wt GSM2_discount"),
        ("run1/A.counts run2/A.counts run2/B.counts", "run1_A run2_A run2_B"),
        ("A/mine.txt B/mine.txt", "A B"),
    ],
)
def test_names(paths, names):
    assert sample_names([Path("/study", path) for path in paths.split()]) == names.split()


def test_rows_are_joined_by_name(tmp_path):
    files = study(tmp_path, sp.salmon)
    write(files[1], with_rows_reversed(files[1].read_text()))
    np.testing.assert_array_equal(read(files).values[:, 1], counts(1))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("s3.sf", sp.kallisto(counts()), "different kinds.*kallisto"),
        ("s3.sf", sp.salmon(counts()).replace("g3", "h3"), "not list the same genes.*'h3'"),
        ("s3.sf", sp.salmon(counts()).replace("g3", "g4"), "repeats 'g4'"),
        ("s3.sf", sp.gds(counts()), "give it alone"),
        ("s1.sf.gz", gzip.compress(sp.salmon(counts()).encode()), "different samples"),
    ],
    ids=range(5),
)
def test_files_that_do_not_belong_together(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        read([*study(tmp_path, sp.salmon, "{}.sf"), write(tmp_path / name, text)])


def test_paths_that_give_nothing_or_too_much(tmp_path, monkeypatch):
    files = study(tmp_path / "a", sp.salmon)
    (tmp_path / "empty").mkdir()
    study(tmp_path / "b", sp.star)
    for given, message in (
        (tmp_path / "*.sf", "No file matches"),
        (tmp_path / "empty", "no files of one sample"),
        ([*files, files[0]], "more than once"),
        (tmp_path, "salmon.*STAR"),
        ([], "No file"),
    ):
        with pytest.raises(InputError, match=message):
            read(given)
    monkeypatch.setattr(source, "TEXT_LIMIT", 2 * files[0].stat().st_size)
    with pytest.raises(InputError, match="3 files holds more than"):
        read(files)


def test_a_folder_never_loses_a_sample_in_silence(tmp_path):
    study(tmp_path, sp.salmon, "{}/quant.sf")
    (tmp_path / "failed").mkdir()
    (tmp_path / "s1/loop").symlink_to(tmp_path)
    assert "failed" in said(read(tmp_path))
    write(tmp_path / "failed/quant.sf", "Name\tLen")
    with pytest.raises(InputError, match="failed"):
        read(tmp_path)


def test_plain_files_keep_the_rows_that_all_have(tmp_path):
    write(tmp_path / "a.txt", lines("gene|n", "7157|1", "672|2", "19|3", "5|4"))
    write(tmp_path / "b.txt", lines("gene|n", "19|30", "7157|10", "5|40"))
    write(tmp_path / "sheet.txt", lines("sample|dose", "a|1", "b|2"))
    matrix = read(tmp_path)
    assert matrix.values.tolist() == [[1, 10], [3, 30], [4, 40]] and "'672'" in said(matrix)


def test_featurecounts_files_of_several_samples(tmp_path):
    for name, samples in (
        ("one", "/x/aAligned.out.bam|b.sorted.bam"),
        ("two", "c.bam|d.bam"),
        ("again", "e.bam|b.bam"),
    ):
        write(tmp_path / name, lines(f"Geneid|Chr|Start|End|Strand|Length|{samples}", "g|1|1|9|+|9|3|4"))
    assert list(read([tmp_path / "one", tmp_path / "two"]).column_names) == list("abcd")
    with pytest.raises(InputError, match="'b' is in"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("second", "share", "note"),
    [((1, 0.02, 0.9), 0.9, "reverse-stranded counts"), ((1, 0.5, 0.5), 1, "b.tab' disagree")],
)
def test_star_takes_one_strand_for_all(tmp_path, second, share, note):
    write(tmp_path / "a.tab", sp.star(10 * counts(), (1, 0.02, 0.9)))
    write(tmp_path / "b.tab", sp.star(counts(), second))
    matrix = read(tmp_path)
    assert note in said(matrix) and matrix.values[:, 1].tolist() == (counts() * share).astype(int).tolist()


def test_star_forward_and_without_its_totals(tmp_path):
    text = "".join(sp.star(counts(), (2, 1, 0)).splitlines(keepends=True)[4:])
    assert read(write(tmp_path / "aReadsPerGene.out.tab", text)).values[:, 0].tolist() == counts().tolist()


def test_assemblers_sum_loci_and_do_not_join_their_own_numbers(tmp_path):
    files = study(tmp_path, lambda values: sp.stringtie(values).replace("g1\t", "g0\t").replace("g2\t", "STRG.2\t"))
    write(files[1], with_rows_reversed(files[1].read_text()))
    matrix = read(files)
    assert matrix.values[0].tolist() == [counts(i)[:2].sum() for i in range(3)] and "STRG.2" not in matrix.row_names
    with pytest.raises(InputError, match="Merge the assemblies"):
        read(study(tmp_path, lambda values: sp.stringtie(values).replace("\ng", "\nSTRG.")))


def test_one_level_is_taken_from_a_folder(tmp_path):
    genes = study(tmp_path / "q", sp.rsem_genes, "{}.genes.results")
    transcripts = study(tmp_path / "q", sp.rsem_isoforms, "{}.isoforms.results")
    gene_map = write(tmp_path / "map", lines(*([name, f"G{i // 2}"] for i, name in enumerate(GENES))))
    assert read(tmp_path / "q").sources == genes and "those of genes" in said(read(tmp_path / "q"))
    assert read(tmp_path / "q", tx2gene=gene_map).sources == [*transcripts, gene_map]
    assert "--tx2gene" in said(read(transcripts)) and "--tx2gene" not in said(read(genes))


def gtf(table):
    rows = (f'1|x|exon|1|9|.|+|.|gene_id "{gene}"; transcript_id "{tx}";' for tx, gene in table.to_numpy())
    return lines("#!genome-build x", *rows)


MAPS = {
    "with a header": lambda table: table.to_csv(index=False),
    "without": lambda table: table.to_csv(sep="\t", index=False, header=False),
    "genes first": lambda table: table[["gene", "tx"]].to_csv(sep=" ", index=False, header=False),
    "row numbers": lambda table: table.to_csv(),
    "three columns": lambda table: table.assign(name="N" + table.gene).to_csv(index=False, header=False),
    "names first": lambda table: table.assign(gene_name="N")[["gene_name", "tx", "gene"]].to_csv(index=False),
    "versions": lambda table: table.assign(tx=table.tx + ".3").to_csv(index=False),
    "gtf": gtf,
}


@pytest.mark.parametrize("suffix", ["", ".1|G.1|-|"])
@pytest.mark.parametrize("layout", MAPS)
def test_genes_agree_with_tximport(tmp_path, layout, suffix):
    stored = json.loads((ROOT / "tests/reference/tximport.json").read_text())
    for i, sample in enumerate(map(pd.DataFrame, stored["samples"])):
        write(tmp_path / f"q/s{i}/quant.sf", sample.assign(Name=sample.Name + suffix).to_csv(sep="\t", index=False))
    matrix = read(tmp_path / "q", tx2gene=write(tmp_path / "map", MAPS[layout](pd.DataFrame(stored["map"]))))
    assert list(matrix.row_names) == stored["genes"] and "1 of 24 transcripts" in said(matrix)
    np.testing.assert_allclose(matrix.values, stored["counts"], rtol=1e-12)


def test_a_merged_table_is_summed_and_a_wrong_map_refused(tmp_path):
    table = write(tmp_path / "t", lines("tx|a|b", "AT1.1|1|2", "AT1.2|10|20", "AT2.1|5|6"))
    gene_map = write(tmp_path / "map", lines("AT1|AT1.1", "AT1|AT1.2", "AT2|AT2.1"))
    matrix = read(table, tx2gene=gene_map)
    assert matrix.values.tolist() == [[11, 22], [5, 6]] and matrix.steps[0].how == "plain"
    with pytest.raises(InputError, match="leave out --tx2gene"):
        read(write(tmp_path / "genes", lines("gene|a|b", "AT1|1|2", "AT2|3|4")), tx2gene=gene_map)
    for text, message in (("x1\ty1\nx2\ty2\n", "No transcript"), ("AT2.1\tAT2\nx2\ty2\n", "75.0% of the signal")):
        with pytest.raises(InputError, match=message):
            read(table, tx2gene=write(gene_map, text))


def test_real_sailfish_folder():
    matrix = read(data("rnaseq/geuvadis"), tx2gene=data("rnaseq/geuvadis/tx2gene.csv"))
    assert matrix.values.shape == (25_343, 6) and matrix.column_names[0] == "ERR188021"


def test_reads_that_tag_ends_are_summed_without_their_lengths():
    folder, gene_map = data("rnaseq/geuvadis"), data("rnaseq/geuvadis/tx2gene.csv")
    summed = read_expression(folder, tx2gene=gene_map, options=ReadOptions(three_prime=True)).to_frame()
    genes = pd.read_csv(gene_map, index_col=0).iloc[:, 0]
    expected = read_expression(folder).to_frame().T.groupby(genes).sum().T
    np.testing.assert_allclose(summed, expected[summed.columns])


def test_files_in_a_folder_may_begin_with_a_blank_line(tmp_path):
    for name in ("a", "b"):
        (tmp_path / f"{name}.txt").write_text("\ngene\treads\ng1\t1\ng2\t2\ng3\t4\n")
    (tmp_path / "sheet.txt").write_text("\nsample\tdose\na\t1\nb\t2\nc\t3\n")
    assert read_expression(tmp_path).to_frame().T.to_dict("list") == {"a": [1, 2, 4], "b": [1, 2, 4]}
