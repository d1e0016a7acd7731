"""The routines of cuSOLVER that CuPy calls for us, on LAPACK. Like the real ones, they never raise for bad numbers."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from tests.emulator import activity
from tests.emulator.cards import current
from tests.emulator.matrices import TYPES, Scattered, matrix, vector

CONSTANTS = {"CUSOLVER_EIG_MODE_NOVECTOR": 0, "CUSOLVER_EIG_MODE_VECTOR": 1}


def _lapack(name, dtype):
    return get_lapack_funcs(name, dtype=dtype)


def _report(info, *statuses):
    vector(info, np.int32, len(statuses))[:] = statuses


def _factor(square, upper):
    """A failure leaves the rest of the input in place, which can look like a factor."""
    factor, status = _lapack("potrf", square.dtype)(square, lower=not upper, clean=False)
    if status:
        row, column = np.indices(square.shape)
        factor = np.where(np.minimum(row, column) >= status - 1, square, factor)
    return factor, status


def potrf(dtype, upper, n, a, lda, _work, _size, info):
    square = matrix(a, dtype, n, n, lda)
    square[:], status = _factor(square, upper)
    _report(info, status)


def potrf_batched(dtype, upper, n, a, lda, info, count):
    batch = Scattered(a, dtype, n, n, lda, count)
    factors, statuses = zip(*(_factor(square, upper) for square in batch.read()), strict=True)
    batch.write(factors)
    _report(info, *statuses)


def getrf(dtype, m, n, a, lda, _work, pivots, info):
    values = matrix(a, dtype, m, n, lda)
    values[:], swaps, status = _lapack("getrf", dtype)(values)
    vector(pivots, np.int32, min(m, n))[:] = swaps + 1
    _report(info, status)


def getrs(dtype, transposed, n, columns, a, lda, pivots, b, ldb, info):
    sides, swaps = matrix(b, dtype, n, columns, ldb), vector(pivots, np.int32, n) - 1
    sides[:], status = _lapack("getrs", dtype)(matrix(a, dtype, n, n, lda), swaps, sides, trans=transposed)
    _report(info, status)


def geqrf(dtype, m, n, a, lda, tau, _work, _size, info):
    values = matrix(a, dtype, m, n, lda)
    values[:], vector(tau, dtype, min(m, n))[:], _, status = _lapack("geqrf", dtype)(values)
    _report(info, status)


def orgqr(dtype, m, n, k, a, lda, tau, _work, _size, info):
    values = matrix(a, dtype, m, n, lda)
    values[:], _, status = _lapack("orgqr", dtype)(values, vector(tau, dtype, k))
    _report(info, status)


def gesvd(dtype, job_u, job_vt, m, n, a, lda, s, u, ldu, vt, ldvt, _work, _size, _rwork, info):
    values, job_u, job_vt = matrix(a, dtype, m, n, lda), chr(job_u), chr(job_vt)
    finite = np.isfinite(values).all()
    left, singular, right = np.linalg.svd(values if finite else np.zeros_like(values), full_matrices=job_u == "A")
    vector(s, dtype, n)[:] = singular if finite else np.nan
    for job, found, address, leading in ((job_u, left, u, ldu), (job_vt, right, vt, ldvt)):
        if job != "N":
            matrix(*((a, dtype, *found.shape, lda) if job == "O" else (address, dtype, *found.shape, leading)))[:] = (
                found
            )
    _report(info, int(not finite))


def _eigh(squares, triangle):
    """Every other vector is negated, since cuSOLVER's signs are not LAPACK's."""
    finite = np.isfinite(squares).all(axis=(-2, -1))
    values, vectors = np.linalg.eigh(np.where(finite[..., None, None], squares, 0), triangle)
    vectors[..., ::2] *= -1
    return np.where(finite[..., None], values, np.nan), vectors


def syevd(_params, _job, upper, n, kind, a, lda, _kind_w, w, _compute, _device, _device_size, _host, _host_size, info):
    square = matrix(a, TYPES[kind], n, n, lda)
    vector(w, TYPES[kind], n)[:], square[:] = _eigh(square, "U" if upper else "L")
    _report(info, 0)


def syevj(a, triangle="L", with_eigen_vector=True):
    """In the place of `cupyx.cusolver.syevj`, which is compiled against the real library."""
    import cupy

    activity.note_call("syevjBatched", current.number)
    vectors = a.astype(a.dtype if a.dtype.kind == "f" else np.float64, order="C")
    values = cupy.empty(a.shape[:-1], vectors.dtype)
    squares, spectra = (vector(x.data.ptr, x.dtype, x.size).reshape(x.shape) for x in (vectors, values))
    spectra[:], squares[:] = _eigh(squares, triangle)
    return (values, vectors) if with_eigen_vector else values


ROUTINES = {"xsyevd": syevd}
TYPED_ROUTINES = {
    "potrf": potrf,
    "potrfBatched": potrf_batched,
    "getrf": getrf,
    "getrs": getrs,
    "geqrf": geqrf,
    "orgqr": orgqr,
    "gesvd": gesvd,
}
