"""A portfolio's risk to the quotes of a fit, by the implicit function theorem.

A fit minimises weighted squares, so that risk is gᵀ (JᵀWJ + R)⁻¹ JᵀW. Here g is the gradient of the
portfolio in the model's parameters, J that of the quotes, and R the curvature of any penalty.
Forwards, weights and the choice of quotes stay fixed.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._inputs import updated
from ..pricing.contracts.base import Contract
from ..pricing.equation import sign_of
from ..pricing.groups import Group, Grouped, Progress
from ..pricing.markets.curves import Curve
from ..pricing.portfolio import Portfolio
from ..pricing.request import Request
from ..pricing.routing import priced
from ..tracing.compiling import compiled
from . import parametric


def _numbers(market: Any) -> Array:
    if numbers := parametric.numbers_of(market):
        return jnp.stack(list(numbers.values()))
    return market.vol.values


def _holding(market: Any, numbers: Array) -> Any:
    if parametric.model_of(market):
        return parametric.holding(market, numbers)
    return updated(market, vol=updated(market.vol, values=numbers))


@compiled
def _gradient(contract: Contract, quantities: Any, market: Any) -> Array:
    def value(numbers: Array) -> Array:
        request = Request(_holding(market, numbers), None, sign_of("seller"), None)
        return jnp.sum(quantities * priced(contract, request, None))

    return jax.grad(value)(_numbers(market))


def gradient(portfolio: Portfolio, market: Any, progress: Progress | None) -> np.ndarray:
    """Of its value in a fitted market's volatilities, or in its parameters."""
    grouped = Grouped.of(portfolio, market)
    grouped.warn_of_expired()
    padded, quantities = (
        grouped.market.lending(),
        np.asarray(portfolio.quantities, market.spot.dtype),
    )
    if isinstance(vol := getattr(market, "vol", None), Curve):
        padded = updated(padded, vol=vol)

    def of_group(group: Group) -> np.ndarray:
        own = np.pad(quantities[group.places], (0, len(group.names) - len(group.places)))
        found = np.asarray(_gradient(group.contract, own if group.is_book else own[0], padded))
        if not np.isfinite(found).all():
            priced(
                group.contract, Request(padded, None, sign_of("seller"), None), None, group.names
            )
            raise ValueError("its derivatives in the fitted market cannot be trusted")
        return found

    count = len(parametric.numbers_of(market) or market.vol.values)
    total = sum(grouped.each(of_group, progress), np.zeros(jax.eval_shape(_numbers, padded).shape))
    return np.add.reduceat(total, np.arange(count))  # the rows that pad a surface repeat its last
