"""Small operations whose derivatives stay finite, or that exist only for their derivatives."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


def root(x: Array) -> Array:
    """The square root, with derivative 0 at 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def ratio(numerator: Array, denominator: Array, otherwise: float = 0.0) -> Array:
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


@jax.custom_jvp
def variation(x: Array) -> Array:
    """x − stop_gradient(x): zero, with all the derivatives of x.

    The compiler sees that the value is 0, so a program that takes no derivative never computes x.
    """
    return jnp.where(False, x, 0)  # not zeros_like: under vmap it must be batched as x is


@variation.defjvp
def _variation_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return primals[0] - jax.lax.stop_gradient(primals[0]), tangents[0]
