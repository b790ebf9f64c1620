"""Mapping a function of one contract over a book, in batches and across devices."""

from collections.abc import Callable
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool

from ..sampling.points import device_count, on_every_device
from .contracts.base import Contract, book_shape
from .markets.base import Market
from .struck import Struck

# So many may share sweeps. So many Americans do by default, as alone they take most of a second.
_LEAST_BOOK, MANY_AMERICANS = 16, 64


def scales(book: Contract, market: Market, least: int = _LEAST_BOOK) -> bool:
    """Whether one solve holds many of its prices. A digital is not in proportion to its strike."""
    proportional = book.scales and isinstance(book.payoff, Struck) and not book.payoff.jumps
    timeless = book.is_timeless and market.is_timeless
    return proportional and timeless and prod(book_shape(book)) >= least


def _split(book: Contract) -> tuple[list[jax.Array], Callable[[Any], Contract]]:
    """The terms that vary, with the book's axes flattened, and how to put one row of them back."""
    shape = book_shape(book)
    leaves, structure = jax.tree.flatten(book)
    own_axes = {id(array): own for array, own in book._terms() if array.ndim > own}
    varying = [i for i, leaf in enumerate(leaves) if id(leaf) in own_axes]
    columns = []
    for leaf in (leaves[i] for i in varying):
        own = leaf.shape[leaf.ndim - own_axes[id(leaf)] :]
        columns.append(jnp.broadcast_to(leaf, shape + own).reshape(-1, *own))

    def rebuild(row: Any) -> Contract:
        given = dict(zip(varying, row, strict=True))
        return jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)])

    return columns, rebuild


def first(book: Contract) -> Contract:
    columns, rebuild = _split(book)
    return rebuild([column[0] for column in columns])


def chosen(book: Contract, rows: Bool[np.ndarray, "*book"]) -> Contract:
    """Those rows in a line, repeated up to a power of two so that few sizes are compiled."""
    if not rows.ndim:
        return book
    (columns, rebuild), places = _split(book), np.flatnonzero(rows)
    places = np.resize(places, 2 ** (len(places) - 1).bit_length())
    return rebuild([column[places] for column in columns])


def flattened(book: Contract) -> Contract:
    """With one axis for its contracts in front of every array."""
    columns, rebuild = _split(book)
    return jax.vmap(rebuild)(columns)


def over_book(
    fn: Callable[..., Any],
    book: Contract,
    most: Callable[[], int],
    mesh: Mesh | None,
    *shared: Any,
) -> Any:
    """fn(contract, mesh, *shared) of each contract, with the book's axes in front.

    One contract gets the mesh to itself. `most` gives the number of contracts that a device may
    work on at once.
    """
    shape, devices = book_shape(book), device_count(mesh)
    if not shape:
        return fn(book, mesh, *shared)
    size = prod(shape)
    rounds = -(-size // (most() * devices))
    batch = -(-size // (rounds * devices))

    def share(mesh: Mesh | None, book: Contract, *shared: Any) -> Any:
        columns, rebuild = _split(book)
        batched = jax.vmap(lambda row: fn(rebuild(row), None, *shared))
        device = 0 if mesh is None else jax.lax.axis_index(mesh.axis_names)
        slots = (device * rounds * batch + jnp.arange(rounds * batch, dtype="int32")) % size
        if rounds == 1:
            results = batched([column[slots] for column in columns])
        else:
            rows = [column[slots.reshape(rounds, batch)] for column in columns]
            results = jax.lax.map(jax.checkpoint(batched, prevent_cse=False), rows)
            results = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), results)
        if mesh is not None:
            results = jax.lax.all_gather(results, mesh.axis_names, tiled=True)
        return jax.tree.map(lambda x: x[:size].reshape(shape + x.shape[1:]), results)

    return on_every_device(share, mesh, book, *shared)
