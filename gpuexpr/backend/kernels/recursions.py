"""The forward and backward recursions along many chunks of one length, which step together.

With `best`, maxima take the place of sums.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.blocks import add_up, block_values, spans
from gpuexpr.backend.kernels.cpu import CpuKernel, Loaded, packed
from gpuexpr.backend.kernels.cuda import Compiled, CudaKernel
from gpuexpr.backend.kernels.primitive import Primitive
from gpuexpr.backend.kernels.whitened import Densities, log_terms, squared_lengths, sums_about, weighted_products
from gpuexpr.backend.ops import contiguous, overwrite
from gpuexpr.backend.space import Array, Host, Space, namespace, space_of

#: Beyond this many dimensions the matrix products are most of the work, and BLAS does them better.
MOST_DIMENSIONS = 24
#: A card's thread holds a matrix of so many states in its registers.
_MOST_STATES = 8
#: The threads of `messages` in recursions.cu.
_RUNS = 256


class Chunks(NamedTuple):
    #: (d, steps, chunks)
    values: Array
    #: (steps, chunks): 1 where a row has an emission, and 1 where it continues a chain.
    observed: Array
    continues: Array
    #: (steps) whether any chunk starts a chain there, known on the host.
    breaks: Host

    def cut(self, span: slice) -> "Chunks":
        return Chunks(self.values[..., span], self.observed[:, span], self.continues[:, span], self.breaks)


class Markov(NamedTuple):
    """`initial` (K), `transitions` (K from, K to), and the emissions of a batch of one.

    With no `emissions`, the scan's values are themselves the logs of the K emissions.
    """

    initial: Array
    transitions: Array
    emissions: Densities | None


class Totals(NamedTuple):
    """An E-step's sums. `first` and `second` are taken about the emissions' means.

    Without Gaussian emissions there are no such moments, and the two repeat `counts`.
    """

    counts: Array
    first: Array
    second: Array
    moves: Array
    log_likelihood: Array


def smallest_probability(space: Space) -> float:
    """Transitions are kept above this, so that one scale can serve a whole transfer matrix."""
    return 1e-30 if space.itemsize == 8 else 1e-8


def _lowest_emission(space: Space) -> float:
    """As a log, relative to a row's largest."""
    return 2.5 * math.log(smallest_probability(space))


def fold(array: Array, axis: int, best: bool) -> Array:
    xp = namespace(array)
    return xp.max(array, axis=axis) if best else xp.sum(array, axis=axis)


def _apply(matrix: Array, vectors: Array, best: bool) -> Array:
    """``matrix @ vectors``, with sums or with maxima."""
    return fold(matrix[:, :, None] * vectors, 1, True) if best else matrix @ vectors


class Recursions:
    """The definition. Construction gives `transfer`; `finish` gives `posterior` if kept, and otherwise `totals`."""

    def __init__(self, chunks: Chunks, model: Markov, best: bool) -> None:
        self.values, self.observed, self.continues, self.breaks = chunks
        self.model, self.best = model, best
        self.space = space = space_of(self.values)
        xp, k = space.xp, model.initial.shape[0]
        d, length, count = self.values.shape
        self.slabs = spans(0, length, block_values(space) // (k * d * count))
        self.emissions = space.empty(k, length, count)
        self.log_scale = space.zeros(1)
        for steps in self.slabs:
            self._emit(steps)
        transfer = xp.broadcast_to(space.eye(k)[..., None], (k, k, count))
        for step in range(length):
            transfer = self._predict(transfer, step) * self.emissions[:, step, None, :]
            # Float64 has the range to go two steps between rescalings.
            if space.itemsize == 4 or step % 2:
                transfer *= 1 / xp.max(transfer, axis=(0, 1))
        self.transfer = transfer / xp.max(transfer, axis=(0, 1))

    def _rows(self, steps: slice) -> Array:
        return self.space.xp.reshape(self.values[:, steps, :], (self.values.shape[0], -1)).T

    def _emit(self, steps: slice) -> None:
        xp, observed = self.space.xp, self.observed[steps, :]
        if self.model.emissions is None:
            terms = self.values[:, steps, :] * observed
        else:
            terms = xp.reshape(log_terms(self._rows(steps), self.model.emissions)[0], (-1, *observed.shape))
            terms *= observed
        largest = xp.max(terms, axis=0)
        terms -= largest
        self.emissions[:, steps, :] = overwrite("exp", overwrite("maximum", terms, _lowest_emission(self.space)))
        self.log_scale = self.log_scale + self.space.wide.floats(xp.sum(largest))

    def _predict(self, state: Array, step: int) -> Array:
        """One transition of (K, ..., chunks). Where a chain starts, the past only keeps its total."""
        xp = self.space.xp
        flat = _apply(self.model.transitions.T, xp.reshape(state, (state.shape[0], -1)), self.best)
        moved = xp.reshape(flat, state.shape)
        if not self.breaks[step]:
            return moved
        initial = xp.reshape(self.model.initial, (-1,) + (1,) * (state.ndim - 1))
        return xp.where(self.continues[step, :] > 0, moved, initial * fold(state, 0, self.best))

    def finish(self, incoming: Array, outgoing: Array, keep: bool) -> None:
        space, xp = self.space, self.space.xp
        k, steps, _ = self.emissions.shape
        forward = [incoming]
        scales = space.empty(*self.observed.shape)
        for step in range(steps):
            state = self._predict(forward[-1], step) * self.emissions[:, step, :]
            scales[step, :] = fold(state, 0, self.best)
            forward.append(state / scales[step, :])
        backward = outgoing / fold(forward[-1] * outgoing, 0, self.best)
        moves = space.wide.zeros(k, k)
        for step in range(steps - 1, -1, -1):
            ahead = self.emissions[:, step, :] * backward / scales[step, :]
            # The emissions of this step have served, and are overwritten by its posteriors.
            self.emissions[:, step, :] = forward[step + 1] * backward
            backward = _apply(self.model.transitions, ahead, self.best)
            if self.breaks[step]:
                restart = _apply(self.model.initial[None, :], ahead, self.best)
                backward = xp.where(self.continues[step, :] > 0, backward, restart)
                ahead = ahead * self.continues[step, :]
            moves = moves + forward[step] @ ahead.T
        self.posterior = self.emissions
        if not keep:
            log_likelihood = self.log_scale + xp.sum(xp.log(scales), dtype=space.wide.dtype)
            sums = add_up(map(self._sums, self.slabs))
            self.totals = (*sums, moves * self.model.transitions, log_likelihood)

    def _sums(self, steps: slice) -> tuple[Array, ...]:
        weights = self.posterior[:, steps, :] * self.observed[steps, :]
        if self.model.emissions is None:
            return (self.space.xp.sum(weights, axis=(1, 2)),) * 3
        gaps = self._rows(steps).T - self.model.emissions.means[..., None]
        return sums_about(gaps, self.space.xp.reshape(weights, (1, weights.shape[0], -1)))


@Primitive
def messages(transfers: Array, best: bool) -> tuple[Array, Array]:
    """From (K to, K from, chunks) transfers, the (K, chunks) messages into each chunk's two ends."""
    space, (k, _, chunks) = space_of(transfers), transfers.shape
    xp = space.xp
    if chunks == 1:
        # The first row starts a chain, so only the total of its message counts.
        return space.full(1.0 if best else 1 / k, k, 1), space.ones(k, 1)
    if chunks % 2:
        transfers = xp.concat([transfers, space.eye(k)[..., None]], axis=2)
    earlier, later = contiguous(transfers[..., 0::2]), contiguous(transfers[..., 1::2])
    both = fold(later[:, :, None, :] * earlier, 1, best)
    into_pair, out_of_pair = messages.definition(both / xp.max(both, axis=(0, 1)), best)
    into_later = fold(earlier * into_pair, 1, best)
    out_of_earlier = fold(later * out_of_pair[:, None, :], 0, best)

    def in_turn(first: Array, second: Array) -> Array:
        messages = xp.reshape(xp.stack([first, second], axis=2), (k, -1))[:, :chunks]
        return messages / fold(messages, 0, best)

    return in_turn(into_pair, into_later), in_turn(out_of_earlier, out_of_pair)


#: Work is counted in rows, over all the sweeps.
sweeps = Primitive(Recursions)


def begin(chunks: Chunks, model: Markov, best: bool) -> Recursions:
    return sweeps.route(space_of(chunks.values), chunks.values.shape[0], model.initial.shape[0])(chunks, model, best)


@sweeps.on_cpu(
    CpuKernel("recursions.transfers"), CpuKernel("recursions.smooth"), saves=2e-7, widest=MOST_DIMENSIONS, blocks=1 / 4
)
class _CompiledRecursions(Recursions):
    """The kernels compute the emissions twice, which is quicker than keeping them."""

    def __init__(self, transfers: Loaded, smooth: Loaded, chunks: Chunks, model: Markov, best: bool) -> None:
        self.model, self._smooth = model, smooth
        self._shape = chunks.observed.shape
        self._space = space = space_of(chunks.values)
        k, d = len(model.initial), len(chunks.values)
        forms = model.emissions or Densities(space.empty(1, k), space.empty(1, k, 0), space.empty(1, k, 0, 0))
        only_start = (part[0] for part in forms)
        arrays = (chunks.values, chunks.observed, chunks.continues, model.initial, model.transitions, *only_start)
        points, gaps = smooth.lanes(d), smooth.lanes(d)
        self._arguments: list[Host | float] = [*map(packed, arrays), _lowest_emission(space), best, points, gaps]
        self.transfer = space.empty(k, k, self._shape[1])
        transfers(*self._arguments, self.transfer, transfers.lanes(k), transfers.lanes(k, k), transfers.lanes(k, k))

    def finish(self, incoming: Host, outgoing: Host, keep: bool) -> None:
        kernel = self._smooth
        k, size = len(incoming), 1 if self.model.emissions is None else self.model.emissions.means.shape[-1] + 1
        steps, chunks = self._shape
        # An empty posterior asks the kernel for sums instead.
        self.posterior = self._space.empty(k if keep else 0, steps, chunks)
        products, moves = np.zeros((k, size, size)), np.zeros((k + 1, k))
        messages = packed(incoming), packed(outgoing), self._space.ones(chunks)
        states = kernel.lanes(steps + 1, k), kernel.lanes(steps, k), kernel.lanes(k)
        tallies = kernel.tallies(k, size, size), kernel.tallies(k + 1, k)
        kernel(*self._arguments, *messages, self.posterior, products, moves, *states, *tallies)
        # The products are those of (gaps, 1), and the extra row of moves starts with the likelihood.
        moments = products[None, :, -1, -1], products[None, :, -1, :-1], products[None, :, :-1, :-1]
        sums = (products[:, 0, 0],) * 3 if self.model.emissions is None else moments
        self.totals = (*sums, moves[:k] * self.model.transitions, moves[k, :1])


def _trial(kernel: Compiled) -> Iterator[tuple[object, object]]:
    rng, k, shape = np.random.default_rng(0), kernel.size, (5, 70)
    observed, continues = (rng.random((2, *shape)) < 0.9) / 1
    chunks = Chunks(rng.normal(size=(k, *shape)), observed, continues, np.ones(shape[0], bool))
    model = Markov(np.full(k, 1 / k), rng.dirichlet(np.ones(k), k), None)

    def swept(begin: type[Recursions], chunks: Chunks, model: Markov, ends: Array, best: bool) -> tuple[Array, ...]:
        sweep = begin(chunks, model, best)
        sweep.finish(ends[0], ends[1], keep=best)
        return sweep.transfer, *((sweep.posterior,) if best else sweep.totals)

    def on_card(kernel: Compiled, *arguments: Array) -> tuple[Array, ...]:
        return swept(partial(_CardRecursions, kernel), *arguments)  # type: ignore[arg-type]

    for best in (False, True):
        yield kernel.beside(on_card, partial(swept, Recursions), chunks, model, rng.random((2, k, shape[1])), best)
        yield kernel.beside(_messages_on_card, messages.definition, rng.random((k, k, 2 * _RUNS + 9)), best)


_KERNEL = CudaKernel("recursions.cu", _trial, sizes=range(1, _MOST_STATES + 1))


@messages.on_card(_KERNEL)
def _messages_on_card(kernel: Compiled, transfers: Array, best: bool) -> tuple[Array, Array]:
    space, (k, _, chunks) = kernel.space, transfers.shape
    incoming, outgoing = space.empty(2, k, chunks)
    buffers = space.empty(_RUNS, k, k), space.empty(2, _RUNS, k)
    kernel.launch("messages", 1, transfers, *buffers, incoming, outgoing, chunks, best)
    return incoming, outgoing


@sweeps.on_card(_KERNEL)
class _CardRecursions(Recursions):
    """The emissions and their sums are left to the kernels of `whitened`."""

    def __init__(self, kernel: Compiled, chunks: Chunks, model: Markov, best: bool) -> None:
        self._kernel, self.model, self.best = kernel, model, best
        space, k, (steps, count) = kernel.space, kernel.size, chunks.observed.shape
        terms, peaks, factor = chunks.values, None, 1.0
        if model.emissions is not None:
            self._points = contiguous(chunks.values.reshape(-1, steps * count).T)
            terms, peaks, factor = squared_lengths(self._points, model.emissions, None), model.emissions.peaks, -0.5
        self._chain = *map(contiguous, (chunks.observed, chunks.continues)), model.initial, model.transitions
        self.emissions, self.transfer = space.empty(k, steps, count), space.empty(k, k, count)
        self.log_scale = space.wide.empty(count)
        arrays = terms, peaks, *self._chain, self.emissions, self.transfer, self.log_scale
        kernel.launch_over("transfers", count, *arrays, steps, count, factor, _lowest_emission(space), best)

    def finish(self, incoming: Array, outgoing: Array, keep: bool) -> None:
        space, (k, steps, count) = self._kernel.space, self.emissions.shape
        self.posterior, tallies = self.emissions, space.wide.empty(k * k + 1, count)
        arrays = incoming, outgoing, *self._chain, self.log_scale, self.posterior
        buffers = space.empty(k, steps, count), space.empty(steps, count)
        self._kernel.launch_over("smooth", count, *arrays, *buffers, tallies, steps, count, self.best, keep)
        if keep:
            return
        if self.model.emissions is None:
            sums = (space.xp.sum(self.posterior, axis=(1, 2)),) * 3
        else:
            sums = weighted_products(self._points, self.model.emissions.means, self.posterior.reshape(1, k, -1), False)
        totals = space.xp.sum(tallies, axis=1)
        self.totals = (*sums, totals[:-1].reshape(k, k), totals[-1:])
