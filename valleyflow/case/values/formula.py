"""Formulas. Python's parser gives the tree; only arithmetic is taken from it, and none is run."""

import ast
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from valleyflow.common.arrays import Floats
from valleyflow.common.errors import InputError, suggest

LONGEST = 2_000
DEEPEST = 100


@dataclass(frozen=True)
class Call:
    function: Callable[..., Floats]
    arguments: tuple["Expression", ...]


Expression = Call | str | float


def _keeping_blanks(function: Callable[..., np.ndarray]) -> Callable[..., Floats]:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, function(a, b))


def select(condition: Floats, yes: Floats, no: Floats) -> Floats:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))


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
    ast.Eq: _keeping_blanks(np.equal),
    ast.NotEq: _keeping_blanks(np.not_equal),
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


LIKE_TERMS = (np.add, np.subtract, np.negative, *(FUNCTIONS[f][0] for f in ("min", "max", "abs")))


def parse_formula(text: str) -> Expression:
    if len(text) > LONGEST:
        raise InputError(f"the formula is over {LONGEST:,} characters. Move parts to [fields].")
    try:
        if "#" in text:
            raise SyntaxError
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(re.sub("[\u2212\u2013]", "-", text).split()), mode="eval")
        return _convert(tree.body, DEEPEST)
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise InputError(
            f"'{text}' is not a number, a quantity, a file or a formula. "
            "Check its brackets and operators."
        ) from None


def names_in(expression: Expression) -> list[str]:
    if isinstance(expression, Call):
        return list(dict.fromkeys(n for part in expression.arguments for n in names_in(part)))
    return [expression] if isinstance(expression, str) else []


def _convert(node: ast.expr, depth: int) -> Expression:
    if depth == 0:
        raise InputError(f"the formula is nested over {DEEPEST} deep. Move parts to [fields].")

    def apply(function: Callable[..., Floats], *operands: ast.expr) -> Call:
        return Call(function, tuple(_convert(operand, depth - 1) for operand in operands))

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


def _chain(comparisons: list[Callable[..., Floats]]) -> Callable[..., Floats]:
    """The function that is 1 where each value compares as asked with the next: a < b <= c."""
    return lambda *values: reduce(
        np.multiply, (compare(*values[i : i + 2]) for i, compare in enumerate(comparisons))
    )


def _function(name: str, given: int) -> Callable[..., Floats]:
    if name not in FUNCTIONS:
        raise InputError(f"there is no function '{name}'. {suggest(name, FUNCTIONS)}")
    function, wanted = FUNCTIONS[name]
    if given != (wanted or max(given, 2)):
        raise InputError(f"{name}() was given {given} arguments. Give {wanted or 'two or more'}.")
    return function
