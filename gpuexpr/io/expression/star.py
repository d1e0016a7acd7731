"""STAR's ReadsPerGene.out.tab, also as the GDC publishes it: one sample, counted under three strand rules."""

import re
from dataclasses import replace

from gpuexpr.errors import InputError, name_some
from gpuexpr.io.expression.matrix import Matrix, text_index
from gpuexpr.io.expression.measured import amounts_in, annotation_in, are_whole
from gpuexpr.io.expression.opened import Opened, column_of
from gpuexpr.io.expression.totals import without_totals
from gpuexpr.table.containers import Stated

_GDC = ("unstranded", "strandedfirst", "strandedsecond")
_RULES = ("unstranded", "forward-stranded", "reverse-stranded")
_UNSTRANDED, _FORWARD, _REVERSE = range(3)
#: A stranded library has at least this share of its reads on one strand.
_STRANDED = 0.8


def is_star(file: Opened) -> bool:
    """Reads without one place are the same under each rule, as they are not for three samples in a merged table."""
    filled = ([cell for cell in cells if cell] for cells in file.top)
    rows = [cells for cells in filled if len(cells) == 4]
    unplaced = (cells[1:] for cells in rows if cells[0].lower() in ("n_unmapped", "n_multimapping"))
    if counts := next((cells for cells in unplaced if all(cell[0].isdigit() for cell in cells)), None):
        are_equal = len(set(map(_spelled_plainly, counts))) == 1
        # Three zeros under a header may well be three samples.
        return are_equal and (counts[0] != "0" or rows[0][1].isdigit())
    is_named_so = "readspergene" in file.path.name.lower() and bool(rows) and all(map(str.isdigit, rows[0][1:]))
    return is_named_so or file.has_columns(*_GDC)


def _spelled_plainly(number: str) -> str:
    """R may write 100000 as 1e+05 in one column and not in the next."""
    return f"{float(number):.0f}" if re.fullmatch(r"\d+(\.\d*)?([eE]\+?\d+)?", number) else number


def read_star(file: Opened) -> Matrix:
    """All three columns; `choose_strand` keeps one."""
    if file.has_columns("geneid", *_GDC):
        grid = file.table_under(*_GDC)
        ids, *columns = (column_of(grid, key) for key in ("geneid", *_GDC))
    else:
        grid, ids, columns = file.grid, 0, [1, 2, 3]
        if len(grid.columns) != 4:
            raise InputError(
                f"{file.path} begins like STAR's ReadsPerGene, but has {len(grid.columns)} columns, not 4."
            )
    values = amounts_in(grid, columns)
    if not are_whole(values):
        raise InputError(f"{file.path} has fractions, which STAR never writes. If 1.234 means 1234, use --decimal ,")
    matrix = Matrix(
        values=values,
        row_names=text_index(grid.text(ids)),
        row_facts=annotation_in(grid, "genename", "genetype"),
        samples_in="columns",
        notes=grid.notes,
        stated=Stated("counts", "STAR counts reads"),
    )
    return without_totals(matrix)


def choose_strand(parts: list[Matrix]) -> list[Matrix]:
    """One rule for all files. The unstranded one loses no library's reads, so it settles any disagreement."""
    totals = [part.values.sum(axis=0) for part in parts]
    forward, reverse = (sum(total[column] for total in totals) for column in (_FORWARD, _REVERSE))
    rule = _rule(forward, reverse)
    odd = [
        str(part.sources[0])
        for part, total in zip(parts, totals, strict=True)
        if total.any() and _rule(total[_FORWARD], total[_REVERSE]) != rule
    ]
    note = f"{forward / max(forward + reverse, 1):.0%} of the reads are on their gene's strand"
    if odd:
        note += f", as in {_RULES[rule]} libraries, but {name_some(odd, 10)} disagree: check for a batch effect"
        rule = _UNSTRANDED
    parts[0].notes.append(f"STAR's {_RULES[rule]} counts were taken: {note}.")
    return [replace(part, values=part.values[:, [rule]]) for part in parts]


def _rule(forward: float, reverse: float) -> int:
    if max(forward, reverse) <= _STRANDED * (forward + reverse):
        return _UNSTRANDED
    return _FORWARD if forward > reverse else _REVERSE
