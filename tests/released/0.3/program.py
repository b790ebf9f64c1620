"""A program for release 0.3, which uses each public name that it added, and arguments by keyword.

It is never edited to suit a later release. results.json is what it printed under 0.3, and the files
in saved/ are as it then wrote them. A run as a script writes those again.
"""

import datetime as dt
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
TODAY = "2026-03-13"


def jump_driver():
    def averse(t, x, y, z, u, weights):
        return z**2 / 2 + weights @ (jnp.expm1(-u) + u)

    forward = ftm.SDE(
        x0=1.0,
        drift=lambda t, x: 0.2,
        diffusion=lambda t, x: 0.3,
        jumps=ftm.DiscreteJumps(intensities=[2.0, 0.5], sizes=[0.1, -0.2]),
        jump=lambda t, x, size: x - size,
    )
    found = ftm.solve(ftm.BSDE(forward, ftm.JumpDriver(fn=averse), lambda x: x, 1.0))
    return {
        "y0": found.y0,
        "z0": found.z0,
        "accurate": found.error < 1e-3,
        "warning": issubclass(ftm.AccuracyWarning, Warning),
    }


def equations():
    def put(x):
        return jnp.maximum(100 - x, 0)

    def calmest(t, x, y, z, hessian):
        return jnp.maximum(0.375 * hessian, 0)

    game = ftm.BSDE(
        ftm.GeometricBrownian(110.0, 0.06, 0.4),
        ftm.AffineDriver(0.06, 0.0),
        put,
        0.5,
        obstacle=ftm.Obstacle(lower=lambda t, x: put(x), upper=lambda t, x: put(x) + 5),
    )
    control = ftm.BSDE(ftm.Brownian(1.0), ftm.HessianDriver(fn=calmest), jnp.square, 1.0)
    pulled = ftm.CoupledSDE(
        x0=1.0, drift=lambda t, x, y, z: -y, diffusion=lambda t, x, y: 0.3, lower=None, upper=None
    )
    wide = ftm.BSDE(
        ftm.Brownian(jnp.zeros(6)), lambda t, x, y, z: z.sum() / 6, lambda x: jnp.cos(x.mean()), 1.0
    )
    narrow = ftm.solve(wide, ftm.Method(directions=1, slope=None))
    return {
        "obstacle": ftm.solve(game).y0,
        "Hessian": ftm.solve(control).y0,
        "coupled": ftm.solve(ftm.BSDE(pulled, lambda t, x, y, z: 0.0, lambda x: x, 0.5)).y0,
        "directions": [narrow.y0, narrow.method.directions],
    }


def saved_markets():
    normal = ftm.NormalJumps(intensity=0.3, mean=-0.1, std=0.15)
    exponential = ftm.ExponentialJumps(intensity=1.0, up=0.4, mean_up=0.1, mean_down=0.2)
    discrete = ftm.DiscreteJumps(intensities=[0.1, 2.0], sizes=[-0.3, 0.05])
    vols = ftm.Surface(["2026-09-18", "2027-03-19"], [80, 120], [[0.3, 0.2], [0.27, 0.21]])
    rates = ftm.Curve(["2026-09-18", "2027-03-19"], [0.02, 0.03])
    paid = ftm.Dividends(["2026-02-13", "2026-08-14"], cash=[1.0, 1.5])
    pair = [ftm.BlackScholes(100, 0.2, 0.03), ftm.BlackScholes(90, 0.3, 0.03, dividend=0.01)]
    return {
        "merton": ftm.BlackScholes(100, 0.2, 0.03, jumps=normal),
        "kou": ftm.BlackScholes(100, 0.16, 0.05, jumps=exponential),
        "heston": ftm.Heston(100, 0.04, 1.5, 0.05, 0.5, -0.7, 0.03, jumps=discrete, date=TODAY),
        "uncertain": ftm.UncertainVol(spot=100, low=0.15, high=0.25, rate=0.1, date=None),
        "joint": ftm.Joint(markets=pair, correlation=0.5),
        "surface": ftm.LocalVol(100, vols, rates, discrete_dividends=paid, jumps=None, date=TODAY),
        "flat": ftm.BlackScholes(100, 0.25, 0.02, date=TODAY),
    }


def markets():
    made, call = saved_markets(), ftm.European(ftm.Call(100), 1.0)
    butterfly = ftm.European(ftm.Call(90) - 2 * ftm.Call(100) + ftm.Call(110), 0.25)
    dates = ["2026-02-13", "2026-09-11"]
    seasoned = ftm.Exotic(lambda path: jnp.maximum(path[1] - path[0], 0), dates, past=[97])
    return {
        "Merton": ftm.price(call, made["merton"]),
        "Kou": ftm.price(call, made["kou"]),
        "uncertain": [ftm.price(butterfly, made["uncertain"], side=s) for s in ("seller", "buyer")],
        "joint": ftm.price(ftm.European(ftm.Basket(ftm.Call(0), [1, -1]), 1.0), made["joint"]),
        "seasoned": ftm.price(seasoned, made["flat"]),
    }


def portfolios():
    call, put = ftm.European(ftm.Call(100), 1), ftm.European(ftm.Put(100), 2)
    held = ftm.Portfolio(positions={"call": (2, call), "put": (-1, put)})
    market = ftm.BlackScholes(100, 0.25, 0.02)
    found = ftm.risk(portfolio=held, market=market, order=1, sticky="strike", side="seller")
    return {
        "price": ftm.price(held, market),
        "net": [found.net.price, found.net.delta, found.net.vega, found.net.theta, found.net.rho],
        "deltas": found.by_position.delta,
        "vegas": found.to_dict()["vega"],
        "notes": len(found.notes),
        "scenarios": ftm.scenarios(held, market, spot=(-0.1, 0.1), vol=(0.02,), days=(0, 7)),
    }


def adjustments():
    held = ftm.Portfolio([(1, ftm.European(ftm.Call(100) - ftm.Put(100), 2))])
    market = ftm.BlackScholes(100, 0.25, 0.02)
    credit = ftm.Credit(
        hazard=0.05, recovery=0.4, own_hazard=0.02, own_recovery=0.3, funding=0.01, threshold=np.inf
    )
    found = ftm.xva(portfolio=held, market=market, credit=credit, method=None, key=None, mesh=None)
    profile = ftm.exposure(portfolio=held, market=market, times=[0.5, 1.5], quantile=0.9)
    return {
        "parts": [found.value, found.clean, found.cva, found.dva, found.fva],
        "accurate": found.error < 1e-2,
        "exposure": [profile.positive, profile.negative, profile.peak],
    }


def files():
    def read(folder):
        merton, kou, heston, uncertain, joint, surface, flat = (
            ftm.read_market(folder / f"{name}.toml") for name in saved_markets()
        )
        today, ends = dt.date.fromisoformat(TODAY), np.asarray(surface.vol.times)
        return {
            "normal": [merton.jumps.intensity, merton.jumps.mean, merton.jumps.std],
            "exponential": [kou.jumps.up, kou.jumps.mean_up, kou.jumps.mean_down],
            "discrete": [heston.jumps.intensities, heston.jumps.sizes],
            "uncertain": [uncertain.low, uncertain.high, isinstance(uncertain, ftm.UncertainVol)],
            "joint": [*joint.spot, joint.markets[1].vol, joint.correlation],
            "dated": [market.date == today for market in (heston, surface, flat, merton)],
            "days": (ends - np.datetime64(TODAY)) / np.timedelta64(1, "D"),
            "surface": [*surface.vol.values.ravel(), *surface.discrete_dividends.cash],
        }

    with TemporaryDirectory() as folder:
        for saved in (HERE / "saved").glob("*.toml"):
            ftm.write_market(ftm.read_market(saved), Path(folder) / saved.name)
        again = read(Path(folder))
    table = ftm.read_positions(
        path=HERE / "positions.csv", root=None, sheet=None, date_order=None, decimal=None
    )
    terms = ftm.read_positions(HERE / "positions.toml")
    positions = {
        "quantities": [*table.quantities, *terms.quantities],
        "strikes": [each.payoff.strike for each in (*table.contracts, *terms.contracts)],
        "names": table.names == ("cap", "floor", "XYZ261218C00100000"),
        "styles": list(map(isinstance, terms.contracts, (ftm.American, ftm.American, ftm.Asian))),
    }
    return read(HERE / "saved") | {f"{name} again": x for name, x in again.items()} | positions


def calibration():
    fit = ftm.calibrate_chain(ftm.read_quotes(HERE.parent / "0.1" / "chain.csv", expiry_time=None))
    held = ftm.Portfolio([(10, ftm.European(ftm.Call(100), fit.maturity[2]))])
    return {"vega": fit.quote_risk(portfolio=held).sum()}


def command(words):
    arguments = [sys.executable, "-m", "ftm_jax", *words.split(), "--json"]
    found = json.loads(subprocess.check_output(arguments, cwd=HERE))
    if "buckets" in found:  # how an expiry's vega is split among strikes is free to change
        found["buckets"]["vega"] = [sum(row) for row in found["buckets"]["vega"]]
    return found


COMMANDS = [
    "risk positions.csv saved/flat.toml --greeks 1 --spot-moves -5%,5% --vol-moves 1% --days 7",
    "xva positions.csv saved/flat.toml --hazard 2% --recovery 30% --own-hazard 1% --funding 1% "
    "--lending 0.5% --threshold 200 --times 2026-06-12,2026-08-14 --quantile 90%",
    "price --payoff put --strike 95 --maturity 2027-03-13 --date 2026-03-13 --spot 100 --vol 0.2 "
    "--rate 0.03 --jumps intensity=0.3,mean=-0.1,std=0.15 --greeks 0",
]
PARTS = {
    part.__name__: part
    for part in (jump_driver, equations, markets, portfolios, adjustments, files, calibration)
}


def results(part):
    if part in COMMANDS:
        return command(part)
    return {name: np.asarray(value, float).tolist() for name, value in PARTS[part]().items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, market in saved_markets().items():
        ftm.write_market(market, HERE / "saved" / f"{name}.toml")
    print(json.dumps({part: results(part) for part in [*PARTS, *COMMANDS]}))
