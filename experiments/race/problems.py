"""The rows of the race: each problem, its peers, and the errors to reach. Errors are relative."""

import tomllib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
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
    "least_squares": "QuantLib least squares",
    "calibration": "QuantLib calibration",
    "exposure": "Simulated exposure",
}
DIMENSION = 100  # of the semilinear equations
FIXINGS, EXERCISES = 12, 9  # of the Asian, and of the Bermudan
CHECKED = 14  # contracts of a book
RECOVERY, BUTTERFLY_WIDTH = 0.4, 10.0
WITHOUT_SEARCH = ("positions", "cva")  # the kinds whose functions take no tolerance
FIRST_GREEKS = ("spot", "vol", "dividend", "rate", "time", "correlation")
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
    barrier: Any = None  # below the spot
    heston: Any = None  # v0, kappa, theta, sigma and rho
    drops: Any = None  # the times of cash dividends, and their amounts
    expiries: Any = None  # these three are a local volatility, as in `Surface`
    levels: Any = None
    vols: Any = None
    jumps: Any = None  # their intensity, and the mean and deviation of their logarithms
    highest_vol: Any = None  # if it is uncertain; `vol` is then the lowest
    sign: Any = -1.0  # of an "american", a "european" or a position: 1 for a call, −1 for a put
    early: Any = None  # whether each position is American
    quantity: Any = None  # of each call in a netted set
    hazard: Any = None

    def numbers(self) -> dict[str, np.ndarray]:
        given = {name: x for name, x in vars(self).items() if name not in ("kind", "sign")}
        return {name: np.asarray(x, float) for name, x in given.items() if x is not None}

    @property
    def size(self) -> int:
        """How many prices are asked for."""
        return 1 if self.kind == "cva" else np.size(self.strike)

    def sample(self) -> np.ndarray:
        return np.linspace(0, self.size - 1, min(self.size, CHECKED)).astype(int)

    def contracts(self) -> list["Terms"]:
        """The sample of a book, or the one contract."""
        return [self] if self.size == 1 else [self.contract(place) for place in self.sample()]

    def contract(self, place: int) -> "Terms":
        own = replace(self, strike=self.strike[place].item(), maturity=self.maturity[place].item())
        if self.kind != "positions":
            return own
        kind = "american" if self.early[place] else "european"
        return replace(own, kind=kind, sign=self.sign[place].item(), early=None)

    def payoff(self, index: Any) -> Any:
        """Of a straddle, a call spread or a butterfly, for NumPy or JAX arrays."""
        excess = index - self.strike
        if self.kind == "butterfly":
            return (BUTTERFLY_WIDTH - abs(excess)).clip(0)
        if self.kind == "spread":
            return (excess + SPREAD_WIDTH).clip(0) - 2 * (excess - SPREAD_WIDTH).clip(0)
        return abs(excess)


class Match(NamedTuple):
    peer: str
    error: float


class Row(NamedTuple):
    title: str
    terms: Terms
    matches: tuple[Match, ...]  # a peer that comes twice runs once, to its smallest error
    greeks: tuple[str, ...] = ()  # those of FIRST_GREEKS that are checked


class Rung(NamedTuple):
    """One setting of a contestant. `run` maps a seed to the values that are checked."""

    label: str
    run: Callable[[int], Any]
    random: bool = False
    compiled: bool = False
    share: float = 1.0  # of the row's contracts, that one run prices
    ladder: int = 0  # which, if the peer has several


Move = Callable[[float], tuple[Terms, float]]


def bumps(terms: Terms, greeks: tuple[str, ...]) -> list[tuple[str, Move]]:
    """Each of the greeks, and what moves the terms and the elapsed time along it."""

    def along(name: str, direction: Any) -> Move:
        name = "vols" if name == "vol" and terms.vols is not None else name
        return lambda h: (replace(terms, **{name: getattr(terms, name) + h * direction}), 0.0)

    axes = np.eye(len(terms.spot)) if np.ndim(terms.spot) else [1.0]
    moves = [(name, along(name, axis)) for name in ("spot", "vol", "dividend") for axis in axes]
    moves += [("rate", along("rate", 1.0)), ("time", lambda h: (terms, h))]
    if terms.correlation is not None:
        moves.append(("correlation", along("correlation", 1.0)))
    return [move for move in moves if move[0] in greeks]


def _book(
    terms: Terms,
    strikes: tuple[float, float],
    maturities: tuple[float, float],
    shape: tuple[int, int] = (40, 25),
) -> Terms:
    strike, maturity = np.meshgrid(
        np.linspace(*strikes, shape[0]), np.linspace(*maturities, shape[1])
    )
    return replace(terms, strike=strike.ravel(), maturity=maturity.ravel())


def _in_fitted_surface(terms: Terms) -> Terms:
    """A fit to the S&P 500, with a spot of 100. For QuantLib, its times are whole days of 360."""
    path = Path(__file__).parents[2] / "tests/markets/spx_surface.toml"
    market = tomllib.loads(path.read_text("utf-8"))["market"]
    days = np.round(365 * np.array(market["vol"]["times"]))
    rows = np.unique(days, return_index=True)[1]
    levels = 100 / market["spot"] * np.array(market["levels"])
    surface = {"levels": levels[rows], "vols": np.array(market["vol"]["values"])[rows]}
    return replace(terms, rate=0.037, dividend=0.012, expiries=days[rows] / 360, **surface)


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
_PUT = Terms("european", 1.0)
_HESTON = replace(_PUT, heston=(0.04, 1.5, 0.04, 0.8, -0.7))  # 2 kappa theta / sigma² is 0.19
_CLARKE_PARROTT = Terms("american", 0.25, 10.0, 10.0, rate=0.1, heston=(0.0625, 5, 0.16, 0.9, 0.1))
_PAYING = replace(_AMERICAN, vol=0.25, drops=((0.2, 0.8), (2.0, 2.5)))
_LEVELS = (10, 60, 80, 90, 100, 110, 120, 150, 1000)
_SMILE = (0.4, 0.4, 0.31, 0.26, 0.22, 0.19, 0.2, 0.24, 0.24)
# Beside a local volatility, vol sets the width of QuantLib's grid.
_LOCAL = replace(_PUT, vol=0.25, expiries=[1.0], levels=[_LEVELS], vols=np.array([_SMILE]))
_FITTED = _book(_in_fitted_surface(replace(_PUT, vol=0.45)), (92, 107), (0.25, 1.0), (6, 4))
_POSITIONS = replace(
    _book(Terms("positions", 1.0, vol=0.25, dividend=0.02), (90, 110), (0.5, 1.7)),
    sign=np.resize([1.0, 1.0, -1.0, -1.0], 1000),
    early=np.resize([False, True], 1000),
)
_NETTED = replace(
    _book(Terms("cva", 1.0, vol=0.25), (85, 115), (0.5, 2.0), (3, 4)),
    quantity=np.resize([2.0, -3.0, 1.0, -1.0, 2.0], 12),
    hazard=0.05,
)
_BATES = replace(
    Terms("european", 0.5, rate=0.02, dividend=0.06, sign=1.0),
    heston=(0.04, 2.0, 0.04, 0.25, -0.5),
    jumps=(0.2, -0.58, 0.4),
)
_UNCERTAIN = Terms("butterfly", 0.25, vol=0.15, highest_vol=0.25, rate=0.1)
_MAX_CALL = Terms("max_call", 3.0, spot=np.full(5, 100.0), dividend=0.1)

_ONE_ASSET = (Match("regression", 1e-3), Match("crank_nicolson", 1e-4))
_IN_A_BOOK = (Match("crank_nicolson", 1e-4),)
_ONE_RATE = (Match("sobol", 1e-4), Match("choi", 1e-4))
_BUMPED = (Match("sobol", 1e-4),)
_EXERCISED = (Match("differences", 5e-4), Match("fixed_point", 5e-4))

# The deep peer's errors are those that its README gives for its own recipe.
ROWS = {
    "allen-cahn": Row("Allen–Cahn, d = 100", Terms("allen_cahn", 0.3), (Match("deep", 9.8e-3),)),
    "hjb": Row("HJB, d = 100", Terms("hjb", 1.0), (Match("deep", 3e-4),)),
    "straddle": Row("Two-rate straddle", _STRADDLE, (*_ONE_ASSET, Match("crank_nicolson", 1e-5))),
    "spread": Row("Two-rate call spread", _SPREAD, _ONE_ASSET),
    "two-rate-basket": Row(
        "Two-rate straddle on 5 assets", _TWO_RATE_BASKET, (Match("regression", 1e-3),)
    ),
    "straddle-book": Row(
        "1,000 two-rate straddles", _book(_STRADDLE, (85, 115), (0.5, 2.0)), _IN_A_BOOK
    ),
    "spread-book": Row(
        "1,000 two-rate call spreads", _book(_SPREAD, (100, 108), (0.13, 0.25)), _IN_A_BOOK
    ),
    "basket": Row("Basket call on 5 assets", _BASKET, _ONE_RATE),
    "asian": Row("Asian call, 12 dates", _ASIAN, _ONE_RATE),
    "basket-greeks": Row("Basket call, 18 greeks", _BASKET, _BUMPED, FIRST_GREEKS),
    "asian-greeks": Row("Asian call, 5 greeks", _ASIAN, _BUMPED, FIRST_GREEKS),
    "american": Row("American put", _AMERICAN, _EXERCISED),
    "american-book": Row(
        "1,000 American puts", _book(_AMERICAN, (90, 110), (0.5, 1.7)), _EXERCISED
    ),
    "dividends": Row(
        "American put, cash dividends",
        _PAYING,
        (Match("differences", 1e-4), Match("differences", 1e-5)),
    ),
    "barrier": Row(
        "Down-and-out call", Terms("barrier", 1.0, barrier=90.0), (Match("differences", 1e-4),)
    ),
    "local-vol": Row("European put, local volatility", _LOCAL, (Match("differences", 2e-5),)),
    "surface-greeks": Row(
        "24 puts in a fitted surface, 3 greeks",
        _FITTED,
        (Match("differences", 5e-4),),
        ("spot", "vol", "rate"),
    ),
    "portfolio": Row(
        "1,000 positions, 4 greeks",
        _POSITIONS,
        (Match("differences", 5e-4),),
        ("spot", "vol", "dividend", "rate"),
    ),
    "cva": Row("CVA of 12 netted calls", _NETTED, (Match("exposure", 1e-3),)),
    "uncertain": Row(
        "Butterfly, uncertain volatility", _UNCERTAIN, (Match("crank_nicolson", 1e-4),)
    ),
    "bates": Row("European call, Bates", _BATES, (Match("differences", 5e-4),)),
    "heston": Row("European put, Heston", _HESTON, (Match("differences", 1e-4),)),
    "heston-american": Row("American put, Heston", _CLARKE_PARROTT, (Match("differences", 5e-4),)),
    "max-call": Row("Bermudan max-call on 5 assets", _MAX_CALL, (Match("least_squares", 2e-3),)),
}
FIT = "chain-fit"  # the one row that has no error to reach
ROW_NAMES = (*ROWS, FIT)
