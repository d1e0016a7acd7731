"""The ChIP scoreboard: calls on real samples where the truth is known, beside R's. It times nothing."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd

import gpuexpr as gx
from ci.benchmarks import trials
from ci.benchmarks.harness import ON, Unavailable, in_r, real_file
from gpuexpr.study.binding.scalings import known_factors
from gpuexpr.study.record import Record

#: The aims: shares of rows called where nothing differs, the false share of a list, and recalls.
MOST_CALLED = {"counts": 0.002, "arrays": 0.01, "weaker": 0.01, "input": 0.05}
MOST_FALSE, SHORTEST_LIST, FEWEST_READS = 0.1, 50, 30
LEAST_FOUND = {"reference": 0.9, "planted": 0.8, "of edgeR": 0.8, "input": 0.95}
CELLS = list(product((2, 4), (0.01, 0.3)))

# Both peers get one scaling: the `depths` if there are any, else TMM over all bins, or over the peaks that are tested.
PEERS = """
side <- factor(side); design <- model.matrix(~ side); y <- DGEList(counts); kept <- filterByExpr(y, design)
scaled <- calcNormFactors(if (tiled[1]) y else y[kept, , keep.lib.sizes = FALSE])$samples
sizes <- if (any(depths > 0)) as.numeric(depths) else scaled$lib.size * scaled$norm.factors
sizes <- sizes / exp(mean(log(sizes)))
y <- DGEList(counts[kept, ], lib.size = sizes * mean(colSums(counts)))
ql <- glmQLFTest(glmQLFit(estimateDisp(y, design), design))$table
called <- function(change, q) replace(integer(nrow(counts)), kept, sign(change) * (!is.na(q) & q < 0.05))
found <- list(edger = called(ql$logFC, p.adjust(ql$PValue, "BH")))
if (both[1]) {
  dds <- DESeqDataSetFromMatrix(counts[kept, ], data.frame(side), ~ side); sizeFactors(dds) <- sizes
  wald <- results(DESeq(dds, quiet = TRUE), alpha = 0.05)
  found$deseq2 <- called(wald$log2FoldChange, wald$padj)
}
found
"""


def peers(trial, *, tiled=False, depths=None, both=True):
    """The directions at 5% FDR of edgeR's quasi-likelihood test, and with `both` of DESeq2. None if R is missing."""
    side = np.array([[0] * len(trial.reference) + [1] * len(trial.other)])
    given = {"side": side, "depths": 0 * side if depths is None else np.array([depths])}
    given |= {"tiled": np.array([[tiled]]), "both": np.array([[both]])}
    counts = trial.table[trial.reference + trial.other].to_numpy()
    try:
        found = in_r(PEERS, ["edgeR", "DESeq2"][: 1 + both], counts=counts, **given)
    except Unavailable:
        return None
    return [np.array(directions) for directions in found.values()]


@cache
def table(name):
    return pd.read_csv(real_file(name), sep="\t")


def peaks():
    return table("chipseq/h3k27ac_peaks.tsv.gz")


def bins():
    return table("chipseq/helas3_1kb.tsv")


def nulls():
    """Pairs of true replicates, and samples whose reads were dealt to two sides; and whether their rows are tiles."""
    rat = table("chipseq/histonehmm_rat_H3K27me3_BN_SHR.tsv")
    found = {
        f"H3K27ac peaks, {line}": trials.unchanged(peaks(), [f"{line}_1"], [f"{line}_2"])
        for line in ("GM12891", "GM12892")
    }
    found |= {
        f"HeLa {mark}": trials.unchanged(bins(), [f"{mark}.1"], [f"{mark}.2"])
        for mark in ("EZH2", "H3K27me3", "H3K36me3")
    }
    return found | {
        "Rat H3K27me3, halves": trials.halves(rat, ["BN"]),
        "H3K27ac peaks, halves, 2 + 2": trials.halves(peaks(), ["GM12891_1", "GM12891_2"]),
        "HeLa H3K36me3, halves, 2 + 2": trials.halves(bins(), ["H3K36me3.1", "H3K36me3.2"]),
    }


def compared(trial, hmm=False):
    return trial.compare(hmm=hmm, n_starts=2, device=ON["device"])


def percent(share, is_met=True, digits=0):
    text = "-" if share is None or np.isnan(share) else f"{100 * share:.{digits}f}"
    return text if is_met else f"**{text}**"


def row(*cells):
    return f"| {' | '.join(cells)} |"


def heading(title, *columns):
    return [f"\n{title}\n", row(*columns), "|---" * len(columns) + "|"]


def called(found, most=1.0):
    share = None if found is None else np.mean(found != 0)
    return percent(share, share is None or share <= most, 2)


def named(counts, *patterns):
    """A trial of the columns that hold each of two patterns."""
    return trials.unchanged(counts, *([name for name in counts if pattern in name] for pattern in patterns))


def by_sheet(folder, factor, *levels):
    counts, sheet = table(f"chipseq/{folder}/counts.tsv.gz"), table(f"chipseq/{folder}/sheet.tsv")
    return trials.unchanged(counts, *(sheet.iloc[:, 0][sheet[factor] == level].tolist() for level in levels))


def fulvestrant(peaks_of):
    return trials.unchanged(table(f"chipseq/er_fulvestrant/{peaks_of}.tsv"), ["1a", "2a", "3a"], ["1b", "2b", "3b"])


def contrasts():
    tissues = table("chipseq/atac_tissues.tsv.gz")
    return {
        "H3K27ac, two lines": named(peaks(), "GM12891", "GM12892"),
        "HeLa bins, H3K27me3 and H3K36me3": named(bins(), "H3K27me3", "H3K36me3"),
        "HeLa bins, EZH2 and H3K27me3": named(bins(), "EZH2", "H3K27me3"),
        "HeLa bins, EZH2 and H3K36me3": named(bins(), "EZH2", "H3K36me3"),
        "CTCF, Ch12 and MEL": named(table("chipseq/ctcf_ch12_mel.tsv.gz"), "Ch12", "MEL"),
        **{f"ATAC, hindbrain and {name.lower()}": named(tissues, "Hindbrain", name) for name in ("Kidney", "Liver")},
        "ATAC, kidney and liver": named(tissues, "Kidney", "Liver"),
        "ATAC, two strains": by_sheet("atac_strains", "strain", "B6", "NZO"),
        "ATAC, two ages": by_sheet("atac_strains", "age", "3mo", "18mo"),
        **{
            f"ATAC, 0h and {time}": by_sheet("atac_time_course", "timepoint", "0h", time)
            for time in ("24h", "40h", "56h", "72h", "120h")
        },
        "ER, fulvestrant, by its own peaks": fulvestrant("er"),
    }


def contrast_row(name, trial, study, **scaling):
    ours, cells = trials.directions(study.calls), ["-"] * 3
    if (theirs := peers(trial, tiled="bins" in name, **scaling)) is not None:
        agreed = np.where(theirs[0] == theirs[1], theirs[0], 0)
        recall = np.mean(ours[agreed != 0] == agreed[agreed != 0]) if agreed.any() else np.nan
        cells = [f"{np.count_nonzero(found):,}" for found in (theirs[0], agreed)]
        cells.append(percent(recall, not recall < LEAST_FOUND["reference"], 1))
    stable = np.count_nonzero(ours * study.calls["stable"])
    return row(name, f"{np.sum(ours > 0):,} / {np.sum(ours < 0):,}", f"{stable:,}", *cells)


def contrast_rows():
    for name, trial in contrasts().items():
        yield contrast_row(name, trial, compared(trial))
    trial, controls = fulvestrant("er"), real_file("chipseq/er_fulvestrant/ctcf.tsv")
    sides = trial.reference, trial.other
    study = gx.differential_binding(controls.with_name("er.tsv"), sides, spike_ins=controls, device=ON["device"])
    names = trial.reference + trial.other
    depths = 1 / np.array(
        [known_factors(study.table, None, names, True, Record())["spike_ins"][name] for name in names]
    )
    yield contrast_row("The same, by CTCF's peaks", trial, study, depths=depths)


def unchanged_rows():
    for name, null in nulls().items():
        weak, ways = trials.weaker(null), (False,) if "peaks" in name else (False, True)
        alike = max((trials.directions(compared(null, hmm).calls) for hmm in ways), key=np.count_nonzero)
        studies = [compared(weak, hmm) for hmm in ways]
        found = max((trials.directions(study.calls) for study in studies), key=np.count_nonzero)
        stable = max((trials.directions(own.calls) * own.calls["stable"] for own in studies), key=np.count_nonzero)
        said = ", ".join(check.name for check in studies[0].checks if not check.passed) or "**none**"
        most = 1.0 if "2 + 2" in name else MOST_CALLED["weaker"]
        yield row(
            name, called(alike, MOST_CALLED["counts"]), called(found, most), called(stable, MOST_CALLED["weaker"]), said
        )
    mixes = {
        name: trials.unchanged(own.table, *([*own.reference[k::2], *own.other[k::2]] for k in (0, 1)))
        for name, own in contrasts().items()
        if len(own.reference) % 2 == len(own.other) % 2 == 0
    }
    worst = max((trials.directions(compared(mix).calls) for mix in mixes.values()), key=lambda own: np.mean(own != 0))
    yield row(f"Balanced mixes of labels, the worst of {len(mixes)}", called(worst, MOST_CALLED["counts"]), *"---")
    oct4, swirl = table("chipchip/ichip_oct4.tsv"), table("twocolour/swirl_dye_swap.tsv")
    arrays = {f"Oct4 arrays, {dye}": trials.unchanged(oct4, [f"{dye}1"], [f"{dye}2"]) for dye in ("red", "green")}
    arrays["Oct4 arrays, slide against slide, 2 + 2"] = trials.unchanged(oct4, ["red1", "green1"], ["red2", "green2"])
    arrays["Swirl arrays, wild type, 2 + 2"] = trials.unchanged(
        swirl, ["slide1_cy5", "slide2_cy3"], ["slide3_cy5", "slide4_cy3"]
    )
    for name, trial in arrays.items():
        yield row(name, called(trials.directions(compared(trial).calls), MOST_CALLED["arrays"]), *"---")


def planted_cell(trial, found, least=0.0):
    recall, false = trials.recall(found, trial, FEWEST_READS), trials.false_share(found, trial)
    is_long = np.count_nonzero(found) >= SHORTEST_LIST
    return f"{percent(recall, not recall < least)} / {percent(false, false <= MOST_FALSE) if is_long else '-'}"


def planted_rows():
    """Peaks change alone, and bins in blocks, for which there is the HMM."""
    for name, null in nulls().items():
        tiled = "peaks" not in name
        planted = [trials.planted(null, fold, share, blocks=tiled) for fold, share in CELLS]
        least = [LEAST_FOUND["planted"] * (fold == 4) for fold, _ in CELLS]
        theirs = [peers(trial, tiled=tiled, both=False) for trial in planted] if "2 + 2" in name else [None]
        if None not in theirs:
            least[0] = LEAST_FOUND["of edgeR"] * trials.recall(theirs[0][0], planted[0], FEWEST_READS)
        ours = [trials.directions(compared(trial, tiled).calls) for trial in planted]
        yield row(name + ", HMM" * tiled, *map(planted_cell, planted, ours, least))
        if None not in theirs:
            yield row("*edgeR*", *map(planted_cell, planted, (own[0] for own in theirs)))


def input_rows():
    experiments = {"E. coli FNR": ["chipseq/ecoli_fnr/input_200bp.bedg", "chipseq/ecoli_fnr/FNR_200bp.bedg"]}
    experiments |= {
        f"K562 {mark}": [f"chipseq/k562_bam/K562_{name}.bam" for name in ("Input", mark)]
        for mark in ("H3K4me3", "H3K36me3")
    }
    for name, files in experiments.items():
        study = gx.differential_binding([real_file(file) for file in files], device=ON["device"])
        control, ip = study.table.reference.iloc[:, 0], study.table.other.iloc[:, 0]
        enriched = study.calls["call"] == "enriched"
        clear = (ip >= 40) & (ip >= 5 * control * ip.sum() / control.sum())
        halves = trials.halves(pd.DataFrame({"input": control.round().astype(int)}), ["input"])
        silent = called(trials.directions(halves.compare(against_input=True).calls), MOST_CALLED["counts"])
        found, share = enriched[clear].mean(), enriched.mean()
        is_sparse = share < MOST_CALLED["input"] or "H3K36me3" in name
        yield row(
            name,
            f"{clear.sum():,}",
            percent(found, found >= LEAST_FOUND["input"]),
            percent(share, is_sparse, 1),
            silent,
        )


def scoreboard():
    """Lines of Markdown. A figure in bold misses its aim."""
    columns = "Contrast", "Enriched / depleted", "Stable", "edgeR's calls", "DESeq2's too", "Of those found, %"
    yield from heading("Real contrasts", *columns)
    yield from contrast_rows()
    columns = "Samples", "As they are", "Half the efficiency", "Of which stable", "Checks that then fail"
    yield from heading("Nothing differs: % of rows called", *columns)
    yield from unchanged_rows()
    yield from heading("Planted changes: % found / % false", "Samples", *(f"{f}x in {s:.0%}" for f, s in CELLS))
    yield from planted_rows()
    columns = "Experiment", "Bins", "Found, %", "Of all bins called, %", "Input against itself, %"
    yield from heading("Against an input: bins with 40 reads and five-fold enrichment", *columns)
    yield from input_rows()
