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
    for i, rows in enumerate(split(layout.expiry[calls], len(layout.maturity))):
        if rows.size:
            rates = _RATES if layout.rate is None else layout.rate[i] + np.array([-0.02, 0.02])
            discounts = np.exp(-layout.maturity[i] * np.array(rates))
            # Early exercise can flatten the line as far as no discount does.
            discounts = np.append(discounts, [1.0] * layout.template.american)
            rows = rows[_trusted(terms[:, rows], discounts)]
            chosen.append(rows[_near(terms[:, rows], layout.template.american)])
    kept = np.concatenate(chosen)
    return calls[kept], puts[kept]


def _trusted(terms: Float[np.ndarray, "3 pairs"], discounts: np.ndarray) -> Mask:
    strike, difference, slack = terms
    best = anchor(difference, slack)
    lines = difference[best] - discounts[:, None] * (strike - strike[best])
    beyond = np.abs(difference - np.clip(difference, lines.min(axis=0), lines.max(axis=0)))
    agrees = (beyond <= slack + slack[best]) & (slack <= _WIDE * slack[best])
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
