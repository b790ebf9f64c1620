"""Files of implied volatilities, as rows or as a grid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.references.closed_forms import black_scholes

VOLS = {(90, 30): 0.265, (110, 30): 0.18, (90, 91): 0.24, (110, 91): 0.195}
DATED = "As of 2025-02-03\n"
FILES = {
    "rows": "days,strike,iv\n30,90,.265\n30,110,.18\n91,90,.24\n91,110,.195",
    "percent": "days,strike,Implied Vol (%)\n30,90,26.5\n30,110,18\n91,90,24\n91,110,19.5",
    "signs": "days;strike;vol\n30;90;26,5 %\n30;110;18 %\n91;90;24 %\n91;110;19,5 %",
    "beside a volume": "days,K,vol,impliedVolatility\n30,90,7,26.5\n30,110,9,18\n91,90,1,24\n"
    "91,110,5,19.5",
    "empty prices": "days,K,bid,ask,sigma\n30,90,,,.265\n30,110,,,.18\n91,90,,,.24\n91,110,,,.195",
    "JSON": '{"days": [30, 30, 91, 91], "strike": [90, 110, 90, 110], '
    '"implied_vol": [0.265, 0.18, 0.24, 0.195]}',
    "dates across": DATED + "strike,2025-03-05,2025-05-05\n90,26.5,24\n110,18,19.5",
    "packed dates across": DATED + ",20250305,20250505\n90,.265,.24\n110,.18,.195",
    "dates down": DATED + "Expiry,90,110\n2025-03-05,26.5%,18%\n2025-05-05,24%,19.5%",
    "tenors across": "\t30D\t13W\n90\t26.5\t24\n110\t18\t19.5",
    "a corner": "Strike \\ Days,30,91\n90,26.5,24\n110,18,19.5",
    "days down": "days,spot,90,110\n30,100,26.5,18\n91,100,24,19.5",
    "shares of the spot": "Tenor,90%,110%\n30d,26.5,18\n91d,24,19.5",
    "holes": "Strike,30D,60D,91D\n90,26.5,,24\n100,,-,\n110,18,n/a,19.5\nSource: a broker",
}


def found(quotes, vols):
    terms = zip(np.round(quotes.strike, 9), np.round(365 * quotes.maturity), strict=True)
    return dict(zip(terms, vols, strict=True))


@pytest.mark.parametrize("name", FILES)
def test_each_layout_gives_the_volatilities_and_their_prices(read, name):
    quotes = read(FILES[name], spot=100)
    assert found(quotes, quotes.implied.bid) == pytest.approx(VOLS)
    assert (quotes.is_call == (quotes.strike > 100)).all()
    terms = 100, quotes.strike, quotes.implied.ask, 0.0, quotes.maturity
    call, put = (black_scholes(kind, *terms) for kind in ("call", "put"))
    assert_allclose(quotes.mid, np.where(quotes.is_call, call, put))
    assert any("implied volatilities" in line for line in quotes.notices)


def test_bids_and_asks_of_both_sides_and_forwards(read):
    names = "days,forward,strike,call_bid_iv,call_ask_iv,put_bid_iv,put_ask_iv"
    quotes = read(f"{names}\n30,101,100,20,21,22,23\n60,102,100,24,25,26,27")
    assert quotes.spot is None and quotes.is_call.tolist() == [True, False] * 2
    assert_allclose(quotes.implied.bid, [0.2, 0.22, 0.24, 0.26])
    assert_allclose(quotes.implied.ask - quotes.implied.bid, 0.01)
    assert quotes.implied.forward.tolist() == [101, 101, 102, 102]


def test_a_flat_smile_and_a_named_column(read):
    content = "days,strike,level\n" + "\n".join(f"30,{k},20" for k in range(90, 120, 5))
    assert_allclose(read(content, spot=100, columns={"vol": "level"}).implied.bid, [0.2] * 6)


def test_prices_come_before_volatilities(read):
    quotes = read("days,type,strike,iv,last\n30,C,100,0.2,2.3\n30,C,105,0.2,0.7", spot=100)
    assert quotes.implied is None and quotes.mid.tolist() == [2.3, 0.7]


def test_a_grid_of_prices_is_not_taken_for_volatilities(read, refusal):
    grid = "strike,30D,91D\n90,10.1,10.7\n100,2.3,4\n110,0.12,0.95"
    assert "look like calls" in refusal(grid, spot=100)
    quotes = read(grid, spot=100, type="call")
    assert quotes.implied is None and quotes.mid.max() == 10.7


@pytest.mark.parametrize(
    ("content", "spot", "words"),
    [
        ("days,strike,iv\n30,90,3.1\n30,110,2.9", 100, "could be 3% or 300%"),
        ("days,strike,iv\n30,90,20%\n30,110,0.2", 100, "others are not"),
        (FILES["rows"], None, "no spot"),
        (FILES["rows"], 5000, "do not fit a spot of 5000"),
        ("days,strike,vol\n30,90,120\n30,110,45", 100, "no price column"),
        ("tenor,10D,25D\n1M,9.5,8.7\n3M,9.9,9.1", 1.1, "no strike column"),
    ],
)
def test_what_is_left_open_is_asked(refusal, content, spot, words):
    assert words in refusal(content, spot=spot)
