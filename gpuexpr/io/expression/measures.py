"""What headings call the numbers, and tables that give each sample in several measures: S1_count, S1_FPKM, S1_TPM."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, name_some
from gpuexpr.io.expression.measured import are_unlogged
from gpuexpr.io.expression.opened import key_of
from gpuexpr.table.containers import Stated


class Measure(NamedTuple):
    name: str
    #: A space stands for any punctuation, or none.
    spelling: str
    kind: str | None

    def stated(self, values: Host) -> Stated | None:
        """None if the values belie the name: a regression's coefficients are called beta too."""
        if self.kind == "proportions" and ((values < 0) | (values > 1)).any():
            return None
        if self.kind is None or (self.kind == "intensities" and not are_unlogged(values)):
            return None
        return Stated(self.kind, f"the heading names them as {self.name}")


#: Some instruments write the t of Ct in Cyrillic.
_CYCLE = "c(r?t|q|p|\N{CYRILLIC SMALL LETTER TE})"
NPX = Measure("Olink's NPX", "npx", "logs")
CT = Measure("Ct values", f"{_CYCLE}( values?)?", "ct")
MEAN_CT = Measure("mean Ct values", f"(mean|avg|average) {_CYCLE}|{_CYCLE} (mean|avg|average)", "ct")
_BETA = Measure("beta values", "(avg )?beta( values?)?", "proportions")
_SIGNALS = Measure("signals", "avg signal", "intensities")
_UNMARKED = Measure("columns without a unit", "", None)
_UNKNOWN = Measure("another measure", "", None)
_STATISTICS = Measure(
    "statistics",
    "bead stde(rr|v)|avg nbeads|detection( p val(ue)?)?|(min|max) signal|narrays|array stdev"
    f"|{_CYCLE} (sd|se|std dev|conf|flag)",
    None,
)
_DELTA = "(d|delta|\N{GREEK SMALL LETTER DELTA}) "
_RELATIVE = Measure(
    "relative quantities",
    f"c?n?rq|rel(ative)? (normali[sz]ed )?(quantity|expression)|2 ({_DELTA}){{1,2}}c[tq]",
    "ratios",
)
#: From the most useful for a test to the least.
_MEASURES = (
    NPX,
    CT,
    MEAN_CT,
    Measure("differences of Ct", f"({_DELTA}){{1,2}}c[tq]", "ct"),
    _RELATIVE,
    _BETA,
    Measure("counts", r"(raw |read |expected |est |total )?(read )?counts?|(num |raw )?reads|raw", "counts"),
    _UNMARKED,
    Measure("normalised counts", r"norm(ali[sz]ed)?( (read )?counts?)?", None),
    Measure("TPM", "tpm", "normalized"),
    Measure("CPM", "cpm|rpm", "normalized"),
    Measure("FPKM", "fpkm", "normalized"),
    Measure("RPKM", "rpkm", "normalized"),
    Measure("LFQ intensities", "(max )?lfq( intensity)?", "intensities"),
    _SIGNALS,
    Measure("intensities", "(unique |total |razor )?intensity", "intensities"),
    Measure("peak areas", "peak (area|height)", "intensities"),
    Measure("spectral counts", "(unique |total |razor )?spectral count", "counts"),
    Measure("logarithms", r"log2? (cpm|tpm|fpkm|rpkm|counts?)|rlog|vst", None),
    _UNKNOWN,
    _STATISTICS,
)
#: Beside ``P1``, ``P1_norm`` may be normal tissue. RAW is a cell line, CT a control, and beta a type of cell.
_MAYBE_A_NAME = re.compile(r"(?i)norm|raw|d*c(r?t|q|p)|beta")
_BREAK = re.compile(r"[\W_]+")
#: Ct values have a higher median than this, and the logs of expression a lower one.
_LOWEST_USUAL_CT = 15


def _pattern(spelling: str) -> str:
    return spelling.replace(" ", r"[\W_]*")


def _as_affix(spelling: str) -> re.Pattern[str]:
    words = _pattern(spelling)
    return re.compile(rf"(?:^|[\W_]+)(?:{words})\W*$|^(?:{words})[\W_]+", re.IGNORECASE)


_AFFIXES = {measure: _as_affix(measure.spelling) for measure in _MEASURES if measure.spelling}
_ANY_AFFIX = _as_affix("|".join(measure.spelling for measure in _AFFIXES))


def measure_named(heading: str) -> Measure | None:
    """The measure that is the whole of a heading."""
    return next((one for one in _AFFIXES if re.fullmatch(_pattern(one.spelling), heading, re.IGNORECASE)), None)


def best_measured(names: list[str]) -> int | None:
    """The column whose heading is the most useful measure."""
    named = {j: one for j, name in enumerate(names) if (one := measure_named(name)) not in (None, _STATISTICS)}
    return min(named, key=lambda j: _MEASURES.index(named[j]), default=None)


class Columns(NamedTuple):
    """The columns of one measure, with the sample of each."""

    measure: Measure
    heading: str
    samples: dict[int, str]

    @property
    def is_doubtful(self) -> bool:
        return self.measure == _UNMARKED or _MAYBE_A_NAME.fullmatch(self.heading) is not None

    def shares_samples(self, other: "Columns") -> bool:
        """Replicates that are merely numbered prove nothing: ``norm_1`` and ``raw_1`` may be two samples."""
        if self.is_doubtful and other.is_doubtful and {self.measure.kind, other.measure.kind} - {"counts", None}:
            return False
        own, theirs = set(self.samples.values()), set(other.samples.values())
        shared = own & theirs
        return 2 * len(shared) >= max(len(own), len(theirs)) and not all(sample.isdigit() for sample in shared)


class Choice(NamedTuple):
    """The block that is taken, and the columns that repeat its samples in other measures."""

    taken: Columns
    repeats: set[int]
    note: str


def choose_measure(names: dict[int, str], asked: str | None, source: str) -> Choice | None:
    """None unless a measure is asked for, or some samples occur in more than one."""
    blocks = _blocks(names)
    for block in blocks if asked is None else [_asked_for(asked, blocks, names, source)]:
        apart = (other for other in blocks if other.samples.keys().isdisjoint(block.samples))
        others = [other for other in apart if block.shares_samples(other)]
        if asked is None and not others:
            continue
        headings = [other.heading for other in others]
        if asked is None and block.measure == _UNKNOWN and any(other.measure == _UNKNOWN for other in others):
            raise InputError(
                f"{source} has several measures for each sample: {name_some([block.heading, *headings], 8)}. "
                "Choose one with --measure."
            )
        note = f"The measure {name_some([block.heading])} was taken"
        if others:
            note += f", and {name_some(headings, 8)} of the same samples left out; see --measure"
        samples = {j: sample or names[j] for j, sample in block.samples.items()}
        return Choice(block._replace(samples=samples), {j for other in others for j in other.samples}, f"{note}.")
    return None


def stated_by_all(names: list[str], values: Host) -> Stated | None:
    """What a table of one measure says, if every heading ends in one that cannot be told from the values."""
    measure = _split(names[0])[0]
    if measure not in (NPX, CT, _RELATIVE, _BETA, _SIGNALS) or any(_split(name)[0] != measure for name in names):
        return None
    is_ct = all(re.search("(?i)ct( value)?$", name) for name in names) and np.nanmedian(values) > _LOWEST_USUAL_CT
    return measure.stated(values) if measure != CT or is_ct else None


def _asked_for(asked: str, blocks: list[Columns], names: dict[int, str], source: str) -> Columns:
    alike = [block for block in blocks if key_of(block.heading) == key_of(asked)]
    alike += [block for block in blocks if block.measure == measure_named(asked)]
    if alike:
        return alike[0]
    affix = _as_affix(" ".join(map(re.escape, _BREAK.split(asked))))
    if samples := {j: affix.sub("", name, count=1) for j, name in names.items() if affix.search(name)}:
        return Columns(_UNKNOWN, asked, samples)
    held = [block.heading for block in blocks] or list(names.values())
    raise InputError(
        f"No heading in {source} starts or ends with the --measure {asked!r}; it has {name_some(held, 8)}."
    )


def _blocks(names: dict[int, str]) -> list[Columns]:
    """The best first."""
    found: dict[tuple[Measure, str], Columns] = {}
    unmarked, taken = {}, set()
    for column, name in names.items():
        measure, heading, sample = _split(name)
        if measure == _UNMARKED:
            unmarked[column] = name
            continue
        # Two spellings are one measure, unless a sample has both.
        key = measure, key_of(heading) if (measure, sample) in taken else ""
        taken.add((measure, sample))
        found.setdefault(key, Columns(measure, heading, {})).samples[column] = sample
    blocks = list(found.values())
    # Only a measure that is known shows which part of a heading is the sample: WT_liver and WT_brain are two.
    known = {sample for block in blocks if not block.is_doubtful for sample in block.samples.values()} - {""}
    further: dict[str, dict[int, str]] = defaultdict(dict)
    for column, name in unmarked.items() if known else ():
        cuts = [(name[: gap.start()], name[gap.end() :]) for gap in _BREAK.finditer(name)]
        parts = [(name, ""), *reversed(cuts), *((after, before) for before, after in cuts)]
        if part := next((part for part in parts if part[0] in known), None):
            further[part[1]][column] = part[0]
    blocks += [Columns(_UNKNOWN if rest else _UNMARKED, rest or "(no unit)", own) for rest, own in further.items()]
    return sorted(blocks, key=lambda block: _MEASURES.index(block.measure))


def _split(name: str) -> tuple[Measure, str, str]:
    """The measure, its heading and the sample. The longest spelling decides: normalised counts are not counts."""
    if not _ANY_AFFIX.search(name):
        return _UNMARKED, "", name
    found = [
        (measure, match[0].strip(" ._-:()[]"), name[: match.start()] + name[match.end() :])
        for measure, affix in _AFFIXES.items()
        if (match := affix.search(name))
    ]
    return min(found, key=lambda split: (_MAYBE_A_NAME.fullmatch(split[1]) is not None, len(split[2])))
