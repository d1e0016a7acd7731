"""Forward-backward as a chunked scan, with no loop over the rows.

The sorted rows are cut into many chunks of one length, and all chunks step together:

1. each chunk multiplies up its transitions and emissions into one K x K transfer matrix;
2. a doubling scan over those matrices gives every chunk its incoming and outgoing message;
3. each chunk runs the ordinary recursions between its two messages.

With maxima in place of sums, the same steps give the Viterbi path.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.blocks import add_up, block_values, each_block, run_blocks, spans
from gpuexpr.backend.ops import contiguous, overwrite
from gpuexpr.backend.rows import take_rows
from gpuexpr.backend.space import Array, Host, Space, namespace, space_of
from gpuexpr.mixture.chains import Chains
from gpuexpr.mixture.expectation import Densities, log_terms, sums_about

_HOST_CHUNKS, _DEVICE_CHUNKS = 4096, 65536
_CHUNKS_PER_BLOCK = 2048
_SHORTEST, _LONGEST = 4, 256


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


@dataclass(frozen=True)
class Scan:
    """Rows laid out as (step, chunk). Padding is unobserved, and each pad row is its own chain."""

    #: (d, steps, chunks)
    values: Array
    #: (steps, chunks): 1 where a row has an emission, and 1 where it continues a chain.
    observed: Array
    continues: Array
    #: (steps) whether any chunk starts a chain there, known on the host.
    breaks: Host
    #: Where each input row went, in the flattened layout.
    places: Host

    @classmethod
    def of(cls, x: Array, observed: Host | None, chains: Chains) -> "Scan":
        space, (n, d) = space_of(x), x.shape
        steps = int(np.clip(-(-n // (_HOST_CHUNKS if space.on_host else _DEVICE_CHUNKS)), _SHORTEST, _LONGEST))
        # A step at which any chain starts costs more, and each pad row is such a start.
        steps = min(range(steps, steps + steps // 4 + 1), key=lambda length: -n % length)
        chunks = -(-n // steps)

        def laid_out(sorted_values: Host) -> Host:
            return np.pad(sorted_values, (0, steps * chunks - n)).reshape(chunks, steps).T

        places = np.empty(n, int)
        places[chains.order] = np.arange(n) % steps * chunks + np.arange(n) // steps
        continues = laid_out(~chains.begins)
        values = contiguous(take_rows(x, laid_out(chains.order).ravel()).T)
        seen = laid_out(np.ones(n, bool) if observed is None else observed[chains.order])
        return cls(
            space.xp.reshape(values, (d, steps, chunks)),
            contiguous(space.floats(seen)),
            contiguous(space.floats(continues)),
            ~continues.all(axis=1),
            places,
        )

    def totals(self, model: Markov) -> Totals:
        return Totals(*add_up(block.totals for block in self._sweep(model, best=False, keep=False)))

    def posterior(self, model: Markov, *, best: bool = False) -> Array:
        """(n, K) in the input's order. With `best`, each row's largest entry is on the Viterbi path."""
        xp = namespace(self.values)
        joined = xp.concat([block.posterior for block in self._sweep(model, best=best, keep=True)], axis=2)
        # Taking rows of a transposed view would copy it, and three copies would then be alive.
        joined = contiguous(xp.reshape(joined, (joined.shape[0], -1)).T)
        return take_rows(joined, self.places)

    def _sweep(self, model: Markov, *, best: bool, keep: bool) -> list["_Block"]:
        space = space_of(self.values)
        sizing = {
            "cost": 8 * self.values.shape[1] * model.initial.shape[0] * self.values.shape[0],
            "least": _CHUNKS_PER_BLOCK,
        }
        blocks = list(run_blocks(lambda s: _Block(self, s, model, best), self.values.shape[2], space, **sizing))
        incoming, outgoing = _messages(space.xp.concat([block.transfer for block in blocks], axis=2), best)

        def finish(span: slice) -> None:
            for block in blocks[span]:
                block.finish(incoming[:, block.span], outgoing[:, block.span], keep)

        each_block(finish, len(blocks), space, cost=block_values(space))
        return blocks


def _fold(array: Array, axis: int, best: bool) -> Array:
    xp = namespace(array)
    return xp.max(array, axis=axis) if best else xp.sum(array, axis=axis)


def _apply(matrix: Array, vectors: Array, best: bool) -> Array:
    """``matrix @ vectors``, with sums or with maxima."""
    return _fold(matrix[:, :, None] * vectors, 1, True) if best else matrix @ vectors


def _messages(transfers: Array, best: bool) -> tuple[Array, Array]:
    """From (K to, K from, chunks) transfers, the (K, chunks) messages into each chunk's two ends."""
    space, (k, _, chunks) = space_of(transfers), transfers.shape
    xp = space.xp

    def compose(later: Array, earlier: Array) -> Array:
        product = _fold(later[:, :, None, :] * earlier, 1, best)
        return product / xp.max(product, axis=(0, 1))

    prefixes = suffixes = transfers
    shift = 1
    while shift < chunks:
        prefixes = xp.concat([prefixes[..., :shift], compose(prefixes[..., shift:], prefixes[..., :-shift])], axis=2)
        suffixes = xp.concat([compose(suffixes[..., shift:], suffixes[..., :-shift]), suffixes[..., -shift:]], axis=2)
        shift *= 2
    # The first row starts a chain, so every column of a prefix is the same message.
    incoming = xp.concat([space.ones(k, 1), prefixes[:, 0, :-1]], axis=1)
    outgoing = xp.concat([_fold(suffixes[..., 1:], 0, best), space.ones(k, 1)], axis=1)
    return incoming / _fold(incoming, 0, best), outgoing


class _Block:
    """Some chunks of a scan: construction is step 1, and `finish` is step 3."""

    def __init__(self, scan: Scan, span: slice, model: Markov, best: bool) -> None:
        self.span, self.model, self.best, self.breaks = span, model, best, scan.breaks
        self.values, self.observed, self.continues = (
            scan.values[..., span],
            scan.observed[:, span],
            scan.continues[:, span],
        )
        self.space = space = space_of(self.values)
        xp, k = space.xp, model.initial.shape[0]
        self.slabs = spans(0, self.observed.shape[0], block_values(space) // (k * self.values.shape[0] * self.values.shape[2]))
        self.emissions, self.log_scale = space.empty(k, *self.observed.shape), space.zeros(1)
        for steps in self.slabs:
            self._emit(steps)
        transfer = xp.broadcast_to(space.eye(k)[..., None], (k, k, self.observed.shape[1]))
        for step in range(self.observed.shape[0]):
            transfer = self._predict(transfer, step) * self.emissions[:, step, None, :]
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
        floor = 2.5 * float(np.log(smallest_probability(self.space)))
        self.emissions[:, steps, :] = overwrite("exp", overwrite("maximum", terms, floor))
        self.log_scale = self.log_scale + self.space.wide.floats(xp.sum(largest))

    def _predict(self, state: Array, step: int) -> Array:
        """One transition of (K, ..., chunks). Where a chain starts, the past only keeps its total."""
        xp = self.space.xp
        flat = _apply(self.model.transitions.T, xp.reshape(state, (state.shape[0], -1)), self.best)
        moved = xp.reshape(flat, state.shape)
        if not self.breaks[step]:
            return moved
        initial = xp.reshape(self.model.initial, (-1,) + (1,) * (state.ndim - 1))
        return xp.where(self.continues[step, :] > 0, moved, initial * _fold(state, 0, self.best))

    def finish(self, incoming: Array, outgoing: Array, keep: bool) -> None:
        space, xp, (k, steps, _) = self.space, self.space.xp, self.emissions.shape
        forward, scales = [incoming], space.empty(*self.observed.shape)
        for step in range(steps):
            state = self._predict(forward[-1], step) * self.emissions[:, step, :]
            scales[step, :] = _fold(state, 0, self.best)
            forward.append(state / scales[step, :])
        backward = outgoing / _fold(forward[-1] * outgoing, 0, self.best)
        moves = space.wide.zeros(k, k)
        for step in range(steps - 1, -1, -1):
            ahead = self.emissions[:, step, :] * backward / scales[step, :]
            # The emissions of this step have served, and make room for its posteriors.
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
            self.totals = (*add_up(map(self._sums, self.slabs)), moves * self.model.transitions, log_likelihood)

    def _sums(self, steps: slice) -> tuple[Array, ...]:
        weights = self.posterior[:, steps, :] * self.observed[steps, :]
        if self.model.emissions is None:
            return (self.space.xp.sum(weights, axis=(1, 2)),) * 3
        gaps = self._rows(steps).T - self.model.emissions.means[..., None]
        return sums_about(gaps, self.space.xp.reshape(weights, (1, weights.shape[0], -1)))
