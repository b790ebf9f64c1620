"""A book, or a list of any contracts, priced as one flat array."""

from collections.abc import Sequence
from math import prod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._inputs import concrete
from ..pricing import europeans
from ..pricing.contracts.base import Contract, book_shape
from ..pricing.markets.base import Market
from ..pricing.price import price
from ..pricing.routing import may_share, transposes
from ..solver.method import Method
from ..tracing.target import target

# Numbers for one quote with its derivatives, estimated from the `footprint` of a European under
# Heston's model, and from that of a basket.
_QUICK_WIDTH, _WIDTH = 2**22, 2**26


class Instruments(eqx.Module):
    """Contracts of one kind and shape are stacked, so that a long list compiles like a book."""

    stacks: tuple[Contract, ...]
    order: Int[Array, " quotes"] | None  # where each quote is among the stacks'; None for a book
    method: Method | None
    key: PRNGKeyArray | None
    side: str = eqx.field(static=True)

    def prices(self, market: Market) -> Float[Array, " quotes"]:
        shared = [x for x in self.stacks if transposes(x, market) and may_share(self.method)]
        swept = None
        if shared and self.order is not None:  # a book alone gets that from `price`
            maturities = jnp.concatenate([x.maturity.ravel() for x in shared])
            swept = europeans.swept(market, maturities, self.method)

        def one(contract: Contract) -> Array:
            if swept is not None and contract.is_final:
                return swept.prices(contract)[0]
            return price(contract, market, self.method, side=self.side, key=self.key)

        def each(stack: Contract) -> Array:
            arrays, rest = eqx.partition(stack, eqx.is_array)
            count = len(jax.tree.leaves(arrays)[0])
            quick = stack.is_final and market.spot.size == 1
            most = target().batch(256, _QUICK_WIDTH) if quick else target().batch(16, _WIDTH)
            rounds = -(-count // most)
            # Equal batches, as a remainder would compile the solver a second time.
            slots = jnp.arange(rounds * -(-count // rounds)).reshape(rounds, -1) % count
            batches = jax.tree.map(lambda x: x[slots], arrays)
            result = jax.lax.map(jax.vmap(lambda row: one(eqx.combine(row, rest))), batches)
            return result.reshape(slots.size, -1)[:count].ravel()

        if self.order is None:
            return one(self.stacks[0]).ravel()
        return jnp.concatenate([each(stack) for stack in self.stacks])[self.order]


def stacked(contracts: Sequence[Contract]) -> tuple[tuple[Contract, ...], Int[Array, " quotes"]]:
    groups: dict[Any, list[int]] = {}
    for i, contract in enumerate(contracts):
        leaves, structure = jax.tree.flatten(contract)
        kinds = tuple(leaf.shape if eqx.is_array(leaf) else id(leaf) for leaf in leaves)
        groups.setdefault((structure, kinds), []).append(i)

    def stack(*leaves: Any) -> Any:
        if not eqx.is_array(leaves[0]):
            return leaves[0]
        known = concrete(leaves)
        return jnp.stack(leaves) if known is None else jnp.asarray(known)

    stacks = [jax.tree.map(stack, *(contracts[i] for i in group)) for group in groups.values()]
    sizes = np.array([prod(book_shape(contract)) for contract in contracts])
    members = np.concatenate(list(groups.values()))
    order = np.argsort(np.repeat(members, sizes[members]), kind="stable")
    return tuple(stacks), jnp.asarray(order, "int32")
