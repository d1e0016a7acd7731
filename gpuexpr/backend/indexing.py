"""Some rows of an array, or of all the arrays in a tuple or dataclass."""

import numpy as np

from gpuexpr.backend.space import Array, Tree, host_space, map_arrays, space_of, to_host


def take_rows(array: Array, index: Array) -> Array:
    """Rows of an array at positions given on the host or on its own device."""
    if isinstance(array, np.ndarray):
        index = to_host(index)
        # `take` is many times faster on short rows, but would first copy an array of any other layout.
        return array.take(index, axis=0) if array.flags.c_contiguous and index.dtype.kind == "i" else array[index]
    space = space_of(array)
    return space.xp.take(array, space.adopt(index), axis=0)


def take_each(tree: Tree, index: Array) -> Tree:
    """`take_rows` of every array in a tuple or dataclass."""
    return map_arrays(lambda array: take_rows(array, index), tree)


def cut_each(tree: Tree, span: slice) -> Tree:
    """A slice of the first axis of every array in a tuple or dataclass."""
    return map_arrays(lambda array: array[span, ...], tree)


def on_host(tree: Tree) -> Tree:
    """Every array in a tuple or dataclass, brought to the host."""
    return map_arrays(host_space().adopt, tree)


def weights_of_starts(weights: Array | None, starts: Array) -> Array | None:
    """Of (rows, starts) weights, some starts' own, each of which stays in one piece. Others are shared by all."""
    return weights if weights is None or weights.ndim == 1 else take_rows(weights.T, starts).T
