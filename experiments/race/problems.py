"""The rows of the race: each problem, who runs it, and the target. Errors are relative."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

OURS = "ours"
NAMES = {
    OURS: "ftm-jax",
    "deep": "deep-fbsde-nn",
    "regression": "Regression Monte Carlo",
    "crank_nicolson": "Crank–Nicolson",
    "sobol": "QuantLib Sobol",
    "differences": "QuantLib differences",
    "choi": "QuantLib Choi",
    "fixed_point": "QuantLib QdFp",
}
DIMENSION = 100  # of the semilinear equations
FIXINGS = 12
SAMPLE = np.linspace(0, 999, 14).astype(int)  # the contracts of a book that are checked
SPREAD_WIDTH = 5.0  # the call spread is long one call this far below, and short two this far above


@dataclass(frozen=True)
class Terms:
    """A problem's numbers. In a book, the strike and the maturity are arrays."""

    kind: str
    maturity: Any
    strike: Any = 100.0
    spot: Any = 100.0
    vol: Any = 0.2
    rate: float = 0.05
    dividend: Any = 0.0
    borrow_rate: float | None = None
    correlation: float | None = None
    weights: Any = None

    def contracts(self) -> list["Terms"]:
        """The sample of a book, or the one contract."""
        if np.ndim(self.strike) == 0:
            return [self]
        pairs = zip(self.strike[SAMPLE].tolist(), self.maturity[SAMPLE].tolist(), strict=True)
        return [replace(self, strike=strike, maturity=maturity) for strike, maturity in pairs]

    def payoff(self, index: Any) -> Any:
        """Of a straddle or a call spread, for NumPy or JAX arrays."""
        excess = index - self.strike
        if self.kind == "spread":
            return (excess + SPREAD_WIDTH).clip(0) - 2 * (excess - SPREAD_WIDTH).clip(0)
        return abs(excess)


class Match(NamedTuple):
    peer: str
    error: float
    target: float | None = None  # the peer's warm time over ours
    cold_target: float | None = None


class Row(NamedTuple):
    title: str
    terms: Terms
    matches: tuple[Match, ...]  # a peer that comes twice runs once, to its first error
    greeks: bool = False


class Rung(NamedTuple):
    """One setting of a contestant. `run` maps a seed to the values that are checked."""

    label: str
    run: Callable[[int], Any]
    random: bool = False
    compiled: bool = False
    contracts: int = 1  # how many one run prices


def bumps(terms: Terms) -> list[tuple[str, Callable[[float], tuple[Terms, float]]]]:
    """Each first-order greek, and what moves the terms and the elapsed time along it."""

    def along(name: str, direction: Any) -> Callable[[float], tuple[Terms, float]]:
        return lambda h: (replace(terms, **{name: getattr(terms, name) + h * direction}), 0.0)

    axes = np.eye(len(terms.spot)) if np.ndim(terms.spot) else [1.0]
    moves = [(name, along(name, axis)) for name in ("spot", "vol", "dividend") for axis in axes]
    moves += [("rate", along("rate", 1.0)), ("time", lambda h: (terms, h))]
    if terms.correlation is not None:
        moves.append(("correlation", along("correlation", 1.0)))
    return moves


def _book(terms: Terms, strikes: tuple[float, float], maturities: tuple[float, float]) -> Terms:
    strike, maturity = np.meshgrid(np.linspace(*strikes, 40), np.linspace(*maturities, 25))
    return replace(terms, strike=strike.ravel(), maturity=maturity.ravel())


_FIVE = {"spot": np.full(5, 100.0), "dividend": np.zeros(5), "correlation": 0.5}
_STRADDLE = Terms("straddle", 2.0, rate=0.01, borrow_rate=0.06)
_SPREAD = replace(_STRADDLE, kind="spread", maturity=0.25)
_TWO_RATE_BASKET = replace(
    _STRADDLE,
    kind="basket_straddle",
    maturity=1.0,
    vol=np.full(5, 0.2),
    weights=np.full(5, 0.2),
    **_FIVE,
)
_WEIGHTS = np.array([0.05, 0.15, 0.2, 0.25, 0.35])
_BASKET = Terms("basket", 1.0, 90.0, vol=np.full(5, 0.5), rate=0.1, weights=_WEIGHTS, **_FIVE)
_ASIAN = Terms("asian", 1.0)
_AMERICAN = Terms("american", 1.0)

_ONE_ASSET = (Match("regression", 1e-3, 100), Match("crank_nicolson", 1e-4, 1))
_IN_A_BOOK = (Match("crank_nicolson", 1e-4, 5),)
_ONE_RATE = (Match("sobol", 1e-4, 5), Match("choi", 1e-4))
_BUMPED = (Match("sobol", 1e-4, 20),)

# The deep peer's errors are those that its README gives for its own recipe.
ROWS = {
    "allen-cahn": Row(
        "Allen–Cahn, d = 100", Terms("allen_cahn", 0.3), (Match("deep", 9.8e-3, 300, 30),)
    ),
    "hjb": Row("HJB, d = 100", Terms("hjb", 1.0), (Match("deep", 3e-4, 300, 30),)),
    "straddle": Row("Two-rate straddle", _STRADDLE, _ONE_ASSET),
    "spread": Row("Two-rate call spread", _SPREAD, _ONE_ASSET),
    "two-rate-basket": Row(
        "Two-rate straddle on 5 assets",
        _TWO_RATE_BASKET,
        (Match("regression", 1e-3, 10), Match("regression", 5e-3)),
    ),
    "straddle-book": Row(
        "1,000 two-rate straddles", _book(_STRADDLE, (85, 115), (0.5, 2.0)), _IN_A_BOOK
    ),
    "spread-book": Row(
        "1,000 two-rate call spreads", _book(_SPREAD, (100, 108), (0.13, 0.25)), _IN_A_BOOK
    ),
    "basket": Row("Basket call on 5 assets", _BASKET, _ONE_RATE),
    "asian": Row("Asian call, 12 dates", _ASIAN, _ONE_RATE),
    "basket-greeks": Row("Basket call, 18 greeks", _BASKET, _BUMPED, greeks=True),
    "asian-greeks": Row("Asian call, 5 greeks", _ASIAN, _BUMPED, greeks=True),
    "american": Row(
        "American put", _AMERICAN, (Match("differences", 5e-4, 1 / 3), Match("fixed_point", 5e-4))
    ),
    "american-book": Row(
        "1,000 American puts",
        _book(_AMERICAN, (90, 110), (0.5, 1.7)),
        (Match("differences", 5e-4, 1), Match("fixed_point", 5e-4)),
    ),
}
