"""Signed positions in contracts of any kinds."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs import Module, concrete, real
from .contracts.base import Contract, book_shape
from .dates import Dates
from .equation import check_contract


class Portfolio(Module):
    """What one holds: a negative quantity is sold. Each contract of a book is a position.

    Args:
        positions: pairs (quantity, contract), or a dict of them by name.

    Attributes:
        names: those that were given, or else the positions' numbers from 1.
        notes: what `read_positions` assumed or passed over.

    Example:
        >>> put, call = ftm.American(ftm.Put(95), 0.5), ftm.European(ftm.Call(110), 1.0)
        >>> ftm.Portfolio({"floor": (10, put), "cap": (-5, call)})
    """

    quantities: Float[Array, " positions"]
    contracts: tuple[Contract, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, positions: Iterable[tuple[Any, Contract]] | Mapping[Any, Any]):
        if isinstance(positions, Contract) or not isinstance(positions, Iterable):
            raise TypeError(
                "positions must be pairs (quantity, contract), or a dict of them by name, got "
                f"{type(positions).__name__}"
            )
        named = positions.items() if isinstance(positions, Mapping) else enumerate(positions, 1)
        rows = [row for name, pair in named for row in _rows(str(name), pair)]
        if not rows:
            raise ValueError("positions is empty; give at least one")
        self.names, quantities, self.contracts = zip(*rows, strict=True)
        self.quantities, self.notes = real("quantity", list(quantities)), ()

    def __len__(self) -> int:
        return len(self.contracts)


def _rows(name: str, pair: Any) -> Iterator[tuple[str, Any, Contract]]:
    try:
        if not isinstance(pair, tuple | list) or len(pair) != 2 or isinstance(pair[0], Contract):
            raise TypeError("it must be a pair (quantity, contract), with the quantity first")
        quantity, contract = pair
        check_contract(contract)
        if not (type(quantity) in (int, float) and np.isfinite(quantity)):
            quantity = real("quantity", quantity)
        shape = book_shape(contract)
        if np.shape(quantity) not in ((), shape):
            raise ValueError(f"quantity has shape {np.shape(quantity)}, and the contract {shape}")
    except (TypeError, ValueError) as error:
        raise type(error)(f"position {name}: {error}") from None
    if not shape:
        yield name, quantity, contract
        return
    quantities = _spread(quantity, shape)
    leaves, structure = jax.tree.flatten(contract, is_leaf=lambda x: isinstance(x, Dates))
    own = {id(x): x.shape[x.ndim - axes :] for x, axes in contract._terms() if x.ndim > axes}
    terms = {i: _spread(x, shape + own[id(x)]) for i, x in enumerate(leaves) if id(x) in own}
    for place in np.ndindex(shape):
        row = [terms[i][(*place, ...)] if i in terms else x for i, x in enumerate(leaves)]
        yield f"{name}{list(place)}", quantities[place], jax.tree.unflatten(structure, row)


def _spread(x: Any, shape: tuple[int, ...]) -> Any:
    """Broadcast, on the host if it can be."""
    if isinstance(x, Dates):
        return Dates.of(np.broadcast_to(x.objects, shape))
    known = concrete(x)
    return jnp.broadcast_to(x, shape) if known is None else np.broadcast_to(known, shape)
