"""The paragraph of methods: what was done, in the past tense and without the options' names.

A step that only a study knows of is found in its notes, by a row of `FROM_NOTES`.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuexpr.backend.space import to_host
from gpuexpr.errors import counted

if TYPE_CHECKING:
    from gpuexpr.mixture.result import MixtureFit
    from gpuexpr.mixture.selection import MixtureSelection
    from gpuexpr.study.binding import DifferentialBinding
    from gpuexpr.study.gene_tests import DifferentialExpression

_TMM = "the trimmed mean of M-values (TMM; Robinson and Oshlack 2010)"
_VOOM = "and analysed as log2 counts per million with voom precision weights (Law et al. 2014)."
#: A pattern that a note begins with, and its sentence, which may use the pattern's groups.
FROM_NOTES = {
    r"Left out (\S+ cells?) with fewer than (\S+) counts": r"We removed \1 with fewer than \2 counts.",
    r"Each cell was scaled to (\S+) counts": r"Counts were scaled to \1 per cell and transformed as log(1 + x).",
    r"Kept (the .+ genes) that are most dispersed": (
        r"We kept \1 with the highest dispersion within 20 bins of mean expression (Satija et al. 2015)."
    ),
    r"Summed (.+?) to (.+), by (.+)\.": r"The counts of \1 were summed by \3 to \2 (pseudobulk).",
    r"Summed (\S+ transcripts?) to (\S+ genes?), as counts scaled from TPM": (
        r"We summed \1 to \2, as counts scaled from TPM by each gene's mean length (tximport's lengthScaledTPM)."
    ),
    r"Summed (\S+ transcripts?) to (\S+ genes?), as they are": r"We summed \1 to \2.",
    r"Zeros count as missing": "Zeros were treated as missing values.",
    r"They were normalised by TMM.*voom": f"Counts were normalised by {_TMM} {_VOOM}",
    r"They were normalised by their totals.*voom": f"Counts were scaled by library size {_VOOM}",
    r"They were normalised to the same (\w+).*voom": rf"Counts were normalised to equal \1 across samples {_VOOM}",
    r"They were turned into log2 counts per million, with TMM": (
        f"Counts were normalised by {_TMM} and converted to log2 counts per million."
    ),
    r"They were turned into log2 counts per million, with their": "Counts were converted to log2 counts per million.",
    r"The samples were scaled to one another by TMM": f"Samples were scaled by {_TMM}.",
    r"Their log2 was taken after adding (\S+)\.": r"Values were log2-transformed after adding \1.",
    r"Their log2 was taken, after raising": "Values below 1 were set to 1, and all were log2-transformed.",
    r"Their log2 was taken;": "Values were log2-transformed, those of 0 or less being treated as missing.",
    r"Their log2 was taken\.": "Values were log2-transformed.",
    r"The samples were given the same (\w+)": r"Samples were normalised to equal \1.",
    r"Dropped (.+?) as (.+?):": r"We removed \1 as \2.",
    r"Filled (.+?) from their (.+) mean": r"We imputed \1 by the \2 mean.",
    r"Filled (.+?) from (a PCA .+)\.": r"We imputed \1 by \2 (Josse and Husson 2012).",
    r"(\S+ genes?) with too few reads \(under (\S+)\)": r"We left out \1 with under \2 reads in nearly all samples.",
    r"(\S+ genes?) that are 0 in nearly all": r"We left out \1 with a value of 0 in nearly all samples.",
    r"Kept (the .+ most variable of .+)\.": r"We kept \1.",
    r"The effects of (.+) were removed, keeping those of (.+)\. This": (
        r"For display, the effects of \1 were removed by a linear model that kept those of \2."
    ),
    r"The effects of (.+) were removed\. This": r"For display, the effects of \1 were removed by a linear model.",
    r"The fit is on (\d+) principal axes, with (\S+) of": (
        r"The data were reduced to \1 principal components, which hold \2 of the variance."
    ),
}
#: The same for `compare`, whose paragraph begins with what was compared.
_FROM_CHIP_NOTES = {
    r"The samples were multiplied, (.+), and not": r"Samples were scaled by given factors (\1).",
    r"The samples were scaled to have equally many reads outside": (
        "Samples were scaled by their reads outside the regions."
    ),
    r"The samples come in pairs that share a slide": "Samples that shared a slide were compared within it.",
    r"The comparison is adjusted for (.+)\.": r"The comparison was adjusted for \1.",
}
_ADJUSTMENTS = {
    "bh": "by the method of Benjamini and Hochberg",
    "by": "by the method of Benjamini and Yekutieli",
    "holm": "by Holm's method",
    "bonferroni": "by Bonferroni's method",
    "storey": "as Storey's q-values",
}
_DISTANCES = {
    "euclidean": "Euclidean distances",
    "sqeuclidean": "squared Euclidean distances",
    "cityblock": "Manhattan distances",
    "mahalanobis": "Mahalanobis distances",
    "correlation": "Pearson correlation distances (1 - r)",
    "squared_correlation": "the distances sqrt(1 - r\N{SUPERSCRIPT TWO}), with Pearson's r",
    "spearman": "Spearman correlation distances (1 - r)",
    "squared_spearman": "the distances sqrt(1 - r\N{SUPERSCRIPT TWO}), with Spearman's r",
    "precomputed": "the given distances",
}
_ANOVA_TYPES = {1: "I", 2: "II", 3: "III"}
_PARTITIONS = {"kmeans": "k-means", "pam": "partitioning around medoids", "mixed": "k-means combined with Ward's tree"}


def from_notes(notes: Iterable[str], sentences: Mapping[str, str]) -> list[str]:
    """A sentence for each note that tells of a change to the values, in the order in which they were made."""
    said = []
    for note in notes:
        for pattern, sentence in sentences.items():
            if match := re.match(pattern, note):
                said.append(match.expand(sentence))
    return list(dict.fromkeys(said))


def paragraph(notes: Iterable[str], analysis: Sequence[str], versions: Mapping[str, str], seed: int, dtype: str) -> str:
    """Empty for a command that analyses nothing."""
    if not analysis:
        return ""
    libraries = "Python {python}, NumPy {numpy}, SciPy {scipy}, pandas {pandas}".format_map(versions)
    precision = ", in single precision" if dtype == "float32" else ""
    software = f"The analysis used gpuexpr {versions['gpuexpr']} ({libraries}) with random seed {seed}{precision}."
    return " ".join([*from_notes(notes, FROM_NOTES), *analysis, software])


def distance_name(metric: str) -> str:
    return _DISTANCES.get(metric, f"{metric} distances")


def expression(found: "DifferentialExpression", alpha: float, adjust: str, options: Mapping[str, Any]) -> list[str]:
    """The sentences of `test`. `options` are the command's, by their Python names."""
    return [*_model(found, options), _tests(options), _multiple_testing(alpha, adjust, options)]


def _model(found: "DifferentialExpression", options: Mapping[str, Any]) -> list[str]:
    from gpuexpr.linear.mixed import MixedFit

    is_mixed = isinstance(found.fit, MixedFit)
    is_moderated = found.fit.prior_df is not None
    tested = max(found.coefficients.groupby("term")["p"].count(), default=0)
    genes = f"each of {tested:,} genes" if tested > 1 else "each gene"
    fitted = f"model {found.formula} was fitted to {genes} in {len(found.samples)} samples"
    if not is_mixed:
        said = [f"The linear {fitted} by least squares."]
    elif is_moderated:
        said = [f"The linear mixed {fitted}."]
    else:
        said = [f"The linear mixed {fitted} by restricted maximum likelihood, with Satterthwaite's degrees of freedom."]
    if found.sample_weights is not None:
        said.append("Samples were weighted by their estimated precision (Ritchie et al. 2006).")
    if is_moderated:
        source = "" if is_mixed else " (Smyth 2004)"
        has_trend = any("along a trend" in note for note in found.notes)
        trend = ", with a prior that follows mean expression" if has_trend else ""
        robust = ", robustly against outlying genes (Phipson et al. 2016)" if options.get("robust") else ""
        said.append(f"Variances were moderated across genes by empirical Bayes{source}{trend}{robust}.")
    return said


def _tests(options: Mapping[str, Any]) -> str:
    fold = options.get("min_log2_fold")
    against = f"an absolute log2 fold change of {fold:g} (McCarthy and Smyth 2009)" if fold else "zero"
    kind = _ANOVA_TYPES[options.get("anova_type", 2)]
    return f"Coefficients were tested against {against} by t tests, and terms by type {kind} F tests."


def _multiple_testing(alpha: float, adjust: str, options: Mapping[str, Any]) -> str:
    called = f"those below {alpha:g} were called significant"
    if adjust == "none":
        return f"P-values were not adjusted for multiple testing; {called}."
    family = "across all terms" if options.get("family") == "all" else "within each term"
    how = _ADJUSTMENTS.get(adjust, f"by the method {adjust}")
    return f"P-values were adjusted {family} {how}, and {called}."


def binding(found: "DifferentialBinding", threshold: float, fdr: float, options: Mapping[str, Any]) -> list[str]:
    """The sentences of `compare`."""
    reference, other = found.names
    said = [f"We compared {other} with {reference} in {counted(len(found.calls), _row_noun(found))}."]
    said += _corrections(found, options)
    said.append(_noise(found, options))
    if found.transitions is not None:
        said.append("Neighbours along each chromosome were linked by a hidden Markov model.")
    said.append(_calling(found, threshold, fdr))
    if found.regions is not None and not found.table.are_peaks:
        said.append("Neighbours with the same call were merged into regions.")
    if found.overlaps is not None:
        said.append("Overlaps with annotated features were tested against circular shifts of the calls.")
    return said


def _row_noun(found: "DifferentialBinding") -> str:
    if found.table.are_peaks:
        return "peak"
    return "bin" if found.channels.transform == "counts" else "probe"


def _corrections(found: "DifferentialBinding", options: Mapping[str, Any]) -> list[str]:
    transform = found.channels.transform
    said = ["Intensities were log2-transformed."] if transform == "log2" else []
    said += from_notes(found.notes, _FROM_CHIP_NOTES)
    was_scaled = any("scaled by" in sentence for sentence in said)
    if found.trend is not None and found.method != "input" and found.trend["removed"].all():
        said.append("Samples were normalised by removing the trend of their difference along the level of signal.")
    elif options.get("normalize", True) and not was_scaled:
        said.append(f"Samples were corrected for {'sequencing depth' if transform == 'counts' else 'channel bias'}.")
    return said


def _noise(found: "DifferentialBinding", options: Mapping[str, Any]) -> str:
    """How differences were told from noise."""
    if found.method == "mixture":
        return (
            "Replicates, if any, were pooled, and a constrained mixture of bivariate Gaussians "
            f"(Bérard et al. 2009) was fitted by EM from {counted(options.get('n_starts', 11), 'start')}."
        )
    if found.method == "input":
        return f"Only enrichment over {found.names[0]} was tested, with differences centred on the background."
    if found.method == "single":
        return (
            "Without replicates, the noise was estimated from the main mode of the differences at each level of signal."
        )
    if found.channels.transform == "counts" and not options.get("formula"):
        return "Differences were tested against the replicates by a negative binomial model with moderated dispersions."
    return "Differences were tested against the replicates by moderated t tests (Smyth 2004)."


def _calling(found: "DifferentialBinding", threshold: float, fdr: float) -> str:
    if found.method == "mixture":
        return f"Calls required a posterior probability of at least {threshold:g}."
    is_frequentist = found.method == "replicates" and found.transitions is None
    rate = "Benjamini and Hochberg's" if is_frequentist else "Bayesian"
    return f"Changes were called at a false discovery rate ({rate}) of {fdr:g}."


def components(n_rows: int, n_genes: int, kept: int, options: Mapping[str, Any], noun: str) -> list[str]:
    treated = "centred and scaled to unit variance" if options.get("scale") else "centred but not scaled"
    return [
        f"Principal components of {n_rows:,} {noun} were computed from {counted(n_genes, 'gene')}, {treated}.",
        f"The elbow of the scree plot suggested keeping {counted(kept, 'component')}.",
    ]


def clustering(method: str, metric: str, k: int, noun: str) -> list[str]:
    linkage = "Ward's criterion" if method == "ward" else f"{method} linkage"
    how = _PARTITIONS.get(method, f"hierarchical clustering with {linkage}")
    classes = "1 class" if k == 1 else f"{k} classes"
    return [f"The {noun} were divided into {classes} by {how}, on {distance_name(metric)}."]


def mixtures(selection: "MixtureSelection", noun: str, *, has_missing: bool = False) -> list[str]:
    from gpuexpr.mixture.families import Spectral, family

    table, best = selection.table, selection.best
    counts = sorted(table["n_components"].unique())
    is_range = len(counts) > 2 and counts[-1] - counts[0] == len(counts) - 1
    tried = f"{counts[0]} to {counts[-1]}" if is_range else " or ".join(map(str, counts))
    are_spectral = all(isinstance(family(model), Spectral) for model in table["model"].unique())
    source = " (Celeux and Govaert 1995)" if are_spectral else ""
    kind = "Gaussian" if best.df is None else "Student's t"
    noise = " and a uniform noise component" if best.noise_proportion else ""
    missing = ["Missing values were integrated out within EM, as missing at random."] if has_missing else []
    return [
        f"{kind} mixtures of {tried} components{noise} were fitted to the {noun} by EM, under "
        f"{counted(table['model'].nunique(), 'covariance model')}{source}.",
        *missing,
        f"{selection.criterion.upper()} selected model {best.model} with {counted(best.n_components, 'component')}, "
        f"the best of {counted(len(best.starts), 'start')}.",
        regularization(best),
    ]


def regularization(fit: "MixtureFit") -> str:
    used = fit.regularization
    if used is None:
        return "The covariances were not regularised."
    if isinstance(used, str):
        return "The covariances were regularised by a conjugate prior, mclust's default."
    limits = dict.fromkeys(f"{added:.3g}" for added in (np.min(to_host(used)), np.max(to_host(used))))
    by_scale = ", by the scale of its variable" if len(limits) > 1 else ""
    return f"The covariances were regularised by adding {' to '.join(limits)} to each variance{by_scale}."
