"""A small Black-Scholes chain to write in many layouts, and to compare with what is read."""

import datetime
from typing import NamedTuple

import numpy as np

from tests.references.closed_forms import black_scholes

DATE = datetime.date(2025, 3, 14)
EXPIRIES = (datetime.date(2025, 4, 17), datetime.date(2025, 9, 19))
SPOT = 5010.25
STRIKES = (3800, 4400, 4700, 5000, 5300, 5600)


class Quote(NamedTuple):
    expiry: datetime.date
    strike: int
    side: str
    bid: float
    ask: float

    @property
    def cp(self):
        return self.side[0].upper()

    @property
    def days(self):
        return (self.expiry - DATE).days

    @property
    def occ(self):
        return f"{self.expiry:%y%m%d}{self.cp}{self.strike * 1000:08d}"


def _quote(expiry, strike, side):
    value = float(black_scholes(side, SPOT, strike, 0.3, 0.03, (expiry - DATE).days / 365))
    return Quote(expiry, strike, side, round(0.995 * value, 2), round(1.005 * value + 0.1, 2))


QUOTES = [_quote(e, k, side) for e in EXPIRIES for k in STRIKES for side in ("call", "put")]
CALLS, PUTS = QUOTES[::2], QUOTES[1::2]
NEAR = QUOTES[: 2 * len(STRIKES)]


def rows(header, template, quotes=QUOTES, **names):
    """A file with one quote a row; the template sees it as `q`."""
    lines = (template.format(q=q, date=DATE, spot=SPOT, **names) for q in quotes)
    return "\n".join([header, *lines]) + "\n"


def pairs(header, template, quotes=QUOTES):
    """A file with a call `c` and a put `p` in each row."""
    both = zip(quotes[::2], quotes[1::2], strict=True)
    lines = (template.format(c=c, p=p, date=DATE, spot=SPOT) for c, p in both)
    return "\n".join([header, *lines]) + "\n"


PLAIN_HEADER = "date,spot,expiry,type,strike,bid,ask"
PLAIN_ROW = "{date},{spot},{q.expiry},{q.side},{q.strike},{q.bid},{q.ask}"
PLAIN = rows(PLAIN_HEADER, PLAIN_ROW)


def assert_chain(quotes, expected=QUOTES, spot=SPOT, rtol=1e-12):
    found = zip(quotes.maturity, quotes.strike, quotes.is_call, quotes.bid, quotes.ask, strict=True)
    wanted = [(q.days / 365, q.strike, q.side == "call", q.bid, q.ask) for q in expected]
    np.testing.assert_allclose(sorted(found), sorted(wanted), rtol=rtol)
    assert quotes.spot == spot
