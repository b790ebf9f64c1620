"""Coordinates in which the states have independent noises.

Correlated states keep near a diagonal, which a product of their own axes cannot resolve.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._inputs import Module
from ...._numerics import frozen, ratio, safe_sqrt
from ....equation.processes import correlation
from ....equation.processes.base import Process
from ...stepwise.operations import Setting
from ...stepwise.trial import is_steered

_STEEPEST = 30.0  # past this, a state has too little noise to take any other's away


class StateChart(Module):
    """The state as it is."""

    process: Process

    most_deviation: ClassVar[float] = 4.0
    """Of a log-normal state. Polynomials cannot span more powers of ten."""

    @staticmethod
    def of(setting: Setting) -> "StateChart":
        problem, process = setting.problem, setting.process
        # A slope in z pushes a log-normal state in proportion to itself, which its logarithm evens.
        pushed = problem.gaussian and process.proportional and is_steered(problem)
        # The faces of an exit need the state's own axes, and a Hessian is in those.
        if not (process.is_correlated or pushed) or problem.exit is not None or problem.reads_jet:
            return StateChart(process)
        shear = _shear(_covariances(frozen(process), frozen(setting.times))[-1])
        return Sheared(process, shear, correlation.inverse(shear))

    def state(self, v: Float[Array, " n"]) -> Array:
        return self.process.confined(v.reshape(self.process.x0.shape))

    def coordinate(self, x: Array) -> Float[Array, " n"]:
        return x.ravel()

    def generator(self, t: Array, x: Array) -> tuple[Float[Array, " n"], Float[Array, "n d"]]:
        """The drift and the diffusion of the coordinate, at a state."""
        return self.process.generator(t, x)

    def box(self, of_state: Float[Array, "2 n"]) -> Float[Array, "2 n"]:
        return of_state

    def tilts(self, times: Array) -> Float[Array, "times n ways"]:
        """How far the mass of a value that grows with the state may be from that of the paths."""
        return jnp.zeros((len(times), self.process.x0.size, 1), times.dtype)


class Sheared(StateChart):
    """level(x) = shear · v. Each entry of v is one of the level, less what the earlier explain."""

    shear: Float[Array, "n n"]
    inverse: Float[Array, "n n"]

    most_deviation: ClassVar[float] = 2.6

    def state(self, v: Array) -> Array:
        return self.process.from_level(jnp.sum(self.shear * v[None], axis=1))

    def coordinate(self, x: Array) -> Array:
        return jnp.sum(self.inverse * self.process.level(x)[None], axis=1)

    def generator(self, t: Array, x: Array) -> tuple[Array, Array]:
        drift, loads = self.process.level_generator(t)
        return self.inverse @ drift, self.inverse @ loads

    def box(self, of_state: Array) -> Array:
        return jnp.broadcast_to(np.array([[-np.inf], [np.inf]], of_state.dtype), of_state.shape)

    def tilts(self, times: Array) -> Array:
        """Weighing by a log-normal state moves the level by its covariance with that one's."""
        grows = (self.process.deviation(times[-1]) > 0).astype(times.dtype)
        return grows * jnp.einsum("ij,tjk->tik", self.inverse, _covariances(self.process, times))


def _covariances(process: Process, times: Array) -> Float[Array, "times n n"]:
    """Of the level."""
    loads = jax.vmap(process.level_generator)((times[:-1] + times[1:]) / 2)[1]
    each = jnp.einsum("t,tid,tjd->tij", jnp.diff(times), loads, loads)
    return jnp.pad(each, ((1, 0), (0, 0), (0, 0))).cumsum(axis=0)


def _shear(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Its unit triangular factor."""
    spread = safe_sqrt(jnp.diagonal(covariance))
    factor = spread[:, None] * correlation.cholesky(ratio(covariance, jnp.outer(spread, spread)))
    shear = ratio(factor, jnp.diagonal(factor)[None])
    return jnp.where(np.eye(len(shear), dtype=bool), 1, jnp.where(abs(shear) < _STEEPEST, shear, 0))
