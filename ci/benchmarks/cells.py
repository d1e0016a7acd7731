"""Single-cell counts from a file to their axes, beside scanpy, and nearest neighbours beside Faiss and scikit-learn."""

import importlib.util
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import gpuexpr as gx
from ci.benchmarks.harness import ON, Row, Unavailable, benchmark, clustered, in_process, of_peer, versus

GENES, STATES, BATCH = 20_000, 64, 5000
SCANPY = """
import sys, numpy as np, scanpy as sc
cells = sc.read_h5ad(sys.argv[1])
sc.pp.normalize_total(cells, target_sum=1e4)
sc.pp.log1p(cells)
sc.pp.highly_variable_genes(cells, n_top_genes=2000)
sc.pp.pca(cells, n_comps=50)
np.savez(sys.argv[2], scores=cells.obsm["X_pca"], genes=cells.var_names[cells.var["highly_variable"]].to_numpy(str))
"""


def batches_of_cells(count, rng):
    """Molecules drawn from the profile of each cell's state. Eight types have eight states each."""
    from scipy import sparse

    def markers(groups, share, size):
        return (rng.random((groups, GENES)) < share) * rng.normal(0, size, (groups, GENES))

    logs = rng.normal(0, 1.7, GENES) + np.repeat(markers(8, 0.04, 1.5), 8, axis=0) + markers(STATES, 0.01, 1.2)
    shares = np.cumsum(np.exp(logs), axis=1)
    gene_at = np.stack([np.searchsorted(row / row[-1], (np.arange(2**19) + 0.5) / 2**19) for row in shares])
    gene_at = gene_at.astype(np.int32)
    for _ in range(count // BATCH):
        states, depths = rng.integers(STATES, size=BATCH), rng.lognormal(np.log(2300), 0.3, BATCH).astype(int)
        genes = [np.sort(gene_at[s, rng.integers(2**19, size=depth)]) for s, depth in zip(states, depths, strict=True)]
        offsets = np.append(0, np.cumsum(depths)).astype(np.int32)
        counts = sparse.csr_matrix((np.ones(offsets[-1], np.float32), np.concatenate(genes), offsets), (BATCH, GENES))
        counts.sum_duplicates()
        yield states, counts


def write_cells(path, count):
    """An .h5ad of counts, written a batch at a time. Returns the mean number of non-zeros per cell."""
    import anndata
    import h5py

    states, entries = [], 0
    with h5py.File(path, "w") as file:
        for batch_states, counts in batches_of_cells(count, np.random.default_rng(0)):
            if states:
                anndata.io.sparse_dataset(file["X"]).append(counts)
            else:
                anndata.io.write_elem(file, "X", counts)
            states.append(batch_states)
            entries += counts.nnz
        facts = {"cell_type": np.concatenate(states) // 8, "donor": np.arange(count) % 6}
        obs = pd.DataFrame(
            {
                name: pd.Categorical.from_codes(c, [f"{name}{i}" for i in range(c.max() + 1)])
                for name, c in facts.items()
            }
        )
        anndata.io.write_elem(file, "obs", obs.set_axis([f"cell{i}" for i in range(count)]))
        anndata.io.write_elem(file, "var", pd.DataFrame(index=[f"gene{i}" for i in range(GENES)]))
        file.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
    return entries / count


def best_of(runs, arguments, out):
    """The least seconds and the most megabytes, each run starting with no results. The first compiles what it needs."""
    measures = []
    for _ in range(runs):
        shutil.rmtree(out, ignore_errors=True)
        measures.append(in_process(arguments)[:2])
    return min(seconds for seconds, _ in measures), max(megabytes for _, megabytes in measures)


def command(name, path, out, *options):
    return [
        "-m",
        "gpuexpr",
        name,
        path,
        "--transform",
        "auto",
        *options,
        "--out",
        out,
        "--device",
        ON["device"] or "cpu",
    ]


@benchmark
def single_cells():
    if importlib.util.find_spec("anndata") is None:
        raise Unavailable("anndata is needed")
    with tempfile.TemporaryDirectory() as folder:
        path, out, answer = (Path(folder, name) for name in ("cells.h5ad", "out", "scanpy.npz"))
        to_axes = command("pca", path, out, "--top", 2000, "--components", 50)
        per_cell = write_cells(path, 50_000)
        seconds, megabytes = best_of(3, to_axes, out)
        scores = pd.read_csv(out / "samples.tsv", sep="\t", index_col=0).to_numpy()[:, :50]
        genes = pd.read_csv(out / "genes.tsv", sep="\t", index_col=0).index
        work = f"`pca`, 50,000 cells of {per_cell:,.0f} non-zeros"
        with Row(work, seconds, "scanpy", aim=1.5, megabytes=megabytes).compared() as row:
            if importlib.util.find_spec("scanpy") is None:
                raise Unavailable("scanpy is needed")
            row.peer_seconds, theirs = best_of(3, ["-c", SCANPY, path, answer], out)
            expected = np.load(answer)
            least = np.abs(np.diag(np.corrcoef(scores.T, expected["scores"].T)[:50, 50:])).min()
            row.agrees = set(genes) == set(expected["genes"]) and least > 0.999 and megabytes <= 0.6 * theirs
            row.remark = f"{megabytes / theirs:.2f} of scanpy's {theirs:,.0f}; 1 - r at most {1 - least:.0e}"
        yield row

        def bounded(title, arguments, runs, most_times, most_megabytes):
            took, peak = best_of(runs, arguments, out)
            remark = f"{took / seconds:.1f} times the first row (limit {most_times}); limit {most_megabytes:,} MB"
            agrees = took <= most_times * seconds and peak < most_megabytes
            return Row(title, took, agrees=agrees, megabytes=peak, remark=remark)

        yield bounded("`explore`, 50,000 cells", command("explore", path, out), 2, 3, 3000)
        write_cells(path, 500_000)
        yield bounded("`pca`, 500,000 cells", to_axes, 3, 12, 4000)


@benchmark
def neighbours():
    x = clustered(50_000, 50).astype(np.float32)

    def by_faiss():
        index = of_peer("faiss", "IndexFlatL2")(x.shape[1])
        index.add(x)
        return np.sqrt(index.search(x, 16)[0][:, 1:])

    def by_scikit_learn():
        search = of_peer("sklearn.neighbors", "NearestNeighbors")(n_neighbors=15, algorithm="brute")
        return search.fit(x).kneighbors()[0]

    def agree(found, expected):
        return np.allclose(gx.to_host(found.distances), expected, rtol=1e-4)

    for peer, work, aim in (("Faiss, exact", by_faiss, 1), ("scikit-learn, brute force", by_scikit_learn, 2)):
        title = "15 neighbours of 50,000 x 50, float32"
        yield versus(title, lambda: gx.neighbors(x, 15, **ON), peer, work, agree, aim=aim)
