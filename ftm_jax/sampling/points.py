"""Points in chunks, and sums over them on one device or many."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float

DEVICES = "ftm_devices"


class Chunk(NamedTuple):
    """Standard normal points, and their share of the total weight of 1."""

    normals: Float[Array, "dimension points"]
    weights: Float[Array, " points"]


class Chunks(NamedTuple):
    """`load(items[i])` is chunk i. The items are chunk numbers, or chunks that were kept."""

    items: Any
    load: Callable[[Any], Any]

    @property
    def number(self) -> int:
        return len(jax.tree.leaves(self.items)[0])

    def first(self) -> Any:
        return self.load(jax.tree.map(lambda x: x[0], self.items))

    def then(self, fn: Callable[[Any], Any]) -> "Chunks":
        return Chunks(self.items, lambda item: fn(self.load(item)))

    def kept(self) -> "Chunks":
        """The same chunks, made once."""
        if self.number == 1:
            only = self.first()
            return Chunks(self.items, lambda _: only)
        return Chunks(jax.lax.map(self.load, self.items), lambda item: item)


def numbered(number: int, load: Callable[[Array], Any]) -> Chunks:
    return Chunks(jnp.arange(number, dtype="uint32"), load)


def chunk_size(width: int) -> int:
    """Points per chunk, a power of 2, when each point needs `width` numbers.

    A chunk should stay in a CPU's cache, and fill an accelerator.
    """
    numbers, most = (2**19, 2**13) if jax.default_backend() == "cpu" else (2**25, 2**18)
    return min(1 << max(numbers // width, 16).bit_length() - 1, most)


def flat(mesh: Mesh) -> Mesh:
    """The mesh's devices along the one axis that is split."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}")
    return Mesh(mesh.devices.reshape(-1), (DEVICES,))


def total(chunks: Chunks, mesh: Mesh | None) -> Array:
    """The sum of the chunks' values. Neither it nor its gradient holds more than one at a time."""
    if chunks.number == 1:
        return chunks.first()
    like = jax.eval_shape(chunks.first)

    @jax.checkpoint
    def value(item: Any, counts: Array) -> Array:
        return jnp.where(counts, chunks.load(item), 0)

    def add(sums: tuple[Array, Array], entry: Any) -> tuple[tuple[Array, Array], None]:
        # Kahan's summation: in single precision, thousands of chunks would lose three digits.
        so_far, lost = sums
        term = value(*entry) + lost
        updated = so_far + term
        return (updated, term - (updated - so_far)), None

    def local(items: Any, counts: Array) -> Array:
        zero = jnp.zeros(like.shape, like.dtype)
        return jax.lax.scan(add, (zero, zero), (items, counts))[0][0]

    if mesh is None:
        return local(chunks.items, jnp.ones(chunks.number, bool))
    slots = jnp.arange(-(-chunks.number // mesh.size) * mesh.size)
    items = jax.tree.map(lambda x: x[slots % chunks.number], chunks.items)
    return jax.shard_map(
        lambda *share: jax.lax.psum(local(*share), DEVICES),
        mesh=flat(mesh),
        in_specs=PartitionSpec(DEVICES),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(items, slots < chunks.number)
