"""The European that a contract becomes when it is knocked in, as the value of an exit."""

from typing import cast

import jax.numpy as jnp
from jaxtyping import Array

from .._inputs import nan_unless
from ..engines.grid.elements.reading import NodeReader
from ..engines.grid.nested.history import History
from ..engines.grid.space import MarkovChaos
from ..engines.space import Errors
from ..equation.dated import closeness
from ..equation.problem import Problem
from ..solver import defaults
from ..solver.method import Method
from ..solver.run import run
from ..tracing.known import Known


class Delivery(Known):
    problem: Problem
    table: Known
    solved: Array
    errors: Errors | None  # on the nested grids, which all take this one table for exact

    def __call__(self, t: Array, x: Array) -> Array:
        problem = self.problem
        # The table is for the state after a dividend, and the start is before one at time 0.
        x = jnp.where((t == 0) & jnp.all(x == problem.forward.x0), problem.moved(t, x), x)
        over = t >= problem.horizon * (1 - closeness(t) / 2)
        return jnp.where(over, problem.terminal(x), nan_unless(self.solved, self.table(t, x)[0]))


def solve_delivery(problem: Problem, outer: Method) -> Delivery:
    """It is refined with the barrier's own method."""
    space = outer.space if isinstance(outer.space, MarkovChaos) else None
    space = space or MarkovChaos.default(problem, 1, None)
    steps, spacing = space.default_steps(problem, 2)
    if outer.steps is not None:
        steps = outer.steps if isinstance(outer.steps, int) else len(outer.steps) - 1
    # It is read between its times, where it is less accurate. Only one state can afford more.
    method = Method(space, 2 * steps if problem.states == 1 else steps, spacing=spacing)
    solution = run(problem, defaults.plan(problem, method), None, None, y0_only=False)
    table = cast(History | NodeReader, solution._reader).table(solution._found())
    return Delivery(problem, table, solution.status == 0, solution._errors)
