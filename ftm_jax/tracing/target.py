"""The device that a program is traced for. All that depends on the device asks `target`."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
from jax.extend.backend import get_default_device

# A batch may fill this share of an accelerator's memory, in double precision. Widths allow for a
# gradient, and second derivatives may take three times that. It is an estimate, not a measurement.
_OF_MEMORY = 1 / 3
_USUAL_BYTES = 12 * 2**30  # for a device that does not tell: what JAX would take of a 16 GB card


class Target(NamedTuple):
    platform: str
    room: int = 0  # how many numbers a batch may hold on an accelerator

    @classmethod
    def accelerator(cls, platform: str, memory: int) -> "Target":
        """Its memory counts in whole GiB, so that cards of one model get the same programs."""
        return cls(platform, int(_OF_MEMORY * max(memory >> 30, 1) * 2**30 / 8))

    @property
    def is_cpu(self) -> bool:
        return self.platform == "cpu"

    def batch(self, on_cpu: int, width: int) -> int:
        """How many items to work on at once, when each needs `width` numbers.

        A CPU is quickest on what stays in its cache. An accelerator pays for each kernel that it
        launches, whatever its size, so it takes all that it has room for.
        """
        return on_cpu if self.is_cpu else self.fitting(width)

    def fitting(self, width: int) -> int:
        return max(self.room // width, 1)


# Within `tracing_for(Target(...))`, that is the target. JAX keeps apart what it traces under each.
tracing_for = jax.make_user_context(None)


def target(arguments: Iterable[Any] = ()) -> Target:
    """As in JAX, a mesh or a committed array among the arguments comes before the default."""
    if tracing_for.value is not None:
        return tracing_for.value
    return _of(next(filter(None, map(_bound_to, arguments)), None) or get_default_device())


def _bound_to(argument: Any) -> Any:
    if isinstance(argument, jax.sharding.Mesh):
        return next(iter(argument.local_devices), None)
    if isinstance(argument, jax.core.Tracer) or not getattr(argument, "committed", False):
        return None
    return next(iter(argument.sharding.addressable_devices), None)


@functools.cache
def _of(device: Any) -> Target:
    if device.platform == "cpu":
        return Target("cpu")
    memory = (device.memory_stats() or {}).get("bytes_limit") or _USUAL_BYTES
    return Target.accelerator(device.platform, memory)
