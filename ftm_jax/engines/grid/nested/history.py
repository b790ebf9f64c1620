"""y(t, x) as a sweep on the grid has found it."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._numerics import ratio
from ....equation.dated import closeness
from ....equation.problem import Problem
from ....equation.stopping import stopped_paths
from ....tracing.inlining import each
from ....tracing.known import Known
from ...space import Found
from ..frames import Frame, parabola
from . import hats
from .differences import Differences, weighted
from .mesh import Mesh
from .nesting import MIDDLE
from .travel import coefficients

_MARGIN = 0.05  # of the range: how far past it y may be read


def with_slope(problem: Problem, value: Callable, t: Array, x: Array) -> tuple[Array, Array]:
    """y = value(x), and z, which is 0 once an exit has ended the equation."""
    y, slope = jax.jvp(value, (x,), (jnp.ones_like(x),))
    z = slope[:, None] * coefficients(problem.given(y), t, x)[1][None]
    return y, (z if problem.exit is None else jnp.where(problem.exit.reached(x), 0, z))


class History(Known):
    """Within a step, y is the parabola through its values at the start, the middle and the end.

    Called as a function, it gives y before any event at t, of the state after any move.
    """

    problem: Problem
    mesh: Mesh
    times: Float[Array, " steps+1"]
    happens: list[Array]
    values: Float[Array, "steps 3 m middle"]  # extrapolated, at the nodes of the middle grid

    def __call__(self, t: Array, x: Array) -> Float[Array, " m"]:
        y, frame = self._within_step(self._step_of(t), t)
        return hats.read_value(self.mesh, y, frame.coordinate(x))

    def _step_of(self, t: Array) -> Array:
        return jnp.sum(self.times[1:-1] <= t + closeness(t) * self.times[-1] / 2, dtype="int32")

    def _within_step(self, k: Array, t: Array) -> tuple[Float[Array, "m middle"], Frame]:
        share = ratio(t - self.times[k], self.times[k + 1] - self.times[k])
        y = jnp.sum(jnp.stack(parabola(share))[:, None, None] * self.values[k], axis=0)
        return y, self.mesh.track.of(k).at(share)[0]

    def _known(self, y: Array, frame: Frame, x: Array) -> Array:
        """NaN far beyond the nodes."""
        u, nodes = frame.coordinate(x), self.mesh.nodes[self.mesh.nesting.parts[MIDDLE]]
        inside = jnp.abs(u - (nodes[0] + nodes[-1]) / 2) <= (0.5 + _MARGIN) * (nodes[-1] - nodes[0])
        return hats.read_value(self.mesh, y, u) * jnp.where(inside, 1, jnp.nan).astype(y.dtype)

    def coefficients(
        self,
    ) -> tuple[Float[Array, "steps+1 m coarse"], Float[Array, "steps m d coarse"]]:
        """y and z at the nodes of the coarsest grid."""
        part, frames = self.mesh.nesting.parts[MIDDLE], self.mesh.track.early
        first = tuple(weights[part] for weights in Differences.of(self.mesh).first)

        def slope(t: Array, frame: Frame, y: Array) -> Array:
            x = frame.state(self.mesh.nodes[part][::2])
            each = jax.vmap(lambda x, y: coefficients(self.problem.given(y), t, x)[1], (0, 1), 1)
            loads = each(x, y[:, ::2])
            return weighted(first, y)[:, None, ::2] * loads[None] / frame.scale  # type: ignore[arg-type]

        y = jnp.concatenate([self.values[:1, 0], self.values[:, 2]])[..., ::2]
        return y, jax.vmap(slope)(self._just_after(self.times[:-1]), frames, self.values[:, 0])

    def _just_after(self, t: Array) -> Array:
        """The noise may jump at a time of the grid, and z is that of the step to come."""
        return t + closeness(t) * self.times[-1]

    # As a `Reader`, it needs little else that was found.

    def numbers_per_path(self, found: Found) -> int:
        return found.z.shape[-1] + 64 * found.y.shape[1]

    def at(
        self, found: Found, t: Array, x: Array
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        problem, times, k = self.problem, self.times, self._step_of(t)
        on_grid = t <= times[k] + closeness(t) * times[-1]
        y, frame = self._within_step(k, t)
        always = [event.times is None for event in problem.events]
        now = [
            flags[k] & (on_grid | each) for flags, each in zip(self.happens, always, strict=True)
        ]
        final = [flags[-1] for flags in self.happens]

        def value(x: Array) -> Array:
            inner = problem.settled(t, x, self._known(y, frame, problem.moved(t, x, now)), now)
            return jnp.where(t >= times[-1] * (1 - closeness(t)), problem.final(x, x, final), inner)

        return with_slope(problem, value, t, x)

    def along(
        self, found: Found, increments: Float[Array, "steps d paths"]
    ) -> tuple[Array, Array, Array]:
        problem, times = self.problem, self.times
        x = jax.vmap(partial(found.process.path, times), -1, -1)(increments)

        def at(t: Array, x: Array) -> tuple[Array, Array]:
            y, frame = self._within_step(self._step_of(t), t)
            held = partial(self._known, y, frame)
            z = with_slope(problem, held, self._just_after(t), problem.moved(t, x))[1]
            return self.at(found, t, x)[0], z.ravel()

        y, z = each(lambda now: jax.vmap(at, (None, -1), 1)(*now), (times, x))
        return stopped_paths(problem, times, x, y, z)

    def continuation(self, found: Found, increments: Array) -> Float[Array, "times m paths"]:
        x = jax.vmap(partial(found.process.path, self.times), -1, -1)(increments)

        def at(t: Array, x: Array) -> Array:
            y, frame = self._within_step(self._step_of(t), t)
            return self._known(y, frame, self.problem.moved(t, x))

        held = each(lambda now: jax.vmap(at, (None, -1), 1)(*now), (self.times[:-1], x[:-1]))
        return jnp.pad(held, ((0, 1), (0, 0), (0, 0)))

    def table(self, found: Found) -> "History":
        return self
