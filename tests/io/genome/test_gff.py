import pandas as pd
import pytest

from gpuexpr.errors import InputError
from gpuexpr.io import ReadOptions
from gpuexpr.io.expression.gene_facts import read_gene_facts
from gpuexpr.io.expression.gene_map import genes_of
from gpuexpr.io.genome.annotation import read_genes
from gpuexpr.io.genome.gff import attribute
from tests.io.genome.samples import written


def gff(*features):
    rows = (feature.split(" ", 1) for feature in features)
    return "".join(f"1\ts\t{kind}\t1\t90\t.\t+\t.\t{attributes}\n" for kind, attributes in rows)


FLAVOURS = {
    "Ensembl": gff(
        "chromosome ID=chromosome:1",
        "mRNA ID=transcript:T1;Parent=gene:G1;Name=a-201;biotype=other;transcript_id=T1",
        "gene ID=gene:G1;Name=a%3Bb;biotype=coding;description=cDNA 49 gene [x];gene_id=G1",
        "exon Parent=transcript:T1;Name=E1",
        "lnc_RNA ID=transcript:T2;Parent=gene:G1",
        "ncRNA_gene ID=gene:G2;Name=c;biotype=miRNA",
        "miRNA ID=transcript:T3;Parent=gene:G2",
    ),
    "GENCODE": gff(
        "gene ID=G1;gene_id=G1;gene_type=coding;gene_name=a%3Bb",
        "transcript ID=T1;Parent=G1;gene_id=G1;transcript_id=T1;gene_type=coding;gene_name=a%3Bb",
        "exon ID=exon:T1:1;Parent=T1;gene_id=G1;transcript_id=T1",
        "transcript ID=T2;Parent=G1;gene_id=G1;transcript_id=T2",
        "gene ID=G2;gene_id=G2;gene_type=miRNA;gene_name=c",
        "transcript ID=T3;Parent=G2;gene_id=G2;transcript_id=T3",
    ),
    "NCBI": gff(
        "region ID=1:1..90;Name=1",
        "gene ID=gene-G1;Dbxref=GeneID:7;Name=a%3Bb;gene=a%3Bb;gene_biotype=coding",
        "mRNA ID=rna-T1-2;Parent=gene-G1;Name=T1;transcript_id=T1",
        "CDS ID=cds-P1;Parent=rna-T1-2",
        "tRNA ID=rna-T2;Parent=gene-G1,gene-G2",
        "gene ID=gene-G2;Name=c;gene_biotype=miRNA",
        "primary_transcript ID=rna-T4;Parent=gene-G2",
        "miRNA ID=rna-T3;Parent=rna-T4",
    ),
}


def mapped(path, *names):
    return genes_of(pd.Index(names), path, ReadOptions(), []).to_numpy().tolist()


def facts(path, *names):
    return read_gene_facts(pd.Index(names), path, ReadOptions(), [])[0].to_numpy().tolist()


@pytest.mark.parametrize("name", FLAVOURS)
@pytest.mark.parametrize("above", ["", "##gff-version 3\n" + "##sequence-region 1 1 90\n" * 20_000], ids=len)
def test_each_flavour_serves_every_option(tmp_path, name, above):
    [path] = written(tmp_path, genes=above + FLAVOURS[name] + "###\n##FASTA\n>1\nACGT\n")
    assert mapped(path, "T3", "T1", "T2") == [["G2", "c"], ["G1", "a;b"], ["G1", "a;b"]]
    assert facts(path, "G2", "G1") == [["c", "miRNA"], ["a;b", "coding"]]
    assert facts(path, "T1") == [["G1", "a;b", "coding"]]
    assert read_genes(path)["name"].tolist() == ["a;b", "c"]


@pytest.mark.parametrize(
    ("name", "transcript", "gene"), [("Ensembl", "transcript:T1", "gene:G1"), ("NCBI", "rna-T1-2", "gene-G1")]
)
def test_a_table_may_keep_the_prefixes(tmp_path, name, transcript, gene):
    [path] = written(tmp_path, genes=FLAVOURS[name])
    assert mapped(path, transcript) == [["G1", "a;b"]] and facts(path, gene) == [["a;b", "coding"]]


def test_gff3_without_lines_for_genes(tmp_path):
    text = gff("mRNA ID=T1;geneID=G1;gene_name=a", "mRNA ID=T2;Parent=G2;gene=b", "CDS ID=C3;Name=c_1;gene=c")
    assert mapped(*written(tmp_path, genes=text), "T1", "T2", "C3") == [["G1", "a"], ["G2", "b"], ["C3", "c"]]


def test_gff3_without_transcripts_is_no_map(tmp_path):
    with pytest.raises(InputError, match="names no transcripts"):
        mapped(*written(tmp_path, genes=gff("gene ID=G1")), "T1")


def test_gtf_has_no_escapes_or_prefixes(tmp_path):
    [path] = written(tmp_path, genes=gff('exon transcript_id "T1"; gene_id "gene:G%31";'))
    assert mapped(path, "T1") == [["gene:G%31"]]


def test_a_table_with_positions_where_gff_has_them_is_a_table(tmp_path):
    rows = "".join(f"G{k}\tS{k}\tchr1\t1\t90\t90\t+\tcoding\tx\n" for k in range(5))
    [path] = written(tmp_path, genes="id\tsymbol\tchrom\tstart\tend\tlength\tstrand\ttype\tnote\n" + rows)
    assert facts(path, "G3")[0][0] == "S3"


@pytest.mark.parametrize("before", ['old_gene "x"; ', 'product "gene 5"; ', "Note=cDNA 49 gene x;", "Note=gene x;", ""])
def test_a_key_is_not_found_within_others(before):
    assert attribute(f'{before}gene "a"', "gene") == attribute(f"{before}gene=a", "Name", "gene") == "a"


def test_gff3_with_every_cell_quoted(tmp_path):
    rows = ('"' + line.replace("\t", '"\t"') + '"\n' for line in FLAVOURS["Ensembl"].splitlines())
    assert mapped(*written(tmp_path, genes="".join(rows)), "T1", "T3") == [["G1", "a;b"], ["G2", "c"]]
