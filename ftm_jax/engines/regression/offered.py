"""The features that an equation itself suggests."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics import finite
from ...equation.problem import Problem
from ...tracing.known import Known
from ...tracing.levels import levels_of

_MOST = 2  # of each kind


def branches(terminal: Known, x: Array) -> Array:
    """The numbers whose signs the terminal value tests."""
    levels, constants = levels_of(lambda x: (terminal(x), terminal.kinks(x)), x)
    return levels(constants, x)


class OfTerminal(Known):
    terminal: Known

    def __call__(self, t: Array, x: Array) -> Array:
        return self.terminal.features(t, x)


class Hints(Known):
    """What y is likely to depend on: ξ, what that offers or tests, and the driver's own source."""

    problem: Problem

    def __call__(self, t: Array, x: Array) -> Array:
        problem, terminal = self.problem, self.problem.terminal
        paid = problem.flat(terminal(x))
        found = [
            paid,
            terminal.features(t, x) if terminal.offers_features else branches(terminal, x),
        ]
        if problem.remainder is not None and problem.remainder.reads(1):
            found += [problem.driver(t, x, paid, jnp.zeros(len(paid) * problem.noises, x.dtype))]
        return finite(jnp.concatenate([each[:_MOST].astype(x.dtype) for each in found]))
