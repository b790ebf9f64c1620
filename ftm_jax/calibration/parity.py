"""Each expiry's rate and dividend yield, from calls and puts of the same strike.

For European options, call − put = prepaid − discount · strike, where prepaid is the forward times
the discount factor. American options obey no such identity. There the two unknowns are those that
give the call and the put one implied volatility, which is the same regression once linearised.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..quotes import Quotes
from .robust import noise_of, regress
from .smile import implied
from .vanilla import Column, Options

ByExpiry = Float[np.ndarray, " expiries"]
Rows = Int[np.ndarray, " rows"]

MOST_RATE_ERROR = 0.02
_NEAR, _FEWEST_PAIRS = 0.1, 10
_ROUNDS, _LONGEST_STEP = 12, 0.02
# At a rate of 0 or less no put is exercised early, and the iteration would not find its way back.
_AMERICAN_START = 0.03
# Calls that are exercised early for a cash dividend tilt the regression like a negative rate.
_LEAST_AMERICAN_RATE = -0.01


class Carry(NamedTuple):
    """What turns the spot into each expiry's forward. `spot` is inferred if the quotes lack it."""

    spot: float
    rate: ByExpiry
    dividend: ByExpiry
    rate_stderr: ByExpiry  # NaN where the expiry's own quotes did not give the rate
    paired: Bool[np.ndarray, " expiries"]
    notes: tuple[str, ...] = ()


class Layout(NamedTuple):
    """A chain's quotes by expiry, and what the user fixed."""

    quotes: Quotes
    maturity: ByExpiry
    expiry: Rows  # of each quote
    groups: list[Rows]
    template: Options  # without its rates
    rate: float | None
    dividend: float | None

    def options(self, carry: Carry, gap: ByExpiry) -> Options:
        rate, dividend, gap = (x[self.expiry] for x in (carry.rate, carry.dividend, gap))
        return dataclasses.replace(
            self.template, rate=rate, dividend=dividend, gap=gap, spot=carry.spot
        )


def pairs(layout: Layout) -> tuple[Rows, Rows]:
    """The calls and the puts, of one series and strike and both bid, that are near the money."""
    quotes = layout.quotes
    series = np.zeros(len(quotes)) if quotes.root is None else quotes.root
    keys = (quotes.strike, series, layout.expiry)
    order = np.lexsort((quotes.is_call, *keys))
    order = order[quotes.bid[order] > 0]
    puts, calls = order[:-1], order[1:]
    same = np.all([key[puts] == key[calls] for key in keys], axis=0)
    same &= quotes.is_call[calls] & ~quotes.is_call[puts]
    calls, puts = calls[same], puts[same]
    strike, difference = quotes.strike[calls], quotes.mid[calls] - quotes.mid[puts]
    keep = np.zeros(len(calls), bool)
    for rows in split(layout.expiry[calls], len(layout.maturity)):
        if rows.size:
            distance = np.abs(strike[rows] - (forward := np.median((strike + difference)[rows])))
            keep[rows] = distance < _NEAR * forward
            if layout.template.american:  # each pair costs several solves, so thin them out
                keep[rows] &= np.cumsum(keep[rows]) % (1 + keep[rows].sum() // _FEWEST_PAIRS) == 0
            if keep[rows].sum() < _FEWEST_PAIRS / 2 or not layout.template.american:
                keep[rows[np.argsort(distance)[:_FEWEST_PAIRS]]] = True
    return calls[keep], puts[keep]


def split(labels: Rows, count: int) -> list[Rows]:
    """The rows that have each label."""
    ends = np.cumsum(np.bincount(labels, minlength=count))
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])


def average(values: ByExpiry, maturity: ByExpiry) -> float:
    """The one yield whose growth is nearest, in least squares, to that of each expiry."""
    return float(np.average(values, weights=maturity**2))


def from_parity(layout: Layout, calls: Rows, puts: Rows, gap: ByExpiry) -> Carry:
    quotes, expiry = layout.quotes, layout.expiry[calls]
    time, strike = quotes.maturity[calls], quotes.strike[calls]
    design = np.stack([np.ones_like(time), -strike * (1 + np.exp(-gap[expiry] * time)) / 2], axis=1)
    difference = quotes.mid[calls] - quotes.mid[puts]
    slopes = (np.diff(difference) * np.diff(strike))[np.diff(expiry) == 0]
    if np.sum(slopes > 0) > 3 + 2 * np.sum(slopes < 0):
        raise ValueError(
            "call less put rises with the strike, where it must fall; check that calls and puts "
            "are not swapped"
        )
    if not layout.template.american:
        return _regressed(layout, calls, puts, design, difference)

    start = layout._replace(rate=_AMERICAN_START if layout.rate is None else layout.rate)
    carry = _regressed(start, calls, puts, design, difference)
    options = layout.options(carry, gap)
    cheaper = np.where(difference < 0, calls, puts)
    vol = np.nan_to_num(implied(options.european()[cheaper], quotes.mid[cheaper])[0], nan=0.3)
    target, moving = difference.copy(), np.ones(len(calls), bool)
    for _ in range(_ROUNDS):
        legs = np.stack([calls[moving], puts[moving]])
        design[moving], target[moving], vol[moving] = _linearised(
            layout.options(carry, gap)[legs.ravel()], quotes.mid[legs], vol[moving]
        )
        new = _regressed(layout, calls, puts, design, target)
        change = np.maximum(np.abs(new.rate - carry.rate), np.abs(new.dividend - carry.dividend))
        share = _LONGEST_STEP / np.maximum(np.abs(new.rate - carry.rate), _LONGEST_STEP)
        carry = new._replace(
            rate=carry.rate + share * (new.rate - carry.rate),
            dividend=carry.dividend + share * (new.dividend - carry.dividend),
        )
        moving = change[expiry] * time > 2e-5
        if not moving.any():
            return carry
    note = (
        f"At {len(set(expiry[moving]))} expiries the American calls and puts did not settle on one "
        "rate and dividend yield. Give the rate to pin them down."
    )
    return carry._replace(notes=(*carry.notes, note))


def _linearised(
    legs: Options, mid: Float[np.ndarray, "2 pairs"], vol: Column
) -> tuple[Float[np.ndarray, "pairs 2"], Column, Column]:
    """The regression's rows for American calls, then puts, and a better volatility for each pair.

    Weighting each leg by the other's vega cancels the volatility to first order.
    """
    (value, vega), (_, by_rate), (_, by_dividend) = (
        np.reshape(legs.mid(np.tile(vol, 2), by), (2, 2, -1)) for by in ("vol", "rate", "dividend")
    )
    calls, miss = legs[np.arange(len(vol))], mid - value
    size = np.maximum(np.sum(vega**2, axis=0), 1e-100)
    blend = np.stack([vega[1], -vega[0]]) / np.sqrt(size / 2)
    unknowns = np.stack([calls.prepaid, np.exp(-calls.rate * calls.maturity)])
    by_log = -np.sum(blend * np.stack([by_dividend, by_rate]), axis=1) / calls.maturity
    target = np.sum(blend * miss, axis=0) + by_log.sum(axis=0)
    vol = np.clip(vol + np.sum(vega * miss, axis=0) / size, vol / 1.5, vol * 1.5)
    return np.nan_to_num(by_log / unknowns).T, np.nan_to_num(target), np.nan_to_num(vol, nan=0.3)


def _regressed(
    layout: Layout, calls: Rows, puts: Rows, design: Float[np.ndarray, "pairs 2"], target: Column
) -> Carry:
    """Solves design · (prepaid, discount) = target at each expiry, for what is not given."""
    quotes, maturity = layout.quotes, layout.maturity
    slack = np.hypot(*((quotes.ask - quotes.bid)[np.stack([calls, puts])] / 2))
    groups = split(layout.expiry[calls], len(maturity))

    def fill(known: Float[np.ndarray, "expiries 2"]) -> tuple[np.ndarray, np.ndarray]:
        filled, error = known.copy(), np.full_like(known, np.inf)
        for i, rows in enumerate(groups):
            if rows.size and (free := np.isnan(known[i])).any():
                rest = target[rows] - design[rows] @ np.nan_to_num(known[i])
                filled[i, free], error[i, free] = regress(
                    design[rows][:, free], rest, noise_of(slack[rows]) ** -2, slack[rows]
                )
        return np.where(filled > 0, filled, np.nan), error

    known = np.full((len(maturity), 2), np.nan)
    notes: list[str] = []
    payouts = layout.template.payouts

    def of_spot(rate: ByExpiry | float) -> ByExpiry:
        given = layout.dividend or 0.0
        return payouts.carried(quotes.spot or 0, rate - given, maturity) * np.exp(-given * maturity)

    if quotes.spot is not None and layout.dividend is not None:
        # What cash dividends are worth depends a little on the rate.
        own = layout.rate if layout.rate is not None else -np.log(fill(known)[0][:, 1]) / maturity
        known[:, 0] = of_spot(np.clip(np.nan_to_num(own), -1, 1))
    if layout.rate is None:
        filled, error = fill(known)
        rate, stderr = -np.log(filled[:, 1]) / maturity, error[:, 1] / filled[:, 1] / maturity
        if layout.template.american:
            stderr[rate < _LEAST_AMERICAN_RATE] = np.inf
        rate, stderr, notes = _usable_rates(rate, stderr)
        known[:, 0] = np.where(np.isnan(stderr), known[:, 0], filled[:, 0])
    else:
        rate, stderr = np.full_like(maturity, layout.rate), np.full_like(maturity, np.nan)
    known[:, 1] = np.exp(-rate * maturity)
    prepaid = fill(known)[0][:, 0]

    paired = np.isfinite(prepaid) & np.array([rows.size > 0 for rows in groups])
    if not paired.any():
        raise ValueError(
            "put-call parity gives no positive forward at any expiry; check that calls and puts "
            "are not swapped, and that prices and strikes are in the same units"
        )
    kept = payouts.carried(1.0, rate, maturity) - (lost := payouts.carried(0.0, rate, maturity))
    whole = ((prepaid - lost) / kept)[paired]  # about what it would be without the dividends
    spot = quotes.spot or _inferred_spot(whole, maturity[paired], layout.dividend)
    dividend = np.log(spot / prepaid) / maturity
    growth = payouts.growth(spot, prepaid / known[:, 1], maturity)
    dividend = np.where(payouts.due(maturity) & np.isfinite(dividend), rate - growth, dividend)
    if (alone := np.isnan(dividend)).any():
        dividend[alone] = average(dividend[paired], maturity[paired])
        notes.append(
            f"{alone.sum()} of {len(alone)} expiries have no call and put at one strike, so their "
            "forwards use the dividend yield of the others."
        )
    return Carry(spot, rate, dividend, stderr, paired, tuple(notes))


def _usable_rates(rate: ByExpiry, stderr: ByExpiry) -> tuple[ByExpiry, ByExpiry, list[str]]:
    """Replaces the rates that an expiry's quotes leave open, as short expiries often do."""
    good = np.isfinite(rate) & ~(stderr > MOST_RATE_ERROR)
    if good.all():
        return rate, stderr, []
    seen = np.isfinite(rate) & ~np.isinf(stderr)
    weight = np.maximum(np.nan_to_num(stderr[seen], nan=MOST_RATE_ERROR), 1e-6) ** -2
    if weight.sum() >= MOST_RATE_ERROR**-2:
        pooled = float(np.average(rate[seen], weights=weight))
        note = (
            f"At {np.sum(~good)} of {len(good)} expiries the quotes do not determine the rate to "
            f"within {MOST_RATE_ERROR:.0%}, so those use {pooled:.2%}, from all expiries together."
        )
    else:
        pooled = 0.0
        note = (
            f"The quotes do not determine the rate to within {MOST_RATE_ERROR:.0%}, so it is "
            "assumed to be 0, not fitted. Give the rate if you know it."
        )
    return np.where(good, rate, pooled), np.where(good, stderr, np.nan), [note]


def _inferred_spot(prepaid: ByExpiry, maturity: ByExpiry, dividend: float | None) -> float:
    """The prepaid forward, continued to a maturity of 0."""
    if dividend is None and len(maturity) > 1:
        return float(np.exp(np.polyfit(maturity, np.log(prepaid), 1)[1]))
    return float(prepaid[0] * np.exp((dividend or 0) * maturity[0]))
