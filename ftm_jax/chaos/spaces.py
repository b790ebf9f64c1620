"""The two chaos spaces: which Gaussians y is a polynomial in, and its exact conditioning."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._inputs import count
from .._numerics import ratio, root
from . import indices
from .basis import Basis

MAX_ORDER = 1024


class Interval(NamedTuple):
    """A step, or a part of it, from `start` to `end`."""

    step: Int[Array, ""]
    start: Float[Array, ""]
    end: Float[Array, ""]


class Space(eqx.Module):
    """Polynomials of total degree at most `order` for y, and one less for z."""

    order: int = eqx.field(static=True)

    def __init__(self, order: int):
        self.order = count("order", order, MAX_ORDER)

    @abc.abstractmethod
    def basis(self, steps: int, noises: int) -> Basis:
        """The basis after `steps` steps of `noises` Brownian motions."""

    @abc.abstractmethod
    def expect(self, basis: Basis, noises: int, y: Array, interval: Interval) -> Array:
        """E[y | F_start], for y known at the interval's end. Terms are on the last axis."""

    @abc.abstractmethod
    def slope(
        self, basis: Basis, noises: int, y: Float[Array, "m size"], interval: Interval
    ) -> Float[Array, "m noises lower"]:
        """E[y ΔW / τ | F_start]."""

    @abc.abstractmethod
    def coarsen(self, basis: Basis, noises: int, y: Array) -> Array:
        """y, given on a grid whose steps are halved, conditioned on the whole steps."""


def _on_last_axis(factor: Array, coefficients: Array) -> Array:
    return coefficients * jnp.broadcast_to(factor, coefficients.shape)


class StateChaos(Space):
    """Polynomials in W(t)/√t, with C(d + order, order) terms however many steps there are.

    Valid when the terminal value is a function of x(T), and x(t) a function of (t, W(t)).
    """

    def basis(self, steps: int, noises: int) -> Basis:
        return Basis(noises, self.order)

    def expect(self, basis: Basis, noises: int, y: Array, interval: Interval) -> Array:
        degrees = jnp.asarray(basis.degrees, y.dtype)
        share = ratio(interval.start, interval.end)
        decay = jnp.exp(degrees / 2 * jnp.log(jnp.where(share > 0, share, 1)))
        return _on_last_axis(jnp.where((share > 0) | (degrees == 0), decay, 0), y)

    def slope(self, basis: Basis, noises: int, y: Array, interval: Interval) -> Array:
        gradient = ratio(basis.gradient(y), root(interval.end))
        return self.expect(basis.lower, noises, gradient, interval)

    def coarsen(self, basis: Basis, noises: int, y: Array) -> Array:
        return y


class PathChaos(Space):
    """The paper's space: polynomials in all increments so far, C(k·d + order, order) at step k.

    Valid for any terminal value and any forward process.
    """

    def basis(self, steps: int, noises: int) -> Basis:
        return Basis(steps * noises, self.order)

    def expect(self, basis: Basis, noises: int, y: Array, interval: Interval) -> Array:
        sizes = [indices.size(n, basis.order) for n in range(0, basis.variables + 1, noises)]
        known = jnp.arange(basis.size, dtype="int32") < jnp.asarray(sizes, "int32")[interval.step]
        return jnp.where(jnp.broadcast_to(known, y.shape), y, 0)

    def slope(self, basis: Basis, noises: int, y: Array, interval: Interval) -> Array:
        # The terms that are linear in a new increment follow that increment's own term in a block.
        starts = jnp.asarray(basis.linear).reshape(-1, noises)[interval.step]
        block = starts[:, None] + jnp.arange(basis.lower.size, dtype="int32")[None]
        linear = jnp.take(y, block, axis=1, mode="clip")
        known = self.expect(basis.lower, noises, linear, interval)
        return ratio(known, root(interval.end - interval.start))

    def coarsen(self, basis: Basis, noises: int, y: Array) -> Array:
        # E[h_a(u) h_b(v) | (u + v)/√2 = w] = √(C(a + b, a) / 2^(a+b)) · h_{a+b}(w)
        fine = indices.words(basis.variables, basis.order)
        step, noise = np.divmod(fine - 1, noises)
        coarse = np.sort(np.where(fine > 0, step // 2 * noises + noise + 1, 0), axis=1)
        above, below = (np.maximum(indices.repeats(table), 1) for table in (coarse, fine))
        weights = np.sqrt(np.prod(above / below, axis=1) / 2.0 ** indices.degrees(fine))
        merged = jnp.zeros(
            (*y.shape[:-1], indices.size(basis.variables // 2, basis.order)), y.dtype
        )
        scaled = _on_last_axis(jnp.asarray(weights, y.dtype), y)
        return merged.at[..., indices.position(coarse)].add(scaled)
