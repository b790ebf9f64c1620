"""Made-up positions in options on the S&P 500, for the market in spx_surface.toml."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import ftm_jax as ftm

MARKET_FILE = Path(__file__).with_name("spx_surface.toml")
TODAY = date(2026, 3, 13)


class Position(NamedTuple):
    quantity: int
    kind: str
    strike: float
    expiry: str

    @property
    def maturity(self) -> float:
        return (date.fromisoformat(self.expiry) - TODAY).days / 365

    def payment(self, spots: np.ndarray) -> np.ndarray:
        sign = 1 if self.kind == "call" else -1
        return self.quantity * np.maximum(sign * (spots - self.strike), 0)


EUROPEANS = (
    Position(70, "call", 6650, "2026-03-20"),
    Position(-20, "put", 6300, "2026-03-20"),
    Position(20, "call", 7000, "2026-04-17"),
    Position(40, "put", 6400, "2026-04-17"),
    Position(30, "call", 6800, "2026-06-18"),
    Position(50, "put", 6250, "2026-06-18"),
    Position(-70, "call", 6600, "2026-09-18"),
    Position(50, "put", 6350, "2026-09-18"),
    Position(-40, "call", 7000, "2026-12-18"),
    Position(-30, "put", 6100, "2026-12-18"),
    Position(-80, "call", 6650, "2027-03-19"),
    Position(-40, "put", 6500, "2027-03-19"),
    Position(-50, "call", 6750, "2026-03-20"),
    Position(-70, "put", 6550, "2026-03-20"),
    Position(-40, "call", 6600, "2026-04-17"),
    Position(-80, "put", 6300, "2026-04-17"),
    Position(10, "call", 7150, "2026-06-18"),
    Position(-50, "put", 5950, "2026-06-18"),
    Position(-60, "call", 6750, "2026-09-18"),
    Position(-80, "put", 6550, "2026-09-18"),
    Position(30, "call", 6800, "2026-12-18"),
    Position(-50, "put", 6550, "2026-12-18"),
)
AMERICANS = (
    Position(30, "put", 6600, "2026-06-18"),
    Position(-20, "put", 7000, "2026-09-18"),
    Position(40, "put", 6200, "2026-12-18"),
    Position(-10, "put", 7400, "2027-03-19"),
    Position(15, "call", 6500, "2026-12-18"),
)


def quantities(positions: Sequence[Position]) -> np.ndarray:
    return np.array([position.quantity for position in positions], float)


def portfolio(positions: Sequence[Position]) -> Any:
    """Of Europeans, on their dates."""
    payoffs = {"call": ftm.Call, "put": ftm.Put}
    return ftm.Portfolio((n, ftm.European(payoffs[kind](k), end)) for n, kind, k, end in positions)


def book(style: Any, positions: Sequence[Position]) -> Any:
    """One unit of each, as a `European` or an `American`. A quantity would change the exercise."""
    calls = np.array([position.kind == "call" for position in positions], float)
    strikes = np.array([position.strike for position in positions], float)
    payoff = ftm.Call(strikes) * calls + ftm.Put(strikes) * (1 - calls)
    return style(payoff, np.array([position.maturity for position in positions]))
