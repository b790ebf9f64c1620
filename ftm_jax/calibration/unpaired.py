"""The rate and dividend yield of a chain in which no call and put share a strike.

Without parity, a shifted forward and a tilted smile look much alike. So both are fitted together,
and the result stands only if it explains the quotes and survives a more flexible smile.
"""

import numpy as np
from jaxtyping import Float

from .layout import ByExpiry, Carry, Layout, Rows
from .parity import inferred_spot
from .robust import noise_of, regress
from .smile import implied

_DEGREES = (0, 2)  # of the smile, a polynomial in log-strike at each expiry
_PER_EXPIRY, _ROUNDS, _LONGEST_STEP = 24, 12, 0.03
_MOST_ERROR = 0.003  # the standard error of a rate or a yield past which its fit is not used


def without_parity(layout: Layout, gap: ByExpiry) -> Carry:
    quotes = layout.quotes
    if quotes.spot is None:
        raise ValueError(
            "the quotes have no spot, and no call and put with bids at one strike to give the "
            "forward; give the spot"
        )
    given = {"rate": layout.rate, "dividend": layout.dividend}
    free = [name for name, value in given.items() if value is None]
    values = np.zeros(2)
    if not free:
        return _flat(layout, values)
    names = " and the ".join(free).replace("dividend", "dividend yield")
    note = (
        f"The prices alone do not determine the {names}: 0 is assumed, not fitted. Forwards and "
        f"volatilities depend on that, the more the longer the expiry, so give the {names} if you "
        "can."
    )
    for degree in _DEGREES:
        fitted, error = _fitted(layout, gap, values, free, degree)
        if error < _MOST_ERROR:
            freer, its_error = _fitted(layout, gap, fitted, free, degree + 2)
            if np.isfinite(its_error) and np.abs(freer - fitted).max() < 2 * _MOST_ERROR:
                note = f"So the {names} came from the shape of the prices, assuming a smooth smile."
                values = fitted
                break
    cause = "No call and put share a strike, so put-call parity cannot give the forward."
    return _flat(layout, values)._replace(notes=(f"{cause} {note}",))


def _flat(layout: Layout, values: Float[np.ndarray, " 2"]) -> Carry:
    """With these values for whichever of the rate and the yield was not given."""
    ones, given = np.ones_like(layout.maturity), (layout.rate, layout.dividend)
    rate, dividend = (
        x * ones if own is None else own for x, own in zip(values, given, strict=True)
    )
    return Carry(layout.template.spot, rate, dividend, np.nan * ones, ones < 0)


def of_volatilities(layout: Layout) -> Carry:
    """Implied volatilities say nothing of the rate or the forward, though a file may give that."""
    assert layout.quotes.implied is not None
    carry, maturity = _flat(layout, np.zeros(2)), layout.maturity
    free = ["rate"] * (layout.rate is None)
    if (stated := layout.quotes.implied.forward) is None:
        free += ["dividend yield"] * (layout.dividend is None)
    else:
        forward = stated[[rows[0] for rows in layout.groups]]
        if free and layout.dividend is not None and layout.quotes.spot is not None:
            growth = layout.template.payouts.growth(layout.quotes.spot, forward, maturity)
            carry, free = carry._replace(rate=layout.dividend + growth), []
        prepaid = forward * np.exp(-carry.rate * maturity)
        spot = layout.quotes.spot or inferred_spot(prepaid, maturity, layout.dividend)
        dividend = carry.rate - layout.template.payouts.growth(spot, forward, maturity)
        carry = carry._replace(spot=spot, dividend=dividend, paired=~carry.paired)
    if not np.isfinite(carry.spot):
        raise ValueError("the quotes are volatilities with no spot or forward; give the spot")
    names = " and the ".join(free)
    note = (
        f"The quotes are implied volatilities, which do not tell the {names}: 0 is assumed. All "
        f"prices depend on that, so give the {names} if you can."
    )
    return carry._replace(notes=(note,) * bool(free))


def _thinned(layout: Layout) -> Rows:
    chosen = []
    for rows in layout.groups:
        rows = rows[layout.quotes.bid[rows] > 0]
        rows = rows[np.argsort(layout.quotes.strike[rows])]
        chosen.append(rows[:: 1 + len(rows) // _PER_EXPIRY])
    return np.concatenate(chosen)


def _fitted(
    layout: Layout, gap: ByExpiry, start: Float[np.ndarray, " 2"], free: list[str], degree: int
) -> tuple[Float[np.ndarray, " 2"], float]:
    """Gauss–Newton steps towards polynomial smiles, and the standard error: infinite on failure."""
    quotes, rows, values = layout.quotes, _thinned(layout), start.copy()
    moved = np.isin(("rate", "dividend"), free)
    mid, slack = quotes.mid[rows], (quotes.ask - quotes.bid)[rows] / 2
    noise, vol = noise_of(slack), None
    for _ in range(_ROUNDS):
        options = layout.options(_flat(layout, values), gap)[rows]
        vol, vega = implied(options, mid, vol)
        kept = np.flatnonzero(np.isfinite(vol))
        slopes = [options[kept].mid(vol[kept], by)[1] for by in free]
        table = np.stack([*slopes, (vega * vol)[kept]], axis=1) / noise[kept, None]
        telling = np.zeros(len(kept), bool)
        for expiry in np.unique(layout.expiry[rows[kept]]):
            own = layout.expiry[rows[kept]] == expiry
            x = options.moneyness[kept[own]]
            smile = np.vander(x - x.mean(), degree + 1) * (vega / noise)[kept[own], None]
            basis = np.linalg.qr(smile)[0]
            table[own] -= basis @ (basis.T @ table[own])
            telling[own] = own.sum() > degree + 2
        if telling.sum() < 2 * len(free) + degree:
            break
        table, scaled = table[telling], (slack / noise)[kept[telling]]
        step, stderr = regress(table[:, :-1], table[:, -1], np.ones(len(table)), scaled)
        if not np.isfinite(step).all():
            break
        longest = np.abs(step).max()
        values[moved] += step * _LONGEST_STEP / max(longest, _LONGEST_STEP)
        if longest < max(1e-6, stderr.min() / 10):
            miss = np.abs(table[:, -1] - table[:, :-1] @ step)
            rounded = 1e-4 * quotes.strike[rows].mean() / noise[kept[telling]]
            explained = np.mean(miss <= np.where(scaled > 0, scaled, rounded)) > 0.9
            return values, stderr.max() if explained else np.inf
    return values, np.inf
