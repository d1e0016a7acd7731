"""The kernels of `kernels.recursions`. Lanes run along the chunks, so that no lane waits for another."""

import math
from typing import Annotated

from gpuexpr.backend.kernels.compiled.aliases import Buffer, Doubles, Floats, Lanes, Tallies
from gpuexpr.backend.kernels.compiled.elementary import exponentiate, log
from gpuexpr.backend.kernels.compiled.lanes import at_least, everywhere, if_less
from gpuexpr.backend.kernels.compiled.memory import add_products, load, load_some, spread, store, store_some, take_tally
from gpuexpr.backend.kernels.compiled.target import WIDTH, compiled
from gpuexpr.backend.kernels.compiled.whitened import score, take_products, tally_about


@compiled
def _join(total: Lanes, term: Lanes, best: int) -> Lanes:
    return at_least(total, term) if best else total + term


@compiled
def _read(values: Floats, step: int, chunk: int, points: Buffer) -> None:
    for i in range(values.shape[0]):
        store(load_some(values, i, step, chunk), points, i)


@compiled
def _emit(
    points: Buffer, seen: Lanes, forms: tuple[Floats, Floats, Floats], lowest: float, gaps: Buffer, emissions: Buffer
) -> Lanes:
    """Store scaled emissions, and return the log of their scale. With no forms, the points are their logs."""
    peaks, means, whitening = forms
    logs = points
    if means.shape[1]:
        score(points, peaks, means, whitening, gaps, emissions)
        logs = emissions
    largest = everywhere(-math.inf)
    for k in range(emissions.shape[0]):
        term = load(logs, k) * seen
        store(term, emissions, k)
        largest = at_least(largest, term)
    exponentiate(emissions, largest, lowest)
    return largest


@compiled
def _advance(
    state: Buffer, chain: tuple[Floats, Floats], goes_on: Lanes, emissions: Buffer, best: int, after: Buffer
) -> Lanes:
    """One transition and emission. Returns the new state's total."""
    initial, transitions = chain
    past, total = everywhere(0.0), everywhere(0.0)
    for i in range(state.shape[0]):
        past = _join(past, load(state, i), best)
    for j in range(state.shape[0]):
        moved = everywhere(0.0)
        for i in range(state.shape[0]):
            moved = _join(moved, spread(transitions, i, j) * load(state, i), best)
        reached = if_less(0.0, goes_on, moved, spread(initial, j) * past) * load(emissions, j)
        store(reached, after, j)
        total = _join(total, reached, best)
    return total


@compiled
def _retreat(ahead: Buffer, chain: tuple[Floats, Floats], goes_on: Lanes, best: int, backward: Buffer) -> None:
    initial, transitions = chain
    restart = everywhere(0.0)
    for j in range(ahead.shape[0]):
        restart = _join(restart, spread(initial, j) * load(ahead, j), best)
    for i in range(ahead.shape[0]):
        moved = everywhere(0.0)
        for j in range(ahead.shape[0]):
            moved = _join(moved, spread(transitions, i, j) * load(ahead, j), best)
        store(if_less(0.0, goes_on, moved, restart), backward, i)


@compiled
def _scale(source: Buffer, factor: Lanes, target: Buffer) -> None:
    for k in range(source.shape[0]):
        store(load(source, k) * factor, target, k)


@compiled
def transfers(
    values: Annotated[Floats, 3],
    observed: Annotated[Floats, 2],
    continues: Annotated[Floats, 2],
    initial: Annotated[Floats, 1],
    transitions: Annotated[Floats, 2],
    peaks: Annotated[Floats, 1],
    means: Annotated[Floats, 2],
    whitening: Annotated[Floats, 3],
    lowest: float,
    best: int,
    points: Annotated[Buffer, 2],
    gaps: Annotated[Buffer, 2],
    output: Annotated[Floats, 3],
    emissions: Annotated[Buffer, 2],
    state: Annotated[Buffer, 3],
    after: Annotated[Buffer, 3],
) -> None:
    """`output` is (K to, K from, chunks), whereas `state` and `after` are (K from, K to)."""
    steps, chunks = observed.shape
    count = initial.shape[0]
    for chunk in range(0, chunks, WIDTH):
        for i in range(count):
            for j in range(count):
                store(everywhere(1.0 if i == j else 0.0), state, i, j)
        for step in range(steps):
            _read(values, step, chunk, points)
            _emit(points, load_some(observed, step, chunk), (peaks, means, whitening), lowest, gaps, emissions)
            goes_on, largest = load_some(continues, step, chunk), everywhere(0.0)
            for i in range(count):
                total = _advance(state[i], (initial, transitions), goes_on, emissions, best, after[i])
                largest = at_least(total, largest)
            factor = 1.0 / largest
            for i in range(count):
                _scale(after[i], factor, state[i])
        for i in range(count):
            for j in range(count):
                store_some(load(state, i, j), output, j, i, chunk)


@compiled
def smooth(
    values: Annotated[Floats, 3],
    observed: Annotated[Floats, 2],
    continues: Annotated[Floats, 2],
    initial: Annotated[Floats, 1],
    transitions: Annotated[Floats, 2],
    peaks: Annotated[Floats, 1],
    means: Annotated[Floats, 2],
    whitening: Annotated[Floats, 3],
    lowest: float,
    best: int,
    points: Annotated[Buffer, 2],
    gaps: Annotated[Buffer, 2],
    incoming: Annotated[Floats, 2],
    outgoing: Annotated[Floats, 2],
    real: Annotated[Floats, 1],
    posterior: Annotated[Floats, 3],
    sums: Annotated[Doubles, 3],
    moves: Annotated[Doubles, 2],
    forward: Annotated[Buffer, 3],
    emissions: Annotated[Buffer, 3],
    backward: Annotated[Buffer, 2],
    tallies: Annotated[Tallies, 4],
    move_tallies: Annotated[Tallies, 3],
) -> None:
    """Fills `posterior`, or if that is empty adds to `sums` and `moves`, whose extra row starts with the likelihood.

    `real` has a 1 per chunk, and tells the lanes beyond the last from the others.
    """
    steps, chunks = observed.shape
    count = initial.shape[0]
    chain = (initial, transitions)
    for chunk in range(0, chunks, WIDTH):
        counted = load_some(real, chunk)
        for k in range(count):
            store(load_some(incoming, k, chunk) + (1.0 - counted), forward, 0, k)
        for step in range(steps):
            _read(values, step, chunk, points)
            seen, own = load_some(observed, step, chunk), emissions[step]
            log_scale = _emit(points, seen, (peaks, means, whitening), lowest, gaps, own)
            total = _advance(forward[step], chain, load_some(continues, step, chunk), own, best, forward[step + 1])
            add_products(counted, log(total) + log_scale, move_tallies, count, 0)
            factor = 1.0 / total
            _scale(forward[step + 1], factor, forward[step + 1])
            _scale(own, factor, own)

        total = everywhere(0.0)
        for k in range(count):
            store(load_some(outgoing, k, chunk) + (1.0 - counted), backward, k)
            total = _join(total, load(forward, steps, k) * load(backward, k), best)
        _scale(backward, 1.0 / total, backward)
        for step in range(steps - 1, -1, -1):
            # This step's emissions and forward state have served, and are overwritten.
            ahead, shares = emissions[step], forward[step + 1]
            goes_on = load_some(continues, step, chunk)
            for k in range(count):
                store(load(ahead, k) * load(backward, k), ahead, k)
                store(load(shares, k) * load(backward, k), shares, k)
            _retreat(ahead, chain, goes_on, best, backward)
            if posterior.shape[0]:
                for k in range(count):
                    store_some(load(shares, k), posterior, k, step, chunk)
                continue
            _read(values, step, chunk, points)
            tally_about(points, means, shares, load_some(observed, step, chunk), gaps, tallies)
            for i in range(count):
                for j in range(count):
                    add_products(load(forward, step, i) * goes_on, load(ahead, j), move_tallies, i, j)
        take_products(tallies, sums)
        for i in range(count + 1):
            for j in range(count):
                moves[i, j] += take_tally(move_tallies, i, j)
