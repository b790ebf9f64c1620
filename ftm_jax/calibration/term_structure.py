"""The curves that give each expiry of a chain its own forward and discount factor."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..pricing.markets.black_scholes import BlackScholes
from ..pricing.markets.curves import Curve, integral
from .chain_fit import ByExpiry, ChainFit
from .chain_notes import ODD_YIELD
from .layout import Carry, Layout
from .smile import shares_at_the_money
from .vanilla import Column

_LATEST = 0.8  # of the last expiry: a last period that starts later is short
_LEAST_GAP = 0.001  # between the quotes' spot and the implied one


class Terms(NamedTuple):
    """A market's arguments but for its volatility, and what a user should know of them."""

    arguments: dict[str, Any]
    notes: tuple[str, ...]


def ends_abruptly(times: ByExpiry) -> bool:
    """The last period goes on for ever, and a short one is mostly noise. A mean then follows it."""
    return len(times) > 1 and times[-2] > _LATEST * times[-1]


def curve(times: ByExpiry, values: ByExpiry) -> Curve:
    """Times that are equal in the working precision are one."""
    if ends_abruptly(times):
        times, values = np.append(times, 2 * times[-1]), np.append(values, values[-1])
    kept = np.unique(times.astype(jnp.result_type(float)), return_index=True)[1]
    return Curve(times[kept], values[kept])


def terms_of(layout: Layout, carry: Carry, fit: ChainFit) -> Terms:
    (spot, notes), maturity = _spot(layout, carry), fit.maturity
    payouts, starts = layout.template.payouts, np.append(0, maturity[:-1])
    growth = [
        (payouts.after(start) if start else payouts).growth(before, forward, end - start)
        for start, end, before, forward in zip(
            starts, maturity, np.append(spot, fit.forward[:-1]), fit.forward, strict=True
        )
    ]
    dividend = fit.rate - np.cumsum(growth * (maturity - starts)) / maturity
    arguments = {
        "spot": spot,
        "rate": curve(maturity, fit.rate),
        "dividend": curve(maturity, dividend),
        "discrete_dividends": layout.template.dividends,
    }
    if "rate" in layout.curves:
        arguments["rate"] = layout.curves["rate"]
    # Without a spot, or with cash dividends, only the fit's own yields give the forwards exactly.
    if "dividend" in layout.curves and np.allclose(dividend, layout.dividend, rtol=0, atol=1e-7):  # type: ignore[arg-type]
        arguments["dividend"] = layout.curves["dividend"]
    return Terms(arguments, notes)


def _spot(layout: Layout, carry: Carry) -> tuple[float, tuple[str, ...]]:
    """The quotes' own, unless no believable yield leads from it to the nearest forward."""
    if layout.quotes.spot is None or not carry.paired.any() or layout.dividend is not None:
        return carry.spot, ()
    maturity, dividend = layout.maturity[carry.paired], carry.dividend[carry.paired]
    lost = dividend * maturity
    gap = np.polyfit(maturity, lost, 1, w=1 / maturity)[1] if len(lost) > 1 else lost[0]
    if abs(gap) < _LEAST_GAP or min(abs(gap), abs(lost[0])) < ODD_YIELD * maturity[0]:
        return carry.spot, ()
    spot = float(carry.spot * np.exp(-gap))
    note = (
        f"The quotes' spot of {carry.spot:.6g} is {abs(np.expm1(gap)):.1%} "
        f"{'above' if gap > 0 else 'below'} what their forwards imply, so the fitted market has "
        f"the implied spot, {spot:.6g}."
    )
    return spot, (note,)


def at_the_money(terms: Terms, fit: ChainFit) -> tuple[BlackScholes, tuple[str, ...]]:
    """The market of the at-the-money volatilities, or if there are none, of the flat ones."""
    vol, notes = fit.atm_vol, terms.notes
    if not np.isfinite(vol).any():
        vol = fit.vol
    maturity, vol = (x[np.isfinite(vol)] for x in (fit.maturity, vol))
    variance = vol**2 * maturity
    raised = np.maximum.accumulate(variance)
    if (falls := raised > variance).any():
        notes += (
            f"At {falls.sum()} of {len(falls)} expiries the at-the-money total variance is below "
            "that of an earlier one, which would be an arbitrage. The fitted market's volatility "
            f"is raised there, by up to {100 * np.max(np.sqrt(raised / maturity) - vol):.2g} "
            "points.",
        )
        if falls[-1] and not ends_abruptly(maturity):
            notes += ("So that market has no volatility left after the last expiry.",)
        # With room for rounding, which a short step between two expiries magnifies.
        room = 1 + 8 * jnp.finfo(jnp.result_type(float)).eps * np.cumsum(falls)
        vol = np.where(falls, np.sqrt(raised / maturity) * room, vol)
    market = BlackScholes(vol=curve(maturity, vol), **_with_borrowing(terms, fit))
    return market, notes


class AtTheMoney(NamedTuple):
    """How the curve of `at_the_money` follows the quotes."""

    moneyness: Column

    def __call__(self, fit: ChainFit, gradient: np.ndarray) -> Column:
        each, is_flat = fit.by_quote, not np.isfinite(fit.atm_vol).any()
        vol, risk = fit.vol if is_flat else fit.atm_vol, np.zeros(len(self.moneyness))
        variance = np.nan_to_num(vol**2 * fit.maturity, nan=-1)
        known = np.flatnonzero(np.isfinite(vol))
        for time, slope in zip(np.asarray(fit.market.vol.times), gradient, strict=True):  # type: ignore[attr-defined]
            own = known[np.abs(fit.maturity[known] - time).argmin()]
            source = variance[: own + 1].argmax()  # an earlier expiry, where this one was raised
            rows = each.used & (each.expiry_index == source)
            shares = each.weight[rows]
            shares = shares if is_flat else shares_at_the_money(self.moneyness[rows], shares)
            risk[rows] += slope * np.sqrt(fit.maturity[source] / fit.maturity[own]) * shares
        return risk


def _with_borrowing(terms: Terms, fit: ChainFit) -> dict[str, Any]:
    """Borrowing must cost at least as much as lending between any two expiries."""
    if not np.isfinite(fit.borrow_rate).any():
        return terms.arguments
    extra = np.maximum.accumulate(np.nan_to_num(fit.borrow_rate - fit.rate) * fit.maturity)
    least = 100 * jnp.finfo(jnp.result_type(float)).eps * np.arange(1, len(extra) + 1)
    gap, rate = curve(fit.maturity, (extra + least) / fit.maturity), terms.arguments["rate"]
    times = np.union1d(gap.times, rate.times).astype(float)
    borrow_rate = Curve(times, (integral(rate, times) + integral(gap, times)) / times)
    return terms.arguments | {"borrow_rate": borrow_rate}
