"""Least-squares regression Monte Carlo for two rates, after Gobet, Lemor and Warin.

Each step fits the value and the hedge together, on functions that are linear within cells of the
basket's level. To be fair to the method, the forward steps and the discounting at the middle rate
are exact, the driver is summed by the trapezoid rule, the fitted hedge serves as a control variate,
and the paths are drawn backwards by a Brownian bridge, so that none is stored.
"""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ftm_jax.tracing.compiling import compiler_options

from .problems import Row, Rung, Terms

jax.config.update("jax_enable_x64", True)

# Paths, steps and cells.
LADDER = [
    (2**12, 6, 6),
    (2**13, 8, 8),
    (2**15, 12, 10),
    (2**16, 20, 12),
    (2**17, 32, 16),
    (2**18, 48, 20),
    (2**19, 64, 24),
]


def _fit(level: Array, gain: Array, value: Array, cells: int) -> tuple[Array, Array]:
    """value ≈ mean + slope · gain, for a standardised level and gain."""
    cell = jnp.minimum((jax.nn.sigmoid(1.5 * level) * cells).astype("int32"), cells - 1)
    basis = [jnp.ones_like(level), level, gain, level * gain]
    rows, columns = np.triu_indices(4)
    products = [basis[i] * basis[j] for i, j in zip(rows, columns, strict=True)]
    sums = jax.ops.segment_sum(jnp.stack(products + [b * value for b in basis], 1), cell, cells)
    place = np.zeros((4, 4), int)
    place[rows, columns] = place[columns, rows] = np.arange(10)
    fit = jnp.linalg.solve(sums[:, place] + 1e-8 * jnp.eye(4), sums[:, 10:, None])[cell, :, 0]
    return fit[:, 0] + fit[:, 1] * level, fit[:, 2] + fit[:, 3] * level


def _price(
    kind: str, paths: int, steps: int, cells: int, numbers: dict[str, Array], seed: int
) -> Array:
    terms = Terms(kind, **numbers)
    several = terms.weights is not None
    amounts, vol = jnp.atleast_1d(terms.spot * (terms.weights if several else 1), terms.vol)
    correlation = terms.correlation if several else 0.0
    matrix = correlation + (1 - correlation) * jnp.eye(len(vol))
    loading = vol[:, None] * jnp.linalg.cholesky(matrix)
    middle, half_gap = (terms.borrow_rate + terms.rate) / 2, (terms.borrow_rate - terms.rate) / 2
    dt, key = terms.maturity / steps, jax.random.key(seed)
    basket_vol = jnp.linalg.norm(amounts @ loading) / amounts.sum()

    def noise(k: Array | int) -> Array:
        normals = jax.random.normal(jax.random.fold_in(key, k), (len(vol), paths), "float32")
        return loading @ normals

    def discounted(k: Array | int, motion: Array) -> Array:
        return amounts @ jnp.exp(motion - vol[:, None] ** 2 * k * dt / 2)

    def step(later: tuple[Array, Array, Array], k: Array) -> tuple[tuple, None]:
        motion, next_basket, value = later
        motion = motion * (k / (k + 1)) + jnp.sqrt(dt * k / (k + 1)) * noise(k)
        basket, deviation = discounted(k, motion), basket_vol * jnp.sqrt(dt)
        level = (basket / amounts.sum() - 1) / (deviation * jnp.sqrt(jnp.maximum(k, 1.0)))
        gain = (next_basket - basket) / (amounts.sum() * deviation)
        mean, slope = _fit(level, gain, value, cells)
        cash = mean - slope * basket / (amounts.sum() * deviation)
        funding = jnp.where(k > 0, dt, dt / 2) * half_gap * jnp.abs(cash)
        return (motion, basket, value - slope * gain + funding), None

    motion, growth = jnp.sqrt(terms.maturity) * noise(steps), jnp.exp(middle * terms.maturity)
    basket = discounted(steps, motion)
    paid, held = jax.jvp(lambda b: terms.payoff(b * growth) / growth, (basket,), (basket,))
    last = (motion, basket, paid + dt / 2 * half_gap * jnp.abs(paid - held))
    return jax.lax.scan(step, last, jnp.arange(steps), reverse=True)[0][2].mean()


def ladder(row: Row, contestant: str) -> Iterator[Rung]:
    numbers = jax.device_put(row.terms.numbers())

    def rung(paths: int, steps: int, cells: int) -> Rung:
        priced = partial(_price, row.terms.kind, paths, steps, cells)
        job = jax.jit(priced, compiler_options=compiler_options())
        label = f"{paths:,} paths, {steps} steps, {cells} cells"
        return Rung(label, partial(job, numbers), random=True, compiled=True)

    # Only the basket has an error loose enough for the first two.
    return (rung(*setting) for setting in LADDER[2 if row.terms.weights is None else 0 :])
