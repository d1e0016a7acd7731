"""The kernels of `kernels.small`. Lanes run along the matrices, which are (d, d, matrices)."""

from typing import Annotated

from gpuexpr.backend.kernels.compiled.aliases import Buffer, Floats, Lanes
from gpuexpr.backend.kernels.compiled.lanes import absolute, any_less, everywhere, if_less, root
from gpuexpr.backend.kernels.compiled.memory import load, load_some, store, store_some
from gpuexpr.backend.kernels.compiled.target import WIDTH, compiled

_MOST_SWEEPS = 30


@compiled
def whiten(
    matrices: Annotated[Floats, 3],
    floor: float,
    pivots: Annotated[Floats, 2],
    inverses: Annotated[Floats, 3],
    valid: Annotated[Floats, 1],
    factor: Annotated[Buffer, 3],
    inverse: Annotated[Buffer, 3],
) -> None:
    """Cholesky's diagonal and inverse. A matrix with a pivot under `floor` times its entry gets the identity's."""
    d = matrices.shape[0]
    for first in range(0, matrices.shape[2], WIDTH):
        sound = everywhere(1.0)
        for i in range(d):
            for j in range(i + 1):
                entry = rest = load_some(matrices, i, j, first)
                for k in range(j):
                    rest -= load(factor, i, k) * load(factor, j, k)
                if j < i:
                    store(rest * load(inverse, j, j), factor, i, j)
                else:
                    sound = if_less(floor * absolute(entry), rest, sound, 0.0)
                    store(root(rest), factor, i, i)
                    store(1.0 / load(factor, i, i), inverse, i, i)
            for j in range(i):
                total = everywhere(0.0)
                for k in range(j, i):
                    total -= load(factor, i, k) * load(inverse, k, j)
                store(total * load(inverse, i, i), inverse, i, j)
        store_some(sound, valid, first)
        for i in range(d):
            store_some(if_less(0.0, sound, load(factor, i, i), 1.0), pivots, i, first)
            for j in range(i + 1):
                store_some(if_less(0.0, sound, load(inverse, i, j), 1.0 if i == j else 0.0), inverses, i, j, first)


@compiled
def _turn(first: Buffer, second: Buffer, cosine: Lanes, sine: Lanes) -> None:
    for k in range(first.shape[0]):
        one, other = load(first, k), load(second, k)
        store(cosine * one - sine * other, first, k)
        store(sine * one + cosine * other, second, k)


@compiled
def _sweep(matrix: Buffer, axes: Buffer, negligible: float) -> bool:
    """Jacobi's rotation for each pair of axes. Returns whether any was needed."""
    turned = False
    for i in range(matrix.shape[0]):
        for j in range(i):
            across, upper, lower = load(matrix, i, j), load(matrix, j, j), load(matrix, i, i)
            # Judged against the two entries alone, so that small eigenvalues keep their digits.
            limit = negligible * root(absolute(upper)) * root(absolute(lower))
            if not any_less(limit, absolute(across)):
                continue
            turned = True
            ratio = (lower - upper) / (2.0 * across)
            tangent = if_less(ratio, 0.0, -1.0, 1.0) / (absolute(ratio) + root(ratio * ratio + 1.0))
            tangent = if_less(limit, absolute(across), tangent, 0.0)
            cosine = 1.0 / root(tangent * tangent + 1.0)
            _turn(axes[j], axes[i], cosine, tangent * cosine)
            _turn(matrix[j], matrix[i], cosine, tangent * cosine)
            store(upper - tangent * across, matrix, j, j)
            store(lower + tangent * across, matrix, i, i)
            store(everywhere(0.0), matrix, j, i)
            store(everywhere(0.0), matrix, i, j)
            for k in range(matrix.shape[0]):
                store(load(matrix, j, k), matrix, k, j)
                store(load(matrix, i, k), matrix, k, i)
    return turned


@compiled
def _sort(matrix: Buffer, axes: Buffer) -> None:
    """By decreasing diagonal."""
    for i in range(matrix.shape[0]):
        for j in range(i):
            earlier, later = load(matrix, j, j), load(matrix, i, i)
            store(if_less(earlier, later, later, earlier), matrix, j, j)
            store(if_less(earlier, later, earlier, later), matrix, i, i)
            _turn(axes[j], axes[i], if_less(earlier, later, 0.0, 1.0), if_less(earlier, later, 1.0, 0.0))


@compiled
def diagonalise(
    matrices: Annotated[Floats, 3],
    negligible: float,
    values: Annotated[Floats, 2],
    vectors: Annotated[Floats, 3],
    matrix: Annotated[Buffer, 3],
    axes: Annotated[Buffer, 3],
) -> None:
    """Of the lower triangles. A matrix that is not finite gets NaN values, and the identity."""
    d = matrices.shape[0]
    for first in range(0, matrices.shape[2], WIDTH):
        zero_or_nan = everywhere(0.0)
        for i in range(d):
            for j in range(d):
                zero_or_nan += 0.0 * load_some(matrices, i, j, first)
        for i in range(d):
            for j in range(d):
                store(load_some(matrices, max(i, j), min(i, j), first) + zero_or_nan, matrix, i, j)
                store(everywhere(1.0 if i == j else 0.0), axes, i, j)
        for _ in range(_MOST_SWEEPS):
            if not _sweep(matrix, axes, negligible):
                break
        _sort(matrix, axes)
        for i in range(d):
            store_some(load(matrix, i, i), values, i, first)
            for j in range(d):
                store_some(load(axes, i, j), vectors, j, i, first)
