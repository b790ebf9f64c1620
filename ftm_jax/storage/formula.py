"""Payoffs as text, such as `call(95) - 2*call(105)`. The text is parsed and never run."""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

from . import values

_STRUCK = {
    "call": "Call",
    "put": "Put",
    "straddle": "Straddle",
    "digital-call": "DigitalCall",
    "digital-put": "DigitalPut",
}
_OF_ASSETS = {"basket": "Basket", "best-of": "BestOf", "worst-of": "WorstOf"}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.USub: operator.neg,
    ast.UAdd: lambda operand: operand,
}
_HYPHEN = re.compile(r"\b(digital|best|worst)[- ](?=[a-z])")
_SIGNS = str.maketrans("−–×", "--*")  # as a word processor writes them
_LONGEST = 1000

# A payoff is made later, from the contract's strike, so that a mistake shows before JAX loads.
Part = float | Callable[[Any], Any]


def cleaned(name: str, text: Any) -> str:
    if not isinstance(text, str) or len(text) > _LONGEST:
        raise ValueError(f"{name} must be text of at most {_LONGEST} characters")
    return " ".join(text.lower().translate(_SIGNS).split())


class Formula:
    """A parsed payoff. Names that have no strike of their own take the contract's."""

    def __init__(self, name: str, text: Any):
        self.name, self.text = name, cleaned(name, text)
        self.needs_strike = self.of_assets = False
        self.baskets: list[list[float]] = []  # the weights of each
        try:
            self.build = self._payoff(ast.parse(_HYPHEN.sub(r"\1_", self.text), mode="eval").body)
        except (SyntaxError, RecursionError, ZeroDivisionError):
            raise self._unreadable() from None

    def _unreadable(self) -> ValueError:
        return ValueError(
            f"cannot read {self.name} {values.shown(self.text)}; write it like 'put', "
            "'call(95) - 2*call(105)', 'best-of(call(100))' or 'basket(call(5), [1, -1])'"
        )

    def _payoff(self, node: ast.expr) -> Callable[[Any], Any]:
        part = self._part(node)
        if not callable(part):
            raise self._unreadable()
        return part

    def _number(self, node: ast.expr) -> float:
        part = self._part(node)
        if callable(part):
            raise self._unreadable()
        return part

    def _part(self, node: ast.expr) -> Part:
        match node:
            case ast.Constant(value=int() | float()):
                return values.number(f"a number in {self.name}", node.value)
            case ast.Name(id=name):
                return self._named(name, [])
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._named(name, arguments)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=operand):
                return _combined(node.op, self._part(operand))
            case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult(), left=left, right=right):
                parts = self._part(left), self._part(right)
                if not (isinstance(node.op, ast.Mult) and all(map(callable, parts))):
                    return _combined(node.op, *parts)
            case ast.BinOp(op=ast.Div(), left=left, right=right):
                return _combined(ast.Mult(), self._part(left), 1 / self._number(right))
        raise self._unreadable()

    def _named(self, name: str, arguments: list[ast.expr]) -> Part:
        if name == "path" or any("path" in ast.unparse(each) for each in arguments):
            raise ValueError(f"{self.name} reads the path, so give it the style exotic")
        name = values.choice("payoff", name, _STRUCK | _OF_ASSETS)
        self.of_assets |= name in _OF_ASSETS
        match name, arguments:
            case _, [] if name in _STRUCK:
                self.needs_strike = True
                return lambda strike: _made(name, strike)
            case _, [own] if name in _STRUCK:
                level = self._number(own)
                return lambda _: _made(name, level)
            case "best-of" | "worst-of", [of]:
                inner = self._payoff(of)
                return lambda strike: _made(name, inner(strike))
            case "basket", [of, ast.List(elts=items)]:
                inner, weights = self._payoff(of), [self._number(item) for item in items]
                self.baskets.append(weights)
                return lambda strike: _made(name, inner(strike), weights)
        raise self._unreadable()


def _made(name: str, *terms: Any) -> Any:
    # Not from the package's top, which would import calibration and optax too.
    from ..pricing import multi_asset, struck

    module = struck if name in _STRUCK else multi_asset
    return getattr(module, (_STRUCK | _OF_ASSETS)[name])(*terms)


def _combined(op: ast.AST, *parts: Part) -> Part:
    apply = _OPERATORS[type(op)]
    if not any(map(callable, parts)):
        return apply(*parts)
    return lambda strike: apply(*(part(strike) if callable(part) else part for part in parts))
