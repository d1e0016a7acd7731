import numpy as np
import pandas as pd
import pytest

import gpuexpr as gx
from gpuexpr.io import read_annotation, read_chip, read_expression, read_samples
from tests.support import data

# Rows and columns of the file, and the first name of each.
TABLES = {
    "formats/geo/GSE42872_series_matrix.txt.gz": (33_297, 6, "7892501", "GSM1052615"),
    "formats/gct/all_aml_test.gct": (7129, 35, "AFFX-BioB-5_at", "ALL 19769 TA+ Norel"),
    "formats/gct/test_p100.gct": (96, 96, "10011_DYRK_Y321_IYQY[+80]IQSR", "PM7-27493-001A01-3"),
    "formats/featurecounts/counts.txt": (3683, 9, "gene-ACX60_RS00005", "DlpsB_1Aligned.sortedByCoord.out.bam"),
    "formats/r_write_table/Microarray_Expression1.txt": (268, 18, "FAM122B", "ID1"),
    "formats/csv2/Datos.Normalizados.Filtrados.csv2": (6201, 15, "216705_s_at", "GSM26878.CEL"),
    "formats/csv2/Temp_Tunisie.csv": (16, 14, "Bizerte", "Janv"),
    "formats/excel/A_and_B_expressions.Normalized.Filtered.xls": (6218, 10, "216705_s_at", "A.GSM26878"),
    "formats/10x_v3": (507, 1107, "ENSG00000279493", "AAACCCAAGGAGAGTA-1"),
    "formats/h5ad/10x_pbmc68k_reduced.h5ad": (765, 700, "HES4", "AAAGCCTGGCTAAC-1"),
    "course/tempR.dat": (36, 12, "ajac", "janv"),
    "course/lubischew_flea.tsv": (74, 6, "gene1", "tars1"),
    "course/nutrimouse/gene.csv": (40, 120, "gene1", "X36b4"),
    "course/nutrimouse/lipid.csv": (40, 21, "gene1", "C14.0"),
    "expression/golub_expr.tsv": (3051, 38, "AFFX-HUMISGF3A/M97935_MA_at", "S1"),
    "expression/liver_toxicity_expr.tsv": (64, 3116, "ID202", "A_43_P14555"),
}


@pytest.mark.parametrize("name", TABLES)
def test_real_tables(name):
    table, (genes, samples, gene, sample) = read_expression(data(name)), TABLES[name]
    assert table.shape == (samples, genes) and table.columns[0] == gene and table.index[0].endswith(sample)
    assert table.to_frame().isna().to_numpy().sum() == ("p100" in name)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("formats/geo/GSE99709_series_matrix.txt.gz", "no rows"),
        ("course/mdsville.dat", "precomputed"),
        ("formats/gct/all_aml_test.cls", "--samples"),
        ("chipseq/ecoli_fnr/FNR_200bp.bedg", "compare"),
        ("twocolour/genepix/10Mbslide28.gpr", "compare"),
    ],
)
def test_what_is_no_expression_table(name, message):
    with pytest.raises(gx.InputError, match=message):
        read_expression(data(name))


def test_sample_sheets_of_real_files():
    assert read_expression(data("formats/geo/GSE42872_series_matrix.txt.gz")).samples.group.value_counts().tolist() == [
        3,
        3,
    ]
    assert read_expression(data("formats/gct/all_aml_test.gct")).samples["class"].value_counts().to_dict() == {
        "ALL": 21,
        "AML": 14,
    }
    p100 = read_expression(data("formats/gct/test_p100.gct"))
    assert (p100.samples.shape[1], p100.genes.shape[1]) == (19, 11)
    liver = read_expression(
        data("expression/liver_toxicity_expr.tsv"), samples=data("expression/liver_toxicity_samples.tsv")
    )
    assert liver.shape == (64, 3116) and liver.samples.loc["ID204", "Time.Group"] == 18
    assert read_samples(data("expression/golub_samples.tsv")).loc["S38", "class"] == "AML"


def test_nimblegen_places_come_from_the_pos_file():
    table = read_chip(sorted(data("chipchip/ringo_nimblegen").iterdir()))
    assert table.intervals.iloc[0].tolist() == ["chr9", 107_918_426, 107_918_486] and len(table.rows) == 991
    assert (table.reference.iloc[0, 0], table.other.iloc[0, 0]) == (1149.33, 613.22)


def test_genepix_follows_its_own_ratio():
    table = read_chip(data("twocolour/genepix/10Mbslide28.gpr"))
    assert (list(table.reference), list(table.other), len(table.rows)) == (["F635"], ["F532"], 1760)
    assert table.reference.F635.isna().sum() == 397


def test_real_tracks_with_different_intervals():
    paths = sorted(data("formats/bedgraph").iterdir())
    table, first = (
        read_chip(paths),
        pd.read_csv(paths[0], sep="\t", skiprows=1, names=["chrom", "start", "end", "value"]),
    )
    first = first[first.chrom.isin(table.intervals.chrom)]
    assert table.reference.iloc[:, 0] @ (table.intervals.end - table.intervals.start) == pytest.approx(
        first.value @ (first.end - first.start)
    )
    assert 0.1 < gx.prepare_channels(table.reference, table.other).ratio < 10


def test_rebinning_bedgraph_with_bigwig(tmp_path):
    (tmp_path / "a").write_text("track type=bedGraph name='a b'\nc1 0 200 4\nc1 300 400 2\nc2 0 100 1\n")
    pytest.importorskip("pybigtools").open(str(tmp_path / "b.bw"), "w").write(
        {"c1": 1000}, iter([("c1", 0, 100, 1.0), ("c1", 100, 300, 3.0), ("c1", 500, 600, 7.0)])
    )
    table = read_chip([tmp_path / "a", tmp_path / "b.bw"])
    assert np.column_stack([table.intervals.start, table.reference, table.other]).tolist() == [
        [0, 4, 1],
        [100, 4, 3],
        [200, 0, 3],
        [300, 2, 0],
        [500, 0, 7],
    ]
    assert any("'c2'" in note for note in table.notes)


@pytest.mark.parametrize(("first", "expected"), [(1, [0, 100]), (0, [0, 100])])
def test_both_ways_of_counting_positions(tmp_path, first, expected):
    (tmp_path / "t").write_text(
        "chr,start,end,a,b\n" + "".join(f"1,{first + k * 100},{k * 100 + 100},5,6\n" for k in range(4))
    )
    table = read_chip(tmp_path / "t")
    assert table.intervals.iloc[0, 1:].tolist() == expected and table.rows.start[0] == first


def test_choosing_columns():
    swirl = data("twocolour/swirl_dye_swap.tsv")
    assert list(read_chip(swirl, dye_swap=True).other) == ["slide1_cy5", "slide2_cy3", "slide3_cy5", "slide4_cy3"]
    assert list(read_chip(swirl, columns=("slide[13]_cy5", "slide1_cy3,slide3_cy3")).reference) == [
        "slide1_cy5",
        "slide3_cy5",
    ]
    assert list(read_chip(data("chipchip/ichip_oct4.tsv")).reference) == ["green1", "green2"]
    for columns, message in (
        (None, "--columns"),
        (("slide1_cy3", "nope"), "no column 'nope'"),
        (("slide1*", "*cy5"), "once"),
    ):
        with pytest.raises(gx.InputError, match=message):
            read_chip(swirl, columns=columns)


def test_gff_and_bed_give_the_same_features(tmp_path):
    (tmp_path / "gff").write_text(
        "##gff-version 3\n1\ts\tchromosome\t1\t900\t.\t.\t.\tID=1\n"
        '1\ts\tgene\t101\t200\t.\t+\t.\tID=a b;N="x"\n1\ts\tTE\t301\t400\t.\t-\t.\tID=c\n##FASTA\n>1\nACGT\n'
    )
    (tmp_path / "bed").write_text("browser position 1:1-900\n1\t100\t200\tgene\n1\t300\t400\tTE\n")
    for name in ("gff", "bed"):
        assert read_annotation(tmp_path / name).to_numpy().tolist() == [["1", 100, 200, "gene"], ["1", 300, 400, "TE"]]
