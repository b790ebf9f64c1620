"""The implied volatilities of a chain, and which of its quotes deserve a say."""

import numpy as np
from jaxtyping import Shaped

from .vanilla import Column, Mask, Options, rounding

_ROUNDS = 40
MOST_DEVIATION = {False: 10.0, True: 4.0}  # vol·√T, without and with early exercise
_NEIGHBOURS = 7
_STALE, _WIDE = 0.1, 0.5  # as shares of the implied volatility


def implied(options: Options, mid: Column, start: Column | None = None) -> tuple[Column, Column]:
    """Implied volatilities and vegas, NaN where no volatility gives the price.

    Newton's method on log(time value) against log(vol), kept in a bracket. Only the quotes that
    have not settled are priced again.
    """
    floor, ceiling = options.bounds()
    excess, root_time = mid - floor, np.sqrt(options.maturity)
    noise = rounding() * (mid + options.strike * (floor > 0))
    vol = np.full_like(mid, np.nan) if start is None else start.copy()
    if options.american and np.isnan(vol).all():
        vol = implied(options.european(), mid)[0]
    rows = np.flatnonzero((excess > 10 * noise + 1e-12 * options.strike) & (mid < ceiling))
    share = np.clip(excess / np.sqrt(options.prepaid * options.strike), 1e-30, 0.9)
    rough = np.maximum(2.5 * share, np.abs(options.moneyness) / np.sqrt(-2 * np.log(share / 2)))
    low, high = np.zeros_like(mid), MOST_DEVIATION[options.american] / root_time
    vol = np.minimum(np.where(np.isnan(vol), rough / root_time, vol), 0.9 * high)
    found, found_vega = np.full((2, len(mid)), np.nan)
    # What a last Newton step of this size leaves is about its square.
    tolerance = 3e-3 if options.american else max(1e-5, rounding() ** 0.5)

    for _ in range(_ROUNDS):
        if not rows.size:
            break
        now = vol[rows]
        value, vega = options[rows].mid(now)
        below = value < mid[rows]
        low[rows], high[rows] = np.where(below, (now, high[rows]), (low[rows], now))
        with np.errstate(all="ignore"):
            own = value - floor[rows]
            step = np.where(vega > 0, np.log(excess[rows] / own) * own / (vega * now), np.nan)
            newton = now * np.exp(np.clip(step, -1, 1))
        halved = np.where(low[rows] > 0, np.sqrt(low[rows] * high[rows]), now / 2)
        inside = (low[rows] < newton) & (newton < high[rows])
        vol[rows] = np.where(inside, newton, np.minimum(halved, 2 * now))
        done = (np.abs(step) < tolerance) | (np.abs(value - mid[rows]) < noise[rows])
        done &= (vega > 0) & np.isfinite(step)
        found[rows[done]], found_vega[rows[done]] = newton[done], vega[done]
        rows = rows[~done & (low[rows] < (1 - tolerance / 10) * high[rows])]
    return found, found_vega


def _trend(x: Column, y: Column) -> Column:
    """At each x, in rising order, the Theil–Sen line through the nearest points."""
    size = min(_NEIGHBOURS, len(x))
    window = np.clip(np.arange(len(x)) - size // 2, 0, len(x) - size)[:, None] + np.arange(size)
    first, second = (window[:, i] for i in np.triu_indices(size, 1))
    run = x[second] - x[first]
    slope = np.median((y[second] - y[first]) / np.where(run > 0, run, np.inf), axis=1)
    return np.median(y[window] + slope[:, None] * (x[:, None] - x[window]), axis=1)


def screen(
    options: Options, bid: Column, ask: Column, vol: Column, vega: Column
) -> Shaped[np.ndarray, " quotes"]:
    """For the quotes of one expiry, why each is left out, or "" if it is used."""
    slack = (ask - bid) / 2 / vega
    reason = np.select([bid <= 0, np.isnan(vol)], ["no bid", "no implied vol"], "")
    wide = (reason == "") & (2 * slack > _WIDE * vol)
    if np.any((reason == "") & ~wide):
        reason[wide] = "wide"
    for side in (options.is_call, ~options.is_call):
        rows = np.flatnonzero(side & (reason == ""))
        if len(rows) >= 5:
            rows = rows[np.argsort(options.strike[rows])]
            trend = _trend(np.log(options.strike[rows]), vol[rows])
            miss = np.abs(vol[rows] - trend)
            allowed = slack[rows] + np.maximum(_STALE * trend, 7 * np.median(miss))
            reason[rows[miss > allowed]] = "stale"
    return reason


def shares_at_the_money(moneyness: Column, weight: Column) -> Column:
    """Of each quote in the volatility at the forward, which is linear between two strikes."""
    strikes, which = np.unique(moneyness, return_inverse=True)
    hats = np.maximum(1 - np.abs(np.interp(0, strikes, np.arange(len(strikes))) - which), 0)
    return hats * weight / np.bincount(which, weight)[which]


def at_the_money(options: Options, vol: Column, weight: Column, used: Mask) -> float:
    """One expiry's implied volatility at the forward, or NaN if no strike is near it."""
    if not used.any():
        return np.nan
    strikes = options.moneyness[used]
    value = float(shares_at_the_money(strikes, weight[used]) @ vol[used])
    near = np.abs(strikes).min() < value * np.sqrt(options.maturity[0]) / 2
    return value if near or strikes.min() < 0 < strikes.max() else np.nan
