"""ftm-jax, under `jax.jit` with every number as an argument."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import ftm_jax as ftm

from .problems import DIMENSION, FIXINGS, SAMPLE, SPREAD_WIDTH, Row, Rung, Terms

jax.config.update("jax_enable_x64", True)

Setting = tuple[str, ftm.Method | None]
DEFAULT: Setting = ("default", None)
_EUROPEAN, _AMERICAN = (0.1, 0.3), (0.0, 1.0)


def _grid(order: int, steps: int, points: int, spacing: tuple[float, float]) -> Setting:
    method = ftm.Method(ftm.StateChaos(order), steps, ftm.Quadrature(points), spacing=spacing)
    return f"order {order}, {steps} steps, {points} nodes", method


def _sampled(order: int, steps: int, points: int, driver_points: int) -> Setting:
    sampler = ftm.Sobol(points, driver_points=driver_points)
    label = f"order {order}, {steps} steps, {points:,} and {driver_points:,} points"
    return label, ftm.Method(ftm.StateChaos(order), steps, sampler)


def _corrected(steps: int, points: int, driver_points: int) -> Setting:
    """With the space left out, `price` picks the order and corrects it along the basket's line."""
    method = ftm.Method(steps=steps, sampler=ftm.Sobol(points, driver_points=driver_points))
    return f"{steps} steps, {points:,} and {driver_points:,} points", method


def _smooth(points: int) -> Setting:
    return f"{points:,} smoothed points", ftm.Method(sampler=ftm.Sobol(points, smooth=True))


# From coarse to fine, by the name of the row.
LADDERS: dict[str, list[Setting]] = {
    "allen-cahn": [_sampled(1, 4, 2**10, 2**8), _sampled(1, 4, 2**13, 2**9), DEFAULT],
    "hjb": [_sampled(2, 4, 2**15, 2**11), _sampled(2, 4, 2**16, 2**13), DEFAULT],
    "straddle": [
        _grid(16, 4, 42, _EUROPEAN),
        _grid(32, 8, 64, _EUROPEAN),
        _grid(80, 14, 96, _EUROPEAN),
        _grid(96, 20, 128, _EUROPEAN),
        DEFAULT,
    ],
    "spread": [
        _grid(32, 8, 64, _EUROPEAN),
        _grid(64, 16, 96, _EUROPEAN),
        _grid(96, 20, 128, _EUROPEAN),
        DEFAULT,
    ],
    "two-rate-basket": [
        _corrected(2, 2**10, 2**8),
        _corrected(3, 2**12, 2**10),
        _corrected(4, 2**13, 2**11),
        DEFAULT,
    ],
    "straddle-book": [
        _grid(96, 16, 96, _EUROPEAN),
        _grid(128, 18, 104, _EUROPEAN),
        _grid(160, 40, 256, _EUROPEAN),
    ],
    "spread-book": [_grid(64, 16, 96, _EUROPEAN), _grid(96, 32, 128, _EUROPEAN)],
    "basket": [_smooth(2**12), _smooth(2**13), DEFAULT],
    "asian": [_smooth(2**10), _smooth(2**11), DEFAULT],
    "basket-greeks": [_smooth(2**13), DEFAULT],
    "asian-greeks": [_smooth(2**10), _smooth(2**11)],
    "american": [_grid(64, 16, 192, _AMERICAN), _grid(96, 20, 256, _AMERICAN), DEFAULT],
    "american-book": [_grid(96, 20, 256, _AMERICAN), _grid(128, 32, 384, _AMERICAN)],
}


def _equation(terms: Terms) -> ftm.BSDE:
    forward = ftm.Brownian(jnp.zeros(DIMENSION), 2**0.5)
    if terms.kind == "hjb":
        return ftm.BSDE(
            forward,
            lambda t, x, y, z: jnp.sum(z**2) / 2,
            lambda x: jnp.log((1 + jnp.sum(x**2)) / 2),
            terms.maturity,
        )
    return ftm.BSDE(
        forward,
        lambda t, x, y, z: y**3 - y,
        lambda x: 1 / (2 + 0.4 * jnp.sum(x**2)),
        terms.maturity,
    )


def _contract(terms: Terms) -> ftm.European | ftm.American | ftm.Asian:
    strike, maturity = terms.strike, terms.maturity
    match terms.kind:
        case "american":
            return ftm.American(ftm.Put(strike), maturity)
        case "asian":
            return ftm.Asian(ftm.Call(strike), maturity * jnp.arange(1, FIXINGS + 1) / FIXINGS)
        case "spread":
            payoff = ftm.Call(strike - SPREAD_WIDTH) - 2 * ftm.Call(strike + SPREAD_WIDTH)
        case "straddle":
            payoff = ftm.Straddle(strike)
        case "basket":
            payoff = ftm.Basket(ftm.Call(strike), terms.weights)
        case "basket_straddle":
            payoff = ftm.Basket(ftm.Straddle(strike), terms.weights)
    return ftm.European(payoff, maturity)


def _values(row: Row, method: ftm.Method | None, numbers: dict[str, Array], seed: int) -> Array:
    terms, key = Terms(row.terms.kind, **numbers), jax.random.key(seed)
    if terms.kind in ("allen_cahn", "hjb"):
        return ftm.solve(_equation(terms), method, key=key).y0
    market = ftm.BlackScholes(
        terms.spot,
        terms.vol,
        terms.rate,
        borrow_rate=terms.borrow_rate,
        dividend=terms.dividend,
        correlation=terms.correlation,
    )
    if not row.greeks:
        return ftm.price(_contract(terms), market, method, key=key)
    g = ftm.greeks(_contract(terms), market, method, order=1, key=key)
    parts = (g.price, g.delta, g.vega, g.dividend_rho, g.rho, g.theta, g.correlation)
    return jnp.hstack([part for part in parts if part is not None])


def ladder(name: str, row: Row, contestant: str) -> Iterator[Rung]:
    given = {k: v for k, v in asdict(row.terms).items() if k != "kind" and v is not None}
    numbers = jax.device_put({k: np.asarray(v, float) for k, v in given.items()})
    random = row.terms.kind not in ("straddle", "spread", "american")
    contracts = np.size(row.terms.strike)
    checked = SAMPLE if contracts > 1 else ...

    def rung(label: str, method: ftm.Method | None) -> Rung:
        job = jax.jit(partial(_values, row, method))
        return Rung(
            label, lambda seed: np.asarray(job(numbers, seed))[checked], random, True, contracts
        )

    return (rung(*setting) for setting in LADDERS[name])
