"""formulaic's evaluation of the calls in a formula, with arithmetic that does not depend on a column's type."""

import ast
import math
import re

import numpy as np
import pandas as pd
from formulaic import ModelMatrix, ModelSpec
from formulaic.materializers import PandasMaterializer
from formulaic.transforms import TRANSFORMS

from gpuexpr.errors import InputError, check_limit
from gpuexpr.linear.parsing import MOST_PRODUCTS, Masked
from gpuexpr.linear.quoting import QUOTED, STRING, unquoted

_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.UAdd, ast.USub)
#: Functions whose argument gives levels, in whose names 1 must not become 1.0.
_OF_LEVELS = ("C", "hashed")
#: NumPy would compute these in float16 for a column of bytes, or overflow.
_OF_NUMBERS = re.compile(
    r"(np\.)?(log\w*|exp\w*|sqrt|cbrt|square|power|abs|add|subtract|multiply|negative|reciprocal|(arc)?(sin|cos|tan)h?"
    r"|poly|center|scale|standardize|bs|cc|cr|cs)"
)
#: These make a column for each degree.
_BASES = ("poly", "bs", "cc", "cr", "cs")
#: A name in backticks, or else a string, within which a backtick is only a character.
_QUOTED = re.compile(rf"({QUOTED})|{STRING}")


def model_matrix(formula: str | ModelSpec, sheet: pd.DataFrame) -> ModelMatrix:
    """formulaic's matrix, as an array, of a formula or of a fitted specification."""
    # Columns come before functions in formulaic's search, so a column named C or log would hide one.
    context = {f"_function_{name}": function for name, function in TRANSFORMS.items()}
    context |= {_alias(name): sheet[name] for name in sheet if isinstance(name, str)}
    materializer = _Materializer(sheet, context=context | {"_widened": _widened})
    spec = Masked(formula).parsed() if isinstance(formula, str) else formula
    return materializer.get_model_matrix(spec, na_action="raise", output="numpy")


def _alias(column: str) -> str:
    """A Python name for a column, whatever characters its own has."""
    return f"_column_{column.encode(errors='surrogatepass').hex()}"


class _Materializer(PandasMaterializer):  # type: ignore[misc]
    """Terms keep the names that the user wrote, and only the code that is run changes."""

    INTERFACE_EXPLICIT_OVERRIDES = False

    def _evaluate(self, expr: str, metadata: object, spec: ModelSpec) -> object:
        code = _QUOTED.sub(lambda found: found[0] if found[1] is None else f" {_alias(unquoted(found[1]))} ", expr)
        rewritten = _Widening().visit(ast.parse(code.strip(), mode="eval"))
        return super()._evaluate(ast.unparse(rewritten), metadata, spec)

    def _get_columns_for_term(self, factors: list[dict[str, object]], spec: ModelSpec, scale: float = 1) -> object:
        if len(factors) > 1 and (width := math.prod(map(len, factors))) > MOST_PRODUCTS:
            raise InputError(
                f"An interaction in the formula has {width:,} columns; the limit is {MOST_PRODUCTS:,}. "
                "Leave out a factor with many levels, such as one that names each sample."
            )
        return super()._get_columns_for_term(factors, spec, scale)


class _Widening(ast.NodeTransformer):
    """Passes the operands of arithmetic, and the first argument of numerical functions, through `_widened`."""

    def __init__(self) -> None:
        self.whole_type = "float64"

    def _wrapped(self, operand: ast.expr) -> ast.expr:
        return ast.Call(ast.Name("_widened", ast.Load()), [operand, ast.Constant(self.whole_type)], [])

    def visit_BinOp(self, node: ast.BinOp) -> ast.BinOp:
        self.generic_visit(node)
        if isinstance(node.op, _ARITHMETIC):
            node.left, node.right = self._wrapped(node.left), self._wrapped(node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.UnaryOp:
        self.generic_visit(node)
        if isinstance(node.op, _ARITHMETIC):
            node.operand = self._wrapped(node.operand)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name, outside = ast.unparse(node.func), self.whole_type
        # formulaic's own Q fails within center, poly and the like.
        if name == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return ast.Name(_alias(str(node.args[0].value)), ast.Load())
        if name in _BASES:
            for size in (*node.args[1:2], *(word.value for word in node.keywords if word.arg in ("df", "degree"))):
                if isinstance(size, ast.Constant) and isinstance(size.value, int):
                    check_limit("degree", size.value, f"The size of {name}")
        self.whole_type = "int64" if name in _OF_LEVELS else outside
        self.generic_visit(node)
        if node.args and _OF_NUMBERS.fullmatch(name):
            node.args[0] = self._wrapped(node.args[0])
        self.whole_type = outside
        if name in TRANSFORMS:
            node.func = ast.Name(f"_function_{name}", ast.Load())
        return node


def _widened(values: object, whole_type: str) -> object:
    """A column of floats in float64, and one of integers or booleans in `whole_type`. Anything else as it is."""
    if not isinstance(values, pd.Series | np.ndarray):
        return values
    # A sheet's booleans have been made factors by now.
    kind = getattr(values.dtype, "categories", values).dtype.kind
    if kind == "b" or values.dtype.kind in "iu":
        return values.astype(whole_type)
    return values.astype(np.float64) if values.dtype.kind == "f" and whole_type == "float64" else values
