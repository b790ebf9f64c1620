"""Minimising a calibration's loss with optax, and differentiating the minimum.

The restarts are inside the compiled loop, and one that is kept counts as an iteration.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from .._numerics import precise
from ..tracing.fingerprint import Keyed, fingerprint
from .coordinates import Chart, Point
from .least_squares import Directions, Jacobian, Objective, Square, directions

_RESTART = 4  # L-BFGS iterations between two changes of its coordinates
_PATIENCE = 3  # of its iterations in a row without a lower loss
_SHARE_OF_ERROR = 0.01
_SOLVER_ERROR = 1e-8  # at best, as a share of the prices
_CLEARLY_SHORTER = 0.999  # the residuals of a restart, against those that it is to replace


class Minimum(NamedTuple):
    point: Point
    residuals: Float[Array, " quotes"]
    jacobian: Jacobian
    history: Float[Array, " iterations+1"]
    iterations: Int[Array, ""]
    stationary: Bool[Array, ""]
    held: Bool[Array, " coordinates"]  # on a limit that the loss would have them cross
    blind: Bool[Array, ""]  # whether some move that should change the prices does not


class _State(NamedTuple):
    best: Minimum
    iteration: Int[Array, ""]
    point: Point
    anchor: Point  # point = anchor + frame · offset, and the optimiser moves the offset
    frame: Square
    offset: Point
    memory: optax.OptState
    idle: Int[Array, ""]
    done: Bool[Array, ""]


def _lbfgs() -> optax.GradientTransformationExtraArgs:
    # Backtracking needs prices alone, which spares compiling their reverse-mode derivative.
    search = optax.scale_by_backtracking_linesearch(20, decrease_factor=0.4, increase_factor=1e9)
    return optax.lbfgs(memory_size=_RESTART, scale_init_precond=False, linesearch=search)


def _frame(seen: Directions, gradient: Point) -> Square:
    """Coordinates in which L-BFGS starts with a Gauss–Newton step, damped to a length of 1."""
    values, vectors = seen
    squares, pull = jnp.where(values > 0, values**2, jnp.inf), vectors.T @ gradient
    ladder = jnp.append(jnp.geomspace(1, 1e-12, 64, dtype=pull.dtype), jnp.zeros(1, pull.dtype))
    ladder *= jnp.linalg.norm(pull)
    lengths = jnp.linalg.norm(pull[None] / (squares[None] + ladder[:, None]), axis=1)
    damping = jnp.min(ladder, where=lengths <= 1, initial=ladder[0])
    return vectors * jax.lax.rsqrt(squares + damping)[None]


def _select(condition: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def _like(new: Any, old: Any) -> Any:
    """Some optimisers change the types in their state, which a loop cannot carry."""
    return jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), new, old)


@eqx.filter_custom_jvp
def minimise(
    objective: Objective, *, optimiser: optax.GradientTransformation | None, limit: int
) -> Minimum:
    """The best point found in at most `limit` iterations.

    Far from the answer the prices may not respond at all, as those out of the money do not to a
    low vol, and no gradient leads away. A descent that ends so, with residuals left, is tried again
    from other starts. A restart that fits better counts as an iteration; others leave no trace.
    """
    starts = jnp.concatenate([objective.chart.start()[None], objective.chart.restarts()])
    size = jnp.sqrt(jnp.sum(objective.weights * objective.prices**2))
    blur = jnp.maximum(10 * objective.noise, _SOLVER_ERROR * size)

    def length(found: Minimum) -> Array:
        return jnp.sqrt(jnp.sum(objective.weights * found.residuals**2))

    def stuck(found: Minimum) -> Array:
        return (found.blind | ~found.stationary) & (length(found) > blur)

    def goes_on(state: tuple[Array, Minimum]) -> Array:
        tried, best = state
        return (tried == 0) | ((tried < len(starts)) & stuck(best) & (best.iterations < limit))

    def attempt(state: tuple[Array, Minimum]) -> tuple[Array, Minimum]:
        tried, best = state
        spent = jnp.where(tried == 0, 0, best.iterations + 1)
        new = _descend(objective, optimiser, starts[tried], limit, limit - spent)
        earlier = jnp.arange(limit + 1, dtype="int32") < spent
        history = jnp.where(earlier, best.history, jnp.roll(new.history, spent))
        new = new._replace(history=history, iterations=spent + new.iterations)
        wins = (tried == 0) | (length(new) < _CLEARLY_SHORTER * length(best) - blur)
        return tried + 1, _select(wins, new, best)

    first = jnp.zeros((), "int32"), _nothing(objective, starts[0], limit)
    tried, best = jax.lax.while_loop(goes_on, attempt, first)
    cut_short = stuck(best) & (tried < len(starts))
    return best._replace(stationary=best.stationary & ~cut_short)


def _nothing(objective: Objective, start: Point, limit: int) -> Minimum:
    """A placeholder of the right shapes, for a loop to start from."""
    residuals, no = jnp.zeros_like(objective.weights), jnp.array(False)
    jacobian = jnp.zeros((len(residuals), len(start)), start.dtype)
    history = jnp.full(limit + 1, jnp.nan, start.dtype)
    held = jnp.zeros(len(start), bool)
    return Minimum(start, residuals, jacobian, history, jnp.zeros((), "int32"), no, held, no)


def _descend(
    objective: Objective,
    optimiser: optax.GradientTransformation | None,
    start: Point,
    limit: int,
    remaining: Int[Array, ""],
) -> Minimum:
    """The best point that the optimiser visits in the `remaining` of `limit` iterations.

    It is stationary if a Gauss–Newton step would change the fit by no more than rounding, or by
    a hundredth of a standard error. That test does not depend on the optimiser.
    """
    own = optimiser is None
    transform = optax.with_extra_args_support(_lbfgs() if optimiser is None else optimiser)
    low, high = objective.chart.limits()
    noise, roots = objective.noise, jnp.sqrt(objective.weights)
    eps, origin = float(jnp.finfo(start.dtype).eps), jnp.zeros_like(start)
    count = jnp.count_nonzero(objective.weights).astype(start.dtype)

    def iterate(state: _State) -> _State:
        point, iteration = state.point, state.iteration
        residuals, jacobian = objective.linearised(point)
        length, gradient = jnp.linalg.norm(roots * residuals), (roots * residuals) @ jacobian
        loss, blur = length**2 / 2, length * noise
        held = ((point <= low) & (gradient > 0)) | ((point >= high) & (gradient < 0))
        gradient = jnp.where(held, 0, gradient)
        seen = directions(jnp.where(held[None], 0, jacobian), noise)
        pull = gradient @ seen.whitening
        gain, step = jnp.linalg.norm(pull), jnp.abs(seen.whitening @ pull).max()
        exact = (gain <= noise + eps**0.5 * length / 10) | (step <= max(1e-10, 10 * eps))
        near = (gain <= _SHARE_OF_ERROR * length / jnp.sqrt(count)) & (step <= 0.01)
        near |= step <= max(1e-6, 1000 * eps)
        sound = jnp.isfinite(loss) & jnp.isfinite(jacobian).all()

        history = state.best.history.at[iteration].set(loss)
        least = jnp.nanmin(state.best.history, initial=jnp.inf)
        stationary = sound & (exact | near)
        blind = seen.rank + jnp.sum(held, dtype="int32") < objective.chart.effective
        here = Minimum(point, residuals, jacobian, history, iteration, stationary, held, blind)
        better = (iteration == 0) | (sound & (loss <= least + 2 * blur))
        best = _select(better, here, state.best)._replace(history=history, iterations=iteration)
        idle = jnp.where(loss < least, 0, state.idle + 1)
        done = ~sound | exact | (iteration >= remaining) | (own & (idle >= _PATIENCE))

        def advance() -> _State:
            anchor, frame, offset, memory = state.anchor, state.frame, state.offset, state.memory
            if own:
                on_limit = jnp.any((point <= low) | (point >= high))
                anchor, frame, offset, memory = _select(
                    (iteration % _RESTART == 0) | (idle > 0) | on_limit,
                    (point, _frame(seen, gradient), origin, transform.init(origin)),
                    (anchor, frame, offset, memory),
                )

            def loss_at(offset: Point) -> Array:
                return jnp.nan_to_num(objective.loss(anchor + frame @ offset), nan=jnp.inf)

            slope = gradient @ frame
            # A line search must not turn a step down for a rise that is only rounding.
            extras = {"value": loss + blur, "grad": slope, "value_fn": loss_at}
            # optax relies on JAX's usual promotion rules, whatever the user has chosen.
            with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
                update, after = transform.update(slope, memory, offset, **extras)
            offset = offset + jnp.nan_to_num(update).astype(offset.dtype)
            moved = jnp.clip(anchor + frame @ offset, low, high)
            return state._replace(
                point=moved,
                anchor=anchor,
                frame=frame,
                offset=offset if own else moved - anchor,
                memory=_like(after, memory),
            )

        after = jax.lax.cond(done, lambda: state, advance)
        return after._replace(best=best, iteration=iteration + 1, idle=idle, done=done)

    zero, no = jnp.zeros((), "int32"), jnp.array(False)
    nothing, frame = _nothing(objective, start, limit), jnp.eye(len(start), dtype=start.dtype)
    first = _State(nothing, zero, start, start, frame, origin, transform.init(origin), zero, no)
    return jax.lax.while_loop(lambda state: ~state.done, iterate, first).best


@minimise.def_jvp
@precise
def _minimise_jvp(primals: Any, tangents: Any, **options: Any) -> tuple[Minimum, Minimum]:
    """The gradient stays 0, so Hessian · d point = −∂gradient/∂data · d data.

    That is solved in the directions that the quotes determine. The point does not move in others.
    """
    (objective,) = primals
    found = minimise(objective, **options)
    jacobian, noise = jax.lax.stop_gradient((found.jacobian, objective.noise))
    basis = directions(jnp.where(found.held[None], 0, jacobian), noise).whitening
    hessian = basis.T @ jax.jacfwd(jax.jacfwd(objective.loss))(found.point) @ basis
    hessian += jnp.diag(jnp.where(jnp.any(basis != 0, axis=0), 0, jnp.ones_like(found.point)))
    response = -basis @ jnp.linalg.solve(hessian, basis.T)
    response *= jnp.where(found.stationary, 1, jnp.nan).astype(response.dtype)

    _, push = eqx.filter_jvp(lambda o: jax.jacfwd(o.loss)(found.point), primals, tangents)
    moved = response @ push
    _, direct = eqx.filter_jvp(lambda o: o.residuals(found.point), primals, tangents)
    _, indirect = jax.jvp(objective.residuals, (found.point,), (moved,))
    still = jax.tree.map(lambda _: None, found)
    return found, still._replace(point=moved, residuals=direct + indirect)


def keyed(optimiser: optax.GradientTransformation | None, chart: Chart) -> Keyed:
    """An optimiser under the key of what it does now, as its schedules may read anything."""
    if optimiser is None:
        return Keyed(None, None)
    transform = optax.with_extra_args_support(optimiser)

    def step(u: Point) -> Any:
        return transform.update(u, transform.init(u), u, value=u.sum(), grad=u, value_fn=jnp.sum)

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return Keyed(fingerprint(jax.make_jaxpr(step)(jax.eval_shape(chart.start))), optimiser)
