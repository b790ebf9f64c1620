"""Coverage and sharpness of `estimate_error`, on random cases with independent references.

python -m experiments.error_study [--seed 0] [--cases 6] [--single] [part of a family's name ...]
"""

import argparse
import time
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

import ftm_jax as ftm
from ftm_jax import Method, MonteCarlo, PathChaos, Quadrature, Sobol, StateChaos
from ftm_jax.equation.problem import Problem
from ftm_jax.pricing.equation import build, sign_of
from ftm_jax.solver import defaults
from ftm_jax.solver.error import assess
from tests.references import closed_forms, semilinear
from tests.references.finite_differences import two_rate_price
from tests.references.max_spread import bounds

PAYOFFS = {
    "call": ftm.Call,
    "put": ftm.Put,
    "straddle": ftm.Straddle,
    "digital_call": ftm.DigitalCall,
}


class Case(NamedTuple):
    bsde: ftm.BSDE
    truth: float | np.ndarray
    is_price: bool = False  # solved as `price` solves it
    known_to: float = 1e-14  # the reference's relative accuracy


def priced(contract, market, truth, known_to=1e-14):
    return Case(build(contract, market, sign_of("seller"))[0], truth, True, known_to)


def vanilla(rng, kind="call", spread=(0.05, 0.8), moneyness=(-1.5, 2.5)):
    maturity, deviation, rate = rng.uniform(0.5, 4), rng.uniform(*spread), rng.uniform(0, 0.06)
    vol = deviation / maturity**0.5
    strike = 100 * np.exp(min(deviation, 1) * rng.uniform(*moneyness))
    truth = closed_forms.black_scholes(kind, 100, strike, vol, rate, maturity)
    market = ftm.BlackScholes(100, vol, rate, drift=rate + 0.2 * vol)
    return priced(ftm.European(PAYOFFS[kind](strike), maturity), market, truth)


def two_rates(rng, kind="straddle"):
    vol, strike, maturity, borrow = rng.uniform((0.1, 85, 0.3, 0.03), (0.4, 115, 2.5, 0.09))
    payoff = closed_forms.vanilla_payoff(kind, strike)
    truth = two_rate_price(payoff, 100, vol, 0.01, maturity, borrow)
    market = ftm.BlackScholes(100, vol, 0.01, borrow_rate=borrow, drift=0.05)
    return priced(ftm.European(PAYOFFS[kind](strike), maturity), market, truth, 1e-6)


class OwnTwoRates(eqx.Module):
    """The two-rate driver as a user would write it, with no affine part split off."""

    vol: float
    drift: float
    rate: float
    borrow: float = 0.06

    def __call__(self, t, x, y, z):
        held = z.sum() / self.vol
        spread = (self.borrow - self.rate) * jnp.maximum(held - y, 0)
        return self.rate * y + (self.drift - self.rate) * held - spread


def own_driver(rng, vols=(0.15, 0.3), euler=False):
    vol, strike, maturity = rng.uniform((vols[0], 95, 1), (vols[1], 110, 2))
    return own_straddle(vol, strike, maturity, euler)


def own_straddle(vol, strike, maturity, euler=False):
    truth = two_rate_price(lambda s: abs(s - strike), 100, vol, 0.01, maturity, 0.06)
    forward = ftm.GeometricBrownian(100.0, 0.05, vol)
    if euler:
        forward = ftm.SDE(100.0, Power(0.05, 1.0), Power(vol, 1.0))
    bsde = ftm.BSDE(forward, OwnTwoRates(vol, 0.05, 0.01), ftm.Straddle(strike), maturity)
    return Case(bsde, truth, known_to=1e-6)


class Power(eqx.Module):
    scale: float
    power: float

    def __call__(self, t, x):
        return self.scale * jnp.maximum(x, 0) ** self.power


def cev(rng):
    strike, beta, vol, maturity = rng.uniform((80, 0.3, 0.15, 0.5), (125, 0.9, 0.4, 2))
    vol *= 100 ** (1 - beta)
    forward = ftm.SDE(100.0, Power(0.05, 1.0), Power(vol, beta))
    bsde = ftm.BSDE(forward, ftm.AffineDriver(0.05, 0.0), ftm.Call(strike), maturity)
    return Case(bsde, closed_forms.cev_call(100, strike, vol, beta, 0.05, maturity), True)


def with_clause(rng, clause):
    vol, strike, maturity, rate = rng.uniform((0.15, 90, 0.5, 0.02), (0.4, 115, 2, 0.08))
    dates, put, lower = np.linspace(0, maturity, 9)[1:], ftm.Put(strike), rng.uniform(65, 85)
    watched = {"knock_out_dates": dates, "lower": lower}
    contract, options = {
        "american": (ftm.American(put, maturity), {"american": True}),
        "bermudan": (ftm.Bermudan(put, dates), {"exercise_dates": dates}),
        "barrier": (ftm.KnockOut(put, dates, lower=lower), watched),
    }[clause]
    payoff = closed_forms.vanilla_payoff("put", strike)
    truth = two_rate_price(payoff, 100, vol, rate, maturity, **options)
    return priced(contract, ftm.BlackScholes(100, vol, rate), truth, 2e-6)


def asian(rng):
    vol, strike = rng.uniform((0.1, 80), (0.8, 130))
    dates = np.sort(rng.uniform(0.1, 2, 6))
    truth = closed_forms.geometric_asian("call", 100, strike, vol, 0.03, dates)
    contract = ftm.Asian(ftm.Call(strike), dates, average="geometric")
    return priced(contract, ftm.BlackScholes(100, vol, 0.03), truth)


def best_of(rng, vols=(0.1, 0.5)):
    vols, strike, correlation = rng.uniform(*vols, 2), rng.uniform(80, 130), rng.uniform(-0.7, 0.9)
    truth = closed_forms.stulz("max_call", [100, 105], strike, vols, correlation, 0.03, 1.0)
    market = ftm.BlackScholes([100, 105], vols, 0.03, correlation=correlation)
    return priced(ftm.European(ftm.BestOf(ftm.Call(strike)), 1.0), market, truth, 1e-12)


def heavy_sum(rng):
    forward = ftm.GeometricBrownian(np.ones(10), 0.0, rng.uniform(2, 4))
    return Case(ftm.BSDE(forward, ftm.AffineDriver(0.0, 0.0), jnp.sum, 1.0), 10.0, True)


def _bump(x):
    return 1 / (2 + 0.4 * jnp.sum(x**2))


def _log_radius(x):
    return jnp.log((1 + jnp.sum(x**2)) / 2)


def _cubic(t, x, y, z):
    return y**3 - y


def _quadratic(t, x, y, z):
    return jnp.sum(z**2) / 2


def allen_cahn(rng, dimension):
    horizon, forward = rng.uniform(0.2, 1), ftm.Brownian(np.zeros(dimension), 2**0.5)
    truth = semilinear.allen_cahn(dimension, horizon, nodes=400, steps=200)
    return Case(ftm.BSDE(forward, _cubic, _bump, horizon), truth, known_to=1e-7)


def hjb(rng, dimension):
    horizon, forward = rng.uniform(0.3, 1.2), ftm.Brownian(np.zeros(dimension), 2**0.5)
    truth = semilinear.hjb(dimension, horizon)
    return Case(ftm.BSDE(forward, _quadratic, _log_radius, horizon), truth)


def _pair(x):
    return jnp.stack([jnp.cos(x), x**2])


def coupled(rng):
    a, (start, b) = rng.uniform(-1, 1, (2, 2)), rng.uniform(-1, 1, 2)
    truth = expm(-a) @ [np.cos(start - b) * np.exp(-0.5), (start - b) ** 2 + 1]
    return Case(ftm.BSDE(ftm.Brownian(start), ftm.AffineDriver(a, b), _pair, 1.0), truth)


def _source(t, x, y, z):
    return z**2 / 2 - x**2 / 2


def running_cost(rng):
    """Quadratic control, whose value is tanh(T − t) x² / 2 + log cosh(T − t) / 2."""
    start, horizon = rng.uniform((-1, 0.3), (1, 1.5))
    truth = np.tanh(horizon) * start**2 / 2 + np.log(np.cosh(horizon)) / 2
    return Case(ftm.BSDE(ftm.Brownian(start), _source, jnp.zeros_like, horizon), truth)


def _max_spread(x):
    return jnp.maximum(x.max() - 120, 0) - 2 * jnp.maximum(x.max() - 150, 0)


def max_spread(rng):
    forward = ftm.GeometricBrownian(np.full(100, 100.0), 0.06, 0.2)
    bsde = ftm.BSDE(forward, OwnTwoRates(0.2, 0.06, 0.04), _max_spread, 0.5)
    low, high = bounds(100, 100, 0.2, 0.04, 0.06, 0.5, [(1, 120), (-2, 150)])
    return Case(bsde, (low + high) / 2, known_to=3e-4)


_HEAVY, _LOW_VOL = partial(vanilla, spread=(2, 5)), partial(own_driver, vols=(0.005, 0.05))
_AMERICAN, _BERMUDAN = (partial(with_clause, clause=name) for name in ("american", "bermudan"))
_EULER, _PICARD = ftm.ImplicitEuler(), ftm.Picard(3)
_ORDER_2 = Method(StateChaos(2), 32, scheme=_EULER)
FAMILIES = {
    "call, default": (vanilla, None),
    "call, 8 nodes": (vanilla, Method(sampler=Quadrature(8))),
    "call, Monte Carlo": (vanilla, Method(sampler=MonteCarlo(4096))),
    "call, Monte Carlo, heavy tail": (_HEAVY, Method(sampler=MonteCarlo(4096))),
    "call, Sobol": (vanilla, Method(sampler=Sobol(4096))),
    "call, Sobol, heavy tail": (_HEAVY, Method(sampler=Sobol(4096))),
    "call, Sobol, rarely paid": (partial(vanilla, moneyness=(3.5, 5)), Method(sampler=Sobol(4096))),
    "call, smoothed": (partial(vanilla, spread=(0.05, 5)), Method(sampler=Sobol(64, smooth=True))),
    "digital, Sobol": (partial(vanilla, kind="digital_call"), Method(sampler=Sobol(1024))),
    "put, implicit Euler": (partial(vanilla, kind="put"), Method(StateChaos(2), 4, scheme=_EULER)),
    "best of two, default": (best_of, None),
    "best of two, heavy tail": (partial(best_of, vols=(2, 4)), None),
    "sum of ten, heavy tail": (heavy_sum, Method(sampler=Sobol(2**14))),
    "Asian, default": (asian, None),
    "CEV, default": (cev, None),
    "CEV, 4 steps": (cev, Method(PathChaos(1), 4, Sobol(2**14), _EULER)),
    "vector y, Picard": (coupled, Method(StateChaos(3), [0, 0.1, 0.5, 0.7, 1], scheme=_PICARD)),
    "two rates, default": (two_rates, None),
    "two rates, digital": (partial(two_rates, kind="digital_call"), Method(StateChaos(24), 24)),
    "own driver, order 2": (own_driver, _ORDER_2),
    "own driver, order 2, low vol": (_LOW_VOL, _ORDER_2),
    "own driver, order 3, Sobol": (own_driver, Method(StateChaos(3), 16, Sobol(2**13))),
    "own driver, default, low vol": (_LOW_VOL, None),
    "own driver, noisy paths": (own_driver, Method(PathChaos(3), 12, MonteCarlo(1024), _EULER)),
    "own driver, as the paper": (
        partial(own_driver, euler=True),
        Method(PathChaos(2), 8, MonteCarlo(20_000), _PICARD),
    ),
    "American, default": (_AMERICAN, None),
    "Bermudan, paths": (_BERMUDAN, Method(PathChaos(2), 8, Sobol(2**13))),
    "Bermudan, order 32": (_BERMUDAN, Method(StateChaos(32), 8)),
    "barrier, order 32": (partial(with_clause, clause="barrier"), Method(StateChaos(32), 8)),
    "running cost, Picard": (running_cost, Method(StateChaos(1), 16, scheme=ftm.Picard(2))),
    "Allen-Cahn in 2, default": (partial(allen_cahn, dimension=2), None),
    "Allen-Cahn in 5": (partial(allen_cahn, dimension=5), Method(StateChaos(2), 8, Sobol(2**14))),
    "HJB in 1, 12 nodes": (partial(hjb, dimension=1), Method(StateChaos(6), 16, Quadrature(12))),
    "HJB in 20, noisy": (partial(hjb, dimension=20), Method(StateChaos(2), 8, MonteCarlo(2048))),
    "HJB in 100, default": (partial(hjb, dimension=100), None),
    "max spread of 100, default": (max_spread, None),
}


def measure(case, method, key=None):
    """The true errors, the estimate, and whether each error is large enough for a ratio."""
    problem = Problem(case.bsde)
    plan = defaults.plan(problem, method, y0_only=case.is_price)
    y0, _, estimate = assess(problem, plan, key, None, y0_only=case.is_price)
    errors, unknown = np.abs(np.asarray(y0, float) - case.truth), case.known_to * np.abs(case.truth)
    telling = errors > np.maximum(np.asarray(estimate.rounding), 3 * unknown)
    return np.where(telling, errors, np.maximum(errors - unknown, 0)), estimate, telling


def study(name, cases, seed):
    """For each case that solves: its error, its estimate's total, and whether it gives a ratio."""
    draw, method = FAMILIES[name]
    rng = np.random.default_rng([seed, *name.encode()])
    for _ in range(cases):
        errors, estimate, telling = measure(draw(rng), method, jax.random.key(rng.integers(2**31)))
        rows = zip(*(np.ravel(x) for x in (errors, estimate.total, telling)), strict=True)
        yield from (row for row in rows if np.isfinite(row[0]))


def summary(rows):
    """The share of errors that are covered, and the ratios of estimate to error."""
    errors, totals, telling = np.array(rows, float).reshape(-1, 3).T
    return np.mean(errors <= totals), totals[telling > 0] / errors[telling > 0]


def _line(name, rows, seconds):
    covered, ratios = summary(rows)
    spread = np.percentile(ratios, (0, 50, 100), method="nearest") if ratios.size else [np.nan] * 3
    figures = "".join(f"{x:9.3g}" for x in (np.median([row[0] for row in rows]), *spread))
    print(f"{name:32}{len(rows):6}{covered:9.1%}{figures}{seconds:7.0f}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, default=6, help="in each family")
    parser.add_argument("--single", action="store_true", help="use single precision")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.single)
    print(f"{'':58}total / error")
    print(f"{'family':32} cases  covered    error    least   median     most  CPU s")
    everything = []
    for name in (name for name in FAMILIES if any(part in name for part in options.names)):
        start = time.process_time()
        rows = list(study(name, options.cases, options.seed))
        _line(name, rows, time.process_time() - start)
        everything += rows
    _line("all", everything, time.process_time())


if __name__ == "__main__":
    main()
