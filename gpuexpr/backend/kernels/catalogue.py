"""All the kernels, and which of them run here."""

from gpuexpr.backend.kernels import assignment, cityblock, merging, products, recursions, small, softmax, whitened

CPU_KERNELS = (
    softmax.CPU,
    whitened.CPU,
    small.WHITEN,
    small.DIAGONALISE,
    recursions.TRANSFERS,
    recursions.SMOOTH,
    cityblock.CPU,
    products.CPU,
    assignment.CPU,
    merging.CHAIN,
    merging.SPANNING,
)
CUDA_KERNELS = (softmax.CUDA, cityblock.CUDA)
