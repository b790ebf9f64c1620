"""Time, error and memory in many dimensions: python -m experiments.many_dimensions

The error of a sampled price is its root mean square over some keys.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from rich.console import Console
from scipy import stats

import ftm_jax as ftm
from experiments._timing import timed
from tests.references import max_spread, published

from ._study import table

Priced = Callable[[jax.Array], jax.Array]


def max_call(assets: int) -> tuple[Priced, float]:
    contract = ftm.Bermudan(ftm.BestOf(ftm.Call(100)), np.arange(1, 10) / 3)
    market = ftm.BlackScholes([100] * assets, 0.2, 0.05, dividend=0.1)
    value = published.row(f"bcj_max_call_d{assets}_S100")["value"]
    return lambda key: ftm.price(contract, market, key=key), value


def spread() -> tuple[Priced, float]:
    contract = ftm.European(ftm.BestOf(ftm.Call(120) - 2 * ftm.Call(150)), 0.5)
    market = ftm.BlackScholes([100] * 100, 0.2, 0.04, borrow_rate=0.06)
    bounds = max_spread.bounds(100, 100, 0.2, 0.04, 0.06, 0.5, [(1, 120), (-2, 150)])
    return lambda key: ftm.price(contract, market, key=key), float(np.mean(bounds))


def default_risk() -> tuple[Priced, float]:
    def driver(t: jax.Array, x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
        return (jnp.interp(y, jnp.array([50.0, 70.0]), jnp.array([0.2, 0.02])) / 3 + 0.02) * y

    bsde = ftm.BSDE(ftm.GeometricBrownian(jnp.full(100, 100.0), 0.02, 0.2), driver, jnp.min, 1)
    return lambda key: ftm.solve(bsde, key=key).y0, 57.3


def hjb() -> tuple[Priced, float]:
    """Less the value without the driver."""
    paid = np.log(0.5 + stats.chi2(1000).ppf((np.arange(10**5) + 0.5) / 10**5))
    forward = ftm.Brownian(jnp.zeros(1000), 2**0.5)
    bsde = ftm.BSDE(forward, lambda t, x, y, z: 5 * z @ z, lambda x: jnp.log((1 + x @ x) / 2), 1.0)
    method = ftm.Method(ftm.FeatureChaos(3, lambda t, x: x @ x))
    added = -np.log(np.exp(-10 * (paid - paid.mean())).mean()) / 10
    return lambda key: ftm.solve(bsde, method, key=key).y0 - paid.mean(), added


def measured(priced: Priced, keys: int) -> tuple[np.ndarray, float, float]:
    """The values, the seconds for one once compiled, and the gigabytes of working memory."""
    memory = jax.jit(priced).lower(jax.random.key(0)).compile().memory_analysis()
    priced(jax.random.key(0)).block_until_ready()
    values, seconds = timed(lambda: [float(priced(jax.random.key(n))) for n in range(keys)])
    return np.array(values), seconds / keys, memory.temp_size_in_bytes / 1e9


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    cases = {
        "Bermudan max-call, 50 assets": (max_call(50), 3),
        "Two-rate max spread, 100 assets": (spread(), 2),
        "Default risk, 100 assets": (default_risk(), 5),
        "HJB, 1,000 dimensions": (hjb(), 2),
    }
    rows = []
    for name, ((priced, value), keys) in cases.items():
        values, seconds, memory = measured(priced, keys)
        error = np.sqrt(np.mean((values / value - 1) ** 2))
        figures = f"{values.mean():.5g}", f"{value:.5g}", f"{error:.2%}"
        rows.append([name, *figures, f"{seconds:.2f}", f"{memory:.2f}"])
    headings = "Problem", "Mean", "Reference", "Error", "Seconds", "GB"
    Console(width=110).print(table("Many dimensions", headings, rows))


if __name__ == "__main__":
    main()
