"""Long tables, headers of several rows, several measures per sample, and what only looks like them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import gpuexpr as gx
from gpuexpr.io import ReadOptions, read_expression
from gpuexpr.io.text import delimited
from gpuexpr.study.inputs import as_expression

GENES, SAMPLES, GROUPS = ["ACTB", "IL6", "007", "TNF"], ["01", "02", "03", "04"], ["wt", "wt", "ko", "ko"]
VALUES = pd.DataFrame(20.25 + np.arange(16.0).reshape(4, 4), SAMPLES, GENES)


@pytest.fixture
def read(tmp_path):
    def read(content, samples=None, **options):
        path = tmp_path / "table.csv"
        path.write_text(content if isinstance(content, str) else content.to_csv(index=False), encoding="utf-8")
        return read_expression(
            path, samples=path if isinstance(samples, str) else samples, options=ReadOptions(**options)
        )

    return read


def wells(gene="Target Name", sample="Sample Name", value="Ct", offsets=(-0.25, 0.25)):
    rows = [
        (s, g, VALUES.loc[s, g] + offset, group, 0.125 * (1 + GENES.index(g)))
        for s, group in zip(SAMPLES, GROUPS, strict=True)
        for g in GENES
        for offset in offsets
    ]
    table = pd.DataFrame(rows, columns=[sample, gene, value, "group", "Threshold"])
    return table.assign(Well=[f"A{i}" for i in range(len(rows))], Reporter="SYBR")


def assert_values(data, expected=VALUES):
    assert (list(data.index), list(data.columns)) == (list(expected.index), list(expected.columns))
    np.testing.assert_allclose(data.values, expected)


def said(data):
    return " ".join(data.notes)


def workbook(path, **tabs):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, table in tabs.items():
        tab = book.create_sheet(name)
        for row in [list(table.columns), *table.to_numpy(object).tolist()]:
            tab.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("gene", "sample", "value", "kind"),
    [
        ("Target Name", "Sample Name", "C\N{CYRILLIC SMALL LETTER TE}", "ct"),
        ("Detector", "Sample", "Cq", "ct"),
        ("Assay.Assay ID", "SampleInfo.SampleID", "ThroughHole.Ct", "ct"),
        ("Assay", "SampleID", "NPX", "logs"),
        ("gene", "name", "value", None),
        ("variable", "sample", "tpm", "normalized"),
        ("probe", "sample", "beta", None),
    ],
)
def test_a_long_table_gives_values_sheet_and_kind(read, gene, sample, value, kind):
    data = read(wells(gene, sample, value))
    assert_values(data)
    assert data.samples.to_dict("list") == {"group": GROUPS} and list(data.genes) == ["Threshold"]
    assert (data._stated and data._stated.kind) == kind and "averaged" in said(data)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: "* Experiment File Name = My Genes\n" + "* Block = 96\n" * 50 + f"\n{text}\nAnalysis Type = One\n",
        lambda text: f"Assay Type,RQ Study\n\n{text},,,,,,\nSummary,,,,,,\nSample,Detector,RQ,,,,\n01,IL6,1,,,,\n",
        lambda text: "[Amplification Data]\nWell,Cycle,Rn\n" + "A1,1,0.5\n" * 500 + f"\n[Results]\n{text}",
        lambda text: (
            "Sample,FAM-MGB,Ct,Sample,Ct,Chamber,Dye\nName,Name,Value,group,Threshold,ID,Name\n"
            + text.split("\n", 1)[1]
        ),
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: f"My plate,,,,,,\n{text}",
        lambda text: text.replace(",SYBR\n", "\n"),
        lambda text: text.replace("\n", "\n\n"),
    ],
    ids=["preamble", "summary", "sections", "split headings", "semicolons", "title", "short rows", "blank lines"],
)
def test_what_surrounds_an_export_is_passed_over(read, saved):
    assert_values(read(saved(wells().to_csv(index=False))))


def test_wells_without_a_value_or_a_sample(read):
    table = wells().astype({"Ct": object}).assign(Task="UNKNOWN", Omit="false")
    table.loc[[0, 2, 3, 4], "Ct"] = ["Undetermined", "No Ct", 999, 5]
    table.loc[4, "Omit"] = "true"
    extra = table[:2].assign(**{"Sample Name": ["water", ""], "Task": ["NTC", "UNKNOWN"], "Ct": 38})
    expected = VALUES.copy()
    expected.iloc[0, :3] += [0.25, np.nan, 0.25]
    assert_values(read(pd.concat([table, extra])), expected)


def test_a_well_at_the_last_cycle_is_not_averaged_in(read):
    assert_values(read(pd.concat([wells(), wells()[:1].assign(Ct=40.0, Well="H12")])))


def test_one_assay_on_two_panels_stays_two(read):
    table = wells("Assay", "SampleID", "NPX", [0]).assign(Panel="I")
    data = read(pd.concat([table, table.query("Assay == 'IL6'").assign(Panel="II", NPX=1.5)]))
    assert data.to_frame().filter(like="IL6").mean().to_dict() == {"IL6_I": VALUES["IL6"].mean(), "IL6_II": 1.5}


def test_repeated_counts_are_summed(read):
    assert_values(read(wells("gene", "sample", "count")), 2 * VALUES)


def test_times_are_not_averaged_as_wells(read):
    table = pd.concat([wells().assign(time="0h"), wells().assign(time="6h", Ct=lambda table: table["Ct"] + 3)])
    data = read(table)
    assert data.to_frame().loc["02_6h"].tolist() == (VALUES.loc["02"] + 3).tolist()
    assert {"time", "group", "Sample Name"} <= set(data.samples)
    renamed = table.rename(columns={"time": "Replicate"})
    assert read(renamed).shape == (4, 4) and "They differ in 'Replicate'" in said(read(renamed))
    assert read(renamed, long="Target Name,Sample Name+Replicate,Ct").shape == (8, 4)


def test_assays_of_one_name_stay_apart(read):
    table = wells("OlinkID", "SampleID", "NPX", offsets=[0])
    assert_values(read(table.assign(Assay=table["OlinkID"].replace("TNF", "IL6"))))


def test_plates_are_taken_together(tmp_path):
    for name, part in wells().groupby(wells()["Target Name"].isin(GENES[2:])):
        part.to_csv(tmp_path / f"plate_{name}.csv", index=False)
    assert_values(read_expression(tmp_path / "plate_*.csv"))


@pytest.mark.parametrize("columns", [("Var1", "Var2", "value"), ("Gene", "mouse", "Ct")])
def test_a_long_table_with_unknown_headings_needs_the_option(read, columns):
    table = wells(*columns, offsets=[0]).iloc[:, :3].replace({name: f"m{name}" for name in SAMPLES})
    with pytest.raises(gx.InputError, match=r"long table.*--long ID,SAMPLE,VALUE"):
        read(table)
    expected = VALUES.rename(index="m{}".format)
    assert_values(read(table, long=",".join(columns)), expected)
    assert_values(as_expression(table, None, "auto", (), None, ReadOptions(long=columns)), expected)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (wells().drop(columns="Target Name"), {}, "which column names the genes"),
        (wells(value="Tm"), {}, "several columns of numbers.*--measure"),
        (wells(), {"long": "gene,Sample Name,Ct"}, "--long names 'gene', but the columns"),
        (wells(), {"long": "Ct,Ct,Ct"}, "different columns"),
        (wells(), {"long": "a,b"}, "name three columns"),
        (wells(), {"measure": "Tm"}, "--measure is 'Tm'"),
        (wells().replace({20.0: "2O"}), {}, "line 2, column 'Ct': '2O' is not a number"),
        (wells().drop(columns="group"), {"samples": "own"}, "long table.*says nothing else"),
    ],
)
def test_a_long_table_is_refused_for_its_true_cause(read, table, options, message):
    with pytest.raises(gx.InputError, match=message):
        read(table, **options)


@pytest.mark.parametrize("slip", ["actb", "ACTB.", "\uff21CTB"])
def test_a_name_that_is_spelt_twice_in_a_long_table_is_pointed_out(read, slip):
    table = wells()
    assert "spelt" not in said(read(table))
    table.loc[0, "Target Name"] = slip
    note = next(note for note in read(table).notes if "genes are spelt nearly alike" in note)
    assert repr(slip) in note and "'ACTB'" in note and "IL6" not in note


def test_a_long_table_may_be_its_own_sheet_or_a_frame(read):
    assert read(wells(), samples="own").samples["group"].tolist() == GROUPS
    assert_values(as_expression(wells(), None, "rows", (), None, None))


def test_wide_tables_are_not_taken_for_long(read):
    genes = pd.DataFrame({"gene": [f"g{i}" for i in range(40)], "name": [f"n{i}" for i in range(40)]})
    data = read(genes.assign(CT=np.arange(40) + 0.5, CQ=1.5, beta=0.5))
    assert list(data.index) == ["CT", "CQ", "beta"] and data._stated is None
    cells = pd.DataFrame({"sample": ["a", "b"] * 50, "gene": ["x", "x", "y", "y"] * 25, "area": np.arange(100) + 0.5})
    assert read(cells.assign(CD4=1.5), ids=False).shape == (2, 100)


BODY = VALUES.T.to_csv(header=False)
NAMED = VALUES.rename(index="s{}".format)


@pytest.mark.parametrize(
    ("header", "sheet"),
    [
        ("Sample,s01,s02,s03,s04\nLabel,wt,wt,ko,ko\n", {"Label": GROUPS}),
        ("Sample,s01,s02,s03,s04\nClass,0,0,1,1\nsite,a,b,a,NA\n", {"Class": [0, 0, 1, 1], "site": ["a", "b", "a", 0]}),
        ("Sample,s01,s02,s03,s04\nLevel,0,0,5,5\n", {"Level": [0, 0, 5, 5]}),
        ("Sample,s01,s02,s03,s04\nWeight (mg),7,9,5,6\n", {"Weight (mg)": [7, 9, 5, 6]}),
        ("strain,wt,wt,ko,ko\ngene,s01,s02,s03,s04\n", {"strain": GROUPS}),
        ("A title,,,,\n,wt,,ko,\ngene,s01,s02,s03,s04\n", {"line2": GROUPS}),
        ("strain,wt,wt,ko,ko\nsample,s01,s02,s03,s04\ngene,,,,\n", {"strain": GROUPS}),
        ("gene,s01,s02,s03,s04\n,ng/ml,ng/ml,ng/ml,ng/ml\n", {}),
        ("gene,s01,s02,s03,s04\nunits,-,-,-,-\n", {}),
        ("Exported,today,by,,\n\ngene,s01,s02,s03,s04\n", {}),
    ],
)
def test_further_header_rows_become_the_sheet(read, header, sheet):
    data = read(header + BODY)
    assert_values(data, NAMED)
    assert data.samples.map(lambda cell: 0 if pd.isna(cell) else cell).to_dict("list") == sheet


def test_header_rows_that_name_no_column_alone_are_joined(read):
    assert list(read("genotype,wt,wt,ko,ko\n,1,2,1,2\n" + BODY).index) == ["wt_1", "wt_2", "ko_1", "ko_2"]
    data = read(",a,a,b,b\ngene,TPM,counts,TPM,counts\n" + BODY)
    assert_values(data, VALUES.iloc[[1, 3]].set_axis(["a", "b"]))
    assert read("gene,a,b,c,d\n,FPKM,FPKM,FPKM,FPKM\n" + BODY)._stated.kind == "normalized"


def test_a_first_sample_is_not_taken_for_the_names(read):
    data = read("a,gene,b,c\nwt,group,wt,ko\n" + "".join(f"{i}.5,g{i},2.5,3.5\n" for i in range(9)))
    assert data.samples["group"].to_dict() == {"a": "wt", "b": "wt", "c": "ko"} and data.columns[0] == "g0"


def test_a_first_gene_is_no_header_row(read):
    assert read("gene,a,b,c,d\ng0,NA,NA,NA,NA\n" + BODY).shape == (4, 5)
    with pytest.raises(gx.InputError, match="line 2, column 'a': 'low' is not a number"):
        read("gene,a,b,c,d\ng0,low,low,low,1\n" + BODY)


def test_assays_in_columns_with_rows_about_them(read):
    top = "NPX data,,,,\nPanel,x,x,y,y\nAssay,ACTB,IL6,007,TNF\nUniprot ID,P1,,P3,P4\nOlinkID,O1,O2,O3,O4\n,,,,\n"
    data = read(top.replace("007", "G7") + NAMED.to_csv(header=False) + ",,,,\nLOD,1,1,1,1\nNormalization,a,a,a,a\n")
    np.testing.assert_array_equal(data.values, VALUES)
    assert list(data.index) == list(NAMED.index) and data._stated.kind == "logs" and "Panel" in data.genes


@pytest.mark.parametrize("labels", [GROUPS, [0, 0, 1, 1]])
def test_samples_in_rows_show_by_their_headings(read, labels):
    table = NAMED.reset_index(names="Sample")
    table.insert(1, "Label", labels)
    assert_values(read(table), NAMED)
    assert read(table).samples["Label"].tolist() == labels
    assert_values(read(table.assign(Study="x")[["Study", *table]]), NAMED)
    assert list(read(table.rename(columns={"Sample": "Metabolite"})).columns) == list(NAMED.index)


def measured(form, **measures):
    columns = {form.format(s, name): NAMED.loc[s].to_numpy() * by for s in NAMED.index for name, by in measures.items()}
    return pd.DataFrame({"TargetID": GENES, "ProbeID": [7, 30, 9, 1], **columns, "MAPINFO": [5, 8, 6, 2]})


@pytest.mark.parametrize("form", ["{}.{}", "{1}-{0}"])
def test_one_of_several_measures_is_taken_and_named(read, form):
    table = measured(form, Intensity=100, AVG_Beta=0.01, Signal_A=7, **{"Detection Pval": 1e-3})
    data = read("[Header]\nGSGX Version,1.9\n[Sample Methylation Profile]\n" + table.to_csv(index=False))
    assert_values(data, NAMED * 0.01)
    assert data._stated.kind == "proportions" and "'AVG_Beta' was taken" in said(data)
    assert_values(read(table, measure="signal a"), NAMED * 7)
    assert read(table, measure="intensity")._stated.kind == "intensities"
    with pytest.raises(gx.InputError, match="--measure 'TPM'; it has 'AVG_Beta'"):
        read(table, measure="TPM")


def test_measures_whose_names_end_alike_stay_apart(read):
    counted = {f"{kind} Spectral Count": 4 for kind in ("Razor", "Unique")}
    table = measured("{} {}", **{"Razor Intensity": 100, "Unique Intensity": 50}, **counted)
    assert_values(read(table, measure="razor intensity"), NAMED * 100)
    assert list(read(table).index) == list(NAMED.index)


def test_unknown_measures_are_not_guessed(read):
    with pytest.raises(gx.InputError, match="several measures for each sample: 'red', 'green'"):
        read(measured("{}.{}", red=1, green=2, Avg_NBEADS=3))
    table, sheet = measured("{}.{}", red=1, green=2)[:3], pd.DataFrame({"sample": NAMED.index, "group": GROUPS})
    with pytest.raises(gx.InputError, match=r"several columns for each sample.*'red', 'green'.*--measure"):
        read(table, sheet)
    assert_values(read(table, sheet, measure="green"), NAMED.iloc[:, :3] * 2)


@pytest.mark.parametrize("kinds", [("alpha", "beta"), ("CT", "CQ"), ("ct", "raw"), ("liver", "brain")])
def test_conditions_are_no_measures(read, kinds):
    data = read(measured("{}_{}", **dict.fromkeys(kinds, 0.01)).drop(columns="MAPINFO"))
    assert data.shape == (8, 4) and data._stated is None


def test_the_measure_of_a_tools_format(read):
    text = "Protein IDs,LFQ intensity a,iBAQ a,iBAQ peptides,Intensity a\nP1,100,200,3,400\nP2,1,2,3,4\n"
    taken = [read(text, measure=measure).values[:, 0].tolist() for measure in ("iBAQ", "LFQ", "intensity")]
    assert taken == [[200], [100], [400]]
    with pytest.raises(gx.InputError, match=r"--measure cannot be used.*salmon"):
        read("Name,Length,EffectiveLength,TPM,NumReads\na,900,750,1e6,3\n", measure="TPM")


COUNTS = pd.DataFrame(np.random.default_rng(0).poisson(90, (30, 3)), [f"g{i}" for i in range(30)], list("abc"))


@pytest.mark.parametrize(
    ("name", "row", "is_gene"),
    [
        ("all", COUNTS.sum(), False),
        ("library size", 3 * COUNTS.sum(), False),
        ("HBB", COUNTS.sum() + np.array([0, 0, 40]), True),
        ("Total cholesterol", COUNTS.sum() // 2, True),
    ],
)
@pytest.mark.parametrize("at", [0, 30])
def test_a_row_of_totals_is_no_gene(read, name, row, is_gene, at):
    table = pd.concat([COUNTS[:at], row.to_frame(name).T, COUNTS[at:]])
    assert read(table.to_csv()).shape == (3, 30 + is_gene)


@pytest.mark.parametrize(("step", "expected"), [(1, "g0"), (3, "g0"), (1000, "1")], ids=["all", "filtered", "Entrez"])
@pytest.mark.parametrize("corner", [False, "", "index"])
def test_row_numbers_give_way_to_names(read, step, expected, corner):
    table = COUNTS.reset_index(names="locus").set_axis(1 + step * np.arange(30))
    assert read(table.to_csv(index_label=corner)).columns[0] == expected


def test_sheets_with_spaces_in_names_or_short_rows(tmp_path):
    (path := tmp_path / "sheet.csv").write_text("sample,group\n1 liver,a\n2 liver,a\n3 liver,b\n")
    assert gx.io.read_samples(path)["group"].to_dict() == {"1 liver": "a", "2 liver": "a", "3 liver": "b"}
    path.write_text("site\tsample\tgroup\trep\n" + "".join(f"lab\ts{i}\twt rep{i}\n" for i in range(4)))
    with pytest.raises(gx.InputError, match="line 1 names 4 columns, but line 2 has 3 fields"):
        gx.io.read_samples(path)
    path.write_text("Liver, kidney, brain, 2020\nsample,group\ns1,a\ns2,b\ns3,b\n")
    assert list(gx.io.read_samples(path).index) == ["s1", "s2", "s3"]


def test_the_tabs_of_a_workbook_find_their_roles(tmp_path):
    genes = pd.DataFrame({"id": COUNTS.index, **dict.fromkeys("uvwxyz", "text")})
    sheet = pd.DataFrame({"sample": list("cba"), "group": list("yxx")})
    book = workbook(tmp_path / "a.xlsx", About=genes, Reads=COUNTS.reset_index(), Design=sheet)
    COUNTS.to_csv(tmp_path / "a.csv")
    for table in (book, tmp_path / "a.csv"):
        assert read_expression(table, samples=book).samples["group"].tolist() == list("xxy")
    workbook(book, Reads=COUNTS.reset_index(), Design=sheet.set_axis(["id", "id"], axis=1))
    with pytest.raises(gx.InputError, match=r"sheet 'Design'.*two columns named 'id'"):
        read_expression(book, samples=book)
    numbered = COUNTS.T.assign(group=list("xxy")).set_axis(pd.Index([1, 2, 3], name="id")).reset_index()
    workbook(book, Data=numbered, List=genes)
    assert read_expression(book, samples=book, samples_in="rows").samples["group"].tolist() == list("xxy")


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"quoting": 2}])
def test_a_wide_table_is_parsed_by_rows(read, monkeypatch, options):
    monkeypatch.setattr(delimited, "_WIDE", 3)
    monkeypatch.setattr(delimited, "_by_columns", None)
    table = NAMED.mask(NAMED == 25.25)
    assert_values(read(table.assign(note="a b").to_csv(**options)), table.T)


def test_huge_lines_and_cells_get_short_refusals(read):
    with pytest.raises(gx.InputError, match="1,000,002 fields, and the limit is 1,000,000"):
        read("1," * 1_000_001 + "1\n")
    with pytest.raises(gx.InputError, match=r"'z{100}\.\.\.' is not a number"):
        read(COUNTS.to_csv() + f"g,{'z' * 10_000},1,1\n")
