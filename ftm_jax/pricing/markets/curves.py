"""Term structures of rates, yields and volatilities."""

import datetime as dt
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._inputs import Module, concrete, dates, real, require, updated
from ..._numerics import frozen
from ..dates import Dates, schedule


class Curve(Module):
    """Zero rates, yields or implied volatilities, each for the span from now to one of the times.

    rate · t and vol² · t are linear from 0 and between the times, and the last slope goes on.

    Args:
        times: positive and rising, in years; or dates, of which those after the market's count.
        values: one for each time, or with shape (times, assets).

    Example:
        >>> ftm.BlackScholes(100, ftm.Curve([0.5, 2], [0.25, 0.2]), ftm.Curve([1, 5], [0.02, 0.03]))
    """

    times: Array
    values: Array

    def __init__(self, times: Any, values: Any):
        self.times = knots("times", times)
        self.values = real("values", [values] if np.isscalar(values) else values)
        if self.values.shape[:1] != self.times.shape or self.values.ndim > 2:
            raise ValueError(
                f"values must have shape ({len(self.times)},) or ({len(self.times)}, assets), with "
                f"a row for each of the times, got {self.values.shape}"
            )

    def _counted_from(self, date: dt.date | None) -> Self:
        years, passed = later_knots(self.times, date)
        return updated(self, times=years, values=self.values[passed:] if passed else self.values)

    def _padded(self, is_vol: bool) -> Self:
        times, values = padded_times(self.times), np.asarray(self.values)
        count, spare = len(values), len(times) - len(values)
        if is_vol:
            # Vega shifts every knot, so later ones would change it. Before the first, all is flat.
            earlier = times[0] * np.arange(1, 1 + spare, dtype=times.dtype) / (1 + spare)
            rows = np.maximum(np.arange(len(times)) - spare, 0)
            return updated(self, times=np.append(earlier, times[:count]), values=values[rows])
        own, later = np.split(times.reshape(-1, *(1,) * (values.ndim - 1)), [count])
        last = slopes(own.ravel(), values)[-1]
        more = (values[-1] * own[-1] + last * (later - own[-1])) / later
        return updated(self, times=times, values=np.concatenate([values, more]))


Level = Array | Curve
"""A parameter that is one number, or one for each asset, for all times or by a curve."""


def listed_times(name: str, value: Any) -> Array:
    """One rising list, of times from 0 on or of `Dates`."""
    times = schedule(name, value, dates)
    if times.ndim != 1:
        raise ValueError(f"{name} must be a list of dates, got shape {times.shape}")
    return times


def knots(name: str, value: Any) -> Array:
    times = listed_times(name, value)
    if not isinstance(times, Dates):
        require(name, times, lambda x: x > 0, "positive")
    return times


def later_knots(times: Any, date: dt.date | None) -> tuple[np.ndarray, int]:
    """The years to those `Dates` that are after this one, and the number of the others."""
    years = times.years_from(date)
    if years[-1] <= 0:
        raise ValueError(
            f"a curve or a surface ends on {times.flat[-1]}, which is not after the market's {date}"
        )
    return years[years > 0], int(np.sum(years <= 0))


def padded_times(times: Array) -> np.ndarray:
    """With later ones, up to a multiple of 8, if it has as many as a fitted table."""
    known = np.asarray(times)
    spare = -len(known) % 8 if len(known) > 4 else 0
    return np.append(known, known[-1] * np.arange(2, 2 + spare, dtype=known.dtype))


def times_of(level: Level) -> np.ndarray:
    return np.asarray(level.times if isinstance(level, Curve) else [], float)


def integral(level: Any, times: Any) -> np.ndarray:
    """Of a rate or a yield, which is a number or a `Curve`, from now to some times. On the host."""
    if not isinstance(level, Curve):
        return float(level) * np.asarray(times)
    knots, values = np.asarray(level.times, float), np.asarray(level.values, float)
    beyond = slopes(knots, values)[-1] * np.maximum(times - knots[-1], 0)
    return np.interp(times, np.append(0, knots), np.append(0, knots * values)) + beyond


def level(name: str, value: Any) -> Level:
    return value if isinstance(value, Curve) else real(name, value)


def values_of(level: Level) -> Array:
    return level.values if isinstance(level, Curve) else level


def shape_of(level: Level) -> tuple[int, ...]:
    """At one time."""
    return values_of(level).shape[isinstance(level, Curve) :]


def raised(level: Level, shift: Array) -> Level:
    """In parallel, by one number or by one for each asset."""
    if not isinstance(level, Curve):
        return jnp.broadcast_to(level, shift.shape) + shift
    values = level.values.reshape(len(level.times), *(shape_of(level) or (1,) * shift.ndim))
    return updated(level, values=values + shift[None])


def slopes(times: Any, values: Any) -> Any:
    """Of values · t between the times, for arrays of NumPy or of JAX."""
    times = times.reshape(-1, *(1,) * (values.ndim - 1))
    later = values[1:] + (values[1:] - values[:-1]) * times[:-1] / (times[1:] - times[:-1])
    return (np if isinstance(values, np.ndarray) else jnp).concatenate([values[:1], later])


def _slack(like: Any) -> float:
    return 100 * float(np.finfo(like.dtype).eps)


def require_rising_variance(vol: Level) -> None:
    require("vol", values_of(vol), lambda x: x >= 0, "zero or positive")
    if not isinstance(vol, Curve):
        return
    times, values = concrete(vol.times), concrete(vol.values)
    if times is None or values is None:
        return
    if len(falls := np.argwhere(slopes(times, values**2) < -_slack(values))):
        raise ValueError(
            f"vol has a total variance vol² · t that falls between the times "
            f"{times[falls[0, 0] - 1]:g} and {times[falls[0, 0]]:g}, which would be an arbitrage"
        )


def require_dearer(borrow_rate: Level, rate: Level) -> None:
    """At every time, and not only on average up to it."""
    pairs = [(x.times, x.values) if isinstance(x, Curve) else (1.0, x) for x in (borrow_rate, rate)]
    known = [concrete(x) for pair in pairs for x in pair]
    if any(x is None for x in known):
        return
    tables = np.atleast_1d(*known)  # type: ignore[arg-type]
    starts = np.unique(np.concatenate([[0], tables[0][:-1], tables[2][:-1]]))
    borrow, lend = (
        slopes(times, values)[np.searchsorted(times[:-1], starts, "right")]
        for times, values in (tables[:2], tables[2:])
    )
    curved = any(isinstance(x, Curve) for x in (borrow_rate, rate))
    for k in np.flatnonzero(borrow < lend - curved * _slack(lend))[:1]:
        where = f" as forward rates from time {starts[k]:g}" if curved else ""
        raise ValueError(
            f"borrow_rate must be at least rate, got {borrow[k]:g} and {lend[k]:g}{where}: "
            "borrowing to lend would be an arbitrage"
        )


class Forwards(Module):
    """The instantaneous values of some parameters, on the pieces between all their times."""

    knots: Float[Array, " pieces-1"]
    values: dict[str, Float[Array, "pieces *shape"]]
    valid: Bool[Array, ""]

    def __init__(self, levels: dict[str, Level], like: Array):
        """One named "vol" is a volatility."""
        curves = {name: x for name, x in levels.items() if isinstance(x, Curve)}
        inner = {name: curve.times[:-1] for name, curve in curves.items()}
        times = jnp.concatenate([jnp.zeros(0, like.dtype), *inner.values()])
        by_time = jnp.argsort(times) if len(times) else np.zeros(0, int)
        owners = np.repeat(np.arange(len(inner)), [len(x) for x in inner.values()])
        self.knots, valid = times[by_time], jnp.array(True)
        values = {
            name: jnp.broadcast_to(x, (len(times) + 1, *x.shape))
            for name, x in levels.items()
            if not isinstance(x, Curve)
        }
        for number, (name, curve) in enumerate(curves.items()):
            valid &= jnp.all(jnp.diff(curve.times, prepend=0) > 0)
            own = slopes(curve.times, curve.values ** (2 if name == "vol" else 1))
            if name == "vol":
                valid &= jnp.all(own >= -_slack(own)) & jnp.all(curve.values >= 0)
                own = lifted_root(own)
            passed = jnp.cumsum(jnp.asarray(owners == number)[by_time], dtype="int32")
            values[name] = own[jnp.pad(passed, (1, 0))]
        if "borrow_rate" in values:
            slack = _slack(like) if curves else 0
            valid &= jnp.all(values["borrow_rate"] >= values["rate"] - slack)
        self.values, self.valid = values, valid


def lifted_root(x: Array) -> Array:
    """A square root that is never quite 0, so that its own square has the derivatives of x."""
    return jnp.sqrt(x + frozen(jnp.maximum(jnp.finfo(x.dtype).eps ** 0.75 - x, 0)))
