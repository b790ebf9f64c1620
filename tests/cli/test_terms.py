from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import ftm_jax
from ftm_jax.cli import terms
from ftm_jax.storage.formula import Formula

MARKET = {"spot": "100", "vol": "20%", "rate": "0.01"}
FILE = "[market]\nspot=100\nvol=0.2\nrate=0.01\n[contract]\npayoff='put'\nstrike=90\nmaturity=1\n"


@pytest.mark.parametrize(
    ("text", "spot", "paid"),
    [
        ("Call", 110, 10),
        ("digital-put", 90, 1),
        ("call(95) - 2*call(105)", 110, 5),
        ("-(put + 3)/2 + digital_call(80)*4", 90, -2.5),
        ("10 - straddle(2*50)", 97, 7),
        ("best-of(call) - worst-of(put(95))", [90, 120], 15),
        ("basket(call(5), [1, -1])", [120, 100], 15),
    ],
)
def test_formulas(text, spot, paid):
    assert Formula("payoff", text).build(100)(jnp.asarray(spot, float)) == pytest.approx(paid)


@pytest.mark.parametrize(
    "text",
    ["", "5", "call*put", "1/call", "call/0", "call(1,2)", "call(put)", "call.x", "-" * 999 + "1"],
)
def test_what_is_no_payoff_is_refused(text):
    with pytest.raises(ValueError, match="cannot read payoff"):
        Formula("payoff", text)


@pytest.mark.parametrize(
    ("flags", "kind", "fields"),
    [
        ({"style": "American", "maturity": "1"}, "American", {"maturity": 1}),
        ({"style": "bermudan", "dates": "0,1/2,1"}, "Bermudan", {"dates": [0, 0.5, 1]}),
        (
            {"style": "asian", "average": "geometric", "periods": "2", "maturity": "1,3"},
            "Asian",
            {"dates": [[0.5, 1], [1.5, 3]], "average": "geometric"},
        ),
        ({"style": "knockout", "dates": "1", "upper": "120"}, "KnockOut", {"upper": 120}),
    ],
)
def test_every_style(flags, kind, fields):
    _, (contract,) = terms.read(None, MARKET | {"payoff": "put", "strike": "90"} | flags).build()
    assert type(contract) is getattr(ftm_jax, kind)
    for name, value in fields.items():
        np.testing.assert_array_equal(getattr(contract, name), value)


def test_several_assets_by_flags():
    assets = {"spot": "100,95", "vol": "20%,0.3", "correlation": "1,0.4;0.4,1", "weights": "1,-1"}
    flags = MARKET | assets | {"payoff": "call", "strike": "2", "maturity": "1"}
    market, (contract,) = terms.read(None, flags).build()
    np.testing.assert_array_equal(market.vol, [0.2, 0.3])
    np.testing.assert_array_equal(market.correlation, [[1, 0.4], [0.4, 1]])
    assert contract.payoff(market.spot) == 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_override_a_file(tmp_path, encoding):
    (path := tmp_path / "terms.toml").write_text(FILE, encoding, newline="\r\n")
    market, (contract,) = terms.read(path, {"vol": "0.3", "strike": "95"}).build()
    assert (market.spot, market.vol, contract.payoff.strike) == (100, 0.3, 95)


@pytest.mark.parametrize("path", sorted(Path("examples").glob("*.toml")), ids=str)
def test_the_examples_build(path):
    terms.read(path, {}).build()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("strike", "strik", "unknown [contract] key 'strik'; did you mean strike?"),
        ("[market]", "[markets]", "unknown table 'markets'"),
        ("[market]\n", "", "spot belongs under a line that says [market]"),
        ("vol=0.2", "vol=0,2", "not valid TOML"),
        ("vol=0.2", "vol=true", "must be a finite number"),
        ("vol=0.2", "vol=nan", "must be a finite number"),
        ("maturity=1", "maturity=2027-01-01", "give the market a date"),
        ("strike=90", "strike=[]", "is empty"),
    ],
)
def test_a_bad_file_gets_one_line(ftm, tmp_path, old, new, words):
    (path := tmp_path / "terms.toml").write_text(FILE.replace(old, new))
    assert words in ftm("price", path).refusal
