"""The emulator itself: it must compute what CUDA would, count exactly, and refuse what a card refuses."""

import os
import subprocess
import sys

import numpy as np
import pytest

from tests.emulator.cards import DeviceFault

SOURCE = """
extern "C" __global__ void transpose(const double* x, double* y, int rows, int columns) {
  __shared__ double tile[8][8];
  int i = blockIdx.y * 8 + threadIdx.y, j = blockIdx.x * 8 + threadIdx.x;
  if (i < rows && j < columns) tile[threadIdx.y][threadIdx.x] = x[i * columns + j];
  __syncthreads();
  i = blockIdx.y * 8 + threadIdx.x, j = blockIdx.x * 8 + threadIdx.y;
  if (i < rows && j < columns) y[j * rows + i] = tile[threadIdx.x][threadIdx.y];
}

template <class T> __global__ void block_sums(const T* x, T* sums) {
  extern __shared__ T partial[];
  partial[threadIdx.x] = x[blockIdx.x * blockDim.x + threadIdx.x];
  for (int half = blockDim.x / 2; half; half /= 2) {
    BARRIER;
    if (threadIdx.x < half) partial[threadIdx.x] += partial[threadIdx.x + half];
  }
  if (threadIdx.x == 0) sums[blockIdx.x] = partial[0];
}
"""


def kernel(gpu, name, barrier="__syncthreads()"):
    module = gpu.cupy.RawModule(code=f"#define BARRIER {barrier}\n{SOURCE}", name_expressions=[name])
    return module.get_function(name)


def block_sums(gpu, *, card=0, grid=(3,), block=(64,), shared=256, **options):
    x, sums = gpu.place(np.arange(192), "float32", card), gpu.place(np.zeros(3), "float32")
    kernel(gpu, "block_sums<float>", **options)(grid, block, (x, sums), shared_mem=shared)
    return sums.get()


def test_static_shared_memory_on_a_grid_of_two_dimensions(gpu):
    x = np.arange(11.0 * 21).reshape(11, 21)
    transpose = gpu.cupy.RawKernel(SOURCE, "transpose", options=("-DBARRIER=",))
    arguments = (gpu.place(x), gpu.cupy.empty((21, 11)), np.int32(11), np.int32(21))
    (launch,) = gpu.measure(lambda: transpose((3, 2), (8, 8), arguments)).kernels
    np.testing.assert_array_equal(arguments[1].get(), x.T)
    assert (launch.name, launch.grid, launch.block) == ("transpose", (3, 2, 1), (8, 8, 1))


def test_dynamic_shared_memory_needs_its_barriers(gpu):
    np.testing.assert_array_equal(block_sums(gpu), np.arange(192).reshape(3, 64).sum(axis=1))
    assert np.isnan(block_sums(gpu, barrier="")).all()


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"card": 1}, "memory of card 1"),
        ({"grid": (1, 65536)}, "cannot be launched"),
        ({"block": (64, 32)}, "cannot be launched"),
        ({"shared": 49 * 1024}, "may have 49152"),
        ({"shared": 128}, "wrote beyond"),
    ],
)
def test_a_bad_launch_is_refused(gpu, fault, message):
    with pytest.raises(DeviceFault, match=message):
        block_sums(gpu, **fault)


def test_a_mistake_in_a_kernel_is_a_compile_exception(gpu):
    with pytest.raises(gpu.cupy.cuda.compiler.CompileException, match="no_such_call"):
        kernel(gpu, "transpose", barrier="no_such_call()")


def test_counts_are_exact(gpu):
    def work():
        x = gpu.place(np.ones((100, 3)))
        (x.T @ (x + 1)).sum(axis=0).get()

    done = gpu.measure(work)
    assert [(launch.name, launch.reduces) for launch in done.kernels] == [
        ("cupy_add__float64_float_float64", None),
        ("cupy_sum", (9, 3)),
    ]
    assert done.library_calls == {"gemmEx": 1} and done.launches == 3 and done.waits == 1
    assert done.copies == {"up": 1, "down": 1} and done.bytes == {"up": 2400, "down": 24}


def test_each_card_has_its_own_memory(gpu):
    gpu.set_memory(2**20)
    with pytest.raises(MemoryError):
        gpu.place(np.ones(2**21))
    with pytest.raises(ValueError, match="device"):
        gpu.place(np.ones(2**21), card=1) + 1


@pytest.mark.parametrize(
    "work",
    [
        lambda xp, x: xp.cumsum(x.ravel()),
        lambda xp, x: xp.cumsum(x, axis=1),
        lambda xp, x: x[x > 0],
        lambda xp, x: xp.argsort(xp.round(x), axis=1, kind="stable"),
        lambda xp, x: x @ x[0].T,
        lambda xp, x: x @ x.mT,
        lambda xp, x: xp.linalg.inv(x.mT @ x),
        lambda xp, x: xp.linalg.inv(x[0, :5]),
        lambda xp, x: xp.linalg.slogdet(x[:, :5])[1],
        lambda xp, x: xp.linalg.cholesky(x.mT @ x),
        lambda xp, x: xp.linalg.cholesky(x[0].T @ x[0]),
        lambda xp, x: abs(xp.linalg.eigh(x.mT @ x)[1]),
        lambda xp, x: abs(xp.linalg.eigh(x[0].T @ x[0])[1]),
        lambda xp, x: abs(xp.linalg.svd(x[0], full_matrices=False)[0]),
        lambda xp, x: abs(xp.linalg.svd(x[0].T, full_matrices=False)[2]),
        lambda xp, x: xp.linalg.qr(x[0])[0],
    ],
)
def test_cupy_computes_what_numpy_does(gpu, work):
    x = np.random.default_rng(0).normal(size=(3, 90, 5))
    np.testing.assert_allclose(work(gpu.cupy, gpu.place(x)).get(), work(np, x), atol=1e-11)


def test_a_child_process_gets_the_cards_that_it_is_shown(gpu):
    program = (
        "import cupy; print(cupy.cuda.runtime.getDeviceCount(), cupy.cuda.Device().mem_info[1], cupy.ones(3).sum())"
    )
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": "1", "GPUEXPR_EMULATOR_MEMORY": "1000000"}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["1", "1000000", "3.0"], done.stderr
