"""Reductions of CuPy arrays that keep the whole card busy.

CuPy gives each output, or each 32 neighbouring ones, to one block of threads. With many rows and few outputs, all but
a few of the card's processors would idle. So the long axis is folded into pieces, which are reduced side by side,
and then the pieces' results are. The arrays are of CuPy, so its methods may be used.
"""

from collections.abc import Callable
from math import ceil, prod
from typing import TypeAlias

from gpuexpr.backend.aliases import Array, Namespace

_Axis: TypeAlias = int | tuple[int, ...] | None

#: About as many blocks as a large card has processors.
ENOUGH_BLOCKS = 128
#: A block reads this many values in about the time that one more launch would take.
VALUES_PER_BLOCK = 2**15
_OUTPUTS_PER_BLOCK = 32
_PIECES = 512


def _axes(x: Array, axis: _Axis) -> tuple[int, ...]:
    if axis is None:
        return tuple(range(x.ndim))
    given = axis if isinstance(axis, tuple) else (axis,)
    return tuple(a + x.ndim if a < 0 else a for a in given)


def _starves(x: Array, axis: _Axis) -> bool:
    """Whether CuPy's own kernel would leave much work to few blocks."""
    if x.size <= VALUES_PER_BLOCK:
        return False
    axes = _axes(x, axis)
    kept = [a for a in range(x.ndim) if a not in axes and x.shape[a] > 1]
    outputs = prod(x.shape[a] for a in kept)
    neighbours = any(abs(x.strides[a]) == x.itemsize for a in kept)
    blocks = ceil(outputs / _OUTPUTS_PER_BLOCK) if neighbours else outputs
    return bool(blocks < ENOUGH_BLOCKS and x.size > blocks * VALUES_PER_BLOCK)


def _in_two_steps(xp: Namespace, name: str, x: Array, axis: _Axis, keepdims: bool, **options: object) -> Array:
    reduce = getattr(xp, name)
    axes = _axes(x, axis)
    longest = max(axes, key=lambda a: x.shape[a])
    before = (slice(None),) * longest
    length = x.shape[longest]
    pieces = min(_PIECES, length)
    even = length - length % pieces
    folded = x[(*before, slice(even))].reshape(*x.shape[:longest], pieces, -1, *x.shape[longest + 1 :])
    # The pieces have a new axis, which moves the later ones along.
    within = tuple(a + 1 if a >= longest else a for a in axes)
    partials = reduce(folded, axis=within, keepdims=True, **options).squeeze(longest + 1)
    if even < length:
        rest = reduce(x[(*before, slice(even, None))], axis=axes, keepdims=True, **options)
        partials = xp.concat([partials, rest], axis=longest)
    return reduce(partials, axis=axes, keepdims=keepdims, **options)


def reductions(xp: Namespace) -> dict[str, Callable[..., Array]]:
    """Replacements for the reductions of `xp`, by name. Where folding would not pay, they are the same calls."""

    def associative(name: str) -> Callable[..., Array]:
        def reduce(x: Array, /, *, axis: _Axis = None, keepdims: bool = False, **options: object) -> Array:
            if _starves(x, axis):
                return _in_two_steps(xp, name, x, axis, keepdims, **options)
            return getattr(xp, name)(x, axis=axis, keepdims=keepdims, **options)

        return reduce

    found = {name: associative(name) for name in ("sum", "min", "max", "any", "all")}

    def mean(x: Array, /, *, axis: _Axis = None, keepdims: bool = False) -> Array:
        if _starves(x, axis):
            return found["sum"](x, axis=axis, keepdims=keepdims) / prod(x.shape[a] for a in _axes(x, axis))
        return xp.mean(x, axis=axis, keepdims=keepdims)

    def count_nonzero(x: Array, /, *, axis: _Axis = None, keepdims: bool = False) -> Array:
        if _starves(x, axis):
            return found["sum"](x.astype(bool, copy=False), axis=axis, keepdims=keepdims)
        return xp.count_nonzero(x, axis=axis, keepdims=keepdims)

    def place_of(extreme: str) -> Callable[..., Array]:
        def first(x: Array, /, *, axis: int | None = None, keepdims: bool = False) -> Array:
            if not _starves(x, axis):
                return getattr(xp, f"arg{extreme}")(x, axis=axis, keepdims=keepdims)
            shape = [x.shape[a] if a in _axes(x, axis) else 1 for a in range(x.ndim)]
            # A NaN is the extreme, as it is for NumPy.
            reached = (x == found[extreme](x, axis=axis, keepdims=True)) | (x != x)
            places = xp.where(reached, xp.arange(prod(shape)).reshape(shape), x.size)
            return found["min"](places, axis=axis, keepdims=keepdims)

        return first

    return found | {"mean": mean, "count_nonzero": count_nonzero, "argmin": place_of("min"), "argmax": place_of("max")}
