"""A program for release 0.1, which uses each of its public names, and arguments by keyword.

It is never edited to suit a later release. results.json is what it printed under 0.1, at 446443e.
"""

import json
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import ftm_jax as ftm

HERE = Path(__file__).parent


def equations():
    def solved(bsde, **method):
        return ftm.solve(bsde=bsde, method=ftm.Method(**method), key=jax.random.key(1), mesh=None)

    driver = ftm.AffineDriver(
        a=0.05, b=0.1, remainder=lambda t, x, y, z: 0.1 * ftm.positive_part(u=y - 0.5)
    )
    own = ftm.BSDE(
        forward=ftm.Brownian(x0=0.2, scale=1.0), driver=driver, terminal=jnp.cos, horizon=1
    )
    solution = solved(
        own,
        space=ftm.StateChaos(order=16),
        steps=8,
        sampler=ftm.Quadrature(points=64),
        scheme=ftm.SecondOrder(),
        spacing=(1, 1),
    )
    sde = ftm.SDE(x0=1.0, drift=lambda t, x: -x, diffusion=lambda t, x: 0.3 + 0 * x)
    mean = ftm.PathDependent(fn=jnp.mean, times=[0.5, 1.0])
    on_paths = solved(
        ftm.BSDE(sde, ftm.AffineDriver(0.05, 0.0), mean, 1.0),
        space=ftm.PathChaos(order=1),
        steps=4,
        sampler=ftm.Sobol(points=4096, driver_points=1024, smooth=False),
        scheme=ftm.ImplicitEuler(),
    )
    growth = ftm.GeometricBrownian(x0=1.0, drift=0.0, vol=0.1, correlation=None)
    coupon = ftm.Event(fn=lambda t, x, y: y + 0.1 * x, times=[0.5])
    paid = ftm.BSDE(growth, lambda t, x, y, z: 0.05 * y, jnp.square, 1.0, events=[coupon])
    iterated = solved(
        paid,
        space=ftm.StateChaos(2),
        steps=4,
        sampler=ftm.MonteCarlo(points=2**17),
        scheme=ftm.Picard(iterations=2),
    )
    error = ftm.estimate_error(bsde=own, method=solution.method, key=None, mesh=None)
    parts = error.sampling + error.time + error.truncation + error.rounding
    return {
        "y0": [solution.y0, on_paths.y0, iterated.y0],
        "z0": solution.z0,
        "ok": solution.status == ftm.Status.OK and bool(ftm.Status(1).message),
        "times": solution.times,
        "shapes": [*solution.coefficients.shape, *solution.z_coefficients.shape],
        "along": solution.along(np.full((2, 8), 0.1))[1],
        "iterates": iterated.iterates[0],
        "parts over total": parts / error.total,
    }


def prices():
    one = ftm.BlackScholes(spot=100, vol=0.2, rate=0.03, dividend=0.01, drift=0.05)
    two = ftm.BlackScholes([100, 95], [0.2, 0.3], 0.03, correlation=0.4)
    spread = ftm.European(payoff=ftm.Call(strike=95) - 2 * ftm.Call(105), maturity=0.25)
    digitals = ftm.DigitalCall(strike=110) + ftm.DigitalPut(strike=90)
    basket = ftm.Basket(payoff=ftm.Straddle(strike=100), weights=[0.5, 0.5])
    cases = [
        (ftm.European(digitals, 1), one),
        (ftm.American(payoff=ftm.Put(strike=100), maturity=1), one),
        (ftm.Bermudan(payoff=ftm.Put(100), dates=[0.5, 1]), one),
        (ftm.Asian(payoff=ftm.Call(100), fixings=[0.5, 1], average="geometric"), one),
        (ftm.KnockOut(payoff=ftm.Call(100), dates=[0.5, 1], lower=80, upper=140), one),
        (ftm.European(basket, 1), two),
        (ftm.European(ftm.BestOf(payoff=ftm.Call(100)) + ftm.WorstOf(payoff=ftm.Put(90)), 1), two),
    ]
    funded = ftm.BlackScholes(100, 0.2, 0.01, borrow_rate=0.06)
    greeks = ftm.greeks(contract=spread, market=one, method=None, side="seller", order=2)
    names = ["price", "delta", "gamma", "vega", "vanna", "volga", "theta", "rho", "dividend_rho"]
    return {
        "prices": [ftm.price(contract=contract, market=market) for contract, market in cases],
        "buyer": ftm.price(spread, funded, method=None, side="buyer", key=None, mesh=None),
        "hedging": ftm.solve(ftm.hedging_bsde(contract=spread, market=one, side="seller")).y0,
    } | {name: getattr(greeks, name) for name in names}


def calibration():
    book = ftm.European(ftm.Call([90, 100, 110]), [[0.5], [2.0]])
    quoted = [[12.81, 6.36, 2.62], [19.61, 14.08, 9.73]]
    start = ftm.BlackScholes(100, 0.6, 0.0)
    fit = ftm.calibrate(market=start, contracts=book, prices=quoted, parameters=("vol", "rate"))
    chain = ftm.calibrate_chain(quotes=ftm.read_quotes(path=HERE / "chain.csv", spot=None))
    own = ftm.Quotes(strike=[95, 105], maturity=0.5, is_call=True, bid=[8, 3], ask=[9, 4], spot=100)
    return {
        "fit": [fit.market.vol, fit.parameters["rate"], fit.converged, bool(fit.message)],
        "implied": ftm.implied_vol(price=quoted, contract=book, market=fit.market, side="seller"),
        "chain": [chain.maturity, chain.forward, chain.discount, chain.vol, chain.atm_vol],
        "overall": chain.overall.vol,
        "quotes": [own.strike, own.bid, own.ask],
    }


def command(words):
    arguments = [sys.executable, "-m", "ftm_jax", *words.split(), "--json"]
    return json.loads(subprocess.check_output(arguments, cwd=HERE))


COMMANDS = [
    "price book.toml --vol 25% --greeks 1",
    "price basket.toml --greeks 0",
    "price two_assets.toml --greeks 0",
    "price knock_out.toml --greeks 0",
    "hedge --payoff straddle --strike 100 --spot 100 --vol 0.2 --rate 0.01 --maturity 2",
    "calibrate chain.csv",
]
PARTS = {"equations": equations, "prices": prices, "calibration": calibration}


def results(part):
    if part in COMMANDS:
        return command(part)
    return {name: np.asarray(value, float).tolist() for name, value in PARTS[part]().items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps({part: results(part) for part in [*PARTS, *COMMANDS]}))
