"""Payoffs of a path as text, such as `max(max(path) - strike, 0)`. It is parsed and never run."""

import ast
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

from . import values
from .formula import cleaned


class Scope(NamedTuple):
    """What a formula is evaluated on. `xp` is the array library, which loads after the parsing."""

    xp: Any
    path: Any
    strike: Any


Part = Callable[[Scope], Any]

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_LOGIC = {ast.And: "logical_and", ast.Or: "logical_or"}
_OF_ONE = ("sum", "mean", "prod", "cumsum", "cumprod", "any", "all", "abs", "exp", "log", "sqrt")
_ACROSS_ASSETS = {"best": "max", "worst": "min"}
_FUNCTIONS = ("max", "min", "clip", "where", *_OF_ONE, *_ACROSS_ASSETS)


class PathFormula:
    """A parsed payoff of `path`, whose row i has the spots on date i, and perhaps of `strike`."""

    of_assets = True
    baskets = ()

    def __init__(self, name: str, text: Any):
        self.name, self.text, self._names = name, cleaned(name, text), set[str]()
        try:
            self.evaluate = self._part(ast.parse(self.text, mode="eval").body)
        except (SyntaxError, RecursionError):
            raise self._unreadable() from None
        if "path" not in self._names:
            raise self._unreadable()

    @property
    def needs_strike(self) -> bool:
        return "strike" in self._names

    def build(self, strike: Any) -> Any:
        from .path_payoff import PathPayoff

        return PathPayoff(self.text, strike)

    def _unreadable(self) -> ValueError:
        return ValueError(
            f"cannot read {self.name} {values.shown(self.text)}; an exotic pays a formula in path, "
            "such as 'max(max(path) - 105, 0)' or 'where(path[0] > 100, 5, path[1] / 100)'"
        )

    def _part(self, node: ast.expr) -> Part:
        match node:
            case ast.Constant(value=int() | float()):
                number = values.number(f"a number in {self.name}", node.value)
                return lambda _: number
            case ast.Name(id="path" | "strike" as name):
                self._names.add(name)
                return operator.attrgetter(name)
            case ast.List(elts=[_, *_] as items):
                return self._applied(lambda xp, *x: xp.stack(x), items)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return self._applied(lambda xp, x: xp.logical_not(x), [operand])
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _ARITHMETIC:
                return self._applied(lambda _, x: _ARITHMETIC[type(op)](x), [operand])
            case ast.BinOp(a, op, b) | ast.Compare(a, [op], [b]) if type(op) in _ARITHMETIC:
                return self._applied(lambda _, *x: _ARITHMETIC[type(op)](*x), [a, b])
            case ast.BoolOp(op=op, values=items):
                return self._applied(lambda xp, *x: reduce(getattr(xp, _LOGIC[type(op)]), x), items)
            case ast.IfExp(test=test, body=body, orelse=other):
                return self._called("where", [test, body, other])
            case ast.Subscript(value=array, slice=index):
                place = tuple(map(self._index, getattr(index, "elts", [index])))
                return self._applied(lambda _, x: self._entries(x, place), [array])
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._called(values.choice("function", name, _FUNCTIONS), arguments)
        raise self._unreadable()

    def _applied(self, fn: Callable[..., Any], arguments: list[ast.expr]) -> Part:
        """A truth value counts as 0 or 1."""
        parts = [self._part(argument) for argument in arguments]
        return lambda on: fn(on.xp, *(on.xp.asarray(part(on), on.path.dtype) for part in parts))

    def _called(self, name: str, arguments: list[ast.expr]) -> Part:
        match name, len(arguments):
            case "max" | "min", count if count > 1:
                return self._applied(
                    lambda xp, *x: reduce(getattr(xp, f"{name}imum"), x), arguments
                )
            case "best" | "worst", 1:
                across = operator.methodcaller(_ACROSS_ASSETS[name], axis=-1)
                return self._applied(lambda _, x: across(x), arguments)
            case ("clip" | "where", 3) | (_, 1) if (len(arguments) == 3) == (
                name in ("clip", "where")
            ):
                return self._applied(lambda xp, *x: getattr(xp, name)(*x), arguments)
        given = f"{len(arguments)} argument{'s' * (len(arguments) != 1)}"
        raise ValueError(f"{name} in {self.name} does not take {given}")

    def _index(self, node: ast.expr | None) -> Any:
        match node:
            case None:
                return None
            case ast.Constant(value=int() as place) if not isinstance(place, bool):
                return place
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() as place)):
                return -place
            case ast.Slice(lower=lower, upper=upper, step=None):
                return slice(self._index(lower), self._index(upper))
        raise self._unreadable()

    def _entries(self, array: Any, place: tuple) -> Any:
        """JAX would take the nearest entry in place of one that is not there."""
        pairs = zip(place, array.shape, strict=False)
        if len(place) > array.ndim or any(isinstance(i, int) and not -n <= i < n for i, n in pairs):
            raise ValueError(
                f"{self.name} has an index outside the shape {array.shape}; dates and assets are "
                "counted from 0"
            )
        return array[place]
