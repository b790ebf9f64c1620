"""A program for release 0.2, which uses each public name that it added, and arguments by keyword.

It is never edited to suit a later release. results.json is what it printed under 0.2, at eb179cb,
and the files in saved/ are as that release's `write_market` wrote them.
"""

import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import jax
import jax.numpy as jnp
import numpy as np

import ftm_jax as ftm

HERE = Path(__file__).parent


def markov(order):
    return ftm.Method(space=ftm.MarkovChaos(order=order))


def one_state():
    rate = ftm.SDE(
        x0=0.03,
        drift=lambda t, r: 0.5 * (0.04 - r),
        diffusion=lambda t, r: 0.2 * jnp.sqrt(r),
        lower=0,
        upper=None,
    )
    bond = ftm.solve(ftm.BSDE(rate, lambda t, r, y, z: r * y, lambda r: 1.0, 5.0), tolerance=None)
    knocked = ftm.BSDE(
        forward=ftm.GeometricBrownian(100.0, 0.05, 0.2),
        driver=ftm.AffineDriver(0.05, 0.0),
        terminal=ftm.Call(100),
        horizon=1.0,
        events=[ftm.Move(fn=lambda t, x: x - 3, times=[0.5])],
        exit=ftm.Exit(value=lambda t, x: 1.0, lower=85, upper=None),
    )
    call = ftm.solve(knocked, markov(96))
    return {
        "bond": [bond.y0, bond.z0, *bond.at(t=2.0, x=0.05)],
        "call": [call.y0, call.z0, *call.at(t=0.25, x=110.0)],
        "many points": jax.vmap(call.at, (None, 0))(0.75, jnp.array([95.0, 105.0, 120.0])),
        "order given": call.method.space.order,
        "ok": [isinstance(s, ftm.Solution) and s.status == ftm.Status.OK for s in (bond, call)],
    }


def more_states():
    pair = ftm.SDE(
        x0=jnp.array([0.2, -0.1]),
        drift=lambda t, x: jnp.stack([x[1] - x[0], -0.5 * x[1]]),
        diffusion=lambda t, x: jnp.array([[0.5, 0.0], [0.2, 0.4]]),
    )
    reaction = ftm.BSDE(pair, lambda t, x, y, z: y**3 - y, lambda x: jnp.cos(x.sum() + 0.5), 1.0)
    two = ftm.solve(reaction, markov((32, 24)))
    y, z = two.at(t=0.5, x=jnp.array([0.3, 0.1]))
    noise = ftm.Brownian(jnp.zeros(10), 2**0.5)
    control = ftm.BSDE(noise, lambda t, x, y, z: z @ z / 2, lambda x: jnp.log(9 + x @ x), 1.0)
    space = ftm.FeatureChaos(order=3, features=lambda t, x: x @ x)
    return {
        "two states": [two.y0, *two.z0, y, *z],
        "orders given": two.method.space.order,
        "features": ftm.solve(control, ftm.Method(space)).y0,
    }


def rates():
    return ftm.Curve(times=[0.4, 1.0, 2.0], values=[0.02, 0.035, 0.05])


def dividends():
    return ftm.Dividends(times=[0.2, 0.8], cash=[2.0, 1.0], proportion=[0.0, 0.01])


def curves():
    vols = ftm.Curve([0.4, 1.0, 2.0], [0.3, 0.25, 0.22])
    return ftm.BlackScholes(100, vols, rates(), dividend=0.01, discrete_dividends=dividends())


def surface():
    values = [[0.34, 0.22, 0.19], [0.29, 0.22, 0.2]]
    vol = ftm.Surface(times=[0.5, 2.0], levels=[70, 100, 130], values=values)
    return ftm.LocalVol(
        spot=100, vol=vol, rate=rates(), borrow_rate=None, dividend=0.01, discrete_dividends=None
    )


def heston():
    variance = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.5, "rho": -0.7}
    return ftm.Heston(
        spot=100, **variance, rate=0.03, borrow_rate=None, dividend=0.01, discrete_dividends=None
    )


def markets():
    put, book = ftm.European(ftm.Put(95), 1), ftm.European(ftm.Put([95, 105]), [[0.5], [1.0]])
    elastic = ftm.LocalVol(100, lambda t, spot: 2 / jnp.sqrt(spot), 0.01, borrow_rate=0.06)
    greeks = ftm.greeks(put, curves(), order=1)
    names = ["price", "delta", "vega", "theta", "rho", "dividend_rho"]
    return {
        "American": ftm.price(ftm.American(ftm.Call(100), 1), curves()),
        "surface": ftm.price(book, surface()),
        "function": ftm.price(ftm.European(ftm.Straddle(100), 1), elastic, markov(96)),
        "Heston": ftm.price(put, heston()),
    } | {name: getattr(greeks, name) for name in names}


def contracts():
    flat, dates = ftm.BlackScholes(100, 0.25, 0.04), [0.5, 1.0, 1.5]
    cases = {
        "out": ftm.Barrier(
            payoff=ftm.Call(100), maturity=1, lower=75, upper=140, knock="out", rebate=2.0
        ),
        "in": ftm.Barrier(payoff=ftm.Put(100), maturity=1, lower=80, knock="in", rebate=1.0),
        "lookback": ftm.Exotic(payoff=lambda path: jnp.maximum(path.max() - 105, 0), dates=dates),
        "seasoned": ftm.Asian(ftm.Call(100), dates, past=[90, 104]),
    }
    return {name: ftm.price(contract, flat) for name, contract in cases.items()}


def tolerances():
    """The methods that are picked, and the sizes of the estimates, are free to change."""
    bsde = ftm.BSDE(ftm.Brownian(0.0), lambda t, x, y, z: z**2 / 2, jnp.cos, 1.0)
    call, market = ftm.European(ftm.Call(100), 1.0), ftm.BlackScholes(100, 0.2, 0.03)
    method = ftm.pick_method(contract=call, market=market, tolerance=1e-6, side="seller")
    error = ftm.price_error(contract=call, market=market, method=method, side="seller", key=None)
    return {
        "y0": ftm.solve(bsde=bsde, tolerance=1e-4).y0,
        "price": ftm.price(contract=call, market=market, tolerance=1e-6),
        "under jit": jax.jit(lambda market: ftm.price(call, market, method))(market),
        "met": isinstance(error, ftm.ErrorEstimate) and error.total <= 1e-6,
        "types": [isinstance(method, ftm.Method), issubclass(ftm.ToleranceError, ValueError)],
    }


def files():
    def read(folder):
        names = ("curves", "surface", "heston", "single")
        paying, local, random, single = (ftm.read_market(path=folder / f"{n}.toml") for n in names)
        paid, kinds = paying.discrete_dividends, (ftm.BlackScholes, ftm.LocalVol, ftm.Heston)
        return {
            "kinds": list(map(isinstance, (paying, local, random), kinds)),
            "curves": [paying.vol.times, paying.vol.values, paying.rate.values],
            "dividends": [paid.times, paid.cash, paid.proportion],
            "surface": [*local.vol.times, *np.ravel(local.vol.levels), *local.vol.values.ravel()],
            "Heston": [random.v0, random.kappa, random.theta, random.sigma, random.rho],
            "single": [single.spot, single.vol, single.rate, single.spot.dtype == np.float32],
        }

    with TemporaryDirectory() as folder:
        for saved in (HERE / "saved").glob("*.toml"):
            ftm.write_market(market=ftm.read_market(saved), path=Path(folder) / saved.name)
        again = read(Path(folder))
    return read(HERE / "saved") | {f"{name} again": value for name, value in again.items()}


def calibration():
    quotes = ftm.read_quotes(HERE.parent / "0.1" / "chain.csv")
    fit = ftm.calibrate_chain(quotes=quotes, model="local-vol", discrete_dividends=None)
    return {
        "forward": fit.forward,
        "kinds": [isinstance(fit.market, ftm.LocalVol), isinstance(fit.market.vol, ftm.Surface)],
    }


def command(words):
    arguments = [sys.executable, "-m", "ftm_jax", *words.split(), "--json"]
    return json.loads(subprocess.check_output(arguments, cwd=HERE))


COMMANDS = [
    "price barrier.toml --greeks 0",
    "price autocallable.toml --greeks 0",
    "price saved/surface.toml --style american --payoff put --strike 95 --maturity 1 --greeks 0",
    "price saved/heston.toml --payoff put --strike 95 --maturity 1 --greeks 0",
    "price --payoff call --strike 105 --maturity 1.6 --spot 100 --vol 0.4:30%,2:22% "
    "--rate 0.5:2%,2:3% --discrete-dividends 0.2:1.5,0.7:2% --tolerance 1e-3 --greeks 0",
]
PARTS = {
    part.__name__: part
    for part in (one_state, more_states, markets, contracts, tolerances, files, calibration)
}


def results(part):
    if part in COMMANDS:
        return command(part)
    return {name: np.asarray(value, float).tolist() for name, value in PARTS[part]().items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps({part: results(part) for part in [*PARTS, *COMMANDS]}))
