"""Time schemes. Each takes y at the end of a step to y and z at its start."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inputs import count
from .._numerics import root
from ..chaos.spaces import StateChaos
from .problem import times_y
from .step import Step, Y, Z

_MOST_ITERATIONS = 100
_MINUS_ZETA = 0.2079  # −ζ(−½)


class Stepped(NamedTuple):
    state: Float[Array, "kept m size"]  # what the next step needs
    y: Y
    z: Z
    strain: Float[Array, ""]  # the step has failed if this exceeds the size of y
    iterates: tuple[Array, Array] | None = None


class Scheme(eqx.Module):
    absorbs_b: ClassVar[bool] = False
    """Whether the chaos is that of W + ∫b dt, in which the term b·z vanishes."""

    def start(self, terminal: Y) -> Float[Array, "kept m size"]:
        return jnp.stack([terminal, jnp.zeros_like(terminal)])

    @abc.abstractmethod
    def step(self, step: Step, state: Float[Array, "kept m size"]) -> Stepped: ...


def _size(x: Array) -> Float[Array, ""]:
    return jnp.max(jnp.abs(jax.lax.stop_gradient(x)))


class Picard(Scheme):
    """The paper's algorithm: from y⁰ = 0, iterate p takes the driver at (y^{p−1}, z^p).

    `Solution.iterates` holds y0 and z0 of every iterate.
    """

    iterations: int = eqx.field(static=True)

    def __init__(self, iterations: int):
        self.iterations = count("iterations", iterations, 1000)

    def start(self, terminal: Y) -> Array:
        return jnp.broadcast_to(terminal, (self.iterations, *terminal.shape))

    def step(self, step: Step, state: Array) -> Stepped:
        def iterate(previous: Y, later: Y) -> tuple[Y, tuple[Y, Z]]:
            z = step.slope(later, step.start, step.end)
            f = times_y(step.problem.a(step.start), previous) + step.affine(z)
            f += step.remainder(previous, z, step.start, step.shift)
            y = step.settle(step.expect(later, step.start, step.end) - step.length * f)
            return y, (y, z)

        ys, zs = jax.lax.scan(iterate, jnp.zeros_like(state[0]), state)[1]
        return Stepped(ys, ys[-1], zs[-1], jnp.zeros((), ys.dtype), (ys[..., 0], zs[..., 0]))


def _tolerance(like: Array) -> float:
    return 1e-10 if like.dtype == jnp.float64 else 2e-6


def _fixed_point(defect: Callable[[Array], Array], guess: Array) -> tuple[Array, Array]:
    """The zero of a function that is near the identity, and the size of the last correction."""

    def going(state: tuple[Array, Array, int]) -> Array:
        x, change, done = state
        return (change > _tolerance(x) * _size(x)) & (done < _MOST_ITERATIONS)

    def correct(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        correction = defect(state[0])
        return state[0] - correction, _size(correction), state[2] + 1

    return jax.lax.while_loop(going, correct, (guess, jnp.array(jnp.inf, guess.dtype), 0))[:2]


def _linear_solve(matvec: Callable[[Array], Array], right: Array) -> Array:
    def iterate(matvec: Callable[[Array], Array], right: Array) -> Array:
        return _fixed_point(lambda x: matvec(x) - right, right)[0]

    return jax.lax.custom_linear_solve(matvec, right, iterate, iterate)


class ImplicitEuler(Scheme):
    """y_k = E[y_{k+1} | F_k] − τ Γ f(t_k, x_k, y_k, z_k), the limit of `Picard`. First order."""

    def step(self, step: Step, state: Array) -> Stepped:
        later, last_remainder = state
        z = step.slope(later, step.start, step.end)
        known = step.expect(later, step.start, step.end) - step.length * step.affine(z)
        a = step.length * step.problem.a(step.start)
        forward = 1 + a if a.ndim == 1 else jnp.eye(len(a), dtype=a.dtype) + a
        inverse = 1 / forward if a.ndim == 1 else jnp.linalg.inv(forward)
        sign_kept = jnp.all(forward > 0) if a.ndim == 1 else jnp.linalg.det(forward) > 0

        def defect(y: Y) -> Y:
            remainder = step.remainder(y, z, step.start, step.shift)
            return y - times_y(inverse, known - step.length * remainder)

        guess = step.expect(last_remainder, step.start, step.end)
        y, change = times_y(inverse, known - guess), jnp.zeros((), known.dtype)
        if step.problem.remainder is not None:
            y, change = jax.lax.custom_root(defect, y, _fixed_point, _linear_solve, has_aux=True)
        remainder = jax.lax.stop_gradient(known - times_y(forward, y))
        y = step.settle(y)
        failed = ~sign_kept | (change > 10 * _tolerance(y) * jnp.maximum(_size(y), _size(known)))
        strain = jnp.where(failed, jnp.inf, 0).astype(y.dtype)
        return Stepped(jnp.stack([y, remainder]), y, z, strain)


def _diffused_share(step: Step) -> Array | float:
    """The last remainder predicts the next, after diffusing for this share of the time between.

    Any share gives second order on a smooth driver. A kink in z adds an error in proportion to
    τ^1.5 (ζ(−½) + √share / 2). This cancels it, until a steep driver needs the whole damping.
    """
    if step.pointwise is None or step.pointwise.gauges is None:
        return 1.0
    shift = step.pointwise.gauges.kinked_slope * root(jax.lax.stop_gradient(step.length))
    return jnp.where(shift > 0, jnp.minimum(2 * (_MINUS_ZETA + shift), 1) ** 2, 1)


class SecondOrder(Scheme):
    """Second order in the step, for y and z, and exact for an `AffineDriver` without remainder.

    a·y is integrated by its exponential, and b·z by a change of measure. In `StateChaos` the rest
    is taken at the middle of each step. In `PathChaos`, and with an event at every step, a
    first-order sweep is repeated with halved steps and extrapolated.
    """

    absorbs_b: ClassVar[bool] = True

    def step(self, step: Step, state: Array) -> Stepped:
        later, last_remainder = state
        problem, start, end = step.problem, step.start, step.end
        # Paths have no variables for the middle of a step.
        middle = (start + end) / 2 if isinstance(step.space, StateChaos) else start

        def discount(y: Array, start: Array, end: Array) -> Array:
            a = -problem.integral("a", start, end)
            return times_y(jnp.exp(a) if a.ndim == 1 else jax.scipy.linalg.expm(a), y)

        def carried(remainder: Array, start: Array, end: Array) -> Array:
            return step.expect(remainder, end - _diffused_share(step) * (end - start), end)

        ahead = discount(step.expect(later, middle, end), middle, end)
        expected = carried(last_remainder, middle, end)
        guess = ahead - step.length / 2 * expected
        if isinstance(step.space, StateChaos):
            shift = step.shift + problem.integral("b", start, middle)
            remainder = step.remainder(guess, step.slope(guess, middle, middle), middle, shift)
            y = ahead - step.length * remainder
            z = discount(step.slope(y, start, middle), start, middle)
            y = discount(step.expect(y, start, middle), start, middle)
            memory = carried(remainder, start, middle)
        else:
            z = discount(step.slope(later, start, end), start, end)
            memory = remainder = step.remainder(guess, z, start, step.shift)
            y = ahead - step.length * remainder
        y = step.settle(y)
        # A step that is too long shows as a remainder that changes sign, or that multiplies y.
        now, before, change = _size(remainder), _size(expected), _size(remainder - expected)
        multiplies = (now > 2 * before) & (step.length * now > _size(ahead)) & (_size(ahead) > 0)
        swing = jnp.where((change > jnp.maximum(now, before)) | multiplies, change, 0)
        return Stepped(jnp.stack([y, memory]), y, z, 3 * step.length * swing)
