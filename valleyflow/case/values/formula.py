"""Parsing the formulas of a case.

Python's parser gives the syntax tree, but only arithmetic is taken from it, and no code is run.
"""

import ast
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from valleyflow.common.arrays import Floats
from valleyflow.common.errors import InputError, suggest

MAX_LENGTH = 2_000
MAX_DEPTH = 100


@dataclass(frozen=True)
class FunctionCall:
    """A node of a parsed formula: a function or operator on arrays, and its arguments.

    `tested` has the indices of the arguments that it tests for equality, as a condition is tested
    against 0. `is_comparison` is true for any of == != < <= > >=.
    """

    function: Callable[..., Floats]
    arguments: tuple["Expression", ...]
    tested: tuple[int, ...] = ()
    is_comparison: bool = False


# A string is a name, which the reader looks up.
Expression = FunctionCall | str | float


def _keeping_blanks(function: Callable[..., np.ndarray]) -> Callable[..., Floats]:
    """Return a version of a binary function that gives NaN wherever either operand is NaN."""
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, function(a, b))


def select(condition: Floats, yes: Floats, no: Floats) -> Floats:
    """Return `yes` where the condition is nonzero, `no` where it is 0, and NaN where it is NaN."""
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))


def _equal(a: Floats, b: Floats) -> np.ndarray:
    """Return whether numbers are equal. The 0.1 of a float32 raster equals a formula's 0.1."""
    is_fraction = (a != np.round(a)) & (b != np.round(b))
    return (a == b) | (is_fraction & (a.astype(np.float32) == b.astype(np.float32)))


_OPERATORS: dict[type, Callable[..., Floats]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: _keeping_blanks(np.power),
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: _keeping_blanks(np.less),
    ast.LtE: _keeping_blanks(np.less_equal),
    ast.Gt: _keeping_blanks(np.greater),
    ast.GtE: _keeping_blanks(np.greater_equal),
    ast.Eq: _keeping_blanks(_equal),
    ast.NotEq: _keeping_blanks(lambda a, b: ~_equal(a, b)),
    ast.And: _keeping_blanks(np.logical_and),
    ast.Or: _keeping_blanks(np.logical_or),
}

# Each function with its number of arguments; None stands for two or more.
FUNCTIONS: dict[str, tuple[Callable[..., Floats], int | None]] = {
    "min": (lambda *values: reduce(np.minimum, values), None),
    "max": (lambda *values: reduce(np.maximum, values), None),
    "abs": (np.abs, 1),
    "sqrt": (np.sqrt, 1),
    "exp": (np.exp, 1),
    "log": (np.log, 1),
    "log10": (np.log10, 1),
    "where": (select, 3),
}

# The arguments of these functions have the same dimension as their result.
SAME_DIMENSION_FUNCTIONS = (
    *(_OPERATORS[operator] for operator in (ast.Add, ast.Sub, ast.USub)),
    *(FUNCTIONS[name][0] for name in ("min", "max", "abs")),
)


def parse_formula(text: str) -> Expression:
    """Return the tree of a formula, which may span lines and use typographic minus signs."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula is over {MAX_LENGTH:,} characters. Move parts to [fields].")
    try:
        if "#" in text:  # Python would silently drop the rest as a comment.
            raise SyntaxError
        one_line = " ".join(re.sub("[\u2212\u2013]", "-", text).split())
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(one_line, mode="eval")
        return _convert(tree.body, MAX_DEPTH)
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise InputError(
            f"'{text}' is not a number, a quantity, a file or a formula. "
            "Check its brackets and operators."
        ) from None


def names_in(expression: Expression) -> list[str]:
    """Return the distinct names that a formula uses, in order of appearance."""
    if isinstance(expression, FunctionCall):
        names = (name for argument in expression.arguments for name in names_in(argument))
        return list(dict.fromkeys(names))
    return [expression] if isinstance(expression, str) else []


def _convert(node: ast.expr, depth_left: int) -> Expression:
    """Return the expression for a node of Python's syntax tree, if it is arithmetic."""
    if depth_left == 0:
        raise InputError(f"the formula is nested over {MAX_DEPTH} deep. Move parts to [fields].")

    def apply(function: Callable[..., Floats], *operands: ast.expr) -> FunctionCall:
        arguments = tuple(_convert(operand, depth_left - 1) for operand in operands)
        return FunctionCall(function, arguments, _tested(node), isinstance(node, ast.Compare))

    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name):
            return name
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], operand)
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], left, right)
        case ast.BoolOp(op, operands):
            return apply(lambda *values: reduce(_OPERATORS[type(op)], values), *operands)
        case ast.Compare(left, ops, rest) if all(type(op) in _OPERATORS for op in ops):
            return apply(_chain([_OPERATORS[type(op)] for op in ops]), left, *rest)
        case ast.Call(ast.Name(id=name), arguments, []):
            return apply(_function(name, len(arguments)), *arguments)
    raise InputError(
        f"a formula cannot hold '{ast.unparse(node)}'. Use + - * / ** (for powers), "
        f"comparisons, and {', '.join(FUNCTIONS)}."
    )


def _tested(node: ast.expr) -> tuple[int, ...]:
    """Return the indices of the operands that a node tests for equality."""
    match node:
        case ast.Compare(_, ops):
            tests = [i for i, op in enumerate(ops) if isinstance(op, ast.Eq | ast.NotEq)]
            return (*tests, *(i + 1 for i in tests))
        case ast.BoolOp(_, operands):
            return tuple(range(len(operands)))
        case ast.Call(ast.Name(id="where")):
            return (0,)
    return ()


def _chain(comparisons: list[Callable[..., Floats]]) -> Callable[..., Floats]:
    """Return the function for a chain like a < b <= c, which is 1 where every comparison holds."""
    return lambda *values: reduce(
        np.multiply, (compare(*values[i : i + 2]) for i, compare in enumerate(comparisons))
    )


def _function(name: str, given: int) -> Callable[..., Floats]:
    """Return the function of this name, after checking the number of arguments it was given."""
    if name not in FUNCTIONS:
        raise InputError(f"there is no function '{name}'. {suggest(name, FUNCTIONS)}")
    function, wanted = FUNCTIONS[name]
    count_is_right = given >= 2 if wanted is None else given == wanted
    if not count_is_right:
        raise InputError(f"{name}() was given {given} arguments. Give {wanted or 'two or more'}.")
    return function
