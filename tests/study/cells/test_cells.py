"""The route of single cells. tests/peers compares it with scanpy itself."""

import json

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import io, sparse

import gpuexpr as gx
from gpuexpr.backend.checksum import checksum
from gpuexpr.study.cells.layers import LayerChosen
from gpuexpr.study.explore import analysis
from gpuexpr.study.scale.of_cells import why_cells
from gpuexpr.table.containers import Labelled
from tests.study.single_cells import annotated_cells, dispersion_scores, scaled, simulated_cells, twin
from tests.support import data


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def failed(checks):
    return {check.name: check.message for check in checks if not check.passed}


def test_dense_counts_on_every_backend(backend):
    counts = simulated_cells(200, 120)[0]
    genes, logs, eigenvalues = twin(counts, 30)
    cells = gx.prepare_cells(backend(counts.toarray()), top=30)
    assert np.array_equal(np.flatnonzero(cells.genes["highly_variable"]), genes)
    assert_allclose(cells.genes["dispersions_norm"], dispersion_scores(scaled(counts)), atol=1e-9)
    fit = gx.pca(cells, 4)
    assert backend.holds(fit.scores) and backend.holds(cells.to_matrix())
    backend.close(cells.to_matrix(), logs)
    backend.close(fit.eigenvalues, eigenvalues[:4])


def stored(adata, form, folder):
    if form == "10x":
        io.mmwrite(folder / "matrix.mtx", adata.X.T.astype(int))
        (folder / "barcodes.tsv").write_text("\n".join(adata.obs_names))
        (folder / "features.tsv").write_text("\n".join(f"{g}\t{g}\tGene Expression" for g in adata.var_names))
        return folder
    if form == "10x h5":
        members = {"data": adata.X.data.astype("i4"), "indices": adata.X.indices, "indptr": adata.X.indptr}
        members |= {"shape": adata.shape[::-1], "barcodes": adata.obs_names.to_numpy("S")}
        with h5py.File(folder / "x.h5", "w") as file:
            for name, values in (
                members | dict.fromkeys(("genes", "gene_names"), adata.var_names.to_numpy("S"))
            ).items():
                file[f"hg19/{name}"] = values
        return folder / "x.h5"
    adata.X = {"csc": adata.X.tocsc(), "dense": adata.X.toarray()}.get(form, adata.X)
    if form == "zarr":
        adata.write_zarr(folder / "x.zarr")
        return folder / "x.zarr"
    adata.write_h5ad(folder / "x.h5ad", compression="gzip" if form == "gzip" else None)
    return anndata.read_h5ad(folder / "x.h5ad", backed="r") if form == "backed" else folder / "x.h5ad"


@pytest.mark.filterwarnings("ignore:Writing zarr", "ignore::UserWarning")
@pytest.mark.parametrize("memory", ["1MB", None])
@pytest.mark.parametrize("form", ["csr", "csc", "dense", "gzip", "zarr", "backed", "10x", "10x h5"])
def test_every_format_gives_the_same_axes(form, memory, tmp_path):
    adata = annotated_cells(n=500, p=200, empty=30)
    kept = np.setdiff1d(np.arange(30, 500), [77])
    genes, _, eigenvalues = twin(adata.X[kept], 40)
    source = stored(adata, form, tmp_path)
    with gx.configure(memory=memory):
        cells = gx.prepare_cells(source, top=40, min_counts=10, exclude="cell77", dtype="float64")
        fit = gx.pca(cells, 5)
    assert cells.values.sparse == (form != "dense") and not failed(cells.checks)
    assert list(fit.row_names) == [f"cell{i}" for i in kept] and list(fit.column_names) == [f"g{j}" for j in genes]
    assert_allclose(fit.eigenvalues, eigenvalues[:5], rtol=1e-10)


def test_a_large_10x_matrix_is_parsed_as_it_is_unpacked(tmp_path, monkeypatch):
    import gzip

    adata = annotated_cells(n=120, p=60)
    matrix = stored(adata, "10x", tmp_path) / "matrix.mtx"
    packed = gzip.compress(matrix.read_bytes())
    matrix.unlink()
    monkeypatch.setattr("gpuexpr.io.expression.tenx._LARGEST_TEXT", 100)
    matrix.with_suffix(".mtx.gz").write_bytes(packed)
    assert np.array_equal(gx.io.read_expression(tmp_path).to_frame(), adata.X.toarray())
    matrix.with_suffix(".mtx.gz").write_bytes(packed[:-200])
    with pytest.raises(gx.InputError, match="cut short"):
        gx.io.read_expression(tmp_path)


def test_the_annotation_is_what_anndata_reads(tmp_path):
    adata = annotated_cells(n=6, p=60)
    adata.obs = adata.obs.assign(
        age=[1.5, np.nan, 3, 4, 5, 6],
        kept=[True, False] * 3,
        name=list("αβγδεζ"),
        lane=pd.array([1, None, 2, 2, 1, 1], "Int64"),
        dose=pd.Categorical([10, 2, None, 2, 10, 2], [10, 2], ordered=True),
    )
    path = stored(adata, "csr", tmp_path)
    # Whether names are held as objects or as strings depends on the releases of pandas and anndata.
    sheets = gx.io.read_expression(path).samples, anndata.read_h5ad(path).obs
    pd.testing.assert_frame_equal(*(sheet.set_axis(sheet.index.astype(object)) for sheet in sheets), check_names=False)


@pytest.mark.parametrize("member", ["indptr", "indices"])
def test_a_damaged_matrix_is_refused(member, tmp_path):
    path = stored(annotated_cells(n=120, p=60), "csr", tmp_path)
    with h5py.File(path, "r+") as file:
        file[f"X/{member}"][50] = 10**6
    with pytest.raises(gx.InputError, match="damaged"):
        gx.prepare_cells(path)


def processed(where):
    """As scanpy leaves it: X scaled and cut to some genes, and the counts or their logs elsewhere."""
    adata = annotated_cells(n=300, p=150)
    counts, logs = adata.X.copy(), np.log1p(scaled(adata.X))
    if where.startswith("raw"):
        adata.X = counts if where == "raw" else sparse.csr_matrix(logs)
        adata.raw = adata.copy()
        adata = adata[:, :100].copy()
    elif where:
        adata.layers[where] = counts
    adata.X = (logs - logs.mean(axis=0))[:, : adata.n_vars]
    return adata, twin(counts, 30)[1]


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize(
    ("where", "chosen"), [("counts", ("counts", "counts")), ("raw", ("raw", "counts")), ("raw logs", ("raw", "logs"))]
)
def test_counts_are_found_when_x_is_scaled(where, chosen, on_disk, tmp_path):
    adata, logs = processed(where)
    if on_disk:
        adata.write_h5ad(tmp_path / "x.h5ad")
    cells = gx.prepare_cells(tmp_path / "x.h5ad" if on_disk else adata, top=30)
    assert [(step.layer, step.holds) for step in cells._all(LayerChosen)] == [chosen]
    assert cells.were_logs == (chosen[1] == "logs")
    assert_allclose(cells.to_matrix().toarray(), logs, atol=1e-5)


def test_a_layer_can_be_named_and_scaled_values_are_refused():
    adata, logs = processed("spliced")
    with pytest.raises(gx.InputError, match=r"holds scaled values.*'spliced'; see --layer"):
        gx.prepare_cells(adata)
    with pytest.raises(gx.InputError, match="no layer 'counts'; it has 'X', 'spliced'"):
        gx.prepare_cells(adata, layer="counts")
    assert_allclose(gx.prepare_cells(adata, top=30, layer="spliced").to_matrix().toarray(), logs, atol=1e-5)
    with pytest.raises(gx.InputError, match="scaled values"):
        gx.prepare_cells(processed("counts")[0], layer="X")


def test_antibodies_do_not_count_towards_a_cells_depth():
    adata = annotated_cells(n=200, p=100)
    adata.var["feature_types"] = ["Antibody Capture"] * 10 + ["Gene Expression"] * 90
    cells = gx.prepare_cells(adata, top=20)
    assert_allclose(cells.to_matrix().toarray(), twin(adata.X[:, 10:], 20)[1], rtol=1e-5)
    assert "Left out 10 features" in " ".join(cells.notes)


@pytest.mark.parametrize("empty", [5, 300, 1700])
def test_empty_droplets_are_named_and_the_remedy_works(empty):
    adata = annotated_cells(n=2000, empty=empty)
    message = failed(gx.prepare_cells(adata).checks)["droplets"]
    assert f"{empty:,} of 2,000 barcodes" in message and "'cell0'" in message
    cells = gx.prepare_cells(adata, min_counts=int(message.rstrip(".").split()[-1]))
    assert not failed(cells.checks) and np.array_equal(cells.kept, np.arange(empty, 2000))
    with pytest.raises(gx.InputError, match="Lower --min-counts"):
        gx.prepare_cells(adata, min_counts=1e6)


def bulk(n, depth, absent, seed=0):
    """Samples of three tissues, in which a share of the genes is never seen."""
    rng = np.random.default_rng(seed)
    logs = rng.normal(0, 2.2, 3000) + rng.normal(0, 1, (3, 3000))[np.arange(n) % 3] + rng.normal(0, 0.4, (n, 3000))
    means = np.exp(logs) * (rng.random(3000) > absent)
    return rng.poisson(means * depth / means.mean()).astype(float)


@pytest.mark.parametrize(("depth", "absent"), [(1000, 0.0), (400, 0.6), (20, 0.3)])
def test_bulk_samples_are_not_taken_for_cells(depth, absent):
    counts = bulk(300, depth, absent)
    assert not why_cells(Labelled(counts, None, None)) and not why_cells(Labelled(np.log2(counts + 1), None, None))


def test_cells_are_recognised_as_counts_as_logs_and_from_plates():
    counts, rng = simulated_cells(300, 2000)[0], np.random.default_rng(0)
    reads = counts.toarray() * rng.integers(20, 400, counts.shape)
    for values in (counts, counts.toarray(), np.log1p(scaled(counts)), reads):
        assert why_cells(Labelled(values, None, None))
    assert why_cells(gx.io.read_expression(data("formats/10x_v3.h5")))


def test_the_command_hands_its_results_back_and_leaves_its_input(cli, tmp_path):
    adata = annotated_cells(empty=20)
    adata.obs["sample"], adata.obs["remark"] = "one", ["x", None, "=1"] * 300
    adata.var_names = ["twice", *adata.var_names[1:-1], "twice"]
    path = stored(adata, "csr", tmp_path)
    before, (genes, _, eigenvalues) = checksum(path), twin(adata.X[20:], 60)
    status, said = cli("pca", path, "--transform", "auto", "--top", 60, "--min-counts", 20, "--h5ad", "--out", "out")
    assert status == 0 and "single cells" in said and "failed" not in said and checksum(path) == before
    back = anndata.read_h5ad(tmp_path / "out" / "pca.h5ad")
    assert list(back.obs_names) == list(adata.obs_names[20:]) and list(back.obs["donor"]) == list(
        adata.obs["donor"][20:]
    )
    assert_allclose(back.X.toarray(), np.log1p(scaled(adata.X[20:])), rtol=1e-6)
    assert np.array_equal(np.flatnonzero(back.varm["PCs"].any(axis=1)), genes)
    assert_allclose(back.uns["pca"]["variance_ratio"], eigenvalues[:10] / eigenvalues.sum())
    assert_allclose(
        (back.X.toarray() - back.X.toarray().mean(axis=0)) @ back.varm["PCs"], back.obsm["X_pca"], atol=1e-3
    )
    assert back.uns["neighbors"]["params"]["n_neighbors"] == 15 and back.obsp["distances"].nnz == 14 * 880
    status, said = cli("pca", path, "--h5ad", "mine.h5ad")
    assert status == 2 and "takes no file name" in said


def test_results_are_written_to_an_anndata_with_more_genes():
    adata = annotated_cells(n=200, p=100, empty=5)
    cells = gx.prepare_cells(adata, top=20, min_counts=5)
    fit = gx.pca(cells, 3)
    with pytest.raises(gx.InputError, match=r"adata\[cells.kept\]"):
        fit.write_to(adata)
    adata = adata[cells.kept].copy()
    with pytest.raises(gx.InputError, match="Write the PCA to it first"):
        gx.neighbors(fit.scores, 5).write_to(adata)
    fit.write_to(adata)
    cells.write_to(adata)
    assert np.array_equal(adata.varm["PCs"][adata.var["highly_variable"]], fit.axes)
    assert not adata.varm["PCs"][~adata.var["highly_variable"]].any()


@pytest.mark.parametrize("transform", ["none", "counts"])
def test_a_bulk_transform_of_cells_is_a_failed_check(transform, cli, tmp_path):
    path = stored(annotated_cells(n=200, p=100), "csr", tmp_path)
    status, said = cli("distances", path, "--of", "genes", "--top", 20, "--transform", transform)
    assert status == 0 and "'scale' failed" in said and "Try --transform cells" in said


def test_explore_draws_cells_for_its_trees_and_classes_them_all(monkeypatch, cli, tmp_path):
    monkeypatch.setattr(analysis, "MOST_CELLS", 150)
    adata = annotated_cells(n=700, p=200, empty=10)
    study = gx.explore(adata, adata.obs, top=40, min_counts=20, factors="cell_type")
    assert study.transform == "cells" and "150 of the 690 cells" in " ".join(study.notes) and not failed(study.checks)
    assert study.pca.scores.shape[0] == 690 and len(study.sample_tree.order) == len(study.drawn) == 150
    agreement = pd.crosstab(study.sample_classes, adata.obs["cell_type"].to_numpy()[10:])
    assert agreement.shape == (3, 3) and agreement.max(axis=1).sum() > 0.98 * 690
    found = study.discriminations["cell_type"]
    assert list(found.labels) == list(study.samples["cell_type"].iloc[found.rows]) and found.validation.accuracy > 0.9
    assert cli("explore", stored(adata, "csr", tmp_path), "--top", 40, "--factor", "cell_type", "--out", "out")[0] == 0
    assert len(pd.read_csv(tmp_path / "out" / "samples.tsv", sep="\t")) == 700
    assert [c["name"] for c in summary_of(tmp_path / "out")["checks"] if not c["passed"]] == ["droplets"]


def test_explore_draws_from_many_samples_too(monkeypatch):
    monkeypatch.setattr(analysis, "MOST_SAMPLES", 60)
    rng, groups = np.random.default_rng(0), np.arange(200) % 2
    study = gx.explore(rng.normal(size=(200, 30)) + 3 * np.outer(groups, rng.normal(size=30)), {"group": groups})
    assert len(study.drawn) == 60 and abs(np.corrcoef(study.sample_classes, groups)[0, 1]) > 0.999


def test_genes_are_not_ranked_by_the_variance_of_scaled_values(cli, tmp_path):
    adata, logs = processed("raw logs")
    adata.write_h5ad(tmp_path / "x.h5ad")
    status, said = cli("pca", "x.h5ad", "--transform", "auto", "--no-report")
    assert status == 0 and "--transform cells would use the logs in raw" in said
    assert cli("pca", "x.h5ad", "--transform", "auto", "--top", 30, "--no-report", "--out", "out")[0] == 0
    assert_allclose(summary_of(tmp_path / "out")["results"]["eigenvalues"], gx.pca(logs, 10).eigenvalues)
    whole = adata.raw.X.toarray()[:, :100]
    adata.X = sparse.csr_matrix(np.minimum(whole / np.maximum(whole.std(axis=0), 1e-9), 10))
    assert gx.prepare_cells(adata)._all(LayerChosen)[0].layer == "raw"


def test_barcodes_in_the_rows_of_a_text_file_are_its_cells(tmp_path):
    rng, counts = np.random.default_rng(0), simulated_cells(200, 160)[0].toarray()
    table = pd.DataFrame(counts, ["".join(rng.choice(list("ACGT"), 16)) + "-1" for _ in range(200)]).add_prefix("g")
    table.to_csv(tmp_path / "cells.csv")
    table.iloc[:, :12].to_csv(tmp_path / "guides.csv")
    assert gx.io.read_expression(tmp_path / "cells.csv").shape == (200, 160)
    assert gx.io.read_expression(tmp_path / "guides.csv").shape == (12, 200)
