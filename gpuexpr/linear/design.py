"""The design matrix, an orthonormal basis of it, and what can be estimated. All on the host.

Models are fitted in the basis: with ``sqrt(w) X = Q R``, the coordinates are ``R beta``. A contrast
of coefficients becomes a vector of coordinates, so results do not depend on the coding.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, check_choice, name_some
from gpuexpr.linear import quoting
from gpuexpr.linear.blocking import FEWEST_LEVELS, with_levels_first
from gpuexpr.linear.formula import as_python, evaluate, variables_of
from gpuexpr.linear.normal import Basis, absorbing
from gpuexpr.linear.sheet import Level, check_variables, numeric_factor_notes, with_factors
from gpuexpr.table.aliases import Frame, Sheet
from gpuexpr.table.labels import as_sheet

if TYPE_CHECKING:
    from formulaic import ModelMatrix, ModelSpec
    from formulaic.materializers.types import ScopedFactor, ScopedTerm

#: (samples, m) columns, and their names.
_Coded: TypeAlias = tuple[Host, list[str]]

_CODINGS = ("treatment", "sas", "sum")
#: Singular values below this share of the largest are rounding.
_DEPENDENT = 1e-9
#: The share of a contrast that may lie in undetermined directions, by rounding.
_LEAK = 1e-7


class Term(NamedTuple):
    name: str
    factors: frozenset[str]
    columns: Host


def columns_of(terms: Iterable[Term]) -> Host:
    """The positions of some terms' columns in the design matrix."""
    return np.concatenate([np.empty(0, int), *(term.columns for term in terms)])


class _Decomposition(NamedTuple):
    basis: Host
    #: (coefficients, rank) takes coordinates to coefficients.
    to_coefficients: Host
    #: Of the weighted columns.
    lengths: Host
    #: Orthonormal directions that the data leave open, among the coefficients of the columns scaled to length 1.
    undetermined: Host


@dataclass(frozen=True)
class Design:
    formula: str
    sheet: Frame
    coding: str
    #: formulaic's matrix of the sheet.
    evaluated: "ModelMatrix"
    #: (n) square roots of the samples' weights.
    roots: Host

    @property
    def spec(self) -> "ModelSpec":
        return self.evaluated.model_spec

    @cached_property
    def levels(self) -> dict[str, list[Level]]:
        """The levels of each categorical factor, by the factor's expression in the formula."""
        states = self.spec.encoder_state.items()
        return {name: list(state["categories"]) for name, (_, state) in states if "categories" in state}

    @cached_property
    def categorical(self) -> dict[str, list[Level]]:
        """The same by column of the sheet, in the order of the formula's levels."""
        found = {}
        for factor, levels in self.levels.items():
            for name in self.variables_in(factor):
                values = self.sheet[name].unique()
                if set(values) == set(levels):
                    found[name] = levels
                elif self.sheet[name].dtype.kind not in "fiu":
                    found[name] = list(values)
        return found

    def variables_in(self, factor: str) -> list[str]:
        """The columns of the sheet behind a factor's expression in the formula."""
        return [factor] if factor in self.sheet else variables_of(factor, self.sheet)

    def coded(self, coding: str, sheet: Frame | None = None) -> _Coded:
        """The matrix and its column names, for this sheet or for new samples."""
        sheet = self.sheet if sheet is None else sheet
        if coding != "sum":
            matrix = self.evaluated if sheet is self.sheet else evaluate(self.spec, sheet)
            return matrix.to_numpy(float), list(matrix.columns)
        blocks = [self._sum_coded(scoped, sheet) for term in self.spec.structure for scoped in term.scoped_terms]
        return np.hstack([values for values, _ in blocks]), [name for _, names in blocks for name in names]

    def _sum_coded(self, scoped: "ScopedTerm", sheet: Frame) -> _Coded:
        """A term rebuilt from its factors, whatever contrasts the formula gave them."""
        parts = [self._sum_coded_factor(entry, sheet) for entry in scoped.factors]
        return reduce(_interaction, parts) if parts else (np.ones((len(sheet), 1)), ["Intercept"])

    def _sum_coded_factor(self, entry: "ScopedFactor", sheet: Frame) -> _Coded:
        name = entry.factor.expr
        quoted = quoting.term(name) if name in self.sheet else name
        # The levels, and any centring, are those of the fitted sheet.
        spec = evaluate(f"0 + {quoted}", self.sheet).model_spec
        matrix = evaluate(spec, sheet)
        values = matrix.to_numpy(float)
        if not entry.reduced:
            return values, list(matrix.columns)
        return values[:, :-1] - values[:, -1:], [f"{name}[S.{level}]" for level in self.levels[name][:-1]]

    @cached_property
    def _own(self) -> _Coded:
        return self.coded(self.coding)

    @property
    def matrix(self) -> Host:
        return self._own[0]

    @property
    def names(self) -> list[str]:
        return self._own[1]

    @cached_property
    def terms(self) -> list[Term]:
        """All terms, the intercept included, which has no factors."""
        found, start = [], 0
        for entry in self.spec.structure:
            factors = frozenset(factor.expr for factor in entry.term.factors) - {"1"}
            stop = start + len(entry.columns)
            found.append(Term(str(entry.term), factors, np.arange(start, stop)))
            start = stop
        return found

    @property
    def tested_terms(self) -> list[Term]:
        """All but the intercept."""
        return [term for term in self.terms if term.factors]

    @cached_property
    def groupings(self) -> list[Host]:
        """For each term that divides the samples into many groups, their (samples, groups) weighted indicators."""
        found = []
        for term in self.tested_terms:
            variables = sorted({name for factor in term.factors for name in self.variables_in(factor)})
            if variables and term.factors <= self.levels.keys():
                found.append(self.sheet.reset_index(drop=True).groupby(variables, observed=True).ngroup().to_numpy())
        many = (codes for codes in found if codes.max() + 1 >= FEWEST_LEVELS)
        return [(codes[:, None] == np.arange(codes.max() + 1)) * self.roots[:, None] for codes in many]

    @cached_property
    def _decomposition(self) -> _Decomposition:
        weighted = self.matrix * self.roots[:, None]
        lengths = np.linalg.norm(weighted, axis=0)
        # An empty column has no scale of its own. With the smallest, no covariate's unit can hide a weight on it.
        lengths[lengths == 0] = lengths[lengths > 0].min(initial=1)
        left, values, right = np.linalg.svd(weighted / lengths, full_matrices=len(lengths) > len(weighted))
        rank = int(np.count_nonzero(values > _DEPENDENT * values[0]))
        to_coefficients = right[:rank].T / values[:rank] / lengths[:, None]
        span = left[:, :rank]
        basis = with_levels_first(span, self.groupings)
        if basis is not span:
            to_coefficients = to_coefficients @ (span.T @ basis)
        return _Decomposition(basis, to_coefficients, lengths, right[rank:].T)

    @property
    def basis(self) -> Host:
        """(samples, rank) Q. The levels of a blocking factor, if there is one, come first."""
        return self._decomposition.basis

    @cached_property
    def absorbed(self) -> Basis:
        """The basis for least squares, which absorbs a blocking factor."""
        return absorbing(self.basis, self.roots)

    @property
    def constant(self) -> Host | None:
        """The coordinates of a constant response, if the model can fit one."""
        return self.absorbed.constant

    @cached_property
    def log_determinant(self) -> float:
        """Of ``X'WX`` under treatment coding, which REML criteria include."""
        values = np.linalg.svd(self.in_basis(self.coded("treatment")[0]), compute_uv=False)
        return float(2 * np.log(values).sum())

    def is_margin(self, term: Term) -> bool:
        """Whether an interaction of the model contains this term."""
        return any(other.factors > term.factors for other in self.terms)

    def in_basis(self, columns: Host) -> Host:
        """(rank, m) coordinates of columns that lie in the model's span."""
        return self.basis.T @ (columns * self.roots[:, None])

    def projected(self, columns: Host) -> Host:
        """What the model fits of (samples, m) columns that are already weighted."""
        return self.basis @ (self.basis.T @ columns)

    def contrasts(self, weights: Host) -> Host:
        """(m, rank) coordinates of combinations of the coefficients; NaN for those that cannot be estimated."""
        _, to_coefficients, lengths, undetermined = self._decomposition
        scaled = weights / lengths
        # Judged against the whole contrast, since the entries of `undetermined` that it meets may be mere rounding.
        leaks = np.linalg.norm(scaled @ undetermined, axis=1) > _LEAK * np.linalg.norm(scaled, axis=1)
        return np.where(leaks[:, None], np.nan, weights @ to_coefficients)

    def of_constant(self, contrasts: Host) -> Host:
        """What each contrast gives for a response of ones: exactly 0 for a comparison."""
        if self.constant is None:
            return np.zeros(len(contrasts))
        level = contrasts @ self.constant
        size = np.linalg.norm(contrasts, axis=1) * np.linalg.norm(self.constant)
        return np.where(np.abs(level) < 1e-10 * size, 0.0, level)

    def rows_for(self, samples: Sheet) -> Host:
        """Design rows of new samples."""
        sheet = as_sheet(samples).copy()
        check_variables(sheet, self.sheet.columns)
        for name, levels in self.categorical.items():
            if unknown := set(sheet[name]) - set(levels):
                raise InputError(f"The fit has no level {name_some(sorted(map(str, unknown)))} of {name!r}.")
            sheet[name] = sheet[name].astype(self.sheet[name].dtype)
        return self.coded(self.coding, sheet)[0]


def _interaction(left: _Coded, right: _Coded) -> _Coded:
    """The products of all pairs of columns, with the left ones varying fastest."""
    (left_values, left_names), (right_values, right_names) = left, right
    values = (right_values[:, :, None] * left_values[:, None, :]).reshape(len(left_values), -1)
    return values, [f"{first}:{second}" for second in right_names for first in left_names]


def unit_columns(columns: Host) -> tuple[Host, Host]:
    """Columns of length 1, and their lengths. A column of zeros stays so."""
    lengths = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    return columns / lengths, lengths


def build_design(
    formula: str,
    sheet: Frame,
    notes: list[str],
    *,
    coding: str = "treatment",
    reference: Mapping[str, object] | None = None,
    weights: Host | None = None,
) -> Design:
    check_choice("coding", coding, _CODINGS)
    formula = as_python(formula, sheet)
    variables = variables_of(formula, sheet)
    check_variables(sheet, variables)
    prepared = with_factors(sheet, variables, reference or {}, last_first=coding == "sas")
    evaluated = evaluate(formula, prepared)
    if not evaluated.shape[1]:
        raise InputError(f"The formula {formula!r} has no term.")
    roots = np.ones(len(sheet)) if weights is None else np.sqrt(weights)
    design = Design(formula, prepared, coding, evaluated, roots)
    if lone := [name for name, levels in design.levels.items() if len(levels) < 2]:
        raise InputError(f"{name_some(lone)} has a single level, so it has no effect to estimate; leave it out.")
    numeric = {factor for term in design.terms for factor in term.factors} - set(design.categorical)
    confounding = _check_confounding(design)
    notes += numeric_factor_notes(prepared, [name for name in variables if name in numeric]) + confounding
    return design


def _check_confounding(design: Design) -> list[str]:
    """Empty cells only cost an interaction some coefficients. Any other dependence is an error."""
    if design.basis.shape[1] == design.matrix.shape[1]:
        return []
    columns = unit_columns(design.in_basis(design.matrix))[0]

    def rank(terms: list[Term]) -> int:
        index = columns_of(terms)
        return int(np.linalg.matrix_rank(columns[:, index], _DEPENDENT)) if index.size else 0

    def gain(term: Term, given: list[Term]) -> int:
        return rank([*given, term]) - rank(given)

    notes = []
    for at, term in enumerate(design.terms):
        earlier = design.terms[:at]
        margins = [other for other in earlier if other.factors < term.factors]
        own, left = gain(term, margins), gain(term, earlier)
        if left < own or own == 0:
            suspects = [other for other in earlier if other.factors]
            # To blame are the terms without which this one would add more.
            blamed = [one for one in suspects if gain(term, [other for other in earlier if other is not one]) > left]
            rivals = [other.name for other in blamed or suspects] or ["the intercept"]
            raise InputError(
                f"The design is confounded: {term.name!r} is not estimable apart from {name_some(rivals)}. "
                "Drop one of these terms, or add samples in which they differ."
            )
        if own < len(term.columns):
            notes.append(f"Some combinations in {term.name!r} have no sample, so some coefficients are not estimable.")
    return notes
