"""One use of each dependency. CI also runs these on the oldest releases, and on the newest."""

import json
from importlib import metadata
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import ftm_jax as ftm
from ftm_jax.cli.main import run
from tests.quotes.test_archives import COLUMNS, ROWS, ods
from tests.references.closed_forms import black_scholes, black_scholes_greeks

EXAMPLE = Path(__file__).parents[1] / "examples" / "synthetic_chain.csv"
CALL = ftm.European(ftm.Call(100), 1)


def test_the_version_is_the_packages_and_the_commands(capsys):
    assert run(["--version"]) == 0
    assert capsys.readouterr().out.split() == ["ftm", ftm.__version__]
    assert ftm.__version__ == metadata.version("ftm-jax")


def test_a_gradient_in_a_whole_market():
    slopes = jax.grad(lambda market: ftm.price(CALL, market))(ftm.BlackScholes(100, 0.2, 0.03))
    assert slopes.vol == pytest.approx(black_scholes_greeks("call", 100, 100, 0.2, 0.03, 1)["vega"])


def test_a_calibration_by_an_optimiser():
    quoted = black_scholes("call", 100, 100, 0.3, 0.03, 1)
    found = ftm.calibrate(ftm.BlackScholes(100, 0.2, 0.03), CALL, quoted, optimiser=optax.lbfgs())
    assert found.market.vol == pytest.approx(0.3, rel=1e-4)


def test_a_key_of_the_old_kind_is_the_same_key():
    bsde = ftm.BSDE(ftm.Brownian(jnp.zeros(5)), ftm.AffineDriver(0.0, 0.0), lambda x: x @ x, 1.0)
    method = ftm.Method(ftm.StateChaos(1), 1, ftm.MonteCarlo(2**16))
    old, new = (ftm.solve(bsde, method, key=k(3)).y0 for k in (jax.random.PRNGKey, jax.random.key))
    assert old == new == pytest.approx(5, rel=0.02)


def test_the_command_fits_draws_saves_and_prices(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    saved, plot = tmp_path / "market.toml", tmp_path / "fit.png"
    curve = ["--rate", "0.5:4%,1:4%"]
    assert run(["calibrate", str(EXAMPLE), *curve, "--save", str(saved), "--plot", str(plot)]) == 0
    assert plot.stat().st_size and ftm.read_market(saved).rate.times.tolist() == [0.5, 1]
    terms = "--payoff call --strike 100 --maturity 1 --greeks 0 --json"
    for _ in range(2):  # the second from the cache
        capsys.readouterr()
        assert run(["price", str(saved), *terms.split()]) == 0
        price = json.loads(capsys.readouterr().out)["price"]
        assert price == pytest.approx(black_scholes("call", 100, 100, 0.2, 0.04, 1, 0.015), 0.01)


def test_each_reader(tmp_path):
    pq.write_table(pa.table(COLUMNS), tmp_path / "parquet")
    (tmp_path / "ods").write_bytes(ods(ROWS))
    text = "Fälligkeit;Datum;Typ;Basispreis;Kurs\n5. März 2025;03.02.2025;C;95;6,5\n"
    (tmp_path / "legacy").write_bytes(text.encode("cp1252"))
    assert [ftm.read_quotes(path, spot=100).mid[0] for path in tmp_path.iterdir()] == [6.5] * 3
