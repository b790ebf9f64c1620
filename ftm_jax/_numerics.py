"""Small operations whose derivatives stay finite, or that exist only for their derivatives."""

from collections.abc import Callable
from functools import reduce, wraps
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

Tree = TypeVar("Tree")
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_WRITTEN_OUT = 16


def safe_sqrt(x: Array) -> Array:
    """The square root, with derivative 0 at 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def ratio(numerator: Array, denominator: Array, otherwise: float = 0.0) -> Array:
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


def rank(rising: ArrayLike, x: ArrayLike, side: str = "left") -> Array:
    """`searchsorted` in one kernel. With `jit` disabled, its usual bisection would be unrolled."""
    return jnp.searchsorted(rising, x, side, method="compare_all").astype("int32")  # noqa: TID251


def interpolate(x: ArrayLike, places: ArrayLike, values: ArrayLike) -> Array:
    """`interp`, by `rank`."""
    x, places, values = jnp.asarray(x), jnp.asarray(places), jnp.asarray(values)
    cell = rank(places[1:-1], x, "right")
    low, high = values[cell], values[cell + 1]
    share = ratio(x - places[cell], places[cell + 1] - places[cell])
    return jnp.where(
        x < places[0], low, jnp.where(x >= places[-1], high, low + share * (high - low))
    )


def finite(x: Array) -> Array:
    """0 in place of NaN and infinity."""
    return jnp.where(jnp.isfinite(x), x, 0)


def frozen(tree: Tree) -> Tree:
    """Without derivatives, which also keeps what is made from it out of their programs."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def fold(combine: Callable[[Array, Array], Array], reduction: Callable, x: Array) -> Array:
    """A reduction over the first axis, written out if that is short.

    Mapped over points, the written form fuses into one vectorised loop, and is many times faster.
    """
    return reduce(combine, x) if 0 < len(x) <= _WRITTEN_OUT else reduction(x, axis=0)


@jax.custom_batching.custom_vmap
def anywhere(flag: Array) -> Array:
    """The flag, or under vmap whether it holds for any entry.

    A `cond` on a batched flag always runs both branches. On this, it can still skip one.
    """
    return flag


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(flags)), False


def seldom(apply: Callable[[Array], Array], happens: Array, y: Array) -> Array:
    """apply(y) if it happens. Without a checkpoint, a gradient keeps its tables each step."""

    def chosen(happens: Array, y: Array) -> Array:
        return jnp.where(happens, jax.lax.cond(anywhere(happens), apply, lambda y: y, y), y)

    return jax.checkpoint(chosen, prevent_cse=False)(happens, y)


def precise(rule: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a derivative's rule, which JAX traces after the caller's precision has ended."""

    @wraps(rule)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return rule(*args, **kwargs)

    return call


@jax.custom_jvp
def variation(x: Array) -> Array:
    """x − stop_gradient(x): zero, with all the derivatives of x.

    The compiler sees that the value is 0, so a program that takes no derivative never computes x.
    """
    return jnp.where(False, x, 0)  # not zeros_like: under vmap it must be batched as x is


@variation.defjvp
def _variation_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return primals[0] - jax.lax.stop_gradient(primals[0]), tangents[0]


@jax.custom_jvp
def second_variation(x: Array) -> Array:
    """Zero, with derivative 0. To a derivative of that derivative, it is the `variation` of x."""
    return jnp.where(False, x, 0)


@second_variation.defjvp
def _second_variation_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return primals[0] - jax.lax.stop_gradient(primals[0]), jnp.zeros_like(tangents[0])


def halve(times: Array) -> Array:
    """A grid with the middle of each step too."""
    pairs = jnp.stack([times[:-1], (times[:-1] + times[1:]) / 2], axis=1)
    return jnp.concatenate([pairs.ravel(), times[-1:]])
