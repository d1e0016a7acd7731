"""What the names of samples, levels and columns say: control, input, replicate, block, person or cell type."""

import re
from collections.abc import Iterable, Sequence

from gpuexpr.table.aliases import Series
from gpuexpr.table.spellings import as_text

#: From the strongest claim to be the baseline to the weakest. The first two name a sample that is no IP.
_CONTROLS = (
    r"[a-z]*input[a-z]*|inp|wce",
    r"[mr]?ig ?g",
    r"(sh|si|sg)?(control|ctrl|ctl)",
    r"mock|total",
    r"wt|wild ?type",
    r"untreated|none|unstim(ulated)?|uninfected",
    r"veh(icle)?",
    r"dmso|pbs|etoh",
    r"normal",
)
_N_INPUTS = 2
#: Ratios to an input, and libraries made from little material, are IPs.
_NO_INPUT = re.compile(r"(vs|over|minus|low|high|no|to) ?(input|ig ?g)|(input|ig ?g) ?(norm|sub|corr)")
_WORD_BREAK = re.compile(r"[\W_]+|(?<=[a-z])(?=[A-Z])|(?<=\d)(?=[A-Z][a-z]{2})")
#: A replicate's mark, among the `words_of` a sample's name; and the title of a column that holds such marks.
REPLICATE_MARK = re.compile(r"(bio ?|tech ?)?rep(l|licate)? ?\d+|\brep(licate)? ?[a-f]\b|(?<= )[bt]?r\d\b")
_REPLICATE_TITLE = re.compile(
    r"((bio|tech)\w*?[ _.]?)?rep(licate)?s?([ _.]?(id|no|number))?|sample[ _.]?(no|number)", re.I
)
CONDITION_TITLE = re.compile(r"condition|group|treatment|genotype|strain|class|status", re.IGNORECASE)
_SERIES_TITLE = re.compile(r"(?i)time[ _.]?(point)?|dose|stage|tissue|hours?|cell[ _.]?type")
#: The columns by which the sheets of DiffBind and nf-core name a sample's files and its input.
_FILE_TITLE = re.compile(r"(?i)bam.*|fastq.*|peak(s|caller|format)|spikein|control_?(id|replicate)")
_BLOCKS = (
    "patient|subject|donor|individual|participant|animal|mouse|rat|pair|batch|block|plate|litter|cage|lane|run|"
    "rep|replicate|slide"
)
#: Often adjusted for, but as often compared: two cell lines, two sites of a tumour, two antibodies.
_BLOCKS_OR_CONDITIONS = "id|family|site|chip|line"
_PERSON = re.compile(
    r"(?i)(patient|donor|subject|individual|participant|animal|mouse|specimen|biopsy|biosample)[ _.]?(id|no|number)?"
)
_PULL_DOWN = re.compile(r"\b(baits?|ip|co ?ip|pull ?downs?|antibody)\b")
_NO_BAIT = re.compile(r"\b([mr]?ig ?g|beads?|no (bait|antibody|ab))\b")
TYPE_NAME = re.compile(r"(?i)(?<!geno)(?<!pheno)type|cluster|leiden|louvain|annot|lineage|population|identity")


def words_of(name: str) -> str:
    """In lower case, with single spaces."""
    return " ".join(_WORD_BREAK.sub(" ", name.replace("+", " plus ")).lower().split())


def control_claim(words: str) -> tuple[bool, ...]:
    """Sorts `words_of` names by how much they are like a control's. A name that is not at all has no True."""
    words = _NO_INPUT.sub("", words)
    held = [re.search(rf"(?<![a-z])({control})(?![a-z])", words) is not None for control in _CONTROLS]
    # Wild type is a better baseline than a knock-out's control, but no better than its own input.
    is_nothing_else = any(re.fullmatch(rf"({control}) ?\d*", words) for control in _CONTROLS)
    return (*held[:_N_INPUTS], is_nothing_else, *held[_N_INPUTS:])


def names_an_input(words: str) -> bool:
    """An input, IgG or WCE. A mere control may be an untreated IP."""
    return any(control_claim(words)[:_N_INPUTS])


def controls_among(levels: Iterable[object]) -> list[object]:
    """The levels that are named like a control, the likeliest first."""
    claims = {level: control_claim(words_of(as_text(level))) for level in levels}
    return sorted((level for level in claims if any(claims[level])), key=claims.__getitem__, reverse=True)


def pull_down_control(factor: str, levels: Sequence[object]) -> object | None:
    """The level without a bait, if the factor or its levels are named as those of a pull-down."""
    spelt = {level: words_of(as_text(level)) for level in levels}
    controls = [level for level in levels if _NO_BAIT.search(spelt[level])]
    if not controls and any(map(_PULL_DOWN.search, [words_of(factor), *spelt.values()])):
        # Two conditions that were both pulled down, as IP_wt and IP_ko, should be level.
        controls = [level for level in controls_among(levels) if not _PULL_DOWN.search(spelt[level])]
    return controls[0] if 0 < len(controls) < len(levels) else None


def numbers_replicates(name: str) -> bool:
    return _REPLICATE_TITLE.fullmatch(str(name)) is not None


def names_a_nuisance(name: str) -> bool:
    """Whether a column is named like a patient or a batch, which a model adjusts for."""
    return names_a_block(name) or _has_word(name, _BLOCKS_OR_CONDITIONS)


def names_a_block(name: str) -> bool:
    """Whether it is named like a nuisance that is hardly ever the subject of a study."""
    return _has_word(name, _BLOCKS)


def _has_word(name: str, words: str) -> bool:
    separated = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(name))
    return re.search(rf"(?<![a-z])({words})s?(id)?(?![a-z])", separated, re.IGNORECASE) is not None


def names_a_person(name: str) -> bool:
    """Whether a column is named like the individuals or specimens that samples are taken from."""
    return _PERSON.fullmatch(str(name)) is not None


def names_a_series(name: str) -> bool:
    """Whether a column is named like times, doses or tissues."""
    return _SERIES_TITLE.fullmatch(str(name)) is not None


def lists_files(name: str) -> bool:
    return _FILE_TITLE.fullmatch(str(name)) is not None


def names_a_condition(name: str, column: Series) -> bool:
    return CONDITION_TITLE.fullmatch(str(name)) is not None or bool(controls_among(column.unique()))
