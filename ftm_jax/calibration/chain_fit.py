"""What `calibrate_chain` returns."""

import datetime as dt
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from .._inputs import updated
from ..pricing.groups import Progress
from ..pricing.markets.funded import Funded
from ..pricing.portfolio import Portfolio
from .quote_risk import gradient

FLAT = "black-scholes"

ByExpiry = Float[np.ndarray, " expiries"]
ByQuote = Float[np.ndarray, " quotes"]


class OverallFit(eqx.Module):
    """One market for all expiries. Its errors mean what those of `ChainFit` do.

    Attributes:
        market: ready for `price`. If the quotes have no spot, its spot is inferred. It is flat for
            "black-scholes", and for the other models it is the `ChainFit`'s own.
        vol, rate, dividend: the best flat ones, whatever the model.
        borrow_rate: NaN unless it was asked for.
        vol_error: from the implied volatilities of this market's prices, at each expiry's own
            forward and discount factor. So it grows when those are missed, as `price_error` does.
    """

    market: Funded
    vol: float
    vol_stderr: float
    rate: float
    dividend: float
    borrow_rate: float
    price_error: float
    vol_error: float
    inside_spread: float
    used: int


class QuoteFits(eqx.Module):
    """One entry for each quote, in the order of the `Quotes`.

    Attributes:
        expiry_index: its place in the arrays by expiry.
        implied_vol: of the mid, at its expiry's forward and discount factor; NaN if there is none.
        model_price, overall_price: at its expiry's `vol`, and in the overall market. With a model
            of the smile, both are in the fitted market.
        model_vol: the implied volatility of `model_price`. With such a model, NaN if the quote is
            not used, or if that price has too little time value to tell.
        weight: its share of its expiry's fit before outliers are damped, 0 if it is not used.
        reason: why it is not used: "no bid", "no implied vol", "wide" or "stale". Otherwise "".
        bid, ask: the prices that were fitted. For volatilities, they are at the fit's rates.
    """

    expiry_index: Int[np.ndarray, " quotes"]
    implied_vol: ByQuote
    model_price: ByQuote
    overall_price: ByQuote
    weight: ByQuote
    used: Bool[np.ndarray, " quotes"]
    reason: Shaped[np.ndarray, " quotes"]
    model_vol: ByQuote
    bid: ByQuote
    ask: ByQuote


class ChainFit(eqx.Module):
    """NumPy arrays with one entry for each expiry, nearest first. NaN means not determined.

    Attributes:
        expiry: the dates, if the quotes have them.
        rate, dividend: continuously compounded. Without a spot, the dividend yield is NaN.
        rate_stderr: NaN where the rate was given, assumed or taken from other expiries.
        borrow_rate: NaN unless it was asked for.
        vol: the best flat volatility.
        atm_vol: the implied volatility at the forward.
        price_error, vol_error: root mean squares over the quotes used, of model less mid in
            prices and in volatilities. A `vol_error` of 0.01 is one volatility point.
        inside_spread: the share of the quotes used whose spread holds the model's price.
        count, used: how many quotes there are, and how many the fit uses.
        overall: the one fit across all expiries.
        by_quote: arrays with one entry for each quote.
        american: whether the quotes were priced with early exercise.
        notes: what was assumed, and what the fit does not explain, in whole sentences.
        market: of the model, with curves that give each expiry its forward and discount factor.
    """

    maturity: ByExpiry
    expiry: Shaped[np.ndarray, " expiries"] | None
    forward: ByExpiry
    discount: ByExpiry
    rate: ByExpiry
    rate_stderr: ByExpiry
    dividend: ByExpiry
    borrow_rate: ByExpiry
    vol: ByExpiry
    vol_stderr: ByExpiry
    atm_vol: ByExpiry
    price_error: ByExpiry
    vol_error: ByExpiry
    inside_spread: ByExpiry
    count: Int[np.ndarray, " expiries"]
    used: Int[np.ndarray, " expiries"]
    overall: OverallFit
    by_quote: QuoteFits
    american: bool = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    market: Funded
    model: str = eqx.field(static=True, default=FLAT)
    _response: Any = eqx.field(default=None, repr=False)  # takes a gradient to the quotes

    def quote_risk(self, portfolio: Portfolio) -> ByQuote:
        """The change of its value per 1.00 of each quote's implied volatility, after a new fit.

        They are in the order of the `Quotes`, and 0 for those that the fit does not use.
        """
        return self._risk(portfolio, self.market.date, None)

    def _risk(
        self, portfolio: Portfolio, date: dt.date | None, progress: Progress | None
    ) -> ByQuote:
        return self._response(self, gradient(portfolio, updated(self.market, date=date), progress))
