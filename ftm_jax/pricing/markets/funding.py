"""The driver of a hedge that lends at one rate and borrows at another.

Funding at one rate is a linear problem, and the equation is centred on the rate halfway between
the two. The rest of the driver can shift W by (R − r)√T / σ standard deviations in all.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics import frozen, safe_sqrt
from ...equation.stepwise import Stepwise
from ...sampling.cells import positive_part
from ...tracing.known import Known
from ..contracts.base import Contract
from .curves import Forwards


class Spread(Known):
    """What funding costs beyond the central rate, on the cash y − z·leverage(t, x)."""

    below: Stepwise  # the lending rate less the central one
    gap: Stepwise
    leverage: Known
    sign: Array  # 1 for the seller; the buyer's driver is −f(−y, −z)

    @property
    def is_sharp(self) -> bool:
        return True

    def reads(self, *places: int) -> bool:
        return places != (1,)

    def pull(self, t: Array, x: Array) -> Array:
        return self.gap(t) / 2 * self.leverage(t, x)

    def __call__(self, t: Array, x: Array, y: Array, z: Array) -> Array:
        cash = y - jnp.sum(z * self.leverage(t, x))
        return self.below(t) * cash - self.sign * self.gap(t) * positive_part(-self.sign * cash)


class Funding(NamedTuple):
    rate: Float[Array, " pieces"]  # the central one
    spread: Spread | None
    resolved: Bool[Array, ""]  # if not, no price can be trusted
    slack: Array | float = 0.0  # relative, where one constant rate stands in for the two


Centring = Callable[[Bool[Array, ""]], tuple[Array, Bool[Array, ""], float]]
"""Given whether the spread is swept: a better centre, whether it would do alone, and how well."""


def most_shift(contract: Contract, assets: int) -> float:
    """The largest (R − r)√T / σ that the default methods resolve for any payoff."""
    if contract.reads_path or assets > 3:
        return 2.0
    return 3.0 if assets > 1 else 15.0


def shift_of(table: Forwards, maturity: Array, vol: Array) -> Array:
    """Of one asset with this implied volatility."""
    rates = table.values
    gap = Stepwise(table.knots, rates.get("borrow_rate", rates["rate"]) - rates["rate"])
    apart, deviation = frozen((gap.integral(maturity), vol * safe_sqrt(maturity)))
    return jnp.where(apart > 0, apart / deviation, 0)


def has_one_rate(contract: Contract, table: Forwards) -> bool:
    """The cash held for a call or a put keeps its sign, unless barriers or fixings come in."""
    return "borrow_rate" not in table.values or (
        contract.scales and contract.payoff._keeps_cash_sign()
    )


def funding(
    contract: Contract,
    table: Forwards,
    sign: Array,
    leverage: Known,
    shift: Array,
    assets: int,
    centring: Centring | None = None,
) -> Funding:
    lend, borrow = table.values["rate"], table.values.get("borrow_rate")
    if borrow is None:
        return Funding(lend, None, jnp.array(True))
    cash = contract.payoff._cash()
    lends, borrows = jnp.where(sign > 0, *cash), jnp.where(sign > 0, *cash[::-1])
    only_rate = jnp.where(borrows, borrow, lend)
    if has_one_rate(contract, table):
        return Funding(only_rate, None, jnp.array(True))

    swept = resolved = shift <= most_shift(contract, assets)
    centre, slack = (borrow + lend) / 2, 0.0
    if centring is not None:
        centre, suffices, slack = centring(swept)
        resolved |= suffices
    one_sided = contract.scales & ~(lends & borrows)
    centre = jnp.where(one_sided, only_rate, centre)
    swept, resolved = swept & ~one_sided, resolved | one_sided
    below, gap = (
        Stepwise(table.knots, jnp.where(swept, x, 0)) for x in (lend - centre, borrow - lend)
    )
    stands_in = ~swept & lends & borrows & jnp.any(borrow > lend)
    spread = Spread(below, gap, leverage, sign)
    return Funding(centre, spread, resolved, jnp.where(stands_in, slack, 0))
