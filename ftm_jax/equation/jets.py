"""The equation at one point, given y and its first two derivatives in x there.

A driver in the Hessian, a forward process that reads y and z, and a driver in the jumps are then
one case: ∂y/∂t + (the generator of `problem.forward`) y = a·y + b·z + `cost`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics import finite, frozen, ratio, safe_sqrt
from .problem import Problem

_MOST_GROWTH = 16.0  # of the slope of y at an end of the range, beside that of the terminal value
_MOST_NOISE = 4.0  # times the forward process's, that the range makes room for
_FAINT = 1e-6  # of a curvature, so that where there is none both of its signs are tried


class Jet(NamedTuple):
    y: Float[Array, " m"]
    gradient: Float[Array, "m n"]
    hessian: Float[Array, "m n n"]

    @classmethod
    def of_terminal(cls, problem: Problem, x: Array) -> "Jet":
        def value(flat: Array) -> Array:
            return problem.flat(problem.terminal(flat.reshape(x.shape)))

        slope = jax.jacfwd(value)
        return cls(*(finite(fn(x.ravel())) for fn in (value, slope, jax.jacfwd(slope))))

    def either_way(self) -> "Jet":
        """Three jets: itself, and one that is convex and one concave along each axis."""
        unit = np.eye(self.gradient.shape[1], dtype=self.y.dtype)[None]
        size = (jnp.abs(self.y) + jnp.abs(self.gradient).sum(axis=1) + _FAINT)[:, None, None]
        convex = self.hessian + unit * (jnp.abs(self.hessian) - self.hessian + _FAINT * size)
        first = (jnp.broadcast_to(x, (3, *x.shape)) for x in self[:2])
        return Jet(*first, jnp.stack([self.hessian, convex, -convex]))  # type: ignore[call-arg]


class Jumped(NamedTuple):
    """What a `JumpDriver` reads."""

    u: Float[Array, "marks m"]
    weights: Float[Array, " marks"]


def _covariance(loads: Float[Array, "n d"]) -> Float[Array, "n n"]:
    return jnp.sum(loads[:, None] * loads[None], axis=2)


def cost(
    problem: Problem,
    t: Array,
    x: Array,
    jet: Jet,
    jumped: Jumped | None = None,
    straight: Bool[Array, "n n"] | None = None,
) -> Float[Array, " m"]:
    """The remainder, less what a coupled process adds to the generator of the one that stands in.

    At an open end of a grid, the generator takes some entries of the Hessian to be `straight`. A
    control problem would divide by those, so they follow the terminal value's instead.
    """
    (y, gradient, hessian), total = jet, jnp.zeros_like(jet.y)
    drift, loads = problem.forward.process().generator(t, x)
    if straight is not None:
        beyond = _curvature_beyond(problem, x, gradient) if problem.reads_hessian else 0 * hessian
        hessian = jnp.where(straight[None], beyond, hessian)
        total -= jnp.where(straight[None], beyond * _covariance(loads)[None], 0).sum((1, 2)) / 2

    def slope(loads: Array) -> Float[Array, "m d"]:
        return jnp.sum(gradient[..., None] * loads[None], axis=1)

    if problem.forward.coupled:
        own_drift, own = problem.given(y, gradient).forward.process().generator(t, x)
        total += jnp.sum(slope(own - loads) * problem.b(t)[None], axis=1)
        total -= jnp.sum(gradient * (own_drift - drift)[None], axis=1)
        total -= jnp.sum(hessian * (_covariance(own) - _covariance(loads))[None], axis=(1, 2)) / 2
        loads = own
    more = (hessian,) if problem.reads_hessian else jumped or ()
    return total + problem.driver(t, x, y, slope(loads).ravel(), *more)


def _curvature_beyond(problem: Problem, x: Array, gradient: Array) -> Float[Array, "m n n"]:
    """Exact where y is a multiple of the terminal value plus a constant, as utilities are."""
    _, slope, hessian = Jet.of_terminal(*frozen((problem, x)))
    growth = ratio(jnp.sum(gradient * slope, axis=1), jnp.sum(slope**2, axis=1), otherwise=1)
    return jnp.clip(growth, 1 / _MOST_GROWTH, _MOST_GROWTH)[:, None, None] * hessian


def slopes(problem: Problem, t: Array, x: Array, jet: Jet, *rest: object) -> Jet:
    """Of each component of the `cost`, in its own jet."""
    found = jax.jacrev(lambda jet: cost(problem, t, x, jet, *rest))(jet)  # type: ignore[arg-type]
    return Jet(*(finite(jnp.moveaxis(jnp.diagonal(each), -1, 0)) for each in found))


def covariances(problem: Problem, t: Array, x: Array, jet: Jet) -> Float[Array, "m n n"]:
    """Of the noise that the equation has in effect, for each component."""
    added = slopes(problem, t, x, jet).hessian
    return _covariance(problem.forward.process().generator(t, x)[1])[None] - added - added.mT


def is_backward(problem: Problem, t: Array, x: Array, jet: Jet) -> Bool[Array, ""]:
    """Whether the equation is not parabolic here: some direction has a negative variance."""
    found = covariances(problem, t, x, jet)
    own = jnp.sum(problem.forward.process().generator(t, x)[1] ** 2, axis=1)
    sizes = safe_sqrt(jnp.abs(jnp.diagonal(found, axis1=1, axis2=2)) + own[None])
    # Gauss's elimination leaves a negative pivot, unless the matrix is semidefinite.
    rest, backward = ratio(found, sizes[:, None] * sizes[..., None]), jnp.array(False)
    slack = jnp.finfo(x.dtype).eps ** 0.4
    for j in range(x.size):
        pivot = rest[:, j, j] + slack
        backward |= jnp.any(pivot < 0)
        rest -= ratio(rest[:, j, None] * rest[:, j, :, None], pivot[:, None, None])
    return backward


def _guesses(problem: Problem, x: Array, y: Array) -> Float[Array, "2 m"]:
    """The terminal value y, and what one implicit step of the driver makes of it by time 0."""
    horizon, nothing = problem.horizon, jnp.zeros(problem.components * problem.noises, x.dtype)

    def rate(y: Array) -> Array:
        a = problem.a(horizon / 2)
        return problem.driver(horizon / 2, x, y, nothing) + (a @ y if a.ndim == 2 else a * y)

    value, slope = map(finite, jax.jvp(rate, (y,), (jnp.ones_like(y),)))
    return jnp.stack([y, y - horizon * value / (1 + horizon * jnp.abs(slope))])


def added_drift(problem: Problem, t: Array, x: Array) -> Float[Array, "guesses n"]:
    """What the `cost` adds to the drift, for each component and each guess of y."""
    jet = Jet.of_terminal(problem, x)
    ys = _guesses(problem, x, jet.y) if problem.forward.coupled else jet.y[None]
    return -jax.vmap(lambda y: slopes(problem, t, x, jet._replace(y=y)).gradient)(ys).reshape(
        -1, x.size
    )


def _variances(problem: Problem) -> tuple[Float[Array, " n"], ...]:
    """At the start: the least and the most under a driver in the Hessian, and the forward's own."""
    t, x = problem.horizon / 2, problem.forward.x0
    each = jax.vmap(partial(covariances, problem, t, x))(Jet.of_terminal(problem, x).either_way())
    own = jnp.sum(problem.forward.process().generator(t, x)[1] ** 2, axis=1)
    each = jnp.diagonal(each, axis1=2, axis2=3)
    return each.min(axis=(0, 1)), each.max(axis=(0, 1)), own


def noise_ratio(problem: Problem) -> Array:
    """By how much that driver may multiply the noise, or else 1."""
    _, most, own = _variances(problem)
    return jnp.clip(safe_sqrt(ratio(most, own).max()), 1, _MOST_NOISE)


def lacks_noise(problem: Problem) -> Bool[Array, ""]:
    """Whether it gives noise to a state that has none, and so has no range."""
    _, most, own = _variances(frozen(problem))
    return jnp.any((own == 0) & (most > 0))


def least_noise_ratio(problem: Problem) -> Array:
    """The share of the first state's noise that it may leave."""
    least, _, own = _variances(problem)
    return safe_sqrt(ratio(jnp.maximum(least, 0), own))[0]


def stand_in(problem: Problem) -> Problem:
    """With a plain SDE in the place of a coupled one, to set the range of a grid.

    It has the value of y that makes the most noise, among those that ξ and the driver suggest.
    """
    still, x0 = frozen(problem), frozen(problem.forward.x0)
    t = still.horizon / 2

    def guesses(x: Array) -> Float[Array, "2 m"]:
        return _guesses(still, x, Jet.of_terminal(still, x).y)

    def noise(y: Array) -> Float[Array, " n"]:
        loads = still.given(y).forward.process().generator(t, x0)[1]
        return finite(safe_sqrt(2 * t * jnp.sum(loads**2, axis=1)))

    spread = jax.vmap(noise)(guesses(x0)).max(axis=0).reshape(x0.shape)
    near = jax.vmap(lambda n: still.forward.process().confined(x0 + n * spread))
    ys = jax.vmap(guesses)(near(np.array([0, -1, 1], x0.dtype))).reshape(-1, problem.components)
    return problem.given(ys[jnp.argmax(jax.vmap(noise)(ys).sum(axis=1))])
