"""formulaic's parser, kept from seeing quoted names: it would end one at a quote or a bracket, and run the rest."""

import ast
import math
import re
from collections.abc import Callable, Collection, Iterator, MutableMapping
from functools import partial

from formulaic import Formula
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, Term, Token

from gpuexpr.errors import InputError
from gpuexpr.linear.quoting import QUOTED, STRING, unquoted

_NAME_OR_STRING = re.compile(rf"({QUOTED})|(?<![\w.])Q\(\s*({STRING})\s*\)|{STRING}")
#: formulaic's time grows with the products that an operator spells out, and doubles with each factor of an interaction.
MOST_PRODUCTS, MOST_INTERACTING = 10_000, 10


class Masked:
    """A formula with a plain stand-in for each name that it gives in backticks or to ``Q``."""

    def __init__(self, formula: str) -> None:
        self._prefix = "_name"
        while self._prefix in formula:
            self._prefix += "x"
        #: By stand-in, the name and how a call spells it.
        self.names: dict[str, str] = {}
        self._spellings: dict[str, str] = {}
        self.text = _NAME_OR_STRING.sub(self._mask, formula)

    def _mask(self, found: re.Match[str]) -> str:
        if not (found[1] or found[2]):
            return found[0]
        try:
            name = unquoted(found[1]) if found[1] else ast.literal_eval(found[2])
        except (SyntaxError, ValueError):
            raise InputError(f"In the formula, {found[0]} does not hold a string that Python can read.") from None
        stand_in = f"{self._prefix}{len(self.names)}_"
        self.names[stand_in], self._spellings[stand_in] = name, found[1] or repr(name)
        return f" {stand_in} " if found[1] else f"Q({stand_in!r})"

    def restored(self, text: str) -> str:
        stand_in = rf"('?)({self._prefix}\d+_)\1"
        return re.sub(stand_in, lambda found: self._spellings.get(found[2], found[0]), text)

    def variables(self) -> set[str]:
        formula = Formula.from_spec(self.text, parser=_BoundedParser())
        return {self.names.get(name, str(name)) for name in formula.required_variables}

    def parsed(self) -> Formula:
        """With the real names, which from here on are only looked up, or replaced again before a call is run."""
        return Formula.from_spec(self.text, parser=_Parser(self))


def _bounded(
    symbol: str, expand: Callable[..., Collection[Term]], left: Collection[Term], right: Collection[Term]
) -> Collection[Term]:
    """The terms of ``left symbol right``, unless they are too many to work out."""
    products: float = len(left) * len(right)
    if symbol in ("^", "**") and (power := "".join(map(str, right))).isdecimal():
        products = math.inf if int(power) > MOST_INTERACTING else len(left) ** int(power)
    if products <= MOST_PRODUCTS:
        terms = expand(left, right)
        if all(len(term.factors) <= MOST_INTERACTING for term in terms):
            return terms
    raise InputError(
        f"The formula's {symbol!r} goes beyond the limits of {MOST_INTERACTING} variables in an interaction and "
        f"{MOST_PRODUCTS:,} products. Lower the power, or write only the interactions that you need."
    )


class _BoundedOperators(DefaultOperatorResolver):  # type: ignore[misc]
    @property
    def operators(self) -> list[Operator]:
        operators: list[Operator] = super().operators
        for operator in operators:
            if operator.symbol in ("*", ":", "/", "in", "^", "**"):
                operator._to_terms = partial(_bounded, operator.symbol, operator._to_terms)
        return operators


class _BoundedParser(DefaultFormulaParser):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(operator_resolver=_BoundedOperators())


class _Parser(_BoundedParser):
    def __init__(self, masked: Masked) -> None:
        super().__init__()
        self._masked = masked

    def get_tokens_from_formula(self, formula: str, *, context: MutableMapping[str, object]) -> Iterator[Token]:
        for token in super().get_tokens_from_formula(formula, context=context):
            if token.kind is Token.Kind.PYTHON:
                token.token = self._masked.restored(token.token)
            elif token.kind is Token.Kind.NAME:
                token.token = self._masked.names.get(token.token, token.token)
                # formulaic tells factors apart by their text alone.
                if token.token == "1":
                    raise InputError("The column '1' cannot be told from a formula's intercept; rename it.")
            yield token
