"""What the solver may ask of a function, be it a user's or the library's own."""

import enum
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inputs import Module


class Rough(enum.IntEnum):
    SMOOTH, KINK, JUMP = range(3)


class Known(Module):
    """A function as the solver takes it: all its numbers are leaves, and it knows its kinks."""

    def kinks(self, x: Array) -> Float[Array, " levels"]:
        """Numbers that are 0 where it has declared that it kinks or jumps."""
        return jnp.zeros(0, x.dtype)

    @property
    def declares(self) -> bool:
        """Whether `kinks` is known to tell of them all."""
        return False

    @property
    def jumps(self) -> bool:
        """Whether it has declared a jump."""
        return False

    @property
    def hidden(self) -> Rough:
        """The worst that it may do without declaring it."""
        return Rough.SMOOTH

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    @property
    def of_first(self) -> bool:
        """Whether it neither reads nor changes any entry of the state but the first."""
        return False

    def reads(self, *places: int) -> bool:
        """Whether its result may grow with any of these arguments."""
        return True

    def jumps_with(self, *places: int) -> bool:
        """Whether any of these arguments may move a jump that it has not declared."""
        return False

    def kinks_with(self, place: int) -> bool:
        """Whether this argument may move a kink or a jump that it has not declared."""
        return False

    def entries(self) -> set[int] | None:
        """The entries of its last argument that it reads, if it takes them one by one."""
        return None

    @property
    def is_sharp(self) -> bool:
        """Whether, as a driver or an event, it makes thin layers in y, which a series smears."""
        return False

    def pull(self, t: Array, x: Array) -> Array | None:
        """As a driver, a slope in z such that all its slopes lie between that and its negative."""
        return None

    def corners(self) -> Array | None:
        """As an event, where along the state's first entry it leaves y kinked, if finite."""
        return None

    @property
    def offers_features(self) -> bool:
        """Whether its `features` were made for it."""
        return False

    @property
    def has_one_index(self) -> bool:
        """Whether it declares its kinks, and each of its parts reads one weighted sum."""
        return False

    def features(self, t: Array, x: Array) -> Float[Array, " features"]:
        """As a terminal value, a few numbers on which y at an earlier time mostly depends."""
        return jnp.ravel(self(x))

    def resolved(self, order: int | None) -> Callable:
        """As an event on a series of this order, for whose truncation it may make up."""
        return self  # type: ignore[return-value]

    def __call__(self, *arguments: Any) -> Array:
        raise NotImplementedError
