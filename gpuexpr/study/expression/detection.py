"""Genes that are present in one group and absent from another. With no values there, they have no fold change."""

from collections import Counter

import numpy as np

from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.errors import counted
from gpuexpr.study.design.model import StudyDesign
from gpuexpr.study.design.vocabulary import names_a_block
from gpuexpr.study.expression.responses import GeneValues
from gpuexpr.study.record import Record
from gpuexpr.study.scale.kinds import CELLS, PROPORTIONS
from gpuexpr.table.aliases import Frame
from gpuexpr.table.containers import Labelled, computing
from gpuexpr.table.spellings import as_text
from gpuexpr.table.steps import Step

#: A gene is present in a group if this share of its samples have it: two of three, as is usual in proteomics.
_MOST = 2 / 3
_MOST_SAID = 3
_COLUMNS = ["factor", "present_in", "absent_from", "n_present", "n_possible", "n_absent"]


class PresentInOneGroup(Step):
    """`commonest` has the levels where genes are present, those where they are absent, and how many they are."""

    factor: str
    count: int
    commonest: tuple[tuple[str, str, int], ...]
    are_tested: bool

    def finding(self) -> str:
        parts = [f"{count:,} in {present} but not {absent}" for present, absent, count in self.commonest]
        if rest := self.count - sum(count for *_, count in self.commonest):
            parts.append(f"{rest:,} otherwise")
        untested = "" if self.are_tested else " Such a difference has no p-value."
        return (
            f"Present in one group and absent from another ({self.factor}): {counted(self.count, 'gene')}, "
            f"{'; '.join(parts)}.{untested}"
        )


def detected_genes(
    y: Labelled, values: GeneValues, tested: Host, design: StudyDesign, genes: Frame, record: Record
) -> Frame:
    """A row for each gene and factor: see `DifferentialExpression`. `y` holds the values before their transform."""
    import pandas as pd

    keeps_zeros = values.transform in ("counts", "normalized")
    source, floor = (y, 0.0) if keeps_zeros or values.transform == "log2" else (values.logs, -np.inf)
    blocks = {name for term in design.blocks() for name in design.variables_of(term)}
    factors = [name for name in design.fixed.categorical if name not in blocks and not names_a_block(name)]
    rows: list[tuple[object, ...]] = []
    # A missing proportion was not covered, and most genes are missing from any one cell.
    for factor in [] if values.transform in (PROPORTIONS, CELLS) else factors:
        levels = design.fixed.categorical[factor]
        members = np.column_stack([design.fixed.sheet[factor].to_numpy() == level for level in levels])
        with computing(source) as table:
            found = to_host(table.rows.transposed().stack(_count_present, table.space.floats(members), floor))
        sizes, names = members.sum(axis=0), np.array([as_text(level) for level in levels])
        present, absent = found >= np.maximum(_MOST * sizes - 1e-9, 2), (found == 0) & (sizes > 1)
        # A read or two is no presence, so where zeros are values the gene must have passed the filter.
        at = np.flatnonzero(present.any(axis=1) & absent.any(axis=1) & (tested | (not keeps_zeros)))
        own = [
            (k, factor, ", ".join(names[has]), ", ".join(names[lacks]), int(n @ has), sizes @ has, sizes @ lacks)
            for k, has, lacks, n in zip(at, present[at], absent[at], found[at], strict=True)
        ]
        if own:
            patterns = Counter((row[2], row[3]) for row in own).most_common(_MOST_SAID)
            commonest = tuple((has, lacks, count) for (has, lacks), count in patterns)
            record.add(PresentInOneGroup(factor, len(own), commonest, keeps_zeros))
        rows += sorted(own, key=lambda row: -row[4] / row[5])
    listed = pd.DataFrame(rows, columns=["position", *_COLUMNS])
    positions = listed.pop("position").to_numpy(int)
    facts = genes.iloc[positions].rename(columns={name: f"input_{name}" for name in ("gene", *_COLUMNS)})
    return pd.concat([pd.DataFrame({"gene": y.columns[positions]}), facts.reset_index(drop=True), listed], axis=1)


def _count_present(genes: Array, members: Array, floor: float) -> Array:
    return space_of(genes).floats(genes > floor) @ members
