"""What each row is checked against. None of it uses the library or a contestant's code."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from tests.references import jumps, netting, one_factor, published, semilinear, uncertain
from tests.references.closed_forms import black_scholes
from tests.references.diffusions import heston_put
from tests.references.finite_differences import two_rate_price

from .problems import DIMENSION, FIXINGS, RECOVERY, Row, Terms, bumps

GREEK_SLACK = 10  # a greek may be this many times further off than the price
_H = 1e-4
_DIFFERENCES = "extrapolated finite differences on a fine grid"
_SOURCES = {
    "allen_cahn": "extrapolated finite volumes in the radius",
    "hjb": "the Cole–Hopf formula",
    "straddle": _DIFFERENCES,
    "spread": _DIFFERENCES,
    "american": _DIFFERENCES,
    "european": _DIFFERENCES,
    "positions": _DIFFERENCES,
    "cva": _DIFFERENCES,
    "butterfly": "extrapolated monotone differences on a fine grid",
    "barrier": "the closed form, by reflection",
    "max_call": "the middle of the interval 26.138 to 26.174, of Becker, Cheridito and Jentzen",
    "basket": "Gauss–Hermite quadrature, exact along one direction",
    "asian": "a recursion on the density of the average",
    "basket_straddle": (
        "an approximation: finite differences for one log-normal asset with the basket's "
        "variance, plus that asset's error at one rate"
    ),
}
_UNDER_HESTON = {
    "european": "Lewis's Fourier integral",
    "american": "Ikonen and Toivanen's published value, by finite differences",
}


class Reference(NamedTuple):
    values: list[float]
    scales: list[float]  # what each difference is divided by
    source: str


def reference(row: Row) -> Reference:
    terms = row.terms
    source = (_UNDER_HESTON if terms.heston else _SOURCES)[terms.kind]
    values = [_price(contract) for contract in terms.contracts()]
    scales = [abs(value) for value in values]
    if row.greeks:  # each greek of all the contracts, and then the next
        by_greek = zip(*(bumps(each, row.greeks) for each in terms.contracts()), strict=True)
        names, moves = zip(*(pair for pairs in by_greek for pair in pairs), strict=True)
        slopes = np.array([(_price(*move(_H)) - _price(*move(-_H))) / (2 * _H) for move in moves])
        values += slopes.tolist()
        scales += [GREEK_SLACK * abs(slopes[np.array(names) == name]).max() for name in names]
    return Reference(values, scales, source)


def _price(terms: Terms, elapsed: float = 0.0) -> float:
    match terms.kind:
        case "allen_cahn":
            return semilinear.allen_cahn(DIMENSION, terms.maturity)
        case "hjb":
            return semilinear.hjb(DIMENSION, terms.maturity)
        case "basket":
            return _basket_call(replace(terms, maturity=terms.maturity - elapsed))
        case "asian":
            return _asian_call(terms, elapsed)
        case "basket_straddle":
            return _two_rate_basket(terms)
        case "barrier":
            return _down_and_out_call(terms)
        case "max_call":
            return published.row("bcj_max_call_d5_S100")["value"]
        case "american" if terms.heston:
            return published.row("heston_american_it_S10")["value"]
        case "european" if terms.jumps:
            market = terms.rate, terms.dividend, terms.heston, ("normal", *terms.jumps)
            return jumps.european(terms.sign, terms.spot, terms.strike, terms.maturity, *market)
        case "butterfly":
            market = terms.spot, terms.vol, terms.highest_vol, terms.rate
            return uncertain.price({terms.maturity: terms.payoff}, *market, sign=1, cells=400)
        case "cva":
            return _cva(terms)
        case "european" if terms.heston:
            return heston_put(terms.spot, terms.strike, terms.maturity, terms.rate, *terms.heston)
        case "american" | "european":
            return _call_or_put(terms)
    market = (terms.spot, terms.vol, terms.rate, terms.maturity, terms.borrow_rate)
    return two_rate_price(terms.payoff, *market, nodes=1200, steps=200)


def _call_or_put(terms: Terms) -> float:
    def payoff(spot: np.ndarray) -> np.ndarray:
        return np.maximum(terms.sign * (spot - terms.strike), 0)

    def local(time: float, spot: np.ndarray) -> np.ndarray:
        row = np.searchsorted(terms.expiries[:-1], time)
        return np.interp(np.log(np.maximum(spot, 1)), np.log(terms.levels[row]), terms.vols[row])

    if terms.vols is not None:
        breaks = tuple(terms.expiries)
        model = one_factor.Model(terms.spot, local, terms.rate, None, terms.dividend, (), breaks)
        deal = one_factor.Deal(payoff, terms.maturity)
        # With the nodes on the strike, a small bump of the spot leaves them where they are.
        return one_factor.price(
            model, deal, density=400 // len(breaks) ** 0.25, anchor=terms.strike
        )
    if terms.drops:
        drops = tuple((time, cash, 0.0) for time, cash in zip(*terms.drops, strict=True))
        model = one_factor.Model(terms.spot, terms.vol, terms.rate, drops=drops)
        deal = one_factor.Deal(payoff, terms.maturity, american=True)
        return one_factor.price(model, deal, density=160, steps=200)
    market = terms.spot, terms.vol, terms.rate, terms.maturity, None, terms.dividend
    return two_rate_price(payoff, *market, american=terms.kind == "american")


def _cva(terms: Terms) -> float:
    def paid(maturity: float, spot: np.ndarray) -> np.ndarray:
        own = terms.maturity == maturity
        return (spot[..., None] - terms.strike[own]).clip(0) @ terms.quantity[own]

    payments = [(end, partial(paid, end)) for end in np.unique(terms.maturity)]
    asset = netting.Asset(terms.spot, terms.vol, terms.rate)
    return float(netting.xva(asset, payments, netting.Terms(terms.hazard, RECOVERY))[0])


def _down_and_out_call(terms: Terms) -> float:
    """For a barrier below the strike."""
    spots = [terms.spot, terms.barrier**2 / terms.spot]
    call, image = black_scholes("call", spots, terms.strike, terms.vol, terms.rate, terms.maturity)
    return float(call - (terms.barrier / terms.spot) ** (2 * terms.rate / terms.vol**2 - 1) * image)


def _covariance(terms: Terms) -> np.ndarray:
    correlation = terms.correlation + (1 - terms.correlation) * np.eye(len(terms.spot))
    return correlation * np.outer(terms.vol, terms.vol) * terms.maturity


def _basket_call(terms: Terms, nodes: int = 9) -> float:
    """The first factor raises every asset, so the basket crosses the strike once along it."""
    covariance = _covariance(terms)
    forwards = terms.weights * terms.spot * np.exp((terms.rate - terms.dividend) * terms.maturity)
    first = covariance @ forwards / np.sqrt(forwards @ covariance @ forwards)
    variances, directions = np.linalg.eigh(covariance - np.outer(first, first))
    others = directions[:, 1:] * np.sqrt(variances[1:])
    points, masses = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.indices((nodes,) * (len(first) - 1)).reshape(len(first) - 1, -1).T
    parts = forwards * np.exp(points[index] @ others.T - np.diag(covariance) / 2)
    root = np.zeros(len(parts))
    for _ in range(8):
        at_root = parts * np.exp(np.outer(root, first))
        basket = at_root.sum(axis=1)
        root -= np.log(basket / terms.strike) * basket / (at_root @ first)
    paid = (parts * np.exp(first**2 / 2) * ndtr(first - root[:, None])).sum(axis=1)
    mean = (masses / masses.sum())[index].prod(axis=1) @ (paid - terms.strike * ndtr(-root))
    return float(np.exp(-terms.rate * terms.maturity) * mean)


def _asian_call(terms: Terms, elapsed: float) -> float:
    """The sum of the fixings is S R₁(1 + R₂(1 + …)), for independent returns R."""
    dt = terms.maturity / FIXINGS
    drift = (terms.rate - terms.dividend - terms.vol**2 / 2) * dt
    logs = np.linspace(-1, np.log(FIXINGS) + 2, 600)
    starts, masses = np.zeros(1), np.ones(1)
    for _ in range(FIXINGS - 1):
        kernel = np.exp(-((logs[:, None] - starts - drift) ** 2) / (2 * terms.vol**2 * dt))
        starts, masses = np.logaddexp(0, logs), kernel @ masses
        masses /= masses.sum()
    spots = terms.spot * np.exp(starts) / FIXINGS
    calls = black_scholes(
        "call", spots, terms.strike, terms.vol, terms.rate, dt - elapsed, terms.dividend
    )
    return float(np.exp(-terms.rate * (terms.maturity - dt)) * masses @ calls)


def _two_rate_basket(terms: Terms) -> float:
    """Equal weights and volatilities leave the basket very nearly log-normal."""
    spot = terms.weights @ terms.spot
    shares = terms.weights * terms.spot / spot
    vol = np.sqrt(np.log(shares @ np.exp(_covariance(terms)) @ shares) / terms.maturity)
    middle = (terms.rate + terms.borrow_rate) / 2
    call = _basket_call(replace(terms, rate=middle))
    missed = call - black_scholes("call", spot, terms.strike, vol, middle, terms.maturity)
    alone = two_rate_price(terms.payoff, spot, vol, terms.rate, terms.maturity, terms.borrow_rate)
    return float(alone + 2 * missed)
