"""A portfolio of Europeans as one contract, for a market in which no part of its price adds up."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array

from ..._inputs import updated
from ..._numerics import frozen
from ...equation.dated import Event, closeness
from ..contracts.base import Contract, Terms
from ..contracts.clauses import Paid, Underlying
from ..payoffs import Cash
from .grid import Payments
from .positions import Positions


class AllPayments(Contract):
    maturity: Array
    positions: Positions

    @classmethod
    def of(cls, positions: Positions) -> Self:
        for contract, _ in positions.holdings:
            if not contract.is_final:
                raise ValueError(
                    f"UncertainVol nets only Europeans, and the portfolio has a contract of the "
                    f"kind {type(contract).__name__}; price that alone"
                )
        horizon = jnp.asarray(positions.horizon)
        return cls(Cash(jnp.zeros_like(horizon)), horizon, positions)

    def terminal(self, underlying: Underlying) -> Paid:
        return underlying.paid(self.payoff)

    def events(self, underlying: Underlying) -> tuple[Event, ...]:
        holdings, horizon, times, *_ = self.positions
        payments = Payments(holdings, frozen(underlying.state), closeness(horizon) * horizon, 1)
        return (Event(payments, times),) if holdings else ()

    def floor(self, underlying: Underlying) -> None:
        return None

    def aged(self, elapsed: Array) -> Self:
        positions = self.positions.aged(elapsed)
        return updated(self, maturity=positions.horizon, positions=positions)

    def _terms(self) -> Terms:
        return [(self.maturity, 0)]
