"""Mapping a function of one contract over a book, in batches and across devices."""

from collections.abc import Callable
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from ..sampling.points import DEVICES, flat
from .contracts import Contract, book_shape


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
        chosen = dict(zip(varying, row, strict=True))
        return jax.tree.unflatten(structure, [chosen.get(i, leaf) for i, leaf in enumerate(leaves)])

    return columns, rebuild


def first(book: Contract) -> Contract:
    columns, rebuild = _split(book)
    return rebuild([column[0] for column in columns])


def over_book(
    fn: Callable[[Contract, Mesh | None], Any],
    book: Contract,
    most: Callable[[], int],
    mesh: Mesh | None,
) -> Any:
    """fn of each contract, with the book's axes in front. One contract gets the mesh to itself.

    `most` gives the number of contracts that a device may work on at once.
    """
    shape = book_shape(book)
    if not shape:
        return fn(book, mesh)
    columns, rebuild = _split(book)
    size, devices = prod(shape), 1 if mesh is None else mesh.size
    rounds = -(-size // (most() * devices))
    batch = -(-size // (rounds * devices))
    slots = jnp.arange(devices * rounds * batch).reshape(-1, batch) % size
    batched = jax.vmap(lambda row: fn(rebuild(row), None))

    def local(rows: Any) -> Any:
        if rounds == 1:
            return jax.tree.map(lambda x: x[None], batched([row[0] for row in rows]))
        return jax.lax.map(jax.checkpoint(batched, prevent_cse=False), rows)

    if mesh is not None:
        share = local
        local = jax.shard_map(
            lambda rows: jax.lax.all_gather(share(rows), DEVICES, tiled=True),
            mesh=flat(mesh),
            in_specs=PartitionSpec(DEVICES),
            out_specs=PartitionSpec(),
            check_vma=False,
        )
    results = local([column[slots] for column in columns])
    return jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:])[:size].reshape(shape + x.shape[2:]), results
    )
