"""The library against itself and against the machine: python -m experiments.speed [section ...]"""

import sys
from collections.abc import Callable, Iterator
from statistics import median
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from rich.console import Console

import ftm_jax as ftm
from experiments._timing import seconds
from ftm_jax.chaos.basis import Basis
from ftm_jax.sampling.points import Chunks, chunk_size, total

TWO_RATES = {"spot": 100, "vol": 0.2, "rate": 0.01, "borrow_rate": 0.06}


def cold_and_warm(fn: Callable, *args: Any, repeats: int = 5, **kwargs: Any) -> tuple[float, float]:
    """Seconds for the first call, which compiles, and the median of the later ones."""
    times = [seconds(lambda: fn(*args, **kwargs)) for _ in range(1 + repeats)]
    return times[0], median(times[1:])


def kernel() -> Iterator[str]:
    basis = Basis(32, 3)
    size = chunk_size(basis.rows + basis.variables)
    normals = jax.random.normal(jax.random.key(0), (-(-(10**5) // size), 32, size))
    points = len(normals) * size

    @jax.jit
    def factored(normals: jax.Array) -> jax.Array:
        chunks = Chunks(normals, lambda g: basis.moments(jnp.cos(g[:1]), basis.table(g)))
        return basis.from_moments(total(chunks, None))[0]

    @jax.jit
    def plain(normals: jax.Array) -> jax.Array:
        rows = jnp.moveaxis(normals, 1, 2).reshape(points, 32)
        return jnp.cos(rows[:, 0]) @ jax.vmap(basis.terms)(rows)

    # The plain way comes last, so that its gigabytes cannot disturb the other timings.
    ours = cold_and_warm(factored, normals, repeats=9)[1]
    dense = 2 * 2048**3 / cold_and_warm(jax.jit(jnp.matmul), *jnp.ones((2, 2048, 2048)))[1]
    theirs = cold_and_warm(plain, normals, repeats=1)[1]
    np.testing.assert_allclose(factored(normals), plain(normals), atol=1e-6)
    rate = 2 * points * basis.rows * (basis.variables + 1) / ours
    yield f"order 3, 32 variables, {points:,} points: {ours * 1e3:.0f} ms"
    yield f"{theirs / ours:.1f} times as fast as the full basis matrix ({theirs:.2f} s)"
    yield f"{rate / dense:.0%} of the dense product's {dense / 1e9:.0f} GFLOP/s"


def scaling() -> Iterator[str]:
    market = ftm.BlackScholes(**TWO_RATES | {"spot": [100] * 5})
    bsde = ftm.hedging_bsde(ftm.European(ftm.Basket(ftm.Straddle(100), [0.2] * 5), 1), market)
    base = None
    for steps, points in ((16, 2**14), (64, 2**14), (16, 2**16)):
        method = ftm.Method(ftm.StateChaos(2), steps, ftm.Sobol(points, driver_points=points))
        cold, warm = cold_and_warm(ftm.solve, bsde, method)
        base = base or warm
        yield f"{steps} steps, {points:,} points: {warm / base:.1f} times; {cold:.1f} s cold"


def greeks() -> Iterator[str]:
    cases = {
        "call": (ftm.European(ftm.Call(100), 1), ftm.BlackScholes(100, 0.2, 0.01)),
        "two-rate straddle": (ftm.European(ftm.Straddle(100), 2), ftm.BlackScholes(**TWO_RATES)),
    }
    for assets in (5, 50):
        basket = ftm.European(ftm.Basket(ftm.Call(100), np.full(assets, 1 / assets)), 1)
        market = ftm.BlackScholes([100] * assets, 0.3, 0.05, correlation=0.5)
        cases[f"basket of {assets}"] = basket, market
    for name, case in cases.items():
        price = cold_and_warm(ftm.price, *case)[1]
        first = cold_and_warm(ftm.greeks, *case, order=1)[1]
        yield f"{name}: greeks(order=1) costs {first / price:.1f} prices of {price * 1e3:.1f} ms"


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    sections = {section.__name__: section for section in (kernel, scaling, greeks)}
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"unknown sections {sorted(unknown)}; choose from {list(sections)}")
    console = Console(highlight=False)
    for name in sys.argv[1:] or sections:
        console.rule(name)
        for line in sections[name]():
            console.print(line)


if __name__ == "__main__":
    main()
