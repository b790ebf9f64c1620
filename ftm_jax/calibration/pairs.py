"""The calls and puts of one strike that may have a say in an expiry's forward."""

import numpy as np
from jaxtyping import Float

from .layout import Layout, Rows, split
from .vanilla import Column, Mask

_NEAR, _FEWEST = 0.1, 10
_NEAREST = 3  # pairs to the money, of which the tightest is the anchor
# Times the anchor's spread. Past the first a pair may not contradict it alone, and past the second
# not at all. Past the third it is left out, as a token bid puts a mid off by half of the spread.
_ALIKE, LOOSER, _WIDE = 1.25, 2.0, 8.0
_FAIR = 0.05  # of the dearer price: a spread that is no token, however tight the anchor's is
_RATES = (-0.05, 0.5)  # that the slope between two pairs may stand for


def shared_strikes(layout: Layout) -> tuple[Rows, Rows]:
    """The calls and the puts of one series and strike that are both bid, by expiry and strike."""
    quotes = layout.quotes
    series = np.zeros(len(quotes)) if quotes.root is None else quotes.root
    keys = (series, quotes.strike, layout.expiry)
    order = np.lexsort((quotes.is_call, *keys))
    order = order[quotes.bid[order] > 0]
    puts, calls = order[:-1], order[1:]
    same = np.all([key[puts] == key[calls] for key in keys], axis=0)
    same &= quotes.is_call[calls] & ~quotes.is_call[puts]
    return calls[same], puts[same]


def terms_of_pairs(layout: Layout, calls: Rows, puts: Rows) -> tuple[Column, Column, Column]:
    """The strike, the mid of call less put, and half of its spread."""
    quotes, spread = layout.quotes, layout.quotes.ask - layout.quotes.bid
    slack = (spread[calls] + spread[puts]) / 2
    return quotes.strike[calls], quotes.mid[calls] - quotes.mid[puts], slack


def anchor(difference: Column, slack: Column) -> int:
    """Of one expiry's pairs. Stale and token quotes are in the money, so it is not there."""
    nearest = np.argsort(np.abs(difference))[:_NEAREST]
    return int(nearest[np.argmin(np.where(slack[nearest] > 0, slack[nearest], np.inf))])


def pairs(layout: Layout) -> tuple[Rows, Rows]:
    """Those that are near the money, and not much worse than the best there."""
    calls, puts = shared_strikes(layout)
    terms, chosen = np.array(terms_of_pairs(layout, calls, puts)), [calls[:0]]
    mids = layout.quotes.mid[[calls, puts]]
    for i, rows in enumerate(split(layout.expiry[calls], len(layout.maturity))):
        if rows.size:
            rates = _RATES if layout.rate is None else layout.rate[i] + np.array([-0.02, 0.02])
            discounts = np.exp(-layout.maturity[i] * np.array(rates))
            # Early exercise can flatten the line as far as no discount does.
            discounts = np.append(discounts, [1.0] * layout.template.american)
            if _is_stale(terms[:, rows], mids[:, rows], discounts):
                rows = np.delete(rows, anchor(*terms[1:, rows]))
            rows = rows[_trusted(terms[:, rows], mids[:, rows], discounts)]
            chosen.append(rows[_near(terms[:, rows], layout.template.american)])
    kept = np.concatenate(chosen)
    return calls[kept], puts[kept]


def _beyond(terms: Float[np.ndarray, "3 pairs"], discounts: np.ndarray) -> Column:
    """How far each pair is above the lines through the anchor, or below them if negative."""
    strike, difference, slack = terms
    best = anchor(difference, slack)
    lines = difference[best] - discounts[:, None] * (strike - strike[best])
    return difference - np.clip(difference, lines.min(axis=0), lines.max(axis=0))


def _is_stale(
    terms: Float[np.ndarray, "3 pairs"], mids: Float[np.ndarray, "2 pairs"], discounts: np.ndarray
) -> bool:
    """Whether the anchor is, and not the quotes in the money beside it.

    Parity cannot tell which. So the quotes out of the money decide, continued to its strike.
    """
    (strike, difference, slack), best = terms, anchor(*terms[1:])
    sides = [np.flatnonzero(strike > strike[best]), np.flatnonzero(strike < strike[best])[::-1]]
    sides = [rows[np.unique(np.abs(strike[rows] - strike[best]), True)[1][:3]] for rows in sides]
    if min(map(len, sides)) < 3:
        return False
    beside, limits = [rows[0] for rows in sides], slack + slack[best]
    beyond = _beyond(terms, discounts)[beside]
    if not np.any(np.abs(beyond) > limits[beside]):
        return False
    call, put = (
        np.exp(np.polyfit(strike[rows] - strike[best], np.log(own[rows]), 2)[-1])
        for own, rows in zip(mids, sides, strict=True)
    )
    theirs = np.interp(strike[best], strike[beside[::-1]], difference[beside[::-1]])
    return bool(abs(call - put - theirs) < abs(call - put - difference[best]) / 2)


def _trusted(
    terms: Float[np.ndarray, "3 pairs"], mids: Float[np.ndarray, "2 pairs"], discounts: np.ndarray
) -> Mask:
    slack, best = terms[2], anchor(*terms[1:])
    agrees = np.abs(_beyond(terms, discounts)) <= slack + slack[best]
    agrees &= slack <= np.maximum(_WIDE * slack[best], _FAIR * mids.max(axis=0))
    rivals = ~agrees & (slack <= LOOSER * slack[best])  # enough of them may outvote the anchor
    rivals &= (rivals.sum() > agrees.sum() + 1) | (slack <= _ALIKE * slack[best])
    return agrees | rivals | (slack[best] == 0)


def _near(terms: Float[np.ndarray, "3 pairs"], american: bool) -> Mask:
    strike, difference, slack = terms
    best = anchor(difference, slack)
    distance = np.abs(strike - (forward := strike[best] + difference[best]))
    keep = distance < _NEAR * forward
    if american:  # each pair costs several solves, so thin them out
        keep &= np.cumsum(keep) % (1 + keep.sum() // _FEWEST) == 0
    if keep.sum() < _FEWEST / 2 or not american:
        keep[np.argsort(distance)[:_FEWEST]] = True
    keep[best] = True
    return keep
