"""Time schemes. Each takes y at the end of a step to y and z at its start."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._inputs import Module, count
from ..._numerics import frozen, ratio, safe_sqrt
from ...equation.problem import times_y
from ...tracing.inlining import scan
from .operations import Operations, Y, Z
from .step import Step, Times

_MOST_ITERATIONS = 100
_MORE_ITERATIONS = 4
_MINUS_ZETA = 0.2079  # −ζ(−½)


class StepResult(NamedTuple):
    y: Y
    z: Z
    strain: Float[Array, ""]  # the step has failed if this exceeds the size of y
    held: Y  # y before the events
    iterates: tuple[Array, Array] | None = None  # the centres of y and z


class Scheme(Module):
    order: ClassVar[int] = 1

    absorbs_b: ClassVar[bool] = False
    """Whether it works in the space of W + ∫b dt, where b·z vanishes, and takes a·y exactly."""

    def begin(self, ops: Operations, terminal: Y, steps: Times) -> tuple[Any, Times]:
        """Its state at the horizon, and the steps that it wants to take."""
        return (terminal, 0 * terminal), steps  # with plain zeros, JAX would trace the loop twice

    @abc.abstractmethod
    def step(self, step: Step, state: Any) -> tuple[Any, StepResult]:
        """The state at the start of a step, from that at its end, and what the step found."""

    def continued(self) -> "Scheme":
        """The same, with more iterations if it stops early."""
        return self

    def stopped(self, y0: Array, iterates: Any) -> tuple[Array, Array]:
        """From the result of `continued`: its own y0, and how far that is from the limit."""
        return y0, jnp.zeros_like(y0)


def _size(x: Array) -> Float[Array, ""]:
    return jnp.max(jnp.abs(jax.lax.stop_gradient(x)))


class Picard(Scheme):
    """The paper's algorithm: from y⁰ = 0, iterate p takes the driver at (y^{p−1}, z^p).

    `Solution.iterates` holds y0 and z0 of every iterate.
    """

    iterations: int = eqx.field(static=True)

    def __init__(self, iterations: int):
        self.iterations = count("iterations", iterations, 1000)

    def begin(self, ops: Operations, terminal: Y, steps: Times) -> tuple[Array, Times]:
        return jnp.broadcast_to(terminal, (self.iterations, *terminal.shape)), steps

    def step(self, step: Step, state: Array) -> tuple[Array, StepResult]:
        def iterate(previous: Y, later: Y) -> tuple[Y, tuple[Y, Z, Y]]:
            z = step.slope(later)
            f = times_y(step.problem.a(step.start), previous) + step.affine(z)
            held = step.expect(later) - step.length * (f + step.remainder(previous, z))
            return (y := step.settle(held)), (y, z, held)

        ys, zs, held = scan(iterate, jnp.zeros_like(state[0]), state)[1]
        centres = jax.vmap(step.ops.start)(ys, (step.ops.centre(ys), step.ops.centre(zs)))
        return ys, StepResult(ys[-1], zs[-1], jnp.zeros((), ys.dtype), held[-1], centres)

    def continued(self) -> Scheme:
        return Picard(min(self.iterations + _MORE_ITERATIONS, 1000))

    def stopped(self, y0: Array, iterates: Any) -> tuple[Array, Array]:
        """Changes that have not begun to shrink tell nothing of the limit."""
        own, (before, last) = (
            iterates.y0[self.iterations - 1],
            jnp.abs(jnp.diff(iterates.y0[-3:], axis=0)),
        )
        settled = last <= _tolerance(y0) * jnp.abs(y0)
        tail = jnp.where(last < before, last * before / (before - last), jnp.inf)
        return own, jnp.abs(own - y0) + jnp.where(settled, last, tail)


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

    def step(self, step: Step, state: tuple[Y, Y]) -> tuple[tuple[Y, Y], StepResult]:
        later, last_remainder = state
        z = step.slope(later)
        known = step.expect(later) - step.length * step.affine(z)
        a = step.length * step.problem.a(step.start)
        forward = 1 + a if a.ndim == 1 else jnp.eye(len(a), dtype=a.dtype) + a
        inverse = 1 / forward if a.ndim == 1 else jnp.linalg.inv(forward)
        sign_kept = jnp.all(forward > 0) if a.ndim == 1 else jnp.linalg.det(forward) > 0

        def defect(y: Y) -> Y:
            return y - times_y(inverse, known - step.length * step.remainder(y, z))

        y = times_y(inverse, known - step.expect(last_remainder))
        change = jnp.zeros((), known.dtype)
        if step.problem.remainder is not None:
            y, change = jax.lax.custom_root(defect, y, _fixed_point, _linear_solve, has_aux=True)
        remainder = jax.lax.stop_gradient(known - times_y(forward, y))
        y, held = step.settle(y), y
        failed = ~sign_kept | (change > 10 * _tolerance(y) * jnp.maximum(_size(y), _size(known)))
        return (y, remainder), StepResult(y, z, jnp.where(failed, jnp.inf, 0).astype(y.dtype), held)


class SecondOrder(Scheme):
    """Second order in the step, for y and z, and exact for an `AffineDriver` without remainder.

    a·y is integrated by its exponential, and b·z by a change of measure. In `StateChaos` the rest
    is taken at the middle of each step. In `PathChaos`, and with an event at every step, a
    first-order sweep is repeated with halved steps and extrapolated.
    """

    order: ClassVar[int] = 2
    absorbs_b: ClassVar[bool] = True

    def begin(self, ops: Operations, terminal: Y, steps: Times) -> tuple[Any, Times]:
        state, _ = super().begin(ops, terminal, steps)
        if ops.setting.problem.remainder is None:
            return (terminal, None), steps
        if ops.space.continuous:  # to give the first real step a remainder
            steps = steps.with_one_at_the_end(ops.setting)
        # The last remainder predicts the next, after diffusing for a share of the time between.
        # Any share gives second order on a smooth driver. A kink in z adds an error in proportion
        # to τ^1.5 (ζ(−½) + √share / 2). This cancels it, until a steep driver needs it all to damp.
        shift = _kinked_slope(ops, terminal) * safe_sqrt(frozen(steps.end - steps.start))
        share = jnp.where(shift > 0, jnp.minimum(2 * (_MINUS_ZETA + shift), 1) ** 2, 1)
        return state, steps._replace(extra=share)

    def step(self, step: Step, state: tuple[Y, Y]) -> tuple[tuple[Y, Y], StepResult]:
        (later, last_remainder), discount = state, step.problem.discount
        start, end, length = step.start, step.end, step.length
        if step.problem.remainder is None:
            held, z = (discount(x, start, end) for x in (step.expect(later), step.slope(later)))
            y = step.settle(held)
            return (y, last_remainder), StepResult(y, z, jnp.zeros((), y.dtype), held)

        middle = (start + end) / 2 if step.ops.space.continuous else start
        ahead = discount(step.expect(later, middle, end), middle, end)
        if step.problem.user_breaks is None:
            expected = step.expect(last_remainder, end - step.extra * (end - middle), end)
        else:  # the last remainder may be from the other side of a jump
            z = (
                step.slope(ahead, middle, middle)
                if step.ops.space.continuous
                else step.slope(later)
            )
            expected = step.remainder(ahead, z, middle if step.ops.space.continuous else None)
        guess = ahead - length / 2 * expected
        if step.ops.space.continuous:
            remainder = step.remainder(guess, step.slope(guess, middle, middle), middle)
            y = ahead - length * remainder
            z = discount(step.slope(y, start, middle), start, middle)
            y = discount(step.expect(y, start, middle), start, middle)
            memory = step.expect(remainder, middle - step.extra * (middle - start), middle)
        else:
            z = discount(step.slope(later), start, end)
            memory = remainder = step.remainder(guess, z)
            y = ahead - length * remainder
        y, held = step.settle(y), y
        return (y, memory), StepResult(y, z, _strain(step, ahead, expected, remainder), held)


def _strain(step: Step, y: Y, expected: Y, remainder: Y) -> Float[Array, ""]:
    """A step that is too long shows as a remainder that changes sign, or that multiplies y."""
    length, parts = frozen((step.length, jnp.stack([y, expected, remainder, remainder - expected])))
    size, before, now, change = jax.vmap(step.ops.size)(parts)
    multiplies = (now > 2 * before) & (length * now > size) & (size > 0)
    return 3 * length * jnp.where((change > jnp.maximum(now, before)) | multiplies, change, 0)


def _kinked_slope(ops: Operations, terminal: Y) -> Float[Array, ""]:
    """The driver's slope in z beside a kink, which shows as two straight wings. Otherwise 0."""
    problem, terminal = frozen((ops.setting.problem, terminal))
    end, size = problem.horizon, problem.components * problem.noises
    typical = safe_sqrt(ratio(ops.variance(terminal).sum(), end))  # of z, by Itô's isometry

    def driver(length: Array) -> Array:
        z = jnp.full(size, length * size**-0.5)
        return problem.driver(end, problem.forward.x0, ops.centre(terminal), z).sum()

    values = jax.vmap(driver)(typical * jnp.array([-6, -4, -2, 2, 4, 6], problem.dtype))
    far_left, left, _, right, far_right = ratio(jnp.diff(values), 2 * typical)
    kinked = jnp.abs(far_left - left) + jnp.abs(far_right - right) < jnp.abs(right - left) / 10
    return jnp.where(kinked, jnp.maximum(jnp.abs(left), jnp.abs(right)), 0)
