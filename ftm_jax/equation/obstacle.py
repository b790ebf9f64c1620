"""Bounds on y that hold at all times."""

import abc
from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct as Like
from jaxtyping import Array, ArrayLike, Bool, Float

from .._inputs import Module, concrete, real, updated
from .._numerics import frozen
from ..sampling.cells import positive_part
from ..tracing.callables import as_pytree
from ..tracing.compiling import compiled
from ..tracing.functions import Traced, trace, traced_in
from ..tracing.known import Known, Rough
from ..tracing.levels import SMOOTH
from ..tracing.switches import summary_of_tests, switches
from .box import just_inside
from .dated import closeness, distinct_times
from .stepwise import Stepwise

MAX_STATES = 3
_SHARP = 0.02  # the least change of slope, as a share of the slopes, that makes a kink
_MOST_CORNERS = 8
_FAR = 1e15  # beyond any y, and its square is still a number in single precision
_MOMENTS = 33  # times at which a corner is looked at, as an obstacle may be there only at some


class Obstacle(Module):
    """y stays at or above lower(t, x), and at or below upper(t, x), at all times.

    Each is a number or a function, with y's shape or none, and may be infinite where it does not
    apply. Where the two cross, y is the lower.

    Example:
        >>> put = ftm.Put(100)
        >>> stock, driver = ftm.GeometricBrownian(100, 0.05, 0.2), ftm.AffineDriver(0.05, 0)
        >>> american = ftm.Obstacle(lower=lambda t, x: put(x))
        >>> ftm.solve(ftm.BSDE(stock, driver, put, 1, obstacle=american)).y0
    """

    lower: Callable | None
    upper: Callable | None

    def __init__(self, lower: Any = None, upper: Any = None):
        if lower is None and upper is None:
            raise ValueError("an Obstacle needs a bound; give lower, upper or both")
        self.lower, self.upper = _as_function("lower", lower), _as_function("upper", upper)


def _as_function(name: str, bound: Any) -> Callable | None:
    if bound is None or callable(bound):
        return None if bound is None else as_pytree(name, bound)
    value = real(name, bound, finite=False)
    return Stepwise(np.zeros(0, value.dtype), value[None])  # type: ignore[arg-type]


class Reflection(Known):
    """An event that keeps y between limits. A sweep that knows them can hold y there exactly."""

    @property
    def hides_kinks(self) -> bool:
        """Whether y may touch a limit at a kink that is none of its `corners`."""
        return False

    @abc.abstractmethod
    def limits(self, t: Array, x: Array) -> tuple[Array | None, Array | None]:
        """The least y and the greatest, where there is one. The least wins."""


def hair(like: Array) -> float:
    """A share of a state that is well above its rounding."""
    return float(jnp.finfo(like.dtype).eps) ** 0.55


def is_peak(far_left: Array, left: Array, right: Array, far_right: Array) -> Bool[Array, "*places"]:
    """Whether a function jumps or has a concave kink, given its values 9 and 1 hairs to each side.

    There y may rest on a lower obstacle with a kink of its own.
    """
    rise, fall = left - far_left, right - far_right
    slopes = jnp.abs(rise) + jnp.abs(fall)
    return (jnp.abs(right - left) > slopes) | (rise + fall > _SHARP * slopes)


class Bounds(Reflection):
    """A user's `Obstacle`, as it is just after a time, or just before it.

    On a date it holds on both sides of the events, and it may itself jump there: accrued interest
    falls to 0 as the coupon is paid. Which side has the date itself is then of no account.
    """

    lower: Known | None
    upper: Known | None
    horizon: Array
    before: Bool[ArrayLike, ""]
    peaks: Float[Array, " corners"] | None = None  # along the first entry; spare ones are infinite

    @property
    def _parts(self) -> list[Known]:
        return [fn for fn in (self.lower, self.upper) if fn is not None]

    @property
    def of_first(self) -> bool:
        read = (fn.entries() if fn.reads(1) else set() for fn in self._parts)
        return all(entries is not None and entries <= {0} for entries in read)

    @property
    def jumps(self) -> bool:
        return any(fn.jumps or fn.jumps_with(1) for fn in self._parts)

    @property
    def hidden(self) -> Rough:
        return Rough.JUMP if self.jumps else Rough.KINK

    @property
    def is_sharp(self) -> bool:
        return True

    @property
    def hides_kinks(self) -> bool:
        return len(self._parts) == 2 or self._parts[0].kinks_with(1)

    def corners(self) -> Array | None:
        return self.peaks

    def _plain(self, t: Array, x: Array) -> tuple[Array | None, Array | None]:
        """A NaN becomes a bound that no number meets, so that the solve fails."""
        near = closeness(t) * self.horizon / 4
        with jax.named_scope(SMOOTH):
            t = jnp.where(self.before | (t + near > self.horizon), t - near, t + near)
            t = jnp.where(t < 0, 0, t)

        def of(fn: Known | None, impossible: float) -> Array | None:
            value = None if fn is None else jnp.asarray(fn(t, x)).astype(t.dtype)
            return None if value is None else jnp.where(jnp.isnan(value), impossible, value)

        return of(self.lower, jnp.inf), of(self.upper, -jnp.inf)

    def _beside(self, t: Array, x: Array, hairs: int) -> tuple[Array | None, Array | None]:
        first = np.arange(x.size).reshape(x.shape) == 0
        return self._plain(t, jnp.where(first, x + hairs * _width(x), x))

    def limits(self, t: Array, x: Array) -> tuple[Array | None, Array | None]:
        """On a jump, each bound has its tighter side."""
        if self.peaks is None or not self.jumps:
            return self._plain(t, x)
        with jax.named_scope(SMOOTH):
            spot = x.ravel()[:1]
            near = jnp.any(jnp.abs(spot - self.peaks) < _width(spot))
            sides = zip(*(self._beside(t, x, hairs) for hairs in (-1, 1)), strict=True)
            low, high = (
                None if own is None else jnp.where(near, tighter(*both), own)
                for own, both, tighter in zip(
                    self._plain(t, x), sides, (jnp.maximum, jnp.minimum), strict=True
                )
            )
        return low, high

    def __call__(self, t: Array, x: Array, y: Array) -> Array:
        for side, limit in zip((-1, 1), self.limits(t, x)[::-1], strict=True):
            if limit is not None:
                y += side * positive_part(_gap(side, limit, y))
        return y

    def with_corners(self, x0: Array, box: Float[Array, "2 *shape"]) -> "Bounds":
        """With the places, the same at all times, at which y may stay kinked."""
        if not any(map(_switches_in_x, traced_in(self))) or (x0.size > 1 and not self.of_first):
            return self
        peaks = _peaks(self, x0, box)
        if (known := concrete(peaks)) is not None:
            peaks = known[np.isfinite(known)]  # type: ignore[assignment]
        return updated(self, peaks=peaks) if len(peaks) else self


def implied_bounds(
    events: list[Callable], horizon: Array, t: Like, x: Like, shape: tuple[int, ...]
) -> Bounds:
    """Those to which events that act at all times take a y that is far too low, or too high."""

    def limit(far: float) -> Known:
        def held(t: Array, x: Array) -> Array:
            return reduce(lambda y, fn: fn(t, x, y), events, jnp.full(shape, far, t.dtype))

        return trace("an event's fn", held, t, x, still=1)

    return Bounds(limit(-_FAR), limit(_FAR), horizon, np.False_)


@compiled
def _peaks(bounds: Bounds, x0: Array, box: Array) -> Float[Array, " corners"]:
    still, x0, box = frozen((bounds, x0, box))
    start, away = x0.ravel()[0], np.sinh(np.linspace(-16, 16, 1025)).astype(x0.dtype)
    probes = just_inside(start + (jnp.abs(start) + 1) * away / 1000, box.reshape(2, -1)[:, 0])
    functions = list(filter(_switches_in_x, traced_in(bounds)))
    places = switches(functions, 1, probes, _MOST_CORNERS, True).places

    def peaks_at(t: Array, place: Array) -> Array:
        x = jnp.full(x0.shape, place)
        lows, highs = zip(*(still._beside(t, x, n) for n in (-9, -1, 1, 9)), strict=True)
        flags = [] if bounds.lower is None else [is_peak(*lows)]
        flags += [] if bounds.upper is None else [is_peak(*(-high for high in highs))]
        return jnp.stack([flag.any() for flag in flags]).any()

    times = still.horizon * np.linspace(0, 1, _MOMENTS, dtype=x0.dtype)
    each = jax.vmap(jax.vmap(peaks_at, (None, 0)), (0, None))
    return jnp.where(each(times, frozen(places)).any(axis=0), places, jnp.inf)


def _switches_in_x(fn: Traced) -> bool:
    return fn.kinks_with(1) and summary_of_tests(fn, 1).has_tests


def _width(x: Array) -> Array:
    return hair(x) * (jnp.abs(frozen(x)) + hair(x) ** 0.5)


def _gap(side: int, limit: Array, y: Array) -> Array:
    """By how much y is past a limit. Beside an infinite one, any negative number does."""
    limit = jnp.broadcast_to(limit, y.shape)
    absent = limit == -side * jnp.inf
    return jnp.where(absent, -1, side * (jnp.where(absent, 0, limit) - y))


def merge_times(times: list[Array]) -> Array:
    """In rising order, and without repeats if they are known."""
    known = [concrete(each) for each in times]
    if any(each is None for each in known):
        return jnp.sort(jnp.concatenate([jnp.ravel(each) for each in times]))
    return distinct_times(np.concatenate([np.ravel(each) for each in known]))  # type: ignore[arg-type, return-value]
