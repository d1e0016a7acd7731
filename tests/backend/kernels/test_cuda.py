"""The CUDA kernels: compiled by NVRTC for real cards, and run by the real CuPy on emulated ones."""

import ctypes
import os

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import gpuexpr as gx
from gpuexpr.backend.kernels import cityblock, softmax
from gpuexpr.backend.kernels.catalogue import CUDA_KERNELS
from gpuexpr.backend.space import space_of
from tests.emulator import cupy_folder
from tests.support import Backend, blobs, host

ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)


@pytest.fixture(autouse=True)
def kernels_allowed():
    with gx.configure(kernels="auto"):
        yield


@pytest.fixture(params=["float64", "float32"])
def card(request, gpu):
    return Backend("cupy", request.param)


@pytest.fixture(scope="module")
def nvrtc():
    libraries = sorted(cupy_folder().glob("nvidia/**/libnvrtc*.so.1*"), key=lambda path: "builtins" not in path.name)
    if not libraries:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("NVRTC is not installed; run ci/kernels.sh")
    return [ctypes.CDLL(str(path)) for path in libraries if ".alt." not in path.name][-1]


def compile_for(nvrtc, source, architecture):
    """The size of the machine code, and the compiler's remarks."""
    program, size = ctypes.c_void_p(), ctypes.c_size_t()
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"kernel.cu", 0, None, None)
    nvrtc.nvrtcCompileProgram(program, 1, (ctypes.c_char_p * 1)(f"--gpu-architecture=sm_{architecture}".encode()))
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    nvrtc.nvrtcGetProgramLog(program, remarks := ctypes.create_string_buffer(size.value))
    size.value = 0
    nvrtc.nvrtcGetCUBINSize(program, ctypes.byref(size))
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    return size.value, remarks.value.decode()


@pytest.mark.parametrize("itemsize", [4, 8])
@pytest.mark.parametrize("kernel", CUDA_KERNELS, ids=lambda kernel: kernel.name)
def test_compiles_for_every_architecture(nvrtc, kernel, itemsize):
    for architecture in ARCHITECTURES:
        size, remarks = compile_for(nvrtc, kernel.source(itemsize), architecture)
        assert size > 1000 and not remarks, (architecture, remarks)
    size, remarks = compile_for(nvrtc, kernel.source(itemsize).replace("threadIdx", "threadIndex"), 75)
    assert size == 0 and "threadIndex" in remarks


@pytest.mark.parametrize(
    ("n", "d", "width", "k", "starts"),
    [
        (1, 1, 3, 1, 1),
        (300, 2, 6, 4, 11),
        (129, 12, 91, 9, 2),
        (300, 1, 3, 2, 2100),
        (200, 37, 38, 20, 2),
        (200, 37, 75, 20, 2),
    ],
)
def test_softmax_sums(gpu, card, n, d, width, k, starts):
    rng = np.random.default_rng(n)
    x, coefficients = rng.normal(size=(n, d)), rng.normal(size=(starts, k, width))
    assert not softmax.stores_features(space_of(card(x)), width, k)
    for weights in (None, rng.random(n), rng.random((n, starts))):
        found = softmax.softmax_sums(card(x), None if weights is None else card(weights), card(coefficients))
        expected = softmax.expanded_sums(softmax.expand(x, width), weights, coefficients, False)
        for ours, defined in zip(found, expected, strict=True):
            card.close(ours, defined)


def test_components_beyond_shared_memory_go_to_array_calls(gpu):
    rng = np.random.default_rng(0)
    x, coefficients = rng.normal(size=(40, 1)), rng.normal(size=(1, 400, 3))
    found = softmax.softmax_sums(gpu.place(x), None, gpu.place(coefficients))
    np.testing.assert_allclose(host(found[0]), softmax.expanded_sums(softmax.expand(x), None, coefficients, False)[0])


@pytest.mark.parametrize(("n", "m", "p"), [(1, 1, 1), (64, 65, 16), (130, 3, 37)])
def test_cityblock(gpu, card, n, m, p):
    a, b = np.split(np.random.default_rng(n).normal(size=(n + m, p)), [n])
    done = gpu.measure(lambda: card.close(gx.cdist(card(a), card(b.T).T, "cityblock"), cdist(a, b, "cityblock")))
    assert "cityblock" in {launch.name for launch in done.kernels}
    a[0, 0] = np.nan
    card.close(cityblock.absolute_gaps(card(a), card(b), True), cityblock.absolute_gaps.definition(a, b, True))


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [("+= sums", "= sums", "disagrees with its"), ("fabs", "fab", "not compile")],
)
def test_a_faulty_kernel_is_replaced_with_one_warning(gpu, cli, monkeypatch, old, new, complaint):
    source, x = cityblock.absolute_gaps.cuda.source(8).replace(old, new), blobs(20, 40)[0]
    monkeypatch.setattr(cityblock.absolute_gaps.cuda, "source", lambda _: source)
    monkeypatch.setattr(cityblock.absolute_gaps.cuda, "_outcomes", {})
    with pytest.warns(gx.DataWarning, match=complaint) as warned:
        for _ in range(2):
            np.testing.assert_allclose(gx.cdist(x, x, "cityblock", device="cuda"), cdist(x, x, "cityblock"))
    assert len(warned) == 1
    monkeypatch.setattr("gpuexpr.cli.trials.TRIALS", {"nothing": lambda *_: 1.0})
    assert complaint in cli("doctor")[1]


def test_kernels_can_be_turned_off(gpu):
    x = gpu.place(blobs(200, 2)[0])

    def launched():
        done = gpu.measure(lambda: (gx.pdist(x, "cityblock"), gx.fit_mixture(x, 3, n_starts=2)))
        return {launch.name for launch in done.kernels} & {kernel.name for kernel in CUDA_KERNELS}

    assert launched() == {"cityblock", "softmax_sums"}
    with gx.configure(kernels=False):
        assert not launched()


def test_the_papers_comparison_takes_few_launches_and_fills_the_card(gpu):
    x, found = gx.simulate_ip()[0], []
    done = gpu.measure(lambda: found.append(gx.compare_ip(x, device="cuda")))
    print(f"{done.launches} launches, {done.waits} waits")
    assert x.shape == (111_699, 2) and done.launches <= 2000
    passes = [launch for launch in done.kernels if launch.name == "softmax_sums"]
    assert passes[-1].blocks >= 512
    np.testing.assert_allclose(found[0].posterior, gx.compare_ip(x).posterior, atol=1e-5)
