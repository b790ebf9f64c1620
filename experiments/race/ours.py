"""ftm-jax, by the method that `tolerance=` picks or by the default.

The default is called directly, and so is the search for a cold time. The warm time of a picked
method is under `jax.jit`, with every number as an argument and a direct call's compiler options.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import ftm_jax as ftm
from ftm_jax.pricing.contracts.base import Contract
from ftm_jax.pricing.markets.base import Market
from ftm_jax.sampling.sparse import Sparse
from ftm_jax.tracing.compiling import compiler_options

from .measure import Job, measure
from .problems import (
    BUTTERFLY_WIDTH,
    DIMENSION,
    EXERCISES,
    FIXINGS,
    RECOVERY,
    ROWS,
    SPREAD_WIDTH,
    WITHOUT_SEARCH,
    Row,
    Rung,
    Terms,
)
from .results import Point

jax.config.update("jax_enable_x64", True)

_EQUATIONS = ("allen_cahn", "hjb")
_GREEKS = {
    "spot": "delta",
    "vol": "vega",
    "dividend": "dividend_rho",
    "rate": "rho",
    "time": "theta",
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


def _contract(terms: Terms) -> Contract:
    strike, maturity = terms.strike, terms.maturity
    plain = ftm.Call if terms.sign > 0 else ftm.Put
    match terms.kind:
        case "american":
            return ftm.American(plain(strike), maturity)
        case "asian":
            return ftm.Asian(ftm.Call(strike), maturity * jnp.arange(1, FIXINGS + 1) / FIXINGS)
        case "barrier":
            return ftm.Barrier(ftm.Call(strike), maturity, lower=terms.barrier)
        case "max_call":
            dates = maturity * jnp.arange(1, EXERCISES + 1) / EXERCISES
            return ftm.Bermudan(ftm.BestOf(ftm.Call(strike)), dates)
        case "european":
            payoff = plain(strike)
        case "butterfly":
            wings = ftm.Call(strike - BUTTERFLY_WIDTH) + ftm.Call(strike + BUTTERFLY_WIDTH)
            payoff = wings - 2 * ftm.Call(strike)
        case "spread":
            payoff = ftm.Call(strike - SPREAD_WIDTH) - 2 * ftm.Call(strike + SPREAD_WIDTH)
        case "straddle":
            payoff = ftm.Straddle(strike)
        case "basket":
            payoff = ftm.Basket(ftm.Call(strike), terms.weights)
        case "basket_straddle":
            payoff = ftm.Basket(ftm.Straddle(strike), terms.weights)
    return ftm.European(payoff, maturity)


def _market(terms: Terms) -> Market:
    if terms.heston is not None:
        jumps = None if terms.jumps is None else ftm.NormalJumps(*terms.jumps)
        return ftm.Heston(
            terms.spot, *terms.heston, terms.rate, dividend=terms.dividend, jumps=jumps
        )
    if terms.vols is not None:
        surface = ftm.Surface(terms.expiries, terms.levels, terms.vols)
        return ftm.LocalVol(terms.spot, surface, terms.rate, dividend=terms.dividend)
    if terms.highest_vol is not None:
        return ftm.UncertainVol(terms.spot, terms.vol, terms.highest_vol, terms.rate)
    return ftm.BlackScholes(
        terms.spot,
        terms.vol,
        terms.rate,
        borrow_rate=terms.borrow_rate,
        dividend=terms.dividend,
        correlation=terms.correlation,
        discrete_dividends=None if terms.drops is None else ftm.Dividends(*terms.drops),
    )


def _with_greeks(row: Row, greeks: ftm.Greeks) -> list[Array]:
    parts = [getattr(greeks, _GREEKS.get(name, name)) for name in ("price", *row.greeks)]
    return [part for part in parts if part is not None]


def _values(row: Row, method: ftm.Method | None, numbers: dict[str, Any], seed: int) -> list[Array]:
    """The prices, and then each greek."""
    terms, key = replace(row.terms, **numbers), jax.random.key(seed)
    if terms.kind in _EQUATIONS:
        return [ftm.solve(_equation(terms), method, key=key).y0]
    if not row.greeks:
        return [ftm.price(_contract(terms), _market(terms), method, key=key)]
    return _with_greeks(row, ftm.greeks(_contract(terms), _market(terms), method, order=1, key=key))


def _of_portfolio(row: Row) -> Callable[[int], list[Array]]:
    """Like the peers' options, it is built beforehand."""
    terms, market = row.terms, _market(row.terms)
    if terms.kind == "positions":
        held = ftm.Portfolio([(1, _contract(terms.contract(n))) for n in range(terms.size)])
        return lambda seed: _with_greeks(row, ftm.risk(held, market, order=1).by_position)
    calls = zip(terms.quantity, terms.strike, terms.maturity, strict=True)
    held = ftm.Portfolio([(n, ftm.European(ftm.Call(strike), end)) for n, strike, end in calls])
    return lambda seed: [ftm.xva(held, market, ftm.Credit(terms.hazard, RECOVERY)).cva]


def _label(method: ftm.Method) -> str:
    space, sampler = method.space, method.sampler
    steps = method.steps if isinstance(method.steps, int) else len(method.steps) - 1
    points = type(sampler).__name__ + f"({sampler.points})" * (not isinstance(sampler, Sparse))
    return f"{type(space).__name__}({space.order}), {steps} steps, {points}"


def _rung(row: Row, method: ftm.Method | None) -> Rung:
    if row.terms.kind in WITHOUT_SEARCH:
        values = _of_portfolio(row)
    elif method is None:
        values = partial(_values, row, None, {})
    else:
        jitted = jax.jit(partial(_values, row, method), compiler_options=compiler_options())
        values = partial(jitted, jax.device_put(row.terms.numbers()))
    checked = row.terms.sample() if row.terms.size > 1 else ...
    return Rung(
        "default" if method is None else _label(method),
        lambda seed: np.hstack([np.asarray(part)[checked] for part in values(seed)]),
        random=method is None or not method.sampler.exact,  # the default may be either
        compiled=True,
    )


def tolerance_of(job: Job) -> float | None:
    """The absolute error for the smallest price that is checked. Greeks come after the prices."""
    prices = job.values[: len(ROWS[job.row].terms.contracts())]
    return None if job.error is None else job.error * min(map(abs, prices))


def _call_directly(row: Row, tolerance: float | None) -> ftm.Method | None:
    """Gets the result as a user would, and gives the method that a search has found."""
    terms = row.terms
    if terms.kind in WITHOUT_SEARCH:
        jax.block_until_ready(_of_portfolio(row)(0))
        return None
    if terms.kind in _EQUATIONS:
        solution = ftm.solve(_equation(terms), tolerance=tolerance)
        return solution.method if tolerance else None
    # The search is all that `price` does for a tolerance.
    method = ftm.pick_method(_contract(terms), _market(terms), tolerance) if tolerance else None
    if row.greeks or not tolerance:
        jax.block_until_ready(_values(row, method, {}, 0))
    return method


def enter(job: Job) -> Point | str:
    """What the method achieved, or why the search found none."""
    row = ROWS[job.row]
    try:
        method = _call_directly(row, tolerance_of(job))
    except ftm.ToleranceError as error:
        return f"ToleranceError after {time.time() - job.launched:.0f} s: {error}"
    cold = time.time() - job.launched
    return measure(job, _rung(row, method))._replace(cold=cold)
