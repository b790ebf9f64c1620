"""ftm-jax, by the method that `tolerance=` picks or by the default.

It is timed under `jax.jit`, with every number as an argument, and with the compiler options that a
direct call of the library has.
"""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import ftm_jax as ftm
from ftm_jax.pricing.contracts.base import Contract
from ftm_jax.pricing.markets.base import Market
from ftm_jax.sampling.sparse import Sparse
from ftm_jax.tracing.compiling import compiler_options

from .measure import Job, error_of, measure
from .problems import DIMENSION, EXERCISES, FIXINGS, ROWS, SAMPLE, SPREAD_WIDTH, Row, Rung, Terms
from .results import Point

jax.config.update("jax_enable_x64", True)

_EQUATIONS = ("allen_cahn", "hjb")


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
    match terms.kind:
        case "american":
            return ftm.American(ftm.Put(strike), maturity)
        case "asian":
            return ftm.Asian(ftm.Call(strike), maturity * jnp.arange(1, FIXINGS + 1) / FIXINGS)
        case "barrier":
            return ftm.Barrier(ftm.Call(strike), maturity, lower=terms.barrier)
        case "max_call":
            dates = maturity * jnp.arange(1, EXERCISES + 1) / EXERCISES
            return ftm.Bermudan(ftm.BestOf(ftm.Call(strike)), dates)
        case "european":
            payoff = ftm.Put(strike)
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
        return ftm.Heston(terms.spot, *terms.heston, terms.rate)
    if terms.smile is not None:
        levels, vols = terms.smile
        return ftm.LocalVol(terms.spot, ftm.Surface([1.0], levels, jnp.array([vols])), terms.rate)
    return ftm.BlackScholes(
        terms.spot,
        terms.vol,
        terms.rate,
        borrow_rate=terms.borrow_rate,
        dividend=terms.dividend,
        correlation=terms.correlation,
        discrete_dividends=None if terms.drops is None else ftm.Dividends(*terms.drops),
    )


def _values(row: Row, method: ftm.Method | None, numbers: dict[str, Array], seed: int) -> Array:
    terms, key = Terms(row.terms.kind, **numbers), jax.random.key(seed)
    if terms.kind in _EQUATIONS:
        return ftm.solve(_equation(terms), method, key=key).y0
    if not row.greeks:
        return ftm.price(_contract(terms), _market(terms), method, key=key)
    g = ftm.greeks(_contract(terms), _market(terms), method, order=1, key=key)
    parts = (g.price, g.delta, g.vega, g.dividend_rho, g.rho, g.theta, g.correlation)
    return jnp.hstack([part for part in parts if part is not None])


def _label(method: ftm.Method) -> str:
    space, sampler = method.space, method.sampler
    steps = method.steps if isinstance(method.steps, int) else len(method.steps) - 1
    points = type(sampler).__name__ + f"({sampler.points})" * (not isinstance(sampler, Sparse))
    return f"{type(space).__name__}({space.order}), {steps} steps, {points}"


def _rung(row: Row, method: ftm.Method | None) -> Rung:
    numbers = jax.device_put(row.terms.numbers())
    job = jax.jit(partial(_values, row, method), compiler_options=compiler_options())
    contracts = np.size(row.terms.strike)
    checked = SAMPLE if contracts > 1 else ...
    return Rung(
        "default" if method is None else _label(method),
        lambda seed: np.asarray(job(numbers, seed))[checked],
        random=method is None or not method.sampler.exact,  # the default may be either
        compiled=True,
        contracts=contracts,
    )


def tolerance_of(job: Job) -> float | None:
    """The absolute error for the smallest price that is checked. Greeks come after the prices."""
    prices = job.values[: len(ROWS[job.row].terms.contracts())]
    return None if job.error is None else job.error * min(map(abs, prices))


def enter(job: Job) -> Point | str:
    """What the method achieved, or why the search found none."""
    row, tolerance = ROWS[job.row], tolerance_of(job)
    method, first, start = None, {}, time.perf_counter()
    try:
        if row.terms.kind in _EQUATIONS:
            # The process's first call is a user's, so it is also the cold start.
            solution = ftm.solve(_equation(row.terms), tolerance=tolerance)
            y0 = float(solution.y0)
            first = {"cold": time.time() - job.launched, "cold_error": error_of(job, [y0])}
            method = solution.method if tolerance else None
        elif tolerance:
            method = ftm.pick_method(_contract(row.terms), _market(row.terms), tolerance)
    except ftm.ToleranceError as error:
        return f"ToleranceError after {time.perf_counter() - start:.0f} s: {error}"
    search = time.perf_counter() - start if tolerance else None
    return measure(job, _rung(row, method))._replace(search=search, **first)
