"""Each release saves mixtures and checkpoints, some of them in mid-fit. Today's code opens them all."""

import io
import os
import subprocess
import sys
import tarfile

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpuexpr as gx
from tests.releases.test_commands_and_results import from_git
from tests.support import blobs

#: Rows, columns, components and models: with one level and with several, and in every layout.
CASES = {
    "plane": (30_000, 2, 3, ["VVV"]),
    "diagonal": (6000, 8, 4, ["VVI"]),
    "shared": (1500, 14, 4, ["EEE"]),
    "several": (1200, 8, 3, ["EII", "VVV", "EEE", "VEI"]),
}
PROGRAM = """
import sys, numpy as np, gpuexpr as gx
from gpuexpr.mixture import checkpoint
assert gx.__file__.startswith(sys.argv[1])
checkpoint.SECONDS_BETWEEN_SAVES, save = 0, checkpoint.save_archive

def save_and_keep_the_second(path, *arguments, **arrays):
    saves[path] = saves.get(path, 0) + 1
    for target in [path] + ["early-" + str(path)] * (saves[path] == 2):
        save(target, *arguments, **arrays)

saves, checkpoint.save_archive = {}, save_and_keep_the_second
for name, (_, _, k, models) in eval(sys.argv[2]).items():
    fit = gx.select_mixture(np.load(name + ".npy"), k, models=models, checkpoint=name).best
    fit.save(name + ".npz")
    np.savez(name + "-answers", posterior=fit.posterior, covariances=fit.covariances)
comparison = gx.compare_ip(np.load("probes.npy"))
np.savez("comparison", posterior=comparison.posterior, starts=comparison.starts["log_likelihood"])
"""


@pytest.fixture(scope="module", params=["c98476b", "5b68a69"])
def folder(request, tmp_path_factory):
    package, folder = tmp_path_factory.mktemp("package"), tmp_path_factory.mktemp("work")
    with tarfile.open(fileobj=io.BytesIO(from_git("archive", request.param, "gpuexpr"))) as archive:
        archive.extractall(package, filter="data")
    for name, (n, d, k, _) in CASES.items():
        np.save(folder / f"{name}.npy", blobs(n, d, k, spread=2.5)[0])
    np.save(folder / "probes.npy", gx.simulate_ip(30_000)[0])
    program = [sys.executable, "-c", PROGRAM, str(package), repr(CASES)]
    ran = subprocess.run(program, cwd=folder, env=os.environ | {"PYTHONPATH": str(package)}, capture_output=True)
    assert ran.returncode == 0, ran.stderr.decode()
    return folder


@pytest.mark.parametrize("name", CASES)
def test_a_saved_mixture_predicts_as_it_did(folder, name):
    fit, answers = gx.load_mixture(folder / f"{name}.npz"), np.load(folder / f"{name}-answers.npz")
    assert_allclose(fit.predict_proba(np.load(folder / f"{name}.npy")), answers["posterior"], atol=1e-10)
    assert np.array_equal(fit.covariances, answers["covariances"])
    assert (fit.regularization, fit.noise_proportion, fit.df) == (None, 0, None)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("stage", ["", "early-"], ids=["finished", "early"])
def test_a_checkpoint_resumes_to_as_good_a_fit(folder, name, stage):
    (_, _, k, models), saved, x = CASES[name], gx.load_mixture(folder / f"{name}.npz"), np.load(folder / f"{name}.npy")
    with pytest.raises(gx.InputError, match="other data"):
        gx.select_mixture(x * 1.01, k, models=models, checkpoint=folder / f"{stage}{name}")
    # The second time, the file is of today's version.
    for _ in range(2):
        resumed = gx.select_mixture(x, k, models=models, checkpoint=folder / f"{stage}{name}").best
        assert resumed.model == saved.model and resumed.log_likelihood > saved.log_likelihood - 1e-4
        assert stage or resumed.starts["iterations"].tolist() == saved.starts["iterations"].tolist()


def test_the_papers_model_keeps_its_starts_and_its_results(folder):
    comparison, answers = gx.compare_ip(np.load(folder / "probes.npy")), np.load(folder / "comparison.npz")
    assert_allclose(comparison.posterior, answers["posterior"], atol=1e-5)
    assert_allclose(comparison.starts["log_likelihood"], answers["starts"], rtol=1e-8)
