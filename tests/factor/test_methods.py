import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2_contingency
from sklearn.covariance import ledoit_wolf_shrinkage

import gpuexpr as gx
from tests.support import blobs, data, expected, host, nutrimouse

GENES = ["PMDCI", "THIOL", "CYP3A11", "CYP4A10", "CYP4A14", "Lpin", "Lpin1", "GSTmu", "GSTpi2", "S14"]
LIPIDS = [
    "C16.0",
    "C18.0",
    "C18.1n.9",
    "C18.1n.7",
    "C18.2n.6",
    "C20.4n.6",
    "C22.5n.6",
    "C18.3n.3",
    "C22.6n.3",
    "C20.5n.3",
    "C22.5n.3",
]


def within_and_total(x, labels):
    residuals = x - pd.DataFrame(x).groupby(labels).transform("mean").to_numpy()
    return np.atleast_2d(np.cov(residuals.T, bias=True)), np.atleast_2d(np.cov(x.T, bias=True))


def test_beetles_under_the_three_scalings(backend):
    beetles = pd.read_csv(data("course/lubischew_flea.tsv"), sep="\t")
    x, labels, values = (
        beetles.iloc[:, 1:].to_numpy(float),
        beetles.species,
        np.array(expected("beetles_discriminant_eigenvalues")),
    )
    fits = {name: gx.discriminant(backend(x), labels, scaling=name) for name in ("within", "unbiased", "total")}
    backend.close(fits["within"].eigenvalues, values)
    backend.close(fits["unbiased"].eigenvalues, values * 71 / 2)
    backend.close(fits["total"].eigenvalues, values / (1 + values))
    backend.close(within_and_total(host(fits["within"].scores), labels)[0], np.eye(2))
    backend.close(within_and_total(host(fits["total"].scores), labels)[1], np.eye(2))
    for fit in fits.values():
        assert (fit.predict(backend(x)) == labels).all() and (host(fit.cos2).sum(axis=1) <= 1.0001).all()
        backend.close(fit.predict_proba(backend(x)), host(fits["within"].predict_proba(backend(x))))
        backend.close(fit.correlations, np.corrcoef(x.T, host(fit.scores).T)[:6, 6:])


def test_posteriors_use_n_minus_k(backend):
    fit = gx.discriminant(backend([0, 2, 4, 6]), list("aabb"))
    backend.close(host(fit.predict_proba(backend([4])))[0, 1], 0.880797, 1e-6)


def test_more_genes_than_samples(double):
    x, labels = blobs(20, 60, 2, 0.5)
    with pytest.raises(gx.InputError, match="shrinkage"):
        gx.discriminant(double(x), labels)
    fit, (within, total) = gx.discriminant(double(x), labels, shrinkage="auto"), within_and_total(x, labels)
    shrunk = (1 - fit.shrinkage) * within + fit.shrinkage * np.diag(np.diag(within))
    double.close(fit.eigenvalues, [np.trace(np.linalg.solve(shrunk, total - within))])
    residuals = x - pd.DataFrame(x).groupby(labels).transform("mean").to_numpy()
    assert fit.shrinkage == pytest.approx(ledoit_wolf_shrinkage(residuals / residuals.std(axis=0)))


def test_backward_selection_against_refitting():
    x, labels = blobs(60, 7, 3, 0.7)
    kept = list(range(7))
    while len(kept) > 3:
        ratios = [
            np.divide(*map(np.linalg.det, within_and_total(x[:, [k for k in kept if k != j]], labels))) for j in kept
        ]
        kept.pop(int(np.argmin(ratios)))
    assert gx.discriminant(x, labels, n_variables=3).selected == tuple(kept)


def test_selection_inside_the_folds_finds_nothing_in_noise():
    x, labels = np.random.default_rng(0).normal(size=(40, 2000)), np.arange(40) % 2
    assert (gx.discriminant(x, labels, n_variables=10).predict(x) == labels).mean() > 0.95
    assert gx.cross_validate_discriminant(x, labels, n_variables=10).accuracy < 0.7


def test_canonical_correlations(backend):
    genes, lipids, _ = nutrimouse()
    fit = gx.cca(backend(genes[GENES]), backend(lipids[LIPIDS]))
    backend.close(fit.canonical_correlations, expected("nutrimouse_cca"))
    backend.close(host(fit.scores).T @ host(fit.y.scores) / 40, np.diag(expected("nutrimouse_cca")))
    backend.close(fit.transform(backend(genes[GENES])), host(fit.scores))


def test_annex_a_correlations():
    """First rows of the course's three tables."""
    genes, lipids, _ = nutrimouse()
    r = gx.correlation(pd.concat([genes[GENES], lipids[LIPIDS]], axis=1))
    assert_allclose(r.loc["PMDCI", GENES], [1, 0.84, 0.79, 0.85, 0.75, -0.15, -0.12, 0.42, 0.44, 0.09], atol=0.0051)
    assert_allclose(
        r.loc["C16.0", LIPIDS], [1, 0.56, -0.2, 0.11, -0.66, 0.18, -0.06, -0.37, 0.45, 0.26, 0.18], atol=0.0051
    )
    assert_allclose(
        r.loc["PMDCI", LIPIDS], [0.7, 0.68, -0.41, -0.14, -0.48, 0.33, 0.07, -0.08, 0.41, 0.34, 0.17], atol=0.0051
    )


def test_ridge_for_all_genes_against_all_lipids(double):
    genes, lipids, _ = nutrimouse()
    with pytest.raises(gx.InputError, match="ridge"):
        gx.cca(double(genes), double(lipids))
    r = np.corrcoef(genes.T, lipids.T)
    product = np.linalg.solve(r[120:, 120:] + 0.2 * np.eye(21), r[120:, :120]) @ np.linalg.solve(
        r[:120, :120] + np.eye(120), r[:120, 120:]
    )
    double.close(
        gx.cca(double(genes), double(lipids), 3, ridge=(1, 0.2)).eigenvalues,
        np.sort(np.linalg.eigvals(product).real)[:-4:-1],
    )


def test_correspondence_analysis(backend):
    counts = np.random.default_rng(0).poisson(20 * np.exp(blobs(6, 4, spread=0)[0] / 2)).astype(float)
    fit, transposed = gx.correspondence(backend(counts)), gx.correspondence(backend(counts.T))
    chi2, _, _, independent = chi2_contingency(counts)
    backend.close(fit.chi2, chi2)
    backend.close(
        fit.eigenvalues, np.linalg.svd((counts - independent) / np.sqrt(independent))[1][:3] ** 2 / counts.sum()
    )
    backend.close(np.abs(host(fit.column_scores)), np.abs(host(transposed.scores)))
    backend.close(fit.variable_contributions, host(transposed.contributions))
    backend.close(fit.transform(backend(3 * counts)), host(fit.scores))


def test_roads(backend):
    roads = gx.io.read_distances(data("course/mdsville.dat"))
    fit = gx.mds(backend(roads), metric="precomputed")
    backend.close(host(fit.eigenvalues)[[0, 1, 2, -1]], expected("roads")["mds_eigenvalues"])
    iterative = gx.mds(backend(gx.pdist(roads, "precomputed")), metric="precomputed", solver="iterative")
    backend.close(iterative.scores, host(fit.scores), 1e-7)
    assert 0 < iterative.negative_inertia <= fit.negative_inertia and "not Euclidean" in fit.notes[0]


def test_negative_eigenvalues_are_shown(backend):
    fit = gx.mds(backend([[0, 1, 1, 1], [1, 0, 2, 2], [1, 2, 0, 2], [1, 2, 2, 0]]), 3, metric="precomputed")
    backend.close(fit.eigenvalues, [2, 2, 0, -0.25])
    backend.close([host(fit.explained).sum(), host(fit.explained_absolute).sum()], [1, 4 / 4.25])


def test_euclidean_mds_is_pca(backend):
    x, weights = blobs(20, 4)[0], np.arange(20) % 4
    components = gx.pca(x, 2, weights=weights)
    for fit in (
        gx.mds(backend(x), weights=weights),
        gx.mds(backend(gx.pdist(x)), metric="precomputed", weights=weights),
    ):
        backend.close(np.abs(host(fit.scores)), np.abs(components.scores))
        backend.close(host(fit.eigenvalues)[:2], 20 * components.eigenvalues)
        backend.close(fit.cos2, components.cos2)


def test_imputation(backend):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 12))
    gappy = np.where(rng.random(x.shape) < 0.08, np.nan, x)
    by_mean = gx.impute(backend(gappy))
    backend.close(by_mean.values, np.where(np.isnan(gappy), np.nanmean(gappy, axis=0), x))
    assert f"{np.isnan(gappy).sum()} missing values" in by_mean.notes[0]
    backend.close(gx.impute(backend(gappy), method="pca").values, x, 1e-3)


def test_the_study_says_what_it_changed():
    x, labels = blobs(18, 80, 2, 1)
    frame = pd.DataFrame(2 ** (x + 8)).add_prefix("g").assign(g0=5.0)
    frame.iloc[3, 7] = np.nan
    study = gx.explore(frame, pd.DataFrame({"group": labels}), top=30)
    notes = " ".join(study.notes)
    assert all(part in notes for part in ("raw intensities", "gene 'g0'", "Filled 1 missing value", "30 most variable"))
    assert study.discriminations["group"].validation.accuracy == 1 and len(study.gene_classes) == 30


def test_each_method_writes_to_its_own_place_in_an_anndata():
    x, labels = blobs(30, 4)
    adata = anndata.AnnData(x)
    components, pair = gx.pca(adata), gx.cca(adata, x[:, :2] ** 2)
    for fit in (components, gx.mds(adata, metric="cityblock"), gx.discriminant(adata, labels), pair):
        fit.write_to(adata)
    assert set(adata.obsm) == {"X_pca", "X_mds", "X_discriminant", "X_cca"}
    assert np.array_equal(adata.obsm["X_pca"], components.scores) and np.array_equal(adata.varm["PCs"], components.axes)


def test_mds_of_a_table_of_several_blocks():
    distances = gx.squareform(gx.pdist(blobs(700, 5)[0], "cityblock"))
    centring = np.eye(700) - 1 / 700
    values, vectors = np.linalg.eigh(-centring @ distances**2 @ centring / 2)
    fit = gx.mds(distances, metric="precomputed", solver="iterative")
    assert_allclose(abs(fit.scores), abs(vectors * np.sqrt(abs(values)))[:, :-3:-1], atol=1e-7)
    for cell, value, fault in (
        ((690, 3), np.nan, "missing"),
        ((690, 3), 1e3, "both directions"),
        ((400, 400), 1, "not zero"),
    ):
        broken = distances.copy()
        broken[cell] = value
        with pytest.raises(gx.InputError, match=fault):
            gx.mds(broken, metric="precomputed")
