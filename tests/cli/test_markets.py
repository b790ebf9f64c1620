"""The flags and keys of curves, dividends, models, barriers and path payoffs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ftm_jax
from ftm_jax.cli import terms, valuation
from ftm_jax.storage.path_formula import PathFormula

PUT = {"payoff": "put", "strike": "90", "maturity": "1"}
FLAT = {"spot": "100", "vol": "20%", "rate": "0.01"}
CONTRACT = "[contract]\npayoff='put'\nstrike=90\nmaturity=1\n"
CURVE = ftm_jax.Curve([0.5, 2], [0.02, 0.03])


def assert_same(got, expected):
    assert jax.tree.structure(got) == jax.tree.structure(expected)
    jax.tree.map(np.testing.assert_allclose, got, expected)


@pytest.mark.parametrize(
    ("flags", "table", "expected"),
    [
        (
            {"vol": "0.2", "rate": "1/2:2%, 2:3%", "discrete_dividends": "0.2:1.5,0.7:2%"},
            "vol=0.2\nrate={times=[0.5,2],values=[0.02,'3%']}\n"
            "discrete_dividends={times=[0.2,0.7],cash=[1.5,0],proportion=[0,0.02]}",
            ftm_jax.BlackScholes(
                100,
                0.2,
                CURVE,
                discrete_dividends=ftm_jax.Dividends([0.2, 0.7], [1.5, 0], [0, 0.02]),
            ),
        ),
        (
            {"model": "local-vol", "levels": "90,110", "vol": "1:.3,.2;2:25%,20%", "rate": "0"},
            "model='LocalVol'\nlevels=[90,110]\nrate=0\n[market.vol]\ntimes=[1,2]\n"
            "values=[[0.3,0.2],[0.25,0.2]]",
            ftm_jax.LocalVol(100, ftm_jax.Surface([1, 2], [90, 110], [[0.3, 0.2], [0.25, 0.2]]), 0),
        ),
        (
            {
                "model": "heston",
                "v0": ".04",
                "kappa": "2",
                "theta": ".05",
                "sigma": "1",
                "rho": "-.7",
            }
            | {"rate": "0", "dividend": "0.5:0.02,2:0.03"},
            "model='heston'\nv0=0.04\nkappa=2\ntheta=0.05\nsigma=1\nrho=-0.7\nrate=0\n"
            "dividend='0.5:2%,2:3%'",
            ftm_jax.Heston(100, 0.04, 2, 0.05, 1, -0.7, 0, dividend=CURVE),
        ),
        (
            {"vol": "0.2", "rate": "0", "jumps": "intensity=0.3,mean=-10%,std=0.15"},
            "vol=0.2\nrate=0\njumps={intensity=0.3,mean=-0.1,std=0.15}",
            ftm_jax.BlackScholes(100, 0.2, 0, jumps=ftm_jax.NormalJumps(0.3, -0.1, 0.15)),
        ),
        (
            {"vol": "0.2", "rate": "0", "jumps": "sizes=-0.3,0.1,intensities=0.1,2"},
            "vol=0.2\nrate=0\n[market.jumps]\nintensities=[0.1,2]\nsizes=[-0.3,0.1]",
            ftm_jax.BlackScholes(100, 0.2, 0, jumps=ftm_jax.DiscreteJumps([0.1, 2], [-0.3, 0.1])),
        ),
        (
            {"model": "uncertain-vol", "low": "10%", "high": "0.3", "rate": "0"},
            "model='uncertain-vol'\nlow=0.1\nhigh=0.3\nrate=0",
            ftm_jax.UncertainVol(100, 0.1, 0.3, 0),
        ),
    ],
    ids=["curves", "local-vol", "heston", "merton", "discrete-jumps", "uncertain-vol"],
)
def test_markets_by_flags_and_by_file(tmp_path, flags, table, expected):
    assert_same(terms.read(None, {"spot": "100"} | flags | PUT).build()[0], expected)
    (path := tmp_path / "terms.toml").write_text(f"[market]\nspot=100\n{table}\n{CONTRACT}")
    assert_same(terms.read(path, {}).build()[0], expected)


@pytest.mark.parametrize(
    ("jumps", "words"),
    [
        ("0.3,-0.1,0.15", "must be as in intensity=0.3"),
        ("intensity=1,intensity=2,mean=0,std=0.1", "must be as in intensity=0.3"),
        ("intensity=1,mean=0", "It has intensity, mean"),
        ("intensity=-1,mean=0,std=0.1", "intensity must"),
        ("intensity=1,up=0.5,mean_up=1.5,mean_down=0.1", "has no mean"),
    ],
)
def test_bad_jumps(ftm, jumps, words):
    given = "price --spot 100 --vol 0.2 --rate 0 --payoff put --strike 90 --maturity 1 --jumps"
    assert words in ftm(given, jumps).refusal


def test_a_model_of_a_fit_is_told_as_jumps(ftm):
    assert "heston with jumps" in ftm("price --model bates --spot 100").refusal


def test_barriers_and_past_fixings():
    flags = {"style": "barrier", "lower": "80", "knock": "in", "rebate": "1,2"}
    expected = ftm_jax.Barrier(ftm_jax.Put(90), 1, lower=80, knock="in", rebate=[1, 2])
    assert_same(terms.read(None, FLAT | PUT | flags).build()[1][0], expected)
    flags = {"style": "asian", "periods": "2", "past": "97,98"}
    expected = ftm_jax.Asian(ftm_jax.Put(90), [0.5, 1], past=[97, 98])
    assert_same(terms.read(None, FLAT | PUT | flags).build()[1][0], expected)


@pytest.mark.parametrize(
    ("text", "path", "paid"),
    [
        ("max(max(path) - strike, 0)", [90, 120, 110], 20),
        ("sum(clip(path[1:] / path[:-1] - 1, 0, 0.1))", [100, 120, 126, 90], 0.15),
        ("[5, 0] if path[0] >= 100 else [0, min(path[-1], 100)]", [90, 80], [0, 80]),
        ("(path > 95 and not path > 105) * 2 - (path[0] < 1)", [90, 100, 110], [0, 2, 0]),
        (
            "mean(worst(path / [100, 50])) + best(path)[1] + path[0, 1]",
            [[90, 50], [100, 40]],
            150.85,
        ),
    ],
)
def test_path_formulas(text, path, paid):
    np.testing.assert_allclose(
        PathFormula("payoff", text).build(100)(jnp.asarray(path, float)), paid
    )


@pytest.mark.parametrize(
    ("words", "refusal"),
    [
        ("--rate 1:2%,0.5:3%", "rate: times must be in increasing order"),
        ("--rate 1:2%,2:", "--rate must be pairs such as"),
        ("--vol 1:.2,.3;2:.2", "rows of one length"),
        ("--discrete-dividends 2", "must be pairs such as"),
        ("--kappa 2", "kappa is not a term of model black-scholes, only of heston"),
        ("--model heston", "vol is not a term of model heston"),
        ("--model local-vol", "missing --levels"),
        ("--model local-vol --levels 90,110", "needs a row of vols for each time"),
        ("--rebate 1", "rebate is not a term of style european"),
        ("--style barrier", "needs a barrier"),
        ("--payoff max(path)", "give it the style exotic"),
        ("--style exotic --periods 2", "an exotic pays a formula in path"),
        ("--style exotic --periods 2 --payoff __import__(path)", "unknown function"),
        ("--style exotic --periods 2 --payoff clip(path,strike)", "does not take 2 arguments"),
        ("--style exotic --periods 2 --payoff path[2]-strike", "index outside the shape (2,)"),
    ],
)
def test_mistakes_get_one_line(ftm, words, refusal):
    usual = "price --spot 100 --vol 0.2 --rate 0 --payoff put --strike 90 --maturity 1 --greeks 0"
    assert refusal in ftm(f"{usual} {words}").refusal


def test_there_is_no_hedge_under_heston(ftm):
    assert "not the model heston" in ftm("hedge --model heston").refusal


@pytest.mark.slow
def test_the_autocallable_of_the_examples(ftm):
    result = ftm("price examples/autocallable.toml --greeks 1 --json").json
    assert result["price"] == pytest.approx(96.6541058, rel=1e-4)  # by a Gauss-Legendre recursion
    assert result["delta"] == pytest.approx(0.425864085, rel=2e-3)
    assert abs(result["price"] - 96.6541058) < result["error"] < 0.1


def local_vol(spot, wing=9.0, middle=0.2):
    return ftm_jax.LocalVol(spot, ftm_jax.Surface(1, [1, 90, 110], [[wing, middle, middle]]), 0)


def listed_asset(spot):
    return ftm_jax.BlackScholes([spot], ftm_jax.Curve(1, [[0.2]]), 0, correlation=0.5)


@pytest.fixture
def written(tmp_path):
    def write(market):
        ftm_jax.write_market(market, path := tmp_path / "market.toml")
        return path

    return write


@pytest.mark.parametrize("make", [local_vol, listed_asset])
def test_a_flag_moves_the_spot_of_a_written_market(written, capsys, make):
    assert_same(terms.read(written(make(100)), PUT | {"spot": "105"}).build()[0], make(105))
    assert capsys.readouterr().err == ""


def test_a_written_surface_in_percent_gets_a_warning(written, capsys):
    terms.read(written(local_vol(100, 30, 20)), PUT)
    assert "for 20%, add the %" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("market", "words", "refusal"),
    [
        (local_vol(100), "--vol 0.2", "needs a row of vols for each time"),
        (local_vol(100), "--model black-scholes", "levels is not a term of model black-scholes"),
        (ftm_jax.BlackScholes(100, 0.2, 0), "--correlation 0.5", "needs several assets"),
        (ftm_jax.BlackScholes([9, 8], 1, 0, correlation=0.5), "--spot 9", "needs several assets"),
    ],
)
def test_flags_that_do_not_fit_a_written_market(ftm, written, market, words, refusal):
    assert refusal in ftm(f"price {words}", written(market)).refusal


def test_flags_do_not_complete_a_file_that_was_cut_short(ftm, written):
    path = written(ftm_jax.BlackScholes(100, 0.2, 0.035))
    path.write_text(path.read_text().partition("0.035")[0] + "0.03")
    assert "cut short" in ftm("price --model black-scholes", path).refusal


def test_the_command_reads_single_precision_as_its_own(written):
    with jax.enable_x64(False):
        path = written(ftm_jax.BlackScholes(100, 0.2, 0))
    assert float(terms.read(path, PUT).build()[0].vol) == 0.2
    rounded = np.float32([[1, 0.5], [0.5, 1 - 1e-7]])
    path = written(ftm_jax.BlackScholes([100, 90], 0.2, 0, correlation=rounded))
    with pytest.raises(ValueError, match="give --precision single"):
        terms.read(path, PUT | {"weights": "1,1"}).build()


@pytest.mark.parametrize(
    ("market", "strike", "order", "source"),
    [
        (local_vol(100), [90, 100], 1, "_price"),
        (local_vol(100), 90, 1, "_greeks"),
        (local_vol(100), 90, 0, "_price"),
        (ftm_jax.BlackScholes(100, 0.2, 0), [90, 100], 1, "_greeks"),
    ],
)
def test_the_price_shown_is_the_one_whose_error_is_estimated(
    monkeypatch, market, strike, order, source
):
    """A book that shares a sweep has that sweep's error, while greeks solve each contract alone."""
    marks = {"_price": 1.0, "_greeks": 2.0, "_error": 3.0}

    def program(fn, *_, **__):
        column = "error" if fn.__name__ == "_error" else "price"
        return lambda *_: {column: np.full(np.shape(strike), marks[fn.__name__])}

    monkeypatch.setattr(valuation, "Program", program)
    book = ftm_jax.European(ftm_jax.Put(strike), 1)
    columns = valuation.Valuation([book], market, order).now()
    assert {*columns["price"], *columns["buyer_price"]} == {marks[source]}
