"""The expressions of a BPX file, worked out without running them as Python."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable
from typing import Any

from protocols.userfiles.usertext import shown
from station.model.from_pybamm import import_pybamm

Function = Callable[[Any], Any]

FUNCTIONS = ("exp", "tanh", "cosh")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.UAdd: lambda value: value,
    ast.USub: operator.neg,
}


def parsed(text: str, place: str) -> Function:
    """The function of a PyBaMM symbol that the text means. `place` names it in a `ValueError`."""
    try:
        tree = ast.parse(" ".join(text.split()), mode="eval")
        return _function(tree.body, place)
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(f"{place}: {shown(text)} is not an expression, or too long") from None


def _function(node: ast.expr, place: str) -> Function:
    match node:
        case ast.Name("x"):
            return lambda x: x
        case ast.Constant(int() | float() as number) if not isinstance(number, bool):
            return lambda _: float(number)  # a power of integers could take for ever
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            apply, parts = _OPERATORS[type(op)], [operand]
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            apply, parts = _OPERATORS[type(op)], [left, right]
        case ast.Call(ast.Name(name), [argument], []) if name in FUNCTIONS:
            apply, parts = getattr(import_pybamm(), name), [argument]
        case _:
            raise ValueError(
                f"{place}: {shown(ast.unparse(node))} is not allowed. An expression may use only "
                f"x, numbers, + - * / ** and the functions {', '.join(FUNCTIONS)}"
            )
    arguments = [_function(part, place) for part in parts]
    return lambda x: apply(*[argument(x) for argument in arguments])
