"""What each row is checked against. None of it uses the library or a contestant's code."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from tests.references import semilinear
from tests.references.closed_forms import black_scholes
from tests.references.finite_differences import two_rate_price

from .problems import DIMENSION, FIXINGS, Row, Terms, bumps

GREEK_SLACK = 10  # a greek may be this many times further off than the price
_DIFFERENCES = "extrapolated finite differences on a fine grid"
_SOURCES = {
    "allen_cahn": "extrapolated finite volumes in the radius",
    "hjb": "the Cole–Hopf formula",
    "straddle": _DIFFERENCES,
    "spread": _DIFFERENCES,
    "american": _DIFFERENCES,
    "basket": "Gauss–Hermite quadrature, exact along one direction",
    "asian": "a recursion on the density of the average",
    "basket_straddle": (
        "an approximation: finite differences for one log-normal asset with the basket's "
        "variance, plus that asset's error at one rate"
    ),
}


class Reference(NamedTuple):
    values: list[float]
    scales: list[float]  # what each difference is divided by
    source: str


def reference(row: Row) -> Reference:
    terms, source = row.terms, _SOURCES[row.terms.kind]
    values = [_price(contract) for contract in terms.contracts()]
    scales = [abs(value) for value in values]
    if row.greeks:
        names, moves = zip(*bumps(terms), strict=True)
        slopes = np.array([(_price(*move(1e-4)) - _price(*move(-1e-4))) / 2e-4 for move in moves])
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
    market = (terms.spot, terms.vol, terms.rate, terms.maturity, terms.borrow_rate)
    if terms.kind == "american":
        return two_rate_price(lambda s: np.maximum(terms.strike - s, 0), *market, american=True)
    return two_rate_price(terms.payoff, *market)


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
