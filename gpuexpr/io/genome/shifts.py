"""How far from its 5' end a single read is counted, from the cross-correlation of the two strands.

Around a bound site, reverse reads end a fragment's length after forward reads start (Kharchenko et al. 2008). In ATAC
both start at the open site itself.
"""

from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpuexpr.backend.space import Host
from gpuexpr.io.genome.libraries import Genome, Library, ReadFilter

#: Where the reads do not tell: the middle of a usual fragment.
USUAL_SHIFT = 100
#: The distances from a forward to a reverse read that are looked at.
_LAGS = np.arange(-300, 801)
#: Wider than the spikes at the read's length, from mappability, and at 9 bases, from Tn5.
_SMOOTHING = 41
_MOST_READS, _MOST_BATCHES, _MOST_PAIRS = 2**19, 32, 2**22
#: Standard errors by which a summit must stand out, and the share of its height that makes its top.
_CLEAR, _TOP = 6, 0.75
#: A file keeps its own shift if that is this many bases from the common one, on a summit this many times its floor.
_FAR, _STRONG = 25, 2


def shifts_of(
    samples: dict[str, Library], genome: Genome, kept: ReadFilter, notes: list[str]
) -> tuple[int, dict[Path, int]]:
    """The experiment's shift, and those of the files that clearly differ from it."""
    curves = {name: _correlation(library, genome, kept) for name, library in samples.items()}
    found = {name: curve for name, curve in curves.items() if curve is not None}
    if not found:
        return USUAL_SHIFT, {}
    common = _shift(np.sum(list(found.values()), axis=0))
    if common is None:
        notes.append(
            f"The strands do not tell the fragments' length, so the shift is a usual {USUAL_SHIFT}; see --shift."
        )
        return USUAL_SHIFT, {}
    own = {name: shift for name, curve in found.items() if (shift := _own_shift(curve, common)) is not None}
    apart = "".join(f"; {name} clearly differs, and has {shift}" for name, shift in own.items())
    notes.append(f"The shift of single reads was estimated from the strands as {common} bases{apart}; see --shift.")
    return common, {samples[name].path: shift for name, shift in own.items()}


def _correlation(library: Library, genome: Genome, kept: ReadFilter) -> Host | None:
    """The pairs of a forward and a reverse read at each of `_LAGS`, among the file's first. None if it is paired."""
    is_nuclear = np.append(genome.is_nuclear, False)
    places, directions = [], []
    with closing(library.fragments(kept)) as batches:
        for batch in islice(batches, _MOST_BATCHES):
            if 2 * np.count_nonzero(batch.directions) < len(batch.directions):
                return None
            codes = genome.codes[library.path][batch.contigs]
            places.append(((codes << 40) + batch.positions)[is_nuclear[codes]])
            directions.append(batch.directions[is_nuclear[codes]])
            if sum(map(len, places)) >= _MOST_READS:
                break
    if not places:
        return None
    # Each place counts once, so that a tower of copies does not decide.
    forward, reverse = (np.unique(np.concatenate(places)[np.concatenate(directions) == way]) for way in (1, -1))
    first = np.searchsorted(reverse, forward + _LAGS[0])
    sizes = np.searchsorted(reverse, forward + _LAGS[-1], side="right") - first
    step = 1 + int(sizes.sum()) // _MOST_PAIRS
    forward, first, sizes = forward[::step], first[::step], sizes[::step]
    partners = np.arange(sizes.sum()) + np.repeat(first - (np.cumsum(sizes) - sizes), sizes)
    return np.bincount(reverse[partners] - np.repeat(forward, sizes) - _LAGS[0], minlength=len(_LAGS))


def _smoothed(curve: Host) -> Host:
    for summary in (np.median, np.mean):
        curve = summary(sliding_window_view(np.pad(curve, _SMOOTHING // 2, mode="reflect"), _SMOOTHING), axis=1)
    return curve


def _error(height: float) -> float:
    """Of the difference of two smoothed Poisson counts."""
    return float(np.sqrt(2 * max(height, 1) / _SMOOTHING))


def _shift(curve: Host) -> int | None:
    """Half the lag at the middle of the summit's top, if there is a summit."""
    smooth = _smoothed(curve)
    height, floor = smooth.max(), smooth.min()
    weights = np.maximum(smooth - floor - _TOP * (height - floor), 0)
    if height - floor < _CLEAR * _error(height) or weights[0] or weights[-1]:
        return None
    return max(round(float(np.average(_LAGS, weights=weights)) / 2), 0)


def _own_shift(curve: Host, common: int) -> int | None:
    shift, smooth = _shift(curve), _smoothed(curve)
    height, floor = smooth.max(), smooth.min()
    if shift is None or abs(shift - common) < _FAR or height < _STRONG * floor:
        return None
    loss = height - smooth[2 * common - _LAGS[0]]
    return shift if loss > max(_CLEAR * _error(height), (1 - _TOP) * (height - floor)) else None
