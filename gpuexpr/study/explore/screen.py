"""A first look for the problems that spoil an analysis."""

from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.space import Array, Host, namespace, to_host
from gpuexpr.errors import InputError, check_choice, counted, name_some
from gpuexpr.stats.describe import describe
from gpuexpr.stats.moments import SD_PER_MAD
from gpuexpr.stats.quantiles import row_quantiles
from gpuexpr.study.design.factors import factors_of
from gpuexpr.study.record import Record
from gpuexpr.study.scale.choice import scale_of
from gpuexpr.study.scale.kinds import CT, LOGS, NOUNS, PROPORTIONS, SAMPLE_TRANSFORMS, Undecided
from gpuexpr.study.scale.normalization import on_log_scale
from gpuexpr.table.aliases import Data, Frame
from gpuexpr.table.containers import Labelled, computing
from gpuexpr.table.labels import as_sheet
from gpuexpr.table.result import Result

_SKEWED = 2.0
#: In robust deviations from the median of the samples.
_OUTLYING = 4.0
_RARE = 3


@dataclass(frozen=True, repr=False, eq=False)
class Screen(Result):
    """`findings` maps each kind of problem that was found to a sentence about it.

    The kinds are ``scale``, ``missing``, ``flat``, ``skewed``, ``outlying`` and ``rare``. `genes` and
    `samples` are the tables of `describe`, the second with ``distance`` and ``outlying`` added.
    """

    findings: dict[str, str]
    scale: str
    genes: Frame
    samples: Frame

    def _headline(self) -> str:
        return f"of {len(self.samples):,} samples: {counted(len(self.findings), 'finding')}"


def screen(x: Data, samples: Frame | None = None, *, transform: str = "auto", device: str | None = None) -> Screen:
    """Check samples x genes, and a sample sheet, for what the course warns about. Nothing is changed.

    The tables describe the values as they are, but samples are compared after the `transform`, so
    that a deep library is no outlier.
    """
    check_choice("transform", transform, ("auto", *SAMPLE_TRANSFORMS))
    with computing(x, device) as table:
        data = Labelled(table.array(), table.row_names, table.column_names)
        genes, rows = describe(data), describe(data.transposed())
        try:
            scale = scale_of(data, getattr(x, "_stated", None), getattr(x, "_sources", ()))
            kind, recognised = scale.kind, scale.transform
        except Undecided:
            kind, recognised = LOGS, "none"
        kind = transform if transform in (CT, PROPORTIONS) else kind
        rows["distance"] = _distances(data, recognised if transform == "auto" else transform)
    stands_out = _robust_scores(rows["distance"].to_numpy()) > _OUTLYING
    is_far = rows["distance"] > 1.5 * rows["distance"].median()
    rows["outlying"] = stands_out & is_far
    findings = {}
    if kind != LOGS:
        findings["scale"] = f"The values look like {NOUNS[kind]}, not yet {'reversed' if kind == CT else 'logged'}."
    if missing := int(genes["missing"].sum()):
        findings["missing"] = (
            f"{counted(missing, 'value')} ({missing / (table.shape[0] * table.shape[1]):.2%}) missing, "
            f"in {counted(int((genes['missing'] > 0).sum()), 'gene')}."
        )
    flagged = {
        "flat": (genes.index[~(genes["sd"] > 0)], "gene", "constant"),
        "skewed": (genes.index[genes["skewness"].abs() > _SKEWED], "gene", f"with a skewness beyond {_SKEWED:g}"),
        "outlying": (rows.index[rows["outlying"]], "sample", "far from the median profile"),
    }
    for problem, (names, noun, fault) in flagged.items():
        if len(names):
            findings[problem] = f"{counted(len(names), noun)} {fault}: {name_some(names)}."
    if samples is not None and (rare := _rare_levels(as_sheet(samples))):
        findings["rare"] = f"Levels with fewer than {_RARE} samples: {name_some(rare)}."
    return Screen(findings, NOUNS[kind], genes, rows)


def _distances(data: Labelled, transform: str) -> Host:
    """Each sample's distance from the median profile, on the analysis scale."""
    try:
        logs = on_log_scale(data, transform, "auto", Record(), None)
    except InputError:
        # An empty library or a negative count stops a study, but is just what a screen is for.
        logs, transform = data, "none"
    with computing(logs) as table:
        typical = to_host(table.rows.transposed().stack(row_quantiles, None, (0.5,)))[:, 0]
        if transform == "counts":
            # Weak genes are noisier in a shallow library, which is no fault of the sample's.
            typical = np.where(typical >= np.nanmedian(typical), typical, np.nan)
        return to_host(table.rows.stack(_distance_to, table.space.floats(typical)))


def _distance_to(block: Array, typical: Array) -> Array:
    """The root mean square gap, over the values that are present."""
    xp = namespace(block)
    gaps = block - typical
    present = ~xp.isnan(gaps)
    squares = xp.sum(xp.where(present, gaps * gaps, 0.0), axis=1)
    return xp.sqrt(squares / xp.sum(xp.astype(present, block.dtype), axis=1))


def _robust_scores(values: Host) -> Host:
    gaps = values - np.nanmedian(values)
    return gaps / max(SD_PER_MAD * np.nanmedian(np.abs(gaps)), 1e-300)


def _rare_levels(samples: Frame) -> list[str]:
    counts = {name: samples[name].value_counts() for name in factors_of(samples)}
    return [f"{name}={level}" for name, sizes in counts.items() for level in sizes.index[(sizes > 0) & (sizes < _RARE)]]
