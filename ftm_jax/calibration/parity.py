"""Each expiry's rate and dividend yield, from calls and puts of the same strike.

For European options, call − put = prepaid − discount · strike, where prepaid is the forward times
the discount factor. American options obey no such identity. There the two unknowns are those that
give the call and the put one implied volatility, which is the same regression once linearised.
"""

import numpy as np
from jaxtyping import Float

from .layout import ByExpiry, Carry, Layout, Rows, average, split
from .pairs import LOOSER, anchor, terms_of_pairs
from .rates import usable_rates
from .robust import noise_of, regress
from .smile import implied
from .vanilla import Column, Options

_ROUNDS, _LONGEST_STEP = 12, 0.02
# At a rate of 0 or less no put is exercised early, and the iteration would not find its way back.
_AMERICAN_START = 0.03
# Calls that are exercised early for a cash dividend tilt the regression like a negative rate.
_LEAST_AMERICAN_RATE = -0.01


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
        return _regress_parity(layout, calls, puts, design, difference)

    first = np.full_like(layout.maturity, _AMERICAN_START) if layout.rate is None else layout.rate
    start = layout._replace(rate=first)
    carry = _regress_parity(start, calls, puts, design, difference)
    options = layout.options(carry, gap)
    cheaper = np.where(difference < 0, calls, puts)
    vol = np.nan_to_num(implied(options.european()[cheaper], quotes.mid[cheaper])[0], nan=0.3)
    target, moving = difference.copy(), np.ones(len(calls), bool)
    for _ in range(_ROUNDS):
        legs = np.stack([calls[moving], puts[moving]])
        design[moving], target[moving], vol[moving] = _linearised(
            layout.options(carry, gap)[legs.ravel()], quotes.mid[legs], vol[moving]
        )
        new = _regress_parity(layout, calls, puts, design, target)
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


def _regress_parity(
    layout: Layout, calls: Rows, puts: Rows, design: Float[np.ndarray, "pairs 2"], target: Column
) -> Carry:
    """Solves design · (prepaid, discount) = target at each expiry, for what is not given."""
    quotes, maturity = layout.quotes, layout.maturity
    _, difference, slack = terms_of_pairs(layout, calls, puts)
    noise = np.hypot(*((quotes.ask - quotes.bid)[np.stack([calls, puts])] / 2))
    groups = split(layout.expiry[calls], len(maturity))

    def fill(known: Float[np.ndarray, "expiries 2"]) -> tuple[np.ndarray, np.ndarray]:
        filled, error = known.copy(), np.full_like(known, np.inf)
        for i, rows in enumerate(groups):
            if rows.size and (free := np.isnan(known[i])).any():
                rest = target[rows] - design[rows] @ np.nan_to_num(known[i])
                best = anchor(difference[rows], slack[rows])
                filled[i, free], error[i, free] = _regress_near_anchor(
                    design[rows][:, free], rest, slack[rows], noise[rows], best
                )
        return np.where(filled > 0, filled, np.nan), error

    known = np.full((len(maturity), 2), np.nan)
    notes: list[str] = []
    payouts = layout.template.payouts

    def of_spot(rate: ByExpiry | float) -> ByExpiry:
        given = 0.0 if layout.dividend is None else layout.dividend
        return payouts.carried(quotes.spot or 0, rate - given, maturity) * np.exp(-given * maturity)

    if fixed := quotes.spot is not None and layout.dividend is not None:
        # What cash dividends are worth depends a little on the rate.
        own = layout.rate if layout.rate is not None else -np.log(fill(known)[0][:, 1]) / maturity
        known[:, 0] = of_spot(np.clip(np.nan_to_num(own), -1, 1))
    if layout.rate is None:
        filled, error = fill(known)
        rate, stderr = -np.log(filled[:, 1]) / maturity, error[:, 1] / filled[:, 1] / maturity
        if layout.template.american:
            stderr[rate < _LEAST_AMERICAN_RATE] = np.inf
        # With the yield fixed, only the rate can carry each forward.
        rate, stderr, notes = usable_rates(rate, stderr, maturity, smooth=not fixed)
    else:
        rate, stderr = layout.rate, np.full_like(maturity, np.nan)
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
    given = None if layout.dividend is None else layout.dividend[paired]
    spot = quotes.spot or inferred_spot(whole, maturity[paired], given)
    dividend = np.log(spot / prepaid) / maturity
    growth = payouts.growth(spot, prepaid / known[:, 1], maturity)
    dividend = np.where(payouts.due(maturity) & np.isfinite(dividend), rate - growth, dividend)
    if (alone := np.isnan(dividend)).any():
        others = average(dividend[paired], maturity[paired])
        dividend[alone] = others if layout.dividend is None else layout.dividend[alone]
        notes.append(
            f"{alone.sum()} of {len(alone)} expiries have no call and put at one strike, so their "
            "forwards use the dividend yield of the others."
        )
    return Carry(spot, rate, dividend, stderr, paired, tuple(notes))


def _regress_near_anchor(
    design: Float[np.ndarray, "pairs unknowns"],
    target: Column,
    slack: Column,
    noise: Column,
    best: int,
) -> tuple[np.ndarray, np.ndarray]:
    """A robust fit that stays within the spread of the `best` pair, if that is much tighter."""
    if not 0 < LOOSER * slack[best] < np.median(slack):
        return regress(design, target, noise_of(noise) ** -2, noise)
    found, error = regress(design, target, np.hypot(slack, slack[best]) ** -2, slack)
    if design[best, 0]:
        miss = target[best] - design[best] @ found
        found[0] += (miss - np.clip(miss, -slack[best], slack[best])) / design[best, 0]
    return found, error


def inferred_spot(prepaid: ByExpiry, maturity: ByExpiry, dividend: ByExpiry | None) -> float:
    """The prepaid forward, continued to a maturity of 0."""
    if dividend is None and len(maturity) > 1:
        return float(np.exp(np.polyfit(maturity, np.log(prepaid), 1)[1]))
    return float(prepaid[0] * np.exp(0 if dividend is None else dividend[0] * maturity[0]))
