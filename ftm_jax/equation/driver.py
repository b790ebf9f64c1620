"""Drivers with an affine part, which needs no points, and those that read more than y and z."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._inputs import Module, real
from ..tracing.callables import as_pytree


class AffineDriver(Module):
    """The driver a·y + b·z + remainder(t, x, y, z), whose affine part needs no points.

    The sign is that of dy = f dt + z dW: a = r discounts at rate r.

    Args:
        a: a number, an array of y's shape, or for a vector y a square matrix.
        b: a number or an array of the noise's shape. It contracts the noise axis of z.
        remainder: the rest of the driver, if there is any. It may be a `HessianDriver` or a
            `JumpDriver`.

    `a` and `b` may also be functions of t.
    """

    a: Array | Callable
    b: Array | Callable
    remainder: Callable | None

    def __init__(self, a: Any, b: Any, remainder: Callable | None = None):
        self.a = as_pytree("a", a) if callable(a) else real("a", a)
        self.b = as_pytree("b", b) if callable(b) else real("b", b)
        self.remainder = None if remainder is None else as_pytree("remainder", remainder)

    def __call__(self, t: Array, x: Array, y: Array, z: Array, *more: Array) -> Array:
        y, z = jnp.asarray(y), jnp.asarray(z)
        given = self.a, 0 if self.b is None else self.b  # a market leaves out a b that is 0
        a, b = (jnp.asarray(c(t) if callable(c) else c, y.dtype) for c in given)
        value = a @ y if a.ndim > y.ndim else a * y
        hedged = jnp.broadcast_to(b, z.shape) * z
        value += hedged.sum(axis=-1) if z.ndim > y.ndim else hedged
        return value if self.remainder is None else value + self.remainder(t, x, y, z, *more)

    @staticmethod
    def parts(driver: Callable) -> tuple[Any, Any, Callable | None]:
        """a, b and the remainder of any driver. A part that it lacks is None."""
        is_affine = isinstance(driver, AffineDriver)
        return (driver.a, driver.b, driver.remainder) if is_affine else (None, None, driver)  # type: ignore[attr-defined]


class _Wider(Module):
    fn: Callable

    def __init__(self, fn: Callable):
        self.fn = as_pytree("fn", fn)

    def __call__(self, *arguments: Array) -> Array:
        return self.fn(*arguments)


class HessianDriver(_Wider):
    """A driver fn(t, x, y, z, hessian), where the hessian is ∂²y/∂x². For up to three states.

    The equation is ∂y/∂t + (generator) y = fn. So the forward process still adds its generator,
    and it sets the range of the grid. The hessian has y's shape, followed by x's twice.

    Example:
        >>> def dearest(t, x, y, z, hessian):  # a volatility from 0.1 to 0.2
        ...     return -(0.2**2 - 0.1**2) / 2 * x**2 * ftm.positive_part(-hessian)
        >>> stock, spread = ftm.GeometricBrownian(100, 0, 0.2), ftm.Call(95) - ftm.Call(105)
        >>> ftm.solve(ftm.BSDE(stock, ftm.HessianDriver(dearest), spread, 1)).y0
    """


class JumpDriver(_Wider):
    """A driver fn(t, x, y, z, u, weights), for dy = fn dt + z dW + ∫u dÑ with compensated jumps Ñ.

    u[k] is the change of y at a jump of the k-th of some sizes, and ∫φ(u) dν is weights @ φ(u).
    With `DiscreteJumps`, those are its own sizes and intensities.

    Example:
        >>> def averse(t, x, y, z, u, weights):  # y0 is log E exp(ξ)
        ...     return -(z**2) / 2 - weights @ (jnp.expm1(u) - u)
        >>> jumps = ftm.NormalJumps(2, -0.1, 0.2)
        >>> forward = ftm.SDE(0.0, lambda t, x: 0.0, lambda t, x: 0.3, jumps=jumps)
        >>> ftm.solve(ftm.BSDE(forward, ftm.JumpDriver(averse), jnp.tanh, 1)).y0
    """
