"""Options that several commands share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gpuexpr.errors import InputError


@dataclass(frozen=True)
class Common:
    out: Annotated[Path | None, Option(help="Folder for the results.  [default: gpuexpr-COMMAND]")] = None
    report: Annotated[bool, Option(help="Write report.html and the figures. Without them a run is quicker.")] = True
    device: Annotated[str, Option(help="auto, cpu, cuda or cuda:N. Only auto falls back to the CPU.")] = "auto"
    seed: Annotated[int, Option(min=0, help="Seed of the random starts.")] = 0
    dtype: Annotated[str, Option(help="float64, or float32 for speed on a workstation GPU.")] = "float64"
    memory: Annotated[str | None, Option(help="Memory budget, such as 8GB. Larger arrays are streamed.")] = None
    scheduler: Annotated[str | None, Option(help="Address of a Dask scheduler to compute on.")] = None
    workers: Annotated[int | None, Option(help="Start this many local worker processes, one per GPU.")] = None


@dataclass(frozen=True)
class Reading:
    encoding: Annotated[str | None, Option(help="The text's encoding, if it is not recognised.")] = None
    decimal: Annotated[str | None, Option(help="The decimal mark, . or , if it is ambiguous.")] = None
    header: Annotated[bool | None, Option("--header/--no-header", help="Whether the first row names columns.")] = None
    ids: Annotated[bool | None, Option("--ids/--no-ids", help="Whether the first column names rows.")] = None
    sheet: Annotated[str | None, Option(help="The sheet of a workbook.  [default: the largest]")] = None


@dataclass(frozen=True)
class Source:
    file: Annotated[
        list[Path],
        Argument(metavar="FILE...", help="A table in any format; or a file per sample, a pattern or a folder."),
    ]
    samples: Annotated[list[Path] | None, Option(help="A sample sheet or CLS file; may be repeated.")] = None
    samples_in: Annotated[str, Option(help="rows, columns, or auto: columns unless the sheet says otherwise.")] = "auto"
    exclude: Annotated[list[str] | None, Option(help="A sample to leave out, or a pattern; may be repeated.")] = None
    tx2gene: Annotated[Path | None, Option(help="A table, GTF or GFF3 file by which to sum to genes.")] = None
    three_prime: Annotated[
        bool, Option("--three-prime", help="With --tx2gene: the reads tag 3' ends, so lengths do not matter.")
    ] = False
    long: Annotated[
        str | None,
        Option(metavar="ID,SAMPLE,VALUE", help="The columns of a table that has a row for each gene and sample."),
    ] = None
    measure: Annotated[str | None, Option(help="Which of several measures per sample to take, such as TPM.")] = None
    layer: Annotated[str | None, Option(help="An AnnData's layer, raw or X.  [default: X, or counts if needed]")] = None
    min_counts: Annotated[float, Option(min=0, help="Leave out single cells with fewer counts.")] = 0


Transform = Annotated[
    str, Option(help="none, log2, counts, normalized (TPM, FPKM), ct, proportions, cells, or auto to recognise it.")
]
Normalize = Annotated[
    str, Option(help="tmm, median, quantile, none, or auto: TMM for counts, TPM and FPKM, and else none.")
]
Missing = Annotated[str, Option(help="Fill missing values by their gene's mean or by pca, or drop their genes.")]
Of = Annotated[str, Option(help="samples or genes.")]
Metric = Annotated[
    str,
    Option(
        help="euclidean, sqeuclidean, cityblock, cosine, mahalanobis, correlation, squared_correlation, spearman or "
        "squared_spearman; for mds and cluster also precomputed, if FILE holds distances."
    ),
]
Scale = Annotated[bool, Option("--scale", help="Give every gene variance 1 in the PCA.")]
AxisCount = Annotated[int, Option(min=1, help="How many axes to compute.")]
Top = Annotated[
    int | None, Option(help="Keep only this many of the most variable genes.  [default: all; 2000 for cells]")
]
RemoveBatch = Annotated[
    list[str] | None, Option(help="A column of the sheet whose effect is taken out, for pictures; may be repeated.")
]
Protect = Annotated[str | None, Option(help="A formula, such as '~ genotype', whose effects --remove-batch leaves.")]
ScaleFactors = Annotated[
    str | None,
    Option(help="What multiplies each raw sample, so 1 / its size factor: wt=1,ko=0.5; or 1,0.5 in their order."),
]
Resampled = Annotated[
    bool, Option("--stability", help="Resample, to say how many groups there are, if any, and which are firm.")
]
Starts = Annotated[int, Option("--starts", min=1, help="How many starts to run.")]

#: What summary.json records of any fitted mixture.
MIXTURE_RESULTS = ("log_likelihood", "n_parameters", "bic", "icl", "proportions", "means", "covariances")


def pairs_of(flag: str, given: list[str], form: str) -> dict[str, str]:
    """Values that are written as ``name=value``."""
    if bad := [text for text in given if "=" not in text]:
        raise InputError(f"{flag} is {bad[0]!r}; write it as {form}.")
    pairs = (text.split("=", 1) for text in given)
    return {name.strip(): value.strip() for name, value in pairs}


def refuse_stray_words(files: list[Path], advice: str) -> None:
    """An option takes a fixed number of words, so the others that were meant for it arrive as files."""
    for path in files[1:]:
        is_pattern = any(mark in str(path) for mark in "*?[")
        if not (path.suffix or is_pattern or path.expanduser().exists()):
            raise InputError(f"{path} does not exist. {advice}")


def scale_factors_of(text: str | None) -> list[float] | dict[str, float] | None:
    if text is None:
        return None
    try:
        if "=" not in text:
            return [float(part) for part in text.replace(",", " ").split()]
        named = pairs_of("--scale-factors", text.split(","), "name=factor")
        return {name: float(value) for name, value in named.items()}
    except ValueError:
        raise InputError(f"--scale-factors is {text!r}; write it like 1,0.5 or wt=1,ko=0.5.") from None
