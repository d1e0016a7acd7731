"""Every public numerical function on the real CuPy, over the emulated cards."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import gpuexpr as gx
from gpuexpr.backend import linalg
from gpuexpr.backend.folding import reductions
from gpuexpr.backend.space import space_of
from gpuexpr.cli.trials import TOLERANCES, TRIALS, Inputs, difference, outcome
from gpuexpr.table import containers
from tests.emulator.activity import recording
from tests.support import blobs, host

#: Their arithmetic is the host's, so that a trial can only show that they take a card's arrays.
ON_THE_HOST = {"adjust_pvalues", "log10_pvalues"}
#: The kernels behind the reductions of backend/folding.py. Any other would give a long input to one block.
FOLDED = {"cupy_sum_with_dtype", *(f"cupy_{name}" for name in reductions(None))}
#: A product with one output. Where it is long it goes through `long_product`, as test_folding.py checks.
DOT = "_tensordot_core_mul_sum"


def test_failed_cholesky_is_finite_garbage_and_the_backend_sees_it(gpu):
    matrices = gpu.place([[[1.0, 2.0], [2.0, 1.0]], np.eye(2)])
    garbage = host(gpu.cupy.linalg.cholesky(matrices))[0]
    assert np.isfinite(garbage).all() and (np.diag(garbage) > 0).all()
    with space_of(matrices).active():
        assert host(linalg.cholesky(matrices)[1]).tolist() == [False, True]


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("name", TRIALS)
def test_agrees_with_numpy(gpu, name, dtype):
    """float64 starts on the second card while the first is current, and float32 is moved there."""
    on_host = Inputs(0.01, lambda values: np.asarray(values, dtype))
    expected = outcome(TRIALS[name], on_host, None)
    inputs, device = on_host, "cuda:1"
    if dtype == "float64":
        inputs, device = Inputs(0.01, lambda values: gpu.place(values, dtype, card=1)), None
    found = []
    done = gpu.measure(lambda: found.extend(outcome(TRIALS[name], inputs, device)))
    assert difference(found, expected) < TOLERANCES[dtype]
    if name in ON_THE_HOST:
        assert done.bytes["down"] > 0
    else:
        assert done.cards == {1}
    assert {launch.name for launch in done.kernels if launch.reduces} <= {*FOLDED, DOT}


def test_methods_of_results_enter_the_device(gpu):
    x, labels = blobs(30, 4)
    placed, sheet = gpu.place(x, card=1), {"g": labels.astype(str), "m": np.arange(30) // 3}
    components, mixture, tree = gx.pca(placed), gx.fit_mixture(placed, 2, model="EII", n_starts=1), gx.hclust(placed)
    arrays = [
        *(
            getattr(components, name)
            for name in ("explained", "contributions", "cos2", "correlations", "variable_cos2")
        ),
        components.transform(placed),
        components.reconstruct(),
        components.supplementary_cos2(placed),
        components.supplementary_variables(placed),
        *components.biplot("columns"),
        mixture.labels,
        mixture.predict(placed),
        *mixture.sample(3),
        tree.cut(2),
        tree.order,
        gx.discriminant(placed, labels).predict_proba(placed),
        gx.kmeans(placed, 2).predict(placed),
        gx.lm(placed, "~ g", sheet).diagnostics([1]).cook,
    ]
    assert all(array.device.id == 1 for array in arrays)
    for fit in (gx.lm(placed, "~ g", sheet), gx.lmm(placed, "~ g + (1 | m)", sheet)):
        assert fit.criteria().aic.notna().all() and fit.contrast("g").p.notna().all()


@pytest.mark.parametrize(
    "work",
    [
        lambda x: gx.pca(x, 2, device="cuda"),
        lambda x: gx.fit_mixture(x, 3, n_starts=2, device="cuda"),
        lambda x: gx.kmeans(x, 3, device="cuda"),
        lambda x: gx.lm(x.T, "~ t", {"t": np.arange(8)}, device="cuda").coefficients(),
        lambda x: gx.cdist(x, x[:3], device="cuda"),
    ],
    ids=["pca", "mixture", "kmeans", "lm", "cdist"],
)
def test_the_data_goes_up_once(gpu, work):
    x = blobs(30_000, 8)[0]
    assert x.nbytes <= gpu.measure(lambda: work(x)).bytes["up"] < 1.5 * x.nbytes


def labelled(values):
    frame = pd.DataFrame(values).add_prefix("row", axis=0).add_prefix("column")
    return frame.iloc[:, 0] if np.ndim(values) == 1 else frame


@pytest.mark.parametrize("name", TRIALS)
def test_labelled_tables_agree_with_numpy(gpu, name):
    inputs = Inputs(0.01, labelled)
    inputs.others.index = inputs.few.index
    inputs.similarities.columns = inputs.similarities.index
    assert (
        difference(outcome(TRIALS[name], inputs, "cuda"), outcome(TRIALS[name], inputs, None)) < TOLERANCES["float64"]
    )


def test_a_study_of_labelled_data_stays_on_the_device(gpu, monkeypatch):
    on_host, place_rows = [], containers.place_rows

    def recorded(*arguments):
        rows, home = place_rows(*arguments)
        on_host.append(rows.space.on_host)
        return rows, home

    monkeypatch.setattr(containers, "place_rows", recorded)
    x = labelled(blobs(12, 40)[0])
    x.iloc[0, 0], x.iloc[:, 1] = np.nan, 1.0
    gx.explore(x, top=20, device="cuda")
    assert len(on_host) > 10 and not any(on_host)


@pytest.mark.parametrize(
    ("arguments", "written"),
    [
        (["pca", "--scale", "--top", 20], "samples.tsv"),
        (["mds", "--metric", "spearman"], "coordinates.tsv"),
        (["distances"], "distances.tsv"),
        (["cluster", "--method", "pam", "-k", 2], "labels.tsv"),
        (["mixture", "--axes", 2, "--components", 2, "--models", "EII"], "labels.tsv"),
        (["test", "--samples", "sheet.csv", "--formula", "~ group"], "anova.tsv"),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_commands_agree_with_numpy(gpu, cli, monkeypatch, arguments, written):
    monkeypatch.setattr("gpuexpr.report.page.paint", lambda _: None)
    x, groups = blobs(12, 40, 2)
    x[0, 0] = np.nan
    labelled(x).T.to_csv("x.tsv", sep="\t")
    labelled(x).assign(group=np.array(["a", "b"])[groups])["group"].to_csv("sheet.csv")
    for device in ("cpu", "cuda"):
        with recording() as done:
            status, text = cli(arguments[0], "x.tsv", *arguments[1:], "--device", device, "--out", device)
        assert status == 0, text
        assert (done.launches > 0) == (device == "cuda")
    pd.testing.assert_frame_equal(*(pd.read_csv(f"{device}/{written}", sep="\t") for device in ("cpu", "cuda")))


def per_cycle(gpu, starts):
    x = gpu.place(gx.simulate_ip(2000)[0])
    short, long = (gpu.measure(lambda m=m: gx.fit_mixture(x, 4, n_starts=starts, tol=0, max_iter=m)) for m in (4, 10))
    return {name: (getattr(long, name) - getattr(short, name)) / 2 for name in ("launches", "waits")}


def test_an_em_cycle_costs_the_same_for_any_number_of_starts(gpu):
    few, many = per_cycle(gpu, 2), per_cycle(gpu, 22)
    assert few == many
    assert few["waits"] == 3 and few["launches"] <= 3 * 8


@pytest.mark.parametrize("model", ["VVV", "VVI", "EEE"])
def test_em_in_many_dimensions_costs_the_same_for_any_number_of_components(gpu, model):
    def cost(k):
        x, labels = blobs(1200, 16, k, spread=1.0)
        found, placed = [], gpu.place(x)
        fit = partial(gx.fit_mixture, n_components=k, model=model, init=labels, n_starts=1, tol=0, max_iter=8)
        done = gpu.measure(lambda: found.append(fit(placed)))
        np.testing.assert_allclose(host(found[0].posterior), fit(x).posterior, atol=1e-8)
        return done.launches, done.waits

    few, many = cost(4), cost(12)
    assert many[0] < 1.1 * few[0] and many[1] == few[1]


@pytest.mark.parametrize("missing", [False, True])
def test_a_linear_fit_costs_the_same_for_any_number_of_genes(gpu, missing):
    def cost(genes):
        y = np.random.default_rng(0).normal(size=(12, genes))
        y[0, 0] = np.nan if missing else 0
        counts = gpu.measure(lambda: gx.lm(gpu.place(y), "~ g", {"g": list("abc") * 4}, moderated=True).anova())
        return counts.launches, counts.waits

    assert cost(20) == cost(4000)
    assert cost(20)[1] <= 12


def test_doctor_exits_with_1_if_the_devices_disagree(gpu, cli, monkeypatch):
    monkeypatch.setattr("gpuexpr.cli.trials.TRIALS", {"pca": TRIALS["pca"]})
    status, text = cli("doctor", "--size", 0.01)
    assert status == 0 and "agrees" in text and "cuda:1: Emulated card" in text
    broken = {"pca": TRIALS["pca"], "wrong": lambda _, on: float(on == "cpu") + 1, "crash": lambda *_: 1 / 0}
    monkeypatch.setattr("gpuexpr.cli.trials.TRIALS", broken)
    status, text = cli("doctor", "--size", 0.01)
    assert status == 1 and "agrees" in text and "DIFFERS" in text and "FAILED: ZeroDivisionError" in text
    assert "does not give the CPU's results for wrong, crash" in text
    assert len(pd.read_csv("gpuexpr-doctor/doctor.tsv", sep="\t")) == 3
