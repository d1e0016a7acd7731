"""`design_of`: the one way from a sheet and a formula to a study's design."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from gpuexpr.linear import quoting
from gpuexpr.linear.design import Design, Term, build_design
from gpuexpr.linear.formula import as_python, split_formula, variables_of
from gpuexpr.study.design.baseline import with_baseline_first
from gpuexpr.study.design.factors import FactorChosen, factors_of, only_factor
from gpuexpr.study.design.spelling import with_one_spelling
from gpuexpr.study.design.vocabulary import names_a_condition, names_a_nuisance
from gpuexpr.study.record import Record
from gpuexpr.table.aliases import Frame

#: A reader looks at each level of a factor with no more than this.
_FEW_LEVELS = 10


@dataclass(frozen=True)
class StudyDesign:
    """`sheet` has all the columns, with the levels of the formula's made ready. `fixed` holds the fixed effects."""

    formula: str
    sheet: Frame
    fixed: Design
    is_mixed: bool
    reference: Mapping[str, object]
    #: On numbers that were fitted as slopes, and on what is not estimable.
    notes: list[str]

    def variables_of(self, term: Term) -> list[str]:
        return [name for factor in sorted(term.factors) for name in self.fixed.variables_in(factor)]

    def is_of_interest(self, coefficient: str) -> bool:
        """Whether all its factors were given a reference level. The others are often batches."""
        names = factors_behind(coefficient, self.fixed)
        return bool(names) and set(names) <= set(self.reference)

    def blocks(self) -> list[Term]:
        """Factors of many levels that are only adjusted for: named so, or else not last and not like a condition."""
        terms, found = self.fixed.tested_terms, []
        for term in terms:
            names = self.variables_of(term)
            if len(names) != 1 or self.fixed.is_margin(term) or names[0] in self.reference:
                continue
            levels = self.fixed.categorical.get(names[0], [])
            is_unasked = term is not terms[-1] and not names_a_condition(names[0], self.sheet[names[0]])
            if len(levels) > _FEW_LEVELS and (names_a_nuisance(names[0]) or is_unasked):
                found.append(term)
        return found if len(found) < len(terms) else []

    def contrast(self, text: str) -> tuple[str, str | None]:
        """``diet | genotype`` in two. A bar within the name of a factor or a coefficient divides nothing."""
        hidden = text
        for name in sorted({*self.fixed.categorical, *self.fixed.names}, key=len, reverse=True):
            hidden = hidden.replace(name, " " * len(name))
        at = len(hidden.partition("|")[0])
        return text[:at].strip(), text[at + 1 :].strip() or None


def design_of(
    sheet: Frame,
    formula: str | None,
    reference: Mapping[str, object],
    record: Record,
    *,
    coding: str = "treatment",
    no_factors: Sequence[str] = (),
) -> StudyDesign:
    """Without a formula, the model is the sheet's only factor but for `no_factors`, with its control as the baseline.

    A formula that is given names its coefficients as R does: against the first level, or that in `reference`.
    """
    if formula is None:
        # A level that one sample spells otherwise must not pass for a remark, and cost its column the choice.
        candidates = sheet.drop(columns=list(no_factors))
        factor = only_factor(with_one_spelling(candidates, factors_of(candidates), Record()))
        formula = f"~ {quoting.term(factor)}"
        record.add(FactorChosen("only", factor, formula))
        sheet = with_one_spelling(sheet, [factor], record)
        sheet[factor] = with_baseline_first(sheet[factor], reference, record).array
    else:
        # What stands within C(), groups a random term or has a reference is meant as a factor, whatever it holds.
        used, (fixed, random) = columns_in(formula, sheet), split_formula(formula)
        meant = {quoting.unquoted(name) for name in re.findall(rf"\bC\(\s*({quoting.QUOTED}|[\w.]+)", fixed)}
        meant |= {*reference, *(name for term in random for name in term.groups)}
        sheet = with_one_spelling(sheet, used, record, set(used) - meant)
    fixed, random = split_formula(formula)
    notes: list[str] = []
    design = build_design(fixed, sheet, notes, coding=coding, reference=reference)
    return StudyDesign(formula, sheet, design, bool(random), reference, notes)


def columns_in(formula: str, sheet: Frame) -> list[str]:
    fixed, random = split_formula(formula)
    used = [*variables_of(as_python(fixed, sheet), sheet), *(name for term in random for name in term.groups)]
    return [name for name in dict.fromkeys(used) if name in sheet]


def factors_behind(term: str, design: Design) -> list[str]:
    """Those that a coefficient names; or, for a contrast such as ``b - a``, the first that has its levels."""
    factors = design.categorical
    if named := [name for name in factors if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", term)]:
        return named
    for name, levels in factors.items():
        if sum(str(level) in term for level in levels) > 1:
            return [name]
    return []
