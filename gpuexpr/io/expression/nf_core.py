"""The sheets of nf-core's chipseq, atacseq and cutandrun, which name a library by its group and its replicate."""

from pathlib import Path

from gpuexpr.errors import InputError
from gpuexpr.io.expression.opened import key_of
from gpuexpr.table.aliases import Series
from gpuexpr.table.matching import SampleSheet

#: They describe a run, or point to another row.
_NO_FACTORS = ("fastq1", "fastq2", "singleend", "control", "controlreplicate")


def by_library(sheet: SampleSheet) -> SampleSheet:
    """Such a sheet with a row per library, named as in the pipeline's tables. Any other sheet as it is."""
    titles = {key_of(str(title)): title for title in sheet.text}
    if "fastq1" not in titles or (found := _libraries(sheet, titles)) is None:
        return sheet
    names, groups = found
    own = titles.get("sample", titles.get("group"))
    free = (name for name in ("condition", "group") if name not in titles)
    factor = next(free, "sample_group") if "sample" in titles else str(own)
    dropped = [own, *(titles[key] for key in _NO_FACTORS if key in titles)]
    text, typed = (
        frame.drop(columns=dropped).assign(sample=names, **{factor: groups}) for frame in (sheet.text, sheet.typed)
    )
    first = ~text.duplicated()
    note = (
        f"{Path(sheet.source).name} was read as nf-core's sheet: {names.iloc[0]!r} has the {factor} {groups.iloc[0]!r}."
    )
    text, typed = (frame[first].reset_index(drop=True) for frame in (text, typed))
    return SampleSheet(sheet.source, text, typed, "sample", [*sheet.notes, note])


def _libraries(sheet: SampleSheet, titles: dict[str, str]) -> tuple[Series, Series] | None:
    """Each row's library and group."""
    if "sample" not in titles and list(titles)[:2] != ["group", "replicate"]:
        return None
    title = titles.get("sample") or titles["group"]
    groups = sheet.text[title].str.replace(" ", "_")
    if "replicate" not in titles:
        # chipseq 2.0 leaves the replicate in the name.
        parts = groups.str.extract(r"^(.+)_REP\d+$")[0]
        return (groups, parts) if "antibody" in titles and parts.notna().all() else None
    replicates = sheet.text[titles["replicate"]].str.replace(r"\.0+$", "", regex=True)
    # In other sheets, such as rnaseq's, `sample` is a library already.
    if replicates[replicates != ""].groupby(groups).nunique().max() < 2 or not replicates.str.isdecimal().any():
        return None
    if (bad := ~replicates.str.isdecimal() | (groups == "")).any():
        raise InputError(f"In {sheet.source}, row {bad.argmax() + 1} needs a {title}, and a whole number as replicate.")
    return groups + ("_REP" if "sample" in titles else "_R") + replicates.astype(int).astype(str), groups
