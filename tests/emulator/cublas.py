"""The routines of cuBLAS that CuPy calls for us, on NumPy and LAPACK."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from tests.emulator.cards import view
from tests.emulator.matrices import TYPES, Scattered, stack, vector

CONSTANTS = {
    "CUBLAS_OP_N": 0,
    "CUBLAS_OP_T": 1,
    "CUBLAS_OP_C": 2,
    "CUBLAS_FILL_MODE_LOWER": 0,
    "CUBLAS_FILL_MODE_UPPER": 1,
    "CUBLAS_COMPUTE_32F": 68,
    "CUBLAS_COMPUTE_32F_PEDANTIC": 69,
    "CUBLAS_COMPUTE_64F": 70,
    "CUBLAS_COMPUTE_64F_PEDANTIC": 71,
    "CUBLAS_COMPUTE_32F_FAST_TF32": 77,
    "CUBLAS_GEMM_DEFAULT": -1,
    "CUBLAS_GEMM_DEFAULT_TENSOR_OP": 99,
}


def _require_plain_product(dtype, alpha, beta):
    if (view(alpha, dtype, (1,))[0], view(beta, dtype, (1,))[0]) != (1, 0):
        raise NotImplementedError("The emulated products take alpha = 1 and beta = 0.")


def _operand(address, dtype, transposed, rows, columns, leading, stride, count):
    if transposed:
        return stack(address, dtype, columns, rows, leading, stride, count).mT
    return stack(address, dtype, rows, columns, leading, stride, count)


def gemm_strided(ta, tb, m, n, k, alpha, a, kind, lda, sa, b, _kb, ldb, sb, beta, c, _kc, ldc, sc, count, *_):
    dtype = TYPES[kind]
    _require_plain_product(dtype, alpha, beta)
    left, right = _operand(a, dtype, ta, m, k, lda, sa, count), _operand(b, dtype, tb, k, n, ldb, sb, count)
    np.matmul(right.mT, left.mT, out=stack(c, dtype, m, n, ldc, sc, count).mT)


def gemm(ta, tb, m, n, k, alpha, a, kind, lda, b, _kb, ldb, beta, c, _kc, ldc, *_):
    gemm_strided(ta, tb, m, n, k, alpha, a, kind, lda, 0, b, kind, ldb, 0, beta, c, kind, ldc, 0, 1)


def gemm_batched(dtype, ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc, count):
    _require_plain_product(dtype, alpha, beta)
    left = Scattered(a, dtype, k, m, lda, count).read().mT if ta else Scattered(a, dtype, m, k, lda, count).read()
    right = Scattered(b, dtype, n, k, ldb, count).read().mT if tb else Scattered(b, dtype, k, n, ldb, count).read()
    Scattered(c, dtype, m, n, ldc, count).write(left @ right)


def getrf_batched(dtype, n, a, lda, pivots, info, count):
    batch, getrf = Scattered(a, dtype, n, n, lda, count), get_lapack_funcs("getrf", dtype=dtype)
    factors, swaps, statuses = zip(*map(getrf, batch.read()), strict=True)
    batch.write(factors)
    vector(pivots, np.int32, count * n)[:] = np.ravel(swaps) + 1
    vector(info, np.int32, count)[:] = statuses


def getri_batched(dtype, n, a, lda, pivots, c, ldc, info, count):
    swaps = vector(pivots, np.int32, count * n).reshape(count, n) - 1
    found = map(get_lapack_funcs("getri", dtype=dtype), Scattered(a, dtype, n, n, lda, count).read(), swaps)
    inverses, statuses = zip(*found, strict=True)
    Scattered(c, dtype, n, n, ldc, count).write(inverses)
    vector(info, np.int32, count)[:] = statuses


ROUTINES = {"gemmEx": gemm, "gemmStridedBatchedEx": gemm_strided}
#: These exist with "s" and "d" before their name.
TYPED_ROUTINES = {"gemmBatched": gemm_batched, "getrfBatched": getrf_batched, "getriBatched": getri_batched}
