"""Common slips, and input past a limit, get a message that says what to do."""

import datetime
import tracemalloc

import numpy as np
import pytest

import ftm_jax as ftm
from ftm_jax.cli.main import run


@pytest.mark.parametrize("span", [np.timedelta64(30, "D"), [datetime.timedelta(30)]])
def test_a_span_of_time_is_no_number_of_years(span):
    for make in (lambda: ftm.European(ftm.Call(100), span), lambda: ftm.Quotes(100, span, True, 1)):
        with pytest.raises(
            TypeError, match="maturity must be a plain number, and a time is in years"
        ):
            make()


def test_percentages_without_their_sign():
    with pytest.warns(UserWarning) as caught:
        ftm.BlackScholes(100, 20, 4)
    assert [str(each.message).split("; ")[1] for each in caught] == [
        "for 20 percent, give 0.2",
        "for 4 percent, give 0.04",
    ]
    assert caught[0].filename == __file__


@pytest.mark.parametrize("rate", ["4%", [0.03, 0.04]])
def test_a_rate_is_not_asked_to_be_an_array(rate):
    with pytest.raises((TypeError, ValueError), match="rate must be one number, or a Curve"):
        ftm.BlackScholes(100, 0.2, rate)


MARKET = "[market]\nvol = 0.2\nrate = 0.03\n"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a" + ".a" * 20_000 + " = 1", "limit of 16 dots"),
        ("[a" + ' . "b.c"' * 20_000 + "]", "limit of 16 dots"),
        ("x = {'#'" + ".'a'" * 20_000 + " = 1}", "limit of 16 dots"),
        (MARKET + f"correlation = 0.5\nspot = {[100] * 20_000}", "20,000 assets, past the limit"),
    ],
    ids=["key", "table", "inline", "assets"],
)
def test_a_small_file_is_refused_in_little_memory(text, words, tmp_path, capsys):
    (path := tmp_path / "terms.toml").write_text(text)
    terms = "--payoff best-of(call) --strike 100 --maturity 1"
    tracemalloc.start()
    try:
        status, peak = run(["price", str(path), *terms.split()]), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert status == 1 and words in capsys.readouterr().err and peak < 2e8


def test_such_a_market_opens_but_is_not_priced(tmp_path):
    comment = "# " + ".".join("a" * 40) + "\n"
    (path := tmp_path / "m.toml").write_text(
        f"{comment}{MARKET}correlation=0.5\nspot={[1] * 20_000}"
    )
    with pytest.raises(ValueError, match="past the limit of 10,000"):
        ftm.price(ftm.European(ftm.BestOf(ftm.Call(1)), 1), ftm.read_market(path))
