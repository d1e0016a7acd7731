"""No sample's name spells out another level than the one that the sheet gives it."""

from gpuexpr.errors import name_some
from gpuexpr.study.checks.finding import Finding, failed, passed
from gpuexpr.study.checks.stages import Files
from gpuexpr.table.spellings import as_text


def check(files: Files) -> Finding | None:
    sheet, names = files.data.samples, files.data.index
    if not sheet.shape[1]:
        return None
    faults = []
    for factor, agreements in files.labels_in_names.items():
        wrong = [sample for sample, agrees in enumerate(agreements) if agrees is False]
        if wrong:
            likewise = f"; likewise for {name_some(names[wrong[1:]])}" if len(wrong) > 1 else ""
            faults.append(
                f"The sheet gives {factor!r} as {as_text(sheet[factor].iloc[wrong[0]])!r} for {names[wrong[0]]!r}, "
                f"but the sample's name says otherwise{likewise}. The sheet's rows may be in "
                "another order than the samples, or a label may be wrong: give each row its sample's name."
            )
    return failed(*faults) if faults else passed("No sample's name contradicts its labels.")
