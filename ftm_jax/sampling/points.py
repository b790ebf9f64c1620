"""Points in chunks, and sums over them on one device or many."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, Mesh, PartitionSpec
from jaxtyping import Array, Bool, Float

from ..tracing.inlining import each, scan
from ..tracing.target import target


class Chunk(NamedTuple):
    """Standard normal points, and their share of the total weight of 1.

    The weights times a row of `nulls` make a null rule, whose sum is 0 for what the points resolve.
    The root of the sum of the squares of those sums estimates the error of the mean.
    """

    normals: Float[Array, "dimension points"]
    weights: Float[Array, " points"]
    nulls: Float[Array, "rules points"]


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

    def dealt(self, mesh: Mesh | None) -> tuple[Any, Bool[Array, " rounds"]]:
        """This device's items, and which of them count: the last round may not reach it."""
        if mesh is None:
            return self.items, jnp.ones(self.number, bool)
        rounds = jnp.arange(-(-self.number // mesh.size), dtype="int32")
        slots = jax.lax.axis_index(mesh.axis_names) + mesh.size * rounds
        items = jax.tree.map(lambda x: jnp.take(x, slots % self.number, axis=0), self.items)
        return items, slots < self.number

    def kept(self) -> "Chunks":
        """The same chunks, made once."""
        if self.number == 1:
            only = self.first()
            return Chunks(self.items, lambda _: only)
        return Chunks(each(self.load, self.items), lambda item: item)


def numbered(number: int, load: Callable[[Array], Any]) -> Chunks:
    return Chunks(jnp.arange(number, dtype="uint32"), load)


def chunk_size(width: int) -> int:
    """Points per chunk, a power of 2, when each point needs `width` numbers.

    A chunk should stay in a CPU's cache, and fill an accelerator. There its gradient may hold some
    eight times the width, and with more than 2^20 points too few chunks would be left for a mesh.
    """
    device = target()
    numbers, most = (2**20, 2**13) if device.is_cpu else (device.room // 8, 2**20)
    return min(1 << max(numbers // width, 16).bit_length() - 1, most)


def check_mesh(mesh: Mesh | None) -> None:
    if mesh is not None and not isinstance(mesh, Mesh | AbstractMesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}")


def device_count(mesh: Mesh | None) -> int:
    check_mesh(mesh)
    return 1 if mesh is None else mesh.size


def on_every_device(fn: Callable[..., Any], mesh: Mesh | None, *arguments: Any) -> Any:
    """fn(mesh, *arguments), run alike on all devices. Inside, the mesh has manual axes.

    An array's type names its mesh, and JAX cannot index one that came in through a closure with
    the outer type. So this goes around a whole solve, with the inputs as arguments.
    """
    check_mesh(mesh)
    if mesh is None or mesh.manual_axes:
        return fn(mesh, *arguments)
    if isinstance(mesh, Mesh) and jax.sharding.get_abstract_mesh().empty:
        mesh = Mesh(mesh.devices, mesh.axis_names)  # explicit axes would change the result's type
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    if mesh.explicit_axes:
        arrays = jax.sharding.reshard(arrays, PartitionSpec())
    static = []

    def local(arrays: Any) -> Any:
        result = fn(jax.sharding.get_abstract_mesh(), *eqx.combine(arrays, rest))
        static.append(eqx.filter(result, eqx.is_array, inverse=True))
        return eqx.filter(result, eqx.is_array)

    whole = PartitionSpec()
    mapped = jax.shard_map(local, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return eqx.combine(mapped(arrays), static[-1])


def total(chunks: Chunks, mesh: Mesh | None) -> Any:
    """The sum of the chunks' values. Neither it nor its gradient holds more than one at a time."""
    if chunks.number == 1:
        return chunks.first()
    like = jax.eval_shape(chunks.first)

    @jax.checkpoint
    def value(item: Any, counts: Array) -> Any:
        return jax.tree.map(lambda x: jnp.where(counts, x, 0), chunks.load(item))

    def add(sums: tuple[Any, Any], entry: Any) -> tuple[tuple[Any, Any], None]:
        # Kahan's summation: in single precision, thousands of chunks would lose three digits.
        so_far, lost = sums
        term = jax.tree.map(jnp.add, value(*entry), lost)
        updated = jax.tree.map(jnp.add, so_far, term)
        return (updated, jax.tree.map(lambda t, u, s: t - (u - s), term, updated, so_far)), None

    def share(mesh: Mesh | None) -> Any:
        zero = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)
        own = scan(add, (zero, zero), chunks.dealt(mesh))[0][0]
        return own if mesh is None else jax.lax.psum(own, mesh.axis_names)

    return on_every_device(share, mesh)
