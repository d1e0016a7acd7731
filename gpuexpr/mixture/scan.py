"""Forward-backward as a chunked scan, with no loop over the rows.

The sorted rows are cut into many chunks of one length, and all chunks step together:

1. each chunk multiplies up its transitions and emissions into one K x K transfer matrix;
2. those matrices, multiplied in pairs and pairs of pairs, give every chunk its incoming and outgoing message;
3. each chunk runs the ordinary recursions between its two messages.

With maxima in place of sums, the same steps give the Viterbi path.
"""

from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.blocks import add_up, block_values, ceil_div, each_block, run_blocks
from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.kernels import recursions
from gpuexpr.backend.kernels.recursions import Chunks, Markov, Recursions, Totals
from gpuexpr.backend.ops import contiguous
from gpuexpr.backend.space import Array, Host, Space, space_of
from gpuexpr.mixture.chains import Chains

_HOST_CHUNKS, _DEVICE_CHUNKS = 4096, 65536
#: Array calls want long rows.
_CHUNKS_PER_BLOCK = 2048
_USUAL_SWEEPS = 20
_SHORTEST, _LONGEST = 4, 256


@dataclass(frozen=True)
class Scan:
    """Rows laid out as (step, chunk). Padding is unobserved, and each pad row is its own chain."""

    chunks: Chunks
    #: Where each input row went, in the flattened layout.
    places: Host

    @classmethod
    def of(cls, x: Array, observed: Host | None, chains: Chains) -> "Scan":
        space, (n, d) = space_of(x), x.shape
        steps = _chunk_length(n, _HOST_CHUNKS if space.on_host else _DEVICE_CHUNKS)
        chunks = ceil_div(n, steps)

        def laid_out(sorted_values: Host) -> Host:
            return np.pad(sorted_values, (0, steps * chunks - n)).reshape(chunks, steps).T

        places = np.empty(n, int)
        places[chains.order] = np.arange(n) % steps * chunks + np.arange(n) // steps
        continues = laid_out(~chains.begins)
        values = contiguous(take_rows(x, laid_out(chains.order).ravel()).T)
        seen = laid_out(np.ones(n, bool) if observed is None else observed[chains.order])
        laid = Chunks(
            space.xp.reshape(values, (d, steps, chunks)),
            contiguous(space.floats(seen)),
            contiguous(space.floats(continues)),
            np.any(~continues, axis=1),
        )
        recursions.sweeps.expect(space, _USUAL_SWEEPS * n, d)
        return cls(laid, places)

    @property
    def space(self) -> Space:
        return space_of(self.chunks.values)

    def totals(self, model: Markov) -> Totals:
        return Totals(*add_up(block.totals for block in self._sweep(model, best=False, keep=False)))

    def posterior(self, model: Markov, *, best: bool = False) -> Array:
        """(n, K) in the input's order. With `best`, each row's largest entry is on the Viterbi path."""
        xp = self.space.xp
        joined = xp.concat([block.posterior for block in self._sweep(model, best=best, keep=True)], axis=2)
        # Taking rows of a transposed view would copy it, and three copies would then be alive.
        joined = contiguous(xp.reshape(joined, (joined.shape[0], -1)).T)
        return take_rows(joined, self.places)

    def _sweep(self, model: Markov, *, best: bool, keep: bool) -> list[Recursions]:
        space, (d, steps, count) = self.space, self.chunks.values.shape
        least = recursions.sweeps.block_size(_CHUNKS_PER_BLOCK, space, d)

        def start(span: slice) -> tuple[slice, Recursions]:
            return span, recursions.begin(self.chunks.cut(span), model, best)

        blocks = list(run_blocks(start, count, space, cost=8 * steps * model.initial.shape[0] * d, least=least))
        transfers = space.xp.concat([block.transfer for _, block in blocks], axis=2)
        incoming, outgoing = recursions.messages.route(space, size=transfers.shape[0])(transfers, best)

        def finish(some: slice) -> None:
            for span, block in blocks[some]:
                block.finish(incoming[:, span], outgoing[:, span], keep)

        each_block(finish, len(blocks), space, cost=block_values(space))
        return [block for _, block in blocks]


def _chunk_length(n: int, chunks_wanted: int) -> int:
    shortest = min(max(ceil_div(n, chunks_wanted), _SHORTEST), _LONGEST)
    # The one that needs least padding: a step at which any chain starts costs more, and each pad row is such a start.
    return min(range(shortest, shortest + shortest // 4 + 1), key=lambda length: -n % length)
