"""The CUDA kernels: compiled by NVRTC for real cards, and run by the real CuPy on emulated ones."""

import multiprocessing
import os
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import gpuexpr as gx
from gpuexpr.backend.devices import device_space
from gpuexpr.backend.kernels import cityblock, cuda, softmax
from gpuexpr.backend.kernels.catalogue import CUDA_KERNELS
from gpuexpr.backend.space import map_arrays, space_of
from tests.emulator import nvrtc
from tests.emulator.kernels import BACKWARDS, FORWARDS
from tests.support import Backend, blobs, host

ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)
ORDERS = (FORWARDS, BACKWARDS, 2, 7)
each_kernel = pytest.mark.parametrize("kernel", CUDA_KERNELS, ids=lambda kernel: kernel.file)


@pytest.fixture(autouse=True)
def kernels_allowed():
    with gx.configure(kernels="auto"):
        yield


@pytest.fixture(params=["float64", "float32"])
def card(request, gpu):
    return Backend("cupy", request.param)


@pytest.fixture
def compiler():
    if nvrtc.library() is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("NVRTC is not installed; run ci/kernels.sh")


def usual_size(kernel):
    return min(kernel.sizes[-1], 4)


@pytest.mark.parametrize("itemsize", [4, 8])
@each_kernel
def test_compiles_for_every_architecture(compiler, kernel, itemsize):
    source = kernel.source(itemsize, usual_size(kernel))
    for architecture in ARCHITECTURES:
        size, remarks = nvrtc.compile_for(source, architecture)
        assert size > 1000 and not remarks, (architecture, remarks)
    size, remarks = nvrtc.compile_for(source.replace("threadIdx", "threadIndex"), 75)
    assert size == 0 and "threadIndex" in remarks


@each_kernel
def test_keeps_to_its_registers_and_leaves_room_for_other_blocks(compiler, kernel):
    for architecture in nvrtc.SHARED_BYTES:
        for name, usage in nvrtc.usage(kernel.source(8, usual_size(kernel)), architecture).items():
            assert usage.stack <= 8 and usage.occupancy(architecture) >= 0.25, (name, usage)


@pytest.mark.parametrize("itemsize", [4, 8])
@each_kernel
def test_passes_its_trial_at_every_size(gpu, kernel, itemsize):
    assert all(kernel.loaded(device_space("cuda", itemsize), size) for size in kernel.sizes)


def tried(kernel):
    """All that the kernel computes in its trial."""
    space, found = device_space("cuda", 8), []
    with space.active():
        compiled = kernel.loaded(space, usual_size(kernel))
        for ours, _ in kernel._trial(replace(compiled, blocks=cuda._BLOCKS_IN_A_TRIAL)):
            map_arrays(lambda array: found.append(host(array).tobytes()), ours)
    return found


@each_kernel
def test_no_bit_depends_on_the_order_of_threads_and_blocks(gpu, kernel):
    launched = {launch.name for launch in gpu.measure(lambda: tried(kernel)).kernels}
    assert launched >= set(cuda.functions_of(kernel.source(8)))
    expected = tried(kernel)
    for order in ORDERS[1:]:
        gpu.set_order(order)
        assert tried(kernel) == expected


def barriers():
    """Each barrier of each file; those of common.cuh in the first file that reaches them."""
    for kernel in CUDA_KERNELS:
        source = kernel.source(8, usual_size(kernel))
        for number, found in enumerate(re.finditer(r"__syncthreads\(\);", source)):
            if number >= 4 or kernel.file == "whitened.cu":
                yield pytest.param(
                    kernel, source[: found.start()] + source[found.end() :], id=f"{kernel.file}-{number}"
                )


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize(("kernel", "faulty"), list(barriers()))
def test_a_removed_barrier_is_caught(gpu, kernel, faulty):
    """In a child, since a kernel that races may write anywhere."""

    def try_in_every_order():
        kernel.source = lambda *_: faulty
        for order in ORDERS:
            gpu.set_order(order)
            if failure := kernel._compile_and_try(device_space("cuda", 8), usual_size(kernel))[1]:
                os._exit(3 if "disagrees" in failure else 1)

    child = multiprocessing.get_context("fork").Process(target=try_in_every_order)
    child.start()
    child.join()
    assert child.exitcode == 3 or child.exitcode < 0


@pytest.mark.parametrize(
    ("n", "d", "width", "k", "starts"),
    [
        (1, 1, 3, 1, 1),
        (300, 2, 6, 4, 11),
        (129, 12, 91, 9, 2),
        (300, 1, 3, 2, 2100),
        (200, 17, 18, 20, 2),
        (200, 17, 35, 20, 2),
    ],
)
def test_softmax_sums(gpu, card, n, d, width, k, starts):
    rng = np.random.default_rng(n)
    x, coefficients = rng.normal(size=(n, d)), rng.normal(size=(starts, k, width))
    assert not softmax.stores_features(space_of(card(x)), d, width, k)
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
    [("sums[i][j] +=", "sums[i][j] =", "disagrees with its"), ("fabs", "fab", "not compile")],
)
def test_a_faulty_kernel_is_replaced_with_one_warning(gpu, cli, monkeypatch, old, new, complaint):
    source, x = cityblock.absolute_gaps.cuda.source(8).replace(old, new), blobs(20, 40)[0]
    monkeypatch.setattr(cityblock.absolute_gaps.cuda, "source", lambda *_: source)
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
        return {launch.name for launch in done.kernels} & {
            name for kernel in CUDA_KERNELS for name in cuda.functions_of(kernel.source(8))
        }

    assert launched() >= {"cityblock", "softmax_sums"}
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
