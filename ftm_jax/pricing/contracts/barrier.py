"""Contracts that end, or begin, when the spot first touches a barrier."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._inputs import real
from ...equation.dated import closeness
from ...equation.exit import Exit
from ...equation.problem import Problem
from ...solver import defaults
from ...solver.method import Method
from ...solver.run import run
from ...spaces.markov.space import MarkovChaos
from ...tracing.known import Known
from ..payoffs import Cash
from .base import Maturing, Terms
from .clauses import Paid, Underlying
from .limits import Limited


class Barrier(Limited, Maturing):
    """A European that is knocked out, or in, when the spot touches a barrier at any time.

    One asset. A spot that is already on or past a barrier has touched it.

    Args:
        lower, upper: one barrier, or both.
        knock: "out" or "in". One that is knocked in becomes the European, for the same side.
        rebate: an "out" pays it at the touch. An "in" that is never touched pays it at maturity.

    Example:
        >>> ftm.Barrier(ftm.Call(100), 1.0, upper=130, rebate=2.0)
    """

    knock: str = eqx.field(static=True)
    rebate: Array

    def __init__(
        self,
        payoff: Any,
        maturity: Any,
        *,
        lower: Any = None,
        upper: Any = None,
        knock: str = "out",
        rebate: Any = 0.0,
    ):
        if knock not in ("out", "in"):
            raise ValueError(f"knock must be 'out' or 'in', got {knock!r}")
        Maturing.__init__(self, payoff, maturity)
        self._set_barriers(lower, upper)
        self.knock, self.rebate = knock, real("rebate", rebate)

    def terminal(self, underlying: Underlying) -> Paid:
        return underlying.paid(self.payoff if self.knock == "out" else Cash(self.rebate))

    def events(self, underlying: Underlying) -> tuple[()]:
        return ()

    @property
    def solves_inside(self) -> bool:
        return self.knock == "in"

    def exit(self, underlying: Underlying) -> Exit:
        value: Known = Rebate(self.rebate)
        if self.knock == "in":
            european = Problem(underlying.european(underlying.paid(self.payoff)))
            value = Delivery.of(european, underlying.method or Method())
        lower, upper = (
            underlying.on_the_spot(barrier, far)
            for barrier, far in ((self.lower, -jnp.inf), (self.upper, jnp.inf))
        )
        return Exit(value, lower=lower, upper=upper)

    def floor(self, underlying: Underlying) -> Array:
        never_negative = underlying.never_negative(self.payoff, self.maturity) & (self.rebate >= 0)
        return jnp.where(never_negative, 0, -jnp.inf).astype(self.rebate.dtype)

    def _terms(self) -> Terms:
        return [*super()._terms(), (self.rebate, 0)]


class Rebate(Known):
    amount: Array

    def __call__(self, t: Array, x: Array) -> Array:
        return self.amount


class Delivery(Known):
    """The value of a European, from a solve of its own."""

    table: Known
    y0: Array
    paid: Known
    x0: Array
    maturity: Array

    @classmethod
    def of(cls, problem: Problem, outer: Method) -> "Delivery":
        """It is refined with the barrier's own method."""
        space = outer.space if outer.space and not outer.space.exact else None
        space = space or MarkovChaos.default(problem, 1, None)
        steps, spacing = space.default_steps(problem, 2)
        steps *= 2 if problem.states == 1 else 1
        if outer.steps is not None:
            steps = outer.steps if isinstance(outer.steps, int) else len(outer.steps) - 1
        # It is read between its times, along straight lines.
        method = Method(space, steps * 3 // 2 if problem.states == 1 else steps, spacing=spacing)
        solution = run(problem, defaults.plan(problem, method), None, None, y0_only=False)
        table = solution._space.table(solution._found())  # type: ignore[attr-defined]
        return cls(table, solution.y0, problem.terminal, problem.forward.x0, problem.horizon)

    def __call__(self, t: Array, x: Array) -> Array:
        over = t >= self.maturity * (1 - closeness(t) / 2)
        value = jnp.where(over, self.paid(x), self.table(t, x)[0])
        # The table is for the state after a dividend, and the start is before one at time 0.
        return jnp.where((t == 0) & jnp.all(x == self.x0), self.y0, value)
