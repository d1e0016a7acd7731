"""The gene filter, against edgeR's ``filterByExpr``."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpuexpr as gx
from gpuexpr.counts.filtering import expressed_genes, samples_needed
from gpuexpr.linear.design import build_design
from gpuexpr.table.containers import computing
from tests.counts.real_tables import CASES, EDGER, real_case

GROUPS = pd.DataFrame({"group": list("aaabbb")})


def kept_of(counts, formula, sheet, *min_count):
    with computing(counts) as table:
        return expressed_genes(table, build_design(formula, sheet, []), *min_count)


@pytest.mark.parametrize("name", CASES)
def test_the_genes_are_filter_by_exprs(name, backend):
    counts, formula, sheet = real_case(name)
    for key, min_count in (("kept", ()), ("kept_at_3", (3,))):
        rows = np.flatnonzero(kept_of(backend(counts), formula, sheet, *min_count))
        assert [len(rows), rows.sum()] == EDGER[name][key]


@pytest.mark.parametrize(
    ("formula", "sizes", "needed"),
    [
        ("~ g", (3, 5), 3),
        ("~ g", (10, 12), 10),
        ("~ g", (30, 30), 24),
        ("~ g + p", (2, 2), 2),
        ("~ g + p", (50, 50), 2),
    ],
)
def test_how_many_samples_need_reads(formula, sizes, needed):
    sheet = pd.DataFrame({"g": np.repeat(["a", "b"], sizes), "p": [f"p{k}" for size in sizes for k in range(size)]})
    assert samples_needed(build_design(formula, sheet, [])) == needed


def test_a_gene_on_the_limits_is_kept():
    genes = np.array([[10, 10, 10, 0, 0, 0], [10, 10, 9, 9, 9, 9], [5, 5, 5, 0, 0, 0], [5, 5, 4, 0, 0, 0], [0] * 6]).T
    counts = np.column_stack([genes, 777 - genes.sum(axis=1)])
    for min_count, expected in ((10, [1, 0, 0, 0, 0]), (4, [1, 1, 1, 0, 0]), (0, [1] * 5)):
        assert kept_of(counts, "~ group", GROUPS, min_count)[:5].tolist() == expected


def test_a_file_and_a_sparse_table_are_streamed(tmp_path):
    counts = np.random.default_rng(0).poisson(np.linspace(0, 20, 30_000), (6, 30_000)).astype(float)
    np.save(tmp_path / "counts.npy", counts)
    expected = kept_of(counts, "~ group", GROUPS)
    with gx.configure(memory=counts.nbytes * 3 // 4):
        for table in (np.load(tmp_path / "counts.npy", mmap_mode="r"), sparse.csr_matrix(counts)):
            assert np.array_equal(kept_of(table, "~ group", GROUPS), expected)


@pytest.mark.parametrize(
    ("cells", "value", "said"),
    [((1, 2), -1, "negative; see column 2"), ((1, 2), np.nan, "missing value in row 1"), (4, 0, "no reads in row 4")],
)
def test_what_is_no_table_of_counts_is_named(cells, value, said):
    counts = np.full((6, 5), 20.0)
    counts[cells] = value
    with pytest.raises(gx.InputError, match=said):
        kept_of(counts, "~ group", GROUPS)
