"""Writes references.json, from solvers and formulas that share no code with the library.

python -m experiments.accelerator.references

It needs the test extra. The checks only read the file, so they need neither QuantLib nor tests/.
"""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from tests.references import averages, closed_forms, finite_differences, jumps, quantlib, semilinear

from .checks import EXPOSED, HESTON, JUMPS, MATURITIES, QUARTERS, STORED, STRIKES, Values

_BUMP = 1e-3  # of the argument. A central difference is then off by about its square


def _bumped(price: Callable[..., Any], **at: float) -> Values:
    """The names are those of the derivatives in each argument."""
    point, found = np.array(list(at.values())), {"price": price(*at.values())}
    for name, step in zip(at, np.diag(_BUMP * point), strict=True):
        found[name] = (price(*point + step) - price(*point - step)) / (2 * step.sum())
    return found


def _only(values: Values, *more: str) -> Values:
    return {name: values[name] for name in ("price", "delta", "gamma", "vega", "theta", *more)}


def _asian(spot: float, vol: float) -> float:
    straddle = closed_forms.vanilla_payoff("straddle", 100)
    return averages.two_rate_geometric_asian(straddle, spot, vol, 0.01, 0.06, QUARTERS)


def _heston(spot: float, vol: float) -> float:
    return quantlib.heston_put(spot, 100.0, 0.03, **HESTON | {"v0": vol**2})


def _bermudan(spot: float, vol: float) -> float:
    """The geometric mean of five assets with a correlation of 0.5 is itself log-normal."""
    own = vol * (0.5 + 0.5 / 5) ** 0.5
    return quantlib.bermudan_price("put", spot, 100, own, 0.05, QUARTERS, (vol**2 - own**2) / 2)


def _cev(spot: float, vol: float) -> np.ndarray:
    return np.array(
        [closed_forms.cev_call(spot, STRIKES, 10 * vol, 0.5, 0.03, end) for (end,) in MATURITIES]
    )


def _merton(spot: float, vol: float, rate: float) -> float:
    return jumps.european(-1, spot, 100, 1, rate, 0, vol, ("normal", *JUMPS))


def _exposure() -> Values:
    """Options that are held are never a debt, so their mean value grows at the rate."""
    price = closed_forms.geometric_asian("call", 100, STRIKES, 0.2, 0.03, QUARTERS).sum()
    return {"exposure": price * np.exp(0.03 * EXPOSED)}


def _straddle() -> Values:
    payoff = closed_forms.vanilla_payoff("straddle", 100)
    return _only(finite_differences.two_rate_greeks(payoff, 100, 0.2, 0.01, 2, 0.06), "borrow_rho")


SOURCES: dict[str, tuple[str, Callable[[], Values]]] = {
    "StateChaos: an American put": (
        "QuantLib's QdFpAmericanEngine at high precision, bumped",
        lambda: _only(quantlib.american_greeks("put", 100, 100, 0.2, 0.03, 1), "rho"),
    ),
    "StateChaos: HJB on 100 states": (
        "Cole and Hopf's transform, in tests/references/semilinear.py",
        lambda: {"price": semilinear.hjb(100, 1.0)},
    ),
    "PathChaos: a two-rate Asian": (
        "Finite differences in the mean, in tests/references/averages.py, bumped",
        lambda: _bumped(_asian, delta=100.0, vega=0.2),
    ),
    "Nested grid: a two-rate straddle": (
        "Crank-Nicolson, in tests/references/finite_differences.py",
        _straddle,
    ),
    "Elements: a put under Heston": (
        "QuantLib's AnalyticHestonEngine, bumped",
        lambda: _bumped(_heston, delta=100.0, vega=0.2),
    ),
    "Regression: a Bermudan on 5 assets": (
        "QuantLib's finite differences on the geometric mean, bumped",
        lambda: _bumped(_bermudan, delta=100.0, vega=0.3),
    ),
    "Transposed: a book under CEV": (
        "The non-central chi-squared formula, in tests/references/closed_forms.py, bumped",
        lambda: _bumped(_cev, delta=100.0, vega=0.2),
    ),
    "Jumps: a put under Merton": (
        "Lewis's integral, in tests/references/jumps.py, bumped",
        lambda: _bumped(_merton, delta=100.0, vega=0.2, rho=0.03),
    ),
    "Paths: the exposure of Asians": (
        "The formula for a geometric Asian, in tests/references/closed_forms.py",
        _exposure,
    ),
}


def computed() -> dict[str, Any]:
    return {
        name: {"source": source, "values": {k: np.asarray(x).tolist() for k, x in fn().items()}}
        for name, (source, fn) in SOURCES.items()
    }


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(row)}" for name, row in computed().items())
    STORED.write_text("{\n" + ",\n".join(rows) + "\n}\n", "utf-8")
