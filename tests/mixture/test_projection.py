"""The mixture that the command saves, applied to tables as they were read."""

import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import gpuexpr as gx
from tests.support import blobs, host

LOGS = pd.DataFrame(blobs(150, 14, spread=0.6)[0] + 7).add_prefix("m").add_prefix("c", axis=0)
HOLES = np.random.default_rng(1).random(LOGS.shape) < 0.03
READS = np.random.default_rng(0).poisson(np.exp(blobs(150, 80, spread=1)[0] - 1.5)).astype(float)
COUNTS = pd.DataFrame(READS).add_prefix("g").add_prefix("c", axis=0)


@pytest.fixture
def fitted(cli):
    """The saved mixture of a table, and the posteriors that the command wrote."""

    def fit(table, options=""):
        name = "x.tsv" if isinstance(table, pd.DataFrame) else "x.h5ad"
        table.to_csv(name, sep="\t") if name == "x.tsv" else table.write_h5ad(name)
        line = f"mixture {name} --samples-in rows --components 3 --models EII --starts 2 --no-report --out o {options}"
        status, text = cli(*line.split())
        assert status == 0, text
        return gx.load_mixture("o/mixture.npz"), pd.read_table("o/labels.tsv").filter(regex=r"^p\d").to_numpy()

    return fit


CASES = {
    "axes": (LOGS, ""),
    "named as axes": (LOGS.set_axis([f"axis{k + 1}" for k in range(14)], axis=1), ""),
    "top": (LOGS, "--top 4"),
    "log2": (2**LOGS, "--transform log2 --top 12"),
    "log2 with a floor": (COUNTS, "--transform log2"),
    "offset": (COUNTS / 7, "--transform normalized --axes 3"),
    "false zeros": ((LOGS + 13).mask(HOLES, 0), "--transform auto"),
    "mean": (LOGS.mask(HOLES), "--top 11"),
    "pca": (LOGS.mask(HOLES), "--missing pca --top 11"),
    "drop": (LOGS.assign(m3=LOGS.m3.mask(LOGS.m3 > 7)), "--missing drop"),
    "cells": (COUNTS, "--transform cells --top 30"),
}


@pytest.mark.parametrize("case", CASES)
def test_it_gives_any_rows_what_the_command_gave_them(fitted, case):
    table, options = CASES[case]
    saved, posterior = fitted(table, options)
    later = table[:7].iloc[:, ::-1].assign(note="text", other=np.inf)
    tolerance = 1e-3 if case == "pca" else 1e-7
    assert_allclose(saved.predict_proba(later), posterior[:7], atol=tolerance)
    for whole in (gx.io.read_expression("x.tsv", samples_in="rows"), table.T, table.to_numpy()):
        assert_allclose(saved.predict_proba(whole), posterior, atol=tolerance)
    assert saved.predict(saved.means).tolist() == [0, 1, 2]
    saved.save("again.npz")
    assert np.array_equal(gx.load_mixture("again.npz").predict_proba(later), saved.predict_proba(later))


@pytest.mark.parametrize("case", ["log2", "pca", "cells"])
def test_it_computes_where_the_rows_are(fitted, backend, case):
    table, options = CASES[case]
    saved, posterior = fitted(table, options)
    found = saved.predict_proba(backend(table.to_numpy()))
    assert backend.holds(found)
    assert_allclose(host(found), posterior, atol=2e-3)


def test_it_streams_files_sparse_tables_and_dask_arrays(fitted):
    import dask.array

    saved, posterior = fitted(*CASES["cells"])
    np.save("x.npy", READS)
    for x in (np.load("x.npy", mmap_mode="r"), sparse.csr_matrix(READS), dask.array.from_array(READS, (40, 80))):
        assert_allclose(saved.predict_proba(x), posterior, atol=1e-7)


def test_a_fit_of_genes_takes_other_genes_of_the_same_samples(fitted):
    table = (2**LOGS).mask(HOLES).T
    saved, posterior = fitted(table, "--of genes --transform log2")
    assert_allclose(saved.predict_proba(table.T[:9]), posterior[:9], atol=1e-7)


def test_only_the_variables_that_were_kept_are_needed(fitted):
    saved, posterior = fitted(2**LOGS, "--transform log2 --top 4")
    kept = (2**LOGS)[saved.column_names]
    assert_allclose(saved.predict_proba(kept), posterior, atol=1e-7)
    with pytest.raises(gx.InputError, match=f"lacks 1 of the 4 columns.*'{kept.columns[0]}'"):
        saved.predict(kept.iloc[:, 1:])
    with pytest.raises(gx.InputError, match="as many times"):
        saved.predict(pd.concat([kept, kept], axis=1))
    with pytest.raises(gx.InputError, match="5 columns and no names"):
        saved.predict(np.ones((2, 5)))


def test_variables_of_one_name_are_matched_in_order(fitted):
    saved, posterior = fitted(LOGS.rename(columns={"m5": "m2"}))
    assert_allclose(saved.predict_proba(gx.io.read_expression("x.tsv", samples_in="rows")), posterior, atol=1e-7)


def test_rows_in_the_fit_s_coordinates_are_left_alone(fitted):
    saved, _ = fitted(LOGS)
    assert saved.predict(pd.DataFrame(saved.means, columns=saved.column_names)).tolist() == [0, 1, 2]
    saved, _ = fitted(2**LOGS, "--transform log2 --axes 0")
    with pytest.warns(gx.DataWarning, match="own coordinates"):
        assert saved.predict(saved.means).tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("options", "later", "message"),
    [
        ("--transform counts", COUNTS, "transform 'counts'"),
        ("--transform cells --of genes", COUNTS.T, "cells with --of genes"),
        ("--transform cells", COUNTS - 1, "needs counts"),
        ("--missing drop", COUNTS.mask(COUNTS > 9), "principal axes"),
        ("", COUNTS.assign(g4=np.inf), "infinite.*'g4'"),
    ],
)
def test_what_cannot_be_carried_is_refused_by_name(fitted, options, later, message):
    saved, _ = fitted(COUNTS, options)
    with pytest.raises(gx.InputError, match=message):
        saved.predict(later)
    assert len(saved.predict(saved.means)) == 3


def test_the_next_table_is_filled_with_the_first_one_s_means(fitted):
    saved, _ = fitted(LOGS)
    later = LOGS.mask(HOLES)[:20]
    with pytest.warns(gx.DataWarning, match="were filled"):
        assert_allclose(saved.log_density(later), saved.log_density(later.fillna(LOGS.mean())))


def test_an_anndata_gives_the_layer_that_was_fitted(fitted):
    adata = anndata.AnnData(COUNTS - COUNTS.mean(), layers={"counts": sparse.csr_matrix(READS)})
    saved, posterior = fitted(adata, "--transform cells")
    for x in (adata, gx.io.read_expression("x.h5ad"), COUNTS):
        assert_allclose(saved.predict_proba(x), posterior, atol=1e-7)
    with pytest.raises(gx.InputError, match="layer 'counts'"):
        saved.predict(anndata.AnnData(COUNTS))
