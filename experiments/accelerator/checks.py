"""A price and its greeks from each engine, and their comparison with the stored references."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ftm_jax as ftm
from ftm_jax.tracing.compiling import compiler_options

STORED = Path(__file__).with_name("references.json")
QUARTERS, STRIKES, MATURITIES = np.arange(1, 5) / 4, np.array([90, 100, 115]), [[0.5], [2.0]]
HESTON = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.5, "rho": -0.7}
JUMPS = 0.3, -0.1, 0.15
EXPOSED = np.array([0.3, 0.6, 0.9])

Values = Mapping[str, Any]


class Check(NamedTuple):
    """The errors allowed are relative, and are the manual's for double precision."""

    values: Callable[[], Values]
    price: float
    greeks: float
    gamma: float = 0.0

    def allowed(self, name: str, precision: str) -> float:
        kind = {"price": 0, "exposure": 0, "gamma": 2}.get(name, 1)
        return max(self[1 + kind], _IN_SINGLE[kind] * (precision == "single"))


_IN_SINGLE = 5e-4, 5e-3, 2e-2  # the manual's too


def _greeks(*terms: Any, order: int = 1) -> Values:
    return vars(ftm.greeks(*terms, order=order))


def _with_slopes(price: Callable[..., jax.Array], **at: float) -> Values:
    """The names are those of the derivatives in each argument."""
    both = jax.jacfwd(lambda x: (price(*x),) * 2, has_aux=True)
    slopes, value = jax.jit(both, compiler_options=compiler_options())(jnp.array([*at.values()]))
    return {"price": value} | dict(zip(at, np.moveaxis(slopes, -1, 0), strict=True))


def hjb(states: int) -> ftm.BSDE:
    forward, terminal = ftm.Brownian(np.zeros(states), 2**0.5), lambda x: jnp.log((1 + x @ x) / 2)
    return ftm.BSDE(forward, lambda t, x, y, z: z @ z / 2, terminal, 1.0)


def _two_rates(spot: Any = 100, vol: Any = 0.2) -> ftm.BlackScholes:
    return ftm.BlackScholes(spot, vol, 0.01, borrow_rate=0.06)


def _american() -> Values:
    put, method = ftm.American(ftm.Put(100), 1), ftm.Method(ftm.StateChaos(256))
    return _greeks(put, ftm.BlackScholes(100, 0.2, 0.03), method, order=2)


def _asian() -> Values:
    asian = ftm.Asian(ftm.Straddle(100), QUARTERS, average="geometric")
    method = ftm.Method(ftm.PathChaos(3), 4, ftm.Sobol(2**13))  # the default takes half a minute
    return _with_slopes(lambda *x: ftm.price(asian, _two_rates(*x), method), delta=100.0, vega=0.2)


def _heston() -> Values:
    def price(spot: jax.Array, vol: jax.Array) -> jax.Array:
        market = ftm.Heston(spot, **HESTON | {"v0": vol**2}, rate=0.03)
        return ftm.price(ftm.European(ftm.Put(100), 1), market)

    return _with_slopes(price, delta=100.0, vega=0.2)


def _bermudan() -> Values:
    put = ftm.Bermudan(lambda s: jnp.maximum(100 - jnp.exp(jnp.log(s).mean()), 0), QUARTERS)

    def price(spot: jax.Array, vol: jax.Array) -> jax.Array:
        return ftm.price(put, ftm.BlackScholes(jnp.full(5, spot), vol, 0.05, correlation=0.5))

    return _with_slopes(price, delta=100.0, vega=0.3)


def _book() -> Values:
    def price(spot: jax.Array, vol: jax.Array) -> jax.Array:
        market = ftm.LocalVol(spot, lambda t, s: vol * jnp.sqrt(100 / s), 0.03)
        return ftm.price(ftm.European(ftm.Call(STRIKES), MATURITIES), market)

    return _with_slopes(price, delta=100.0, vega=0.2)


def _jumps() -> Values:
    market = ftm.BlackScholes(100, 0.2, 0.03, jumps=ftm.NormalJumps(*JUMPS))
    return _greeks(ftm.European(ftm.Put(100), 1), market)


def _exposure() -> Values:
    held = ftm.Portfolio([(1, ftm.Asian(ftm.Call(STRIKES), QUARTERS, average="geometric"))])
    return {"exposure": ftm.exposure(held, ftm.BlackScholes(100, 0.2, 0.03), EXPOSED).positive}


CHECKS = {
    "StateChaos: an American put": Check(_american, 5e-4, 5e-3, 3e-2),
    "StateChaos: HJB on 100 states": Check(lambda: {"price": ftm.solve(hjb(100)).y0}, 1e-3, 0),
    "PathChaos: a two-rate Asian": Check(_asian, 5e-4, 5e-3),
    "Nested grid: a two-rate straddle": Check(
        lambda: _greeks(ftm.European(ftm.Straddle(100), 2), _two_rates(), order=2), 1e-4, 2e-3, 1e-2
    ),
    "Elements: a put under Heston": Check(_heston, 2e-4, 2e-3),
    "Regression: a Bermudan on 5 assets": Check(_bermudan, 1e-3, 3e-2),
    "Transposed: a book under CEV": Check(_book, 2e-5, 1e-3),
    "Jumps: a put under Merton": Check(_jumps, 2e-5, 1e-4),
    "Paths: the exposure of Asians": Check(_exposure, 2e-2, 0),
}


class Miss(NamedTuple):
    name: str
    error: float
    allowed: float

    @property
    def passes(self) -> bool:
        return self.error <= self.allowed  # which a NaN is not


def compared(name: str, precision: str) -> list[Miss]:
    """The largest relative error of each quantity that has a reference."""
    check, stored = CHECKS[name], json.loads(STORED.read_text("utf-8"))[name]["values"]
    with jax.enable_x64(precision == "double"):
        found = jax.device_get({key: x for key, x in check.values().items() if key in stored})
    dtype = np.float64 if precision == "double" else np.float32
    if wrong := [key for key, x in found.items() if x.dtype != dtype]:
        raise TypeError(f"{wrong} did not come in {precision} precision")
    return [
        Miss(key, np.abs(found[key] / np.array(x) - 1).max(), check.allowed(key, precision))
        for key, x in stored.items()
    ]
