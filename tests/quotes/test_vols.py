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


def test_more_grids_of_prices(read):
    strikes, times = np.arange(80.0, 121, 10), (0.25, 0.5, 1.0)
    puts = np.array([black_scholes("put", 100, strikes, 0.2, 0.05, t) for t in times]).T
    assert puts[-1, 1] < puts[-1, 0]
    rows = [",".join(f"{x:.2f}" for x in (k, *row)) for k, row in zip(strikes, puts, strict=True)]
    assert read("\n".join(["Strike,3M,6M,12M", *rows]), spot=100, type="put").implied is None
    dollars = "Strike,6M,12M\n95,$9.20,$12.18\n100,$6.37,$9.41"
    assert read(dollars, spot=100, type="call").mid.max() == 12.18


@pytest.mark.parametrize(
    "content",
    [
        "Moneyness,1M,3M\n90,22,21\n110,18,19",
        "Moneyness,1M,3M\n0.9,22,21\n1.1,18,19",
        "Strike (% of spot),1M,3M\n90,22,21\n110,18,19",
        "Tenor / Moneyness,90,110\n1M,22,18\n3M,21,19",
    ],
)
def test_strikes_as_shares_of_the_spot(read, content):
    assert_allclose(np.unique(read(content, spot=230).strike), [207, 253])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("Delta,1M,3M\n25,22,21\n50,20,20\n75,18,19", "by delta"),
        ("Strike,1M,3M\n90,22,21\n110,18,19\n\nStrike,6M,12M\n90,21,20", "second grid"),
        ("Tenor,95,105\n1M,22,21\nTenor,80,120\n1Y,25,19", "second grid"),
        ("Open interest\nStrike,1M,3M\n90,22,21\n110,18,19", "column"),
        ("days,strike,IV (%)\n30,99,1.2\n30,100,0.9\n30,101,1.4", "could be 1.2% or 120%"),
    ],
)
def test_what_only_looks_like_a_plain_grid_or_fraction(refusal, content, words):
    assert words in refusal(content, spot=100)


def test_prices_far_down_a_file_still_come_first(read):
    rows = [f"30,C,{200 + i},,,0.2" for i in range(205)] + ["30,C,100,2.2,2.4,0.2"]
    quotes = read("\n".join(["days,type,strike,bid,ask,iv", *rows]), spot=100)
    assert quotes.implied is None and quotes.bid.tolist() == [2.2]
