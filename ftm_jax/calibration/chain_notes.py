"""What a reader of a chain's fit should know, in plain language."""

from collections.abc import Iterator

import numpy as np

from .chain_fit import FLAT, ChainFit
from .early_exercise import early_exercise_notes
from .layout import Layout
from .payouts import Payouts

_ENOUGH_INSIDE = 0.8
_VISIBLE = 0.005  # half a volatility point
_VISIBLE_FALL = 0.02  # of a total variance
ODD_YIELD, _ODD_GROWTH = 0.25, 0.01
_ODD_NEGATIVE_RATE = -0.05
_CARRY_MISS = 0.005  # of a forward or a discount factor


def notes_on(fit: ChainFit, layout: Layout) -> Iterator[str]:
    yield from _on_inputs(fit, layout)
    yield from early_exercise_notes(layout.quotes, fit.american)
    yield from _on_carry(fit, layout)
    yield from _on_quotes(fit)
    yield from _on_flat_fit(fit) if fit.model == FLAT else _on_smile_fit(fit, layout)


def _on_inputs(fit: ChainFit, layout: Layout) -> Iterator[str]:
    quotes = layout.quotes
    if quotes.spot is None:
        yield (
            "The quotes have no spot. Forwards come from put-call parity, and the dividend yield "
            f"of an expiry is not determined. The overall fit infers a spot of "
            f"{float(fit.overall.market.spot):.6g}, with a dividend yield of "
            f"{fit.overall.dividend:.2%}{' on average' * (fit.model != FLAT)}."
        )
    if quotes.exercise == "american" and not fit.american:
        yield "The quotes are American but were priced as European, which overstates volatilities."
    if fit.american and layout.rate is None:
        also = ", and cash dividends, which are modelled as a yield, distort it"
        also *= layout.template.dividends is None
        yield f"American prices say little about the rate{also}. Give the rate if you know it."
    if (
        fit.expiry is not None
        and (twice := len(fit.expiry) - len(set(fit.expiry)))
        and fit.model != FLAT
    ):
        yield (
            f"On {twice} of the expiry dates, series settle at different times and are fitted as "
            "two expiries. A morning series is taken to settle 6.5 hours before the close."
        )
    if quotes.root is not None:
        shared = sum(len(set(quotes.root[rows])) > 1 for rows in layout.groups)
        if shared:
            yield (
                f"Several series share {shared} of the expiry dates and are fitted together. If "
                "they settle at different times of day, choose one by its root."
            )
    if np.isfinite(fit.overall.borrow_rate):
        yield (
            "The borrowing rate puts the whole spread down to funding. Spreads also pay for other "
            "costs, so read it as an upper bound."
        )


def _on_carry(fit: ChainFit, layout: Layout) -> Iterator[str]:
    def odd(values: np.ndarray, least: float) -> np.ndarray:
        unusual = (values < least) | (values > ODD_YIELD)
        return unusual & (np.abs(values) * fit.maturity > _ODD_GROWTH)

    odd_rate = odd(fit.rate, _ODD_NEGATIVE_RATE) & (layout.rate is None)
    if odd_rate.any():
        worst = np.argmax(np.abs(fit.rate) * odd_rate)
        yield (
            f"At {odd_rate.sum()} of {len(odd_rate)} expiries the quotes imply a rate that is hard "
            f"to believe, as far as {fit.rate[worst]:.1%} with a discount factor of "
            f"{fit.discount[worst]:.3g}. Check that strikes and prices are in the same units, and "
            "the times to expiry, before using this fit."
        )
    # A wrong unit spoils the yield along with the rate, and then the spot is not to blame.
    odd_yield = odd(fit.dividend, -ODD_YIELD) & (layout.dividend is None)
    replaced = not np.isclose(float(fit.market.spot), layout.template.spot, rtol=1e-5)
    if odd_yield.any() and not odd_rate.any() and not replaced:
        yield (
            f"At {odd_yield.sum()} of {len(odd_yield)} expiries the forward implies a dividend "
            f"yield beyond ±{ODD_YIELD:.0%}. Check the spot, the date of the quotes, and the "
            "units of strikes and prices."
        )
    if fit.model == FLAT and max(misses := _carry_misses(fit)) > _CARRY_MISS:
        yield (
            "One rate and dividend yield do not fit all expiries: the overall market misses their "
            f"forwards by up to {misses[0]:.1%}, and their discount factors by up to "
            f"{misses[1]:.1%}. Its errors include that."
        )


def _carry_misses(fit: ChainFit) -> list[float]:
    """The overall market's greatest relative errors in a forward and in a discount factor."""
    overall, fitted = fit.overall, fit.used > 0
    growth, paid = overall.rate - overall.dividend, Payouts.of(overall.market.discrete_dividends)
    left = paid.carried(float(overall.market.spot), growth, fit.maturity)
    forward = left * np.exp(growth * fit.maturity) / fit.forward
    discount = np.exp(-overall.rate * fit.maturity) / fit.discount
    return [np.abs(ratio[fitted] - 1).max() for ratio in (forward, discount)]


def _on_quotes(fit: ChainFit) -> Iterator[str]:
    used = fit.by_quote.used
    if not used.all():
        reasons, counts = np.unique(fit.by_quote.reason[~used], return_counts=True)
        listing = ", ".join(f"{n} {reason}" for reason, n in zip(reasons, counts, strict=True))
        yield f"{np.sum(~used)} of {len(used)} quotes are left out of the fit: {listing}."
    if empty := np.sum(fit.used == 0):
        yield f"{empty} of {len(fit.used)} expiries have no usable quote, and so no volatility."


def _misfit(vol_error: np.ndarray | float, inside: np.ndarray | float) -> np.ndarray:
    missed = np.where(np.isnan(inside), vol_error > _VISIBLE, inside < _ENOUGH_INSIDE)
    return missed & (vol_error > _VISIBLE / 5)


def _on_curves(fit: ChainFit, layout: Layout) -> Iterator[str]:
    """What the market must do between two expiries, to match both."""
    periods = np.diff(fit.maturity, prepend=0)
    rates = np.diff(fit.rate * fit.maturity, prepend=0) / periods
    if layout.rate is None and np.any((rates < _ODD_NEGATIVE_RATE) | (rates > ODD_YIELD)):
        yield (
            "To match each discount factor, the market's rate between two expiries runs from "
            f"{rates.min():.1%} to {rates.max():.1%}, which sways early exercise and theta there. "
            "Give the rate if you know it."
        )
    # The yields by expiry start from the quotes' spot, and the market may have another.
    lost = fit.dividend * fit.maturity + np.log(float(fit.market.spot) / layout.template.spot)
    if len(lost) > 1 and layout.dividend is None:
        later = (lost[-1] - lost[0]) / (fit.maturity[-1] - periods[0])
        if abs(gap := lost[0] - later * periods[0]) > _CARRY_MISS:
            yield (
                f"The forwards point to a spot {abs(gap):.1%} {'below' if gap > 0 else 'above'} "
                f"the market's, which makes up for it by a yield of {lost[0] / periods[0]:.1%} up "
                "to the first expiry. Correct the spot if it is stale, or give the dividend that "
                "is due."
            )


def _on_smile_fit(fit: ChainFit, layout: Layout) -> Iterator[str]:
    yield from _on_curves(fit, layout)
    variance = (fit.atm_vol**2 * fit.maturity)[np.isfinite(fit.atm_vol)]
    if falls := np.sum(variance < (1 - _VISIBLE_FALL) * np.maximum.accumulate(variance)):
        yield (
            f"At {falls} of {len(fit.maturity)} expiries the at-the-money total variance is below "
            "that of an earlier one. That is an arbitrage, which no market can reproduce."
        )
    if (missed := _misfit(fit.vol_error, fit.inside_spread)).any():
        yield (
            f"The {fit.model} market does not fit the quotes at {missed.sum()} of {len(missed)} "
            "expiries: it misses the implied volatilities by "
            f"{100 * np.median(fit.vol_error[missed]):.1f} points at a typical one."
        )


def _on_flat_fit(fit: ChainFit) -> Iterator[str]:
    overall, smiling = fit.overall, _misfit(fit.vol_error, fit.inside_spread)
    scatter = np.mean((overall.vol - fit.by_quote.implied_vol[fit.by_quote.used]) ** 2) ** 0.5
    # Missed forwards put prices outside the spread through no fault of the volatility.
    inside = np.nan if max(_carry_misses(fit)) > _CARRY_MISS else overall.inside_spread
    if smiling.any():
        yield (
            f"One volatility does not fit the smile at {smiling.sum()} of {len(smiling)} expiries: "
            f"it misses the implied volatilities by {100 * np.median(fit.vol_error[smiling]):.1f} "
            "points at a typical one. Standard errors do not cover that misfit."
        )
    elif _misfit(scatter, inside):
        yield (
            "One volatility does not fit all expiries: it misses the implied volatilities by "
            f"{100 * scatter:.1f} points."
        )
