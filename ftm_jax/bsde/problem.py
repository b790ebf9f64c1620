"""A BSDE as the sweep sees it: y flattened to m numbers, z to m × d, and all shapes checked."""

from collections.abc import Callable
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .equation import BSDE, AffineDriver, Compensating, PathDependent, Resolution, remainder

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(5)


def _shape_of(name: str, fn: Callable, *arguments: Any) -> tuple[int, ...]:
    """The shape of what a user's function returns, with the arguments' shapes in any error."""
    try:
        result = jax.eval_shape(lambda *a: jnp.asarray(fn(*a)), *arguments)
    except (TypeError, ValueError, IndexError) as error:
        shapes = ", ".join(str(argument.shape) for argument in arguments)
        error.add_note(f"{name} was called on traced JAX arrays of shapes {shapes}")
        raise
    if jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must return real numbers, got {result.dtype}")
    return result.shape


class Problem:
    def __init__(self, bsde: BSDE):
        self.bsde, self.process = bsde, bsde.forward.process()
        self.dtype, self.noise_shape = bsde.horizon.dtype, bsde.forward.noise_shape
        self.remainder = remainder(bsde)
        t, x = self._like(()), self._like(bsde.forward.x0.shape)
        if isinstance(bsde.terminal, PathDependent):
            seen = self._like((len(bsde.terminal.times), *x.shape))
            self.terminal, self.shape = bsde.terminal.fn, _shape_of("fn", bsde.terminal.fn, seen)
        else:
            self.terminal, self.shape = bsde.terminal, _shape_of("terminal", bsde.terminal, x)
        self.components, self.noises = prod(self.shape), prod(self.noise_shape)

        y, z = self._like(self.shape), self._like(self.shape + self.noise_shape)
        if self.remainder is not None:
            self._require_shape("driver", self.remainder, t, x, y, z)
        for event in bsde.events:
            self._require_shape("an event's fn", event.fn, t, x, y)

    def _like(self, shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, self.dtype)

    def _require_shape(self, name: str, fn: Callable, *arguments: Any) -> None:
        shape = _shape_of(name, fn, *arguments)
        constant = shape == () and _is_constant(fn, arguments)
        if shape != self.shape and not constant:
            raise ValueError(
                f"{name} must return the terminal value's shape {self.shape}, got {shape}. Here x "
                f"has shape {arguments[1].shape} and z has shape {self.shape + self.noise_shape}; "
                "sum over any axis that y does not have"
            )

    def flat(self, value: Any) -> Float[Array, " m"]:
        return jnp.broadcast_to(jnp.asarray(value).astype(self.dtype), self.shape).ravel()

    def driver(self, t: Array, x: Array, y: Array, z: Array) -> Float[Array, " m"]:
        assert self.remainder is not None
        z = z.reshape(self.shape + self.noise_shape)
        return self.flat(self.remainder(t, x, y.reshape(self.shape), z))

    def event(
        self, which: int, t: Array, x: Array, y: Array, resolution: Resolution | None = None
    ) -> Float[Array, " m"]:
        """y after an event. At either end of the grid it is exact, and has no `resolution`."""
        fn = self.bsde.events[which].fn
        if isinstance(fn, Compensating):
            return self.flat(fn(t, x, y.reshape(self.shape), resolution))
        return self.flat(fn(t, x, y.reshape(self.shape)))

    def _affine(self, name: str, t: Array) -> Array:
        if not isinstance(self.bsde.driver, AffineDriver):
            return jnp.zeros((), self.dtype)
        value = getattr(self.bsde.driver, name)
        return jnp.asarray(value(t) if callable(value) else value, self.dtype)

    def a(self, t: Array) -> Float[Array, " m"] | Float[Array, "m m"]:
        """The matrix that multiplies y, or only its diagonal."""
        a = self._affine("a", t)
        if len(self.shape) == 1 and a.shape == 2 * self.shape:
            return a
        if a.shape not in ((), self.shape):
            raise ValueError(
                f"a must be a number, have y's shape {self.shape}, or be a square matrix for a "
                f"vector y; got shape {a.shape}"
            )
        return self.flat(a)

    def b(self, t: Array) -> Float[Array, " d"]:
        b = self._affine("b", t)
        if b.shape not in ((), self.noise_shape):
            raise ValueError(
                f"b must be a number or have the noise's shape {self.noise_shape}, got {b.shape}"
            )
        return jnp.broadcast_to(b, self.noise_shape).ravel()

    def integral(self, name: str, start: Array, end: Array) -> Array:
        """The integral of "a" or "b" over a step."""
        fn = getattr(self, name)
        if not callable(getattr(self.bsde.driver, name, None)):
            return (end - start) * fn(start)
        nodes, weights = (jnp.asarray(x, self.dtype) for x in (_GAUSS_NODES, _GAUSS_WEIGHTS))
        half = (end - start) / 2
        return half * jnp.tensordot(weights, jax.vmap(fn)(start + half * (1 + nodes)), 1)


def _is_constant(fn: Callable, arguments: tuple[Any, ...]) -> bool:
    """Whether fn ignores y and z, as `lambda t, x, y, z: 0.0` does, so that it may be a scalar."""
    jaxpr = jax.make_jaxpr(fn)(*arguments).jaxpr
    used = {id(v) for v in (*jaxpr.outvars, *(v for eqn in jaxpr.eqns for v in eqn.invars))}
    return not any(id(variable) in used for variable in jaxpr.invars[2:])


def times_y(a: Array, y: Float[Array, "m *rest"]) -> Float[Array, "m *rest"]:
    """a·y for a matrix or a diagonal."""
    return jnp.tensordot(a, y, 1) if a.ndim == 2 else a.reshape(-1, *(1,) * (y.ndim - 1)) * y
