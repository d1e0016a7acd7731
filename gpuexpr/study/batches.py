"""Taking batches out of a table that is to be looked at."""

from collections.abc import Sequence

from gpuexpr.errors import InputError, name_some
from gpuexpr.linear.batches import batch_model, subtract_batches
from gpuexpr.study.checks import stages
from gpuexpr.study.checks.catalogue import run_checks
from gpuexpr.study.record import Record
from gpuexpr.table.aliases import Frame
from gpuexpr.table.containers import Labelled, computing


def without_batches(
    x: Labelled, sheet: Frame, batches: Sequence[str], protect: str | None, record: Record, device: str | None
) -> Labelled:
    """Samples x genes logs, whose rows are the `sheet`'s, less the effects of its columns `batches`.

    `protect` is a formula whose effects stay.
    """
    if not batches:
        if protect is not None:
            raise InputError("--protect names what --remove-batch must leave alone; give that option as well.")
        return x
    if not sheet.shape[1]:
        raise InputError("--remove-batch names a column of the sample sheet; give a sheet with --samples.")
    names = [batches] if isinstance(batches, str) else list(batches)
    model = batch_model(sheet, names, protect)
    with computing(x, device) as table:
        corrected = Labelled(table.deliver(subtract_batches(table, model)), x.index, x.columns)
    kept = "" if protect is None else f", keeping those of {protect!r}"
    record.notes.append(
        f"The effects of {name_some(names)} were removed{kept}. This is for pictures: "
        "to test genes, put the batch in the formula."
    )
    if protect is not None:
        record.notes.append("Protected groups can look further apart than they are, if the batches are unbalanced.")
    run_checks(stages.BatchRemoval(sheet, names, model), record)
    return corrected
