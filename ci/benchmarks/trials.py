"""ChIP trials with a known truth, made from real samples. The scoreboard and the tests share them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import gpuexpr as gx

BLOCK = 20


@dataclass
class Trial:
    """`table` has positions and the samples. `truth` is 1, -1 or 0 per row, and `reads` what a row had before."""

    table: pd.DataFrame
    reference: list[str]
    other: list[str]
    truth: np.ndarray
    reads: np.ndarray | None = None

    def compare(self, **options):
        return gx.differential_binding(self.table, (self.reference, self.other), **options)


def unchanged(table, reference, other):
    kept = [name for name in table if name.lower() in ("chrom", "chr", "seqnames", "start", "end", "position")]
    return Trial(table[[*kept, *reference, *other]].copy(), list(reference), list(other), np.zeros(len(table), int))


def halves(table, samples, seed=0):
    """Each sample's reads dealt to two sides, which then differ by counting alone, with real replicates in each."""
    rng, sides = np.random.default_rng(seed), {}
    for name in samples:
        sides[f"{name}.a"] = rng.binomial(table[name], 0.5)
        sides[f"{name}.b"] = table[name] - sides[f"{name}.a"]
    return unchanged(table.assign(**sides), [f"{name}.a" for name in samples], [f"{name}.b" for name in samples])


def planted(null, fold, share, *, blocks=False, both_ways=True, seed=0):
    """A share of the rows thinned `fold` times: in the other sample, or with `both_ways` in either."""
    rng, n = np.random.default_rng(seed), len(null.table)
    unit = np.arange(n) // (BLOCK if blocks else 1)
    chosen = rng.permutation(unit[-1] + 1) < round(share * (unit[-1] + 1))
    truth = (chosen * (rng.choice([1, -1], len(chosen)) if both_ways else -1))[unit]
    table = null.table.copy()
    for sign, side in ((1, null.reference), (-1, null.other)):
        for name in side:
            table[name] = np.where(truth == sign, rng.binomial(table[name], 1 / fold), table[name])
    reads = null.table[null.reference + null.other].mean(axis=1).to_numpy()
    return Trial(table, null.reference, null.other, truth, reads)


def weaker(null, efficiency=0.5, *, by_width=True, seed=0):
    """The other side keeps a share of its reads, and the rest of its depth is spread as background."""
    rng, table = np.random.default_rng(seed), null.table.copy()
    widths = (table["end"] - table["start"]).to_numpy(float) if by_width else np.ones(len(table))
    for name in null.other:
        spread = (1 - efficiency) * table[name].sum() * widths / widths.sum()
        table[name] = rng.binomial(table[name], efficiency) + rng.poisson(spread)
    return Trial(table, null.reference, null.other, null.truth)


def directions(calls):
    return (calls["call"] == "enriched").to_numpy(int) - (calls["call"] == "depleted").to_numpy(int)


def listed(calls, fdr=0.05):
    """The direction of each row whose q is below `fdr`, and 0 for the others."""
    return np.where(calls["q"] < fdr, np.sign(calls["p_enriched"] - calls["p_depleted"]), 0).astype(int)


def recall(found, trial, fewest_reads=0):
    counted = (trial.truth != 0) & (True if trial.reads is None else trial.reads >= fewest_reads)
    return float(np.mean(found[counted] == trial.truth[counted])) if counted.any() else np.nan


def false_share(found, trial):
    return float(np.mean(found[found != 0] != trial.truth[found != 0])) if found.any() else 0.0
