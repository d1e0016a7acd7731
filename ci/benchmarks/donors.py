"""Studies of donors: the findings of the moderated mixed model, and the cost of hundreds of donors.

The findings are compared with those of limma's duplicateCorrelation. A tenth of the genes respond. The genes'
variances differ as limma expects, with 4 prior degrees of freedom, and the donors' share of that variance is either
the same for all genes or drawn for each.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import gpuexpr as gx
from ci.benchmarks.harness import ON, Row, benchmark, in_process, in_r, timed

GENES, PLANTED, STUDIES = 2000, 200, 20
#: limma's consensus is from this many of the genes, which spares most of its time.
CONSENSUS_GENES = 200
#: Each sample's donor and condition, and the size of the effects.
DESIGNS = {
    "3 donors x 2 conditions": (np.repeat(range(3), 2), np.tile([0, 1], 3), 0.8),
    "2 donors per condition x 3": (np.repeat(range(4), 3), np.repeat([0, 1], 6), 1.5),
}
SHARES = {
    "one share": lambda rng: np.full(GENES, 0.6),
    "shares differ": lambda rng: rng.beta(0.7, 0.7, GENES),
}


def simulate(rng, donors, conditions, effect, shares):
    variances = 0.05 * 4 / rng.chisquare(4, GENES)
    y = rng.standard_normal((len(donors), GENES)) * np.sqrt(variances * (1 - shares))
    y += (rng.standard_normal((donors.max() + 1, GENES)) * np.sqrt(variances * shares))[donors]
    y[:, -PLANTED:] += np.outer(conditions, effect * rng.choice([-1, 1], PLANTED))
    return y


def score(adjusted):
    """Over (studies, genes) adjusted p-values: the mean number of planted genes found, and the mean false share."""
    found = np.asarray(adjusted, float) < 0.05
    false_shares = found[:, :-PLANTED].sum(axis=1) / np.maximum(found.sum(axis=1), 1)
    return found[:, -PLANTED:].sum(axis=1).mean(), false_shares.mean()


def _ours(studies, samples):
    fits = (gx.lmm(y, "~ condition + (1 | donor)", samples, moderated=True, **ON) for y in studies)
    return [fit.contrast({"condition": 1})["p_adjusted"] for fit in fits]


@benchmark
def donors():
    script = f"""design <- model.matrix(~ condition, samples)
        lapply(split(seq_len(nrow(y)), rep(1:{STUDIES}, each = {GENES})), function(rows) {{
            shared <- duplicateCorrelation(y[rows[1:{CONSENSUS_GENES}], ], design, block = samples$donor)
            fit <- lmFit(y[rows, ], design, block = samples$donor, correlation = shared$consensus.correlation)
            p.adjust(eBayes(fit)$p.value[, 2], "BH")
        }})"""
    for design, (donor, condition, effect) in DESIGNS.items():
        samples = pd.DataFrame({"donor": donor, "condition": condition})
        for kind, draw in SHARES.items():
            rng = np.random.default_rng(0)
            studies = [simulate(rng, donor, condition, effect, draw(rng)) for _ in range(STUDIES)]
            seconds, adjusted = timed(lambda: _ours(studies, samples), most=1)  # noqa: B023
            found, false = score(adjusted)
            with Row(f"{design}, {kind}, mean of {STUDIES} studies", seconds / STUDIES).compared() as row:
                peer_found, peer_false = score(list(in_r(script, ["limma"], samples, y=np.hstack(studies).T).values()))
                row.remark = (
                    f"Finds {found:.0f} of {PLANTED}, {false:.1%} false; "
                    f"duplicateCorrelation {peer_found:.0f}, {peer_false:.1%} false"
                )
                row.agrees = false < 0.07 and (found >= 0.95 * peer_found or peer_false >= 0.07)
            yield row


def write_pairs(folder, genes, donors, planted):
    """counts.tsv and sheet.tsv. The drug changes the first genes by a quarter, up or down."""
    rng, donor = np.random.default_rng(0), np.repeat(np.arange(donors), 2)
    means = rng.lognormal(4.5, 1.8, genes) * rng.lognormal(0, 0.6, (donors, genes))[donor]
    means[1::2, :planted] *= 1.25 ** rng.choice([-1, 1], planted)
    counts = rng.poisson(means * rng.lognormal(0, 0.3, (2 * donors, 1)) * rng.gamma(20, 1 / 20, means.shape))
    sheet = pd.DataFrame({"donor": [f"d{k}" for k in donor], "arm": ["control", "drug"] * donors})
    sheet.add_prefix("s", axis=0).rename_axis("sample").to_csv(folder / "sheet.tsv", sep="\t")
    pd.DataFrame(counts.T).add_prefix("s").add_prefix("g", axis=0).to_csv(folder / "counts.tsv", sep="\t")


@benchmark
def many_donors():
    """The whole process, from the file of counts to the report."""
    with tempfile.TemporaryDirectory() as name:
        folder, planted = Path(name), 1000
        write_pairs(folder, 10_000, 200, planted)
        files = folder / "counts.tsv", "--samples", folder / "sheet.tsv", "--device", ON["device"] or "cpu"
        for number, formula in enumerate(("~ donor + arm", "~ arm + (1 | donor)")):
            out = folder / f"out{number}"
            seconds, megabytes, _ = in_process(["-m", "gpuexpr", "test", *files, "--formula", formula, "--out", out])
            top = pd.read_csv(out / "top.tsv", sep="\t").query("term == 'arm[T.drug]' and p_adjusted < 0.05")
            is_planted = top["gene"].str[1:].astype(int) < planted
            found, false = is_planted.sum(), 1 - is_planted.mean()
            written = formula.replace("|", r"\|")
            yield Row(
                f"`gpuexpr test`, 10,000 genes x 200 paired donors, `{written}`",
                seconds,
                megabytes=megabytes,
                agrees=megabytes < 2000 and found > 0.85 * planted and false < 0.08,
                remark=f"limits 60 s and 2,000 MB; finds {found} of {planted:,}, {false:.1%} false",
            )
