"""`write_market` and `read_market`."""

import errno
import os
import re
import stat
from dataclasses import replace
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ftm_jax as ftm
from ftm_jax.equation.laws import LAWS
from ftm_jax.storage import toml_file

FLAT = ftm.BlackScholes(100, 0.2, 0.03)
CURVE = ftm.Curve([0.5, 2], [0.02, 0.035])
SURFACE = ftm.Surface([0.5, 2], [70, 130], [[0.34, 0.19], [0.29, 0.2]])
LOCAL = ftm.LocalVol(100, SURFACE, CURVE)
HESTON = ftm.Heston(100, 0.04, 1.5, 0.05, 0.8, -0.7, 0.03, borrow_rate=0.055)
LOCAL_FILE = """\
version = 1

[market]
spot = 100.0
dividend = 0.0
vol.times = [0.5, 2.0]
levels = [70.0, 130.0]
vol.values = [
    [0.34, 0.19],
    [0.29, 0.2],
]
rate.times = [0.5, 2.0]
rate.values = [0.02, 0.035]
model = "local-vol"
"""
# As the manual of the release before versions has it.
UNVERSIONED_FILE = """\
[market]
spot = [100, 95]
vol = [0.2, 0.25]
rate = 0.03
correlation = [[1, 0.5], [0.5, 1]]

[[contract]]
name = "basket call"
payoff = "call"
weights = [0.5, 0.5]
strike = [95, 100]
maturity = 1

[[contract]]
payoff = "worst-of(put(90))"
maturity = 0.5
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "market.toml"


def bits(market):
    leaves, structure = jax.tree.flatten(market)
    return structure, [(x.shape, x.dtype, np.asarray(x).tobytes()) for x in leaves]


def assert_comes_back(market, path):
    ftm.write_market(market, path)
    assert bits(ftm.read_market(path)) == bits(market)


@pytest.mark.parametrize(
    "market",
    [
        replace(FLAT, jumps=ftm.NormalJumps(0.3, -0.1, np.float32(0.15))),
        replace(LOCAL, jumps=ftm.DiscreteJumps([0.1], [-0.3])),
        replace(HESTON, jumps=ftm.ExponentialJumps(2, 0.3, 0.05, 0.1)),
        ftm.UncertainVol(100, 0.1, 0.3, CURVE, borrow_rate=0.06),
    ],
    ids=["merton", "discrete", "kou", "uncertain"],
)
def test_jumps_and_a_range_of_volatility_need_version_2(market, path):
    assert_comes_back(market, path)
    assert path.read_text().startswith("version = 2\n")


def drawn(rng, dtypes):
    """Any market that the constructors take, of small shapes."""

    def pick(*options):
        return options[rng.integers(len(options))]

    def array(shape, low=0.0, high=1.0):
        return np.asarray(rng.uniform(low, high, shape), pick(*dtypes))

    def rising(*shape):
        return np.cumsum(array(shape, 0.1), axis=-1)

    def level(shapes, low, high):
        shape, knots = pick(*shapes), pick(0, 1, 3)
        if not knots:
            return array(shape, low, high)
        return ftm.Curve(rising(knots), np.sort(array((knots, *shape), low, high), axis=0))

    model, times = pick("flat", "flat", "local", "heston"), pick(1, 3)
    assets = pick((), (1,), (3,)) if model == "flat" else ()
    each, size = ((), assets, assets and (1,)), max(assets, default=1)
    paid = ftm.Dividends(rising(times), array(pick((), times)), array(pick((), times)))
    spot = array(assets, 1) * 10.0 ** pick(-30, 2, 30)
    terms = {
        "rate": level([()], -0.011, -0.01),
        "borrow_rate": pick(None, level([()], 0.1, 0.2)),
        "dividend": level(each, -0.1, 0.1),
        "discrete_dividends": pick(None, paid) if size == 1 else None,
    }
    if model == "heston":
        return ftm.Heston(spot, *array(4), pick(-1, 1, array((), -1)), **terms)
    if model == "local":
        width = pick(1, 3)
        levels = pick(rising(width), rising(times, width))
        return ftm.LocalVol(
            spot, ftm.Surface(rising(times), levels, array((times, width))), **terms
        )
    matrix = np.where(np.eye(size, dtype=bool), 1, array(()))
    terms |= {"drift": pick(None, array(pick(*each), -1)), "vol": pick(0, level(each, 0, 9))}
    return ftm.BlackScholes(spot, correlation=pick(None, 1, array(()), matrix), **terms)


@pytest.mark.parametrize(
    ("x64", "dtypes"),
    [(True, ["float64"]), (False, ["float64"]), (True, ["float32", "float64"])],
    ids=["double", "single", "mixed"],
)
def test_drawn_markets_come_back_exactly(path, x64, dtypes):
    rng = np.random.default_rng(len(dtypes) + 2 * x64)
    with jax.enable_x64(x64):
        for _ in range(60):
            assert_comes_back(drawn(rng, dtypes), path)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_large_markets_and_extreme_numbers_come_back_exactly(path, dtype):
    rng, limits = np.random.default_rng(0), np.finfo(dtype)
    # The shortest decimal of this number, 7.038531e-26, misses it by way of a double.
    awkward = np.uint32(0x15AE43FD).view("float32")
    extremes = np.array([limits.max, limits.smallest_subnormal, limits.tiny, awkward], dtype)
    correlation = np.corrcoef(rng.normal(size=(100, 50)))
    surface = (np.arange(1, 61) / 52, rng.random((60, 40)).cumsum(1), rng.random((60, 40)))
    with jax.enable_x64(dtype == "float64"):
        for market in (
            ftm.BlackScholes(extremes, extremes, -0.0, drift=-extremes),
            ftm.BlackScholes(1 + rng.random(100), rng.random(100), 0, correlation=correlation),
            ftm.LocalVol(20, ftm.Surface(*surface), 0),
        ):
            assert_comes_back(market, path)


def test_a_file_keeps_its_precision_between_modes(path):
    with jax.enable_x64(False):
        single = ftm.BlackScholes(100, 0.2, 0.03)
        ftm.write_market(FLAT, path)
        assert bits(ftm.read_market(path)) == bits(single)
    assert bits(ftm.read_market(path)) == bits(FLAT)
    assert_comes_back(single, path)
    assert "single_precision = true\n\n[market]\nspot = 100.0\nvol = 0.2\n" in path.read_text()


def test_the_text_of_version_1(path):
    ftm.write_market(LOCAL, str(path))
    assert path.read_text() == LOCAL_FILE
    assert bits(ftm.read_market(str(path))) == bits(LOCAL)


def test_a_python_number_from_tree_at_is_written(path):
    ftm.write_market(eqx.tree_at(lambda m: m.spot, FLAT, 105), path)
    assert bits(ftm.read_market(path)) == bits(ftm.BlackScholes(105, 0.2, 0.03))


def test_a_file_may_be_edited_and_its_contracts_are_ignored(path):
    edited = LOCAL_FILE.replace("spot = 100.0", "spot = 105  # moved")
    path.write_text(f"{edited}borrow_rate = '6%'\n[[contract]]\nunknown = 1\n")
    assert bits(ftm.read_market(path)) == bits(ftm.LocalVol(105, SURFACE, CURVE, borrow_rate=0.06))


def test_no_break_spaces_and_carriage_returns(path):
    path.write_text(LOCAL_FILE.replace(" ", "\xa0"), "utf-8", newline="\r")
    assert bits(ftm.read_market(path)) == bits(LOCAL)


def test_files_without_a_version_keep_their_meaning(path):
    path.write_text(UNVERSIONED_FILE)
    expected = ftm.BlackScholes([100, 95], [0.2, 0.25], 0.03, correlation=[[1, 0.5], [0.5, 1]])
    assert bits(ftm.read_market(path)) == bits(expected)
    path.write_text("[market]\nspot = [100]\nvol = ['20%']\nrate = 0.03")
    assert bits(ftm.read_market(path)) == bits(FLAT)


@pytest.mark.parametrize(
    "market", [FLAT, LOCAL, HESTON, ftm.BlackScholes(np.float32([9, 8]), 1, 0, correlation=0.25)]
)
def test_every_truncation_is_refused(path, market):
    ftm.write_market(market, path)
    content = path.read_bytes().removesuffix(b"\n")
    for size in range(len(content)):
        path.write_bytes(content[:size])
        with pytest.raises(ValueError, match=re.escape(str(path))):
            ftm.read_market(path)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("version = 1", "spot = 1\nnovelty = 1\nversion = 3", "version 3, which is newer"),
        *(("= 1\n", f"= {x}\n", "positive integer") for x in (0, -1, 1.0, "'1'", "true", [1])),
        ("version = 1", "[contract]\nversion = 1", "version belongs at the top"),
        ("version = 1", "version = 1\nsingle_precision = ['sopt']", "single_precision must be"),
        ("spot = 100.0", "", "missing spot under [market]"),
        ("spot = 100.0", "spot = nan", "must be a finite number"),
        ("dividend", "divident", "did you mean dividend?"),
        ("    [0.29, 0.2],\n", "", "vol: values must have the shape"),
        ("0.34", "-0.34", "must be zero or positive"),
        ("0.34", "\0\0\0\0", "not valid TOML"),
        ("version", "```toml\nversion", "(at line 1, column 1): '```toml'"),
        ('vol"\n', "", "may have been cut short"),
        (LOCAL_FILE, "", "is empty"),
    ],
    ids=lambda text: repr(text[:20]),
)
def test_a_bad_file_is_named_with_the_cause(path, old, new, words):
    path.write_text(LOCAL_FILE.replace(old, new))
    with pytest.raises(ValueError, match=re.escape(words)) as caught:
        ftm.read_market(path)
    assert str(caught.value).count(str(path)) == 1


class OwnMarket(ftm.BlackScholes):
    pass


class OwnSurface(ftm.Surface):
    pass


def stacked(market):
    return jax.tree.map(lambda x: np.stack([x, x]), market)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: ftm.LocalVol(100, lambda t, s: 0.2, 0), TypeError, "vol is a Python function"),
        (lambda: OwnMarket(100, 0.2, 0), TypeError, "OwnMarket: .* would not come back"),
        (lambda: ftm.LocalVol(1, OwnSurface(1, 1, [[1]]), 0), TypeError, "vol is a OwnSurface"),
        (lambda: "market.toml", TypeError, "market must be a BlackScholes"),
        (lambda: stacked(FLAT), ValueError, r"batch of shape \(2,\)"),
        (lambda: stacked(LOCAL), ValueError, r"batch of shape \(2,\)"),
        (lambda: eqx.tree_at(lambda m: m.rho, HESTON, 1.5), ValueError, "rho must be between"),
        (lambda: eqx.tree_at(lambda m: m.spot, FLAT, jnp.nan), ValueError, "finite, got nan"),
        (lambda: eqx.tree_at(lambda m: m.rate.times, LOCAL, [2, 1]), ValueError, "rate: times"),
    ],
)
def test_a_refused_market_leaves_the_old_file(path, make, error, words):
    path.write_text("old")
    with pytest.raises(error, match=words):
        ftm.write_market(make(), path)
    assert path.read_text() == "old"


def test_tracers_are_refused(path):
    with pytest.raises(TypeError, match="tracers"):
        jax.jit(lambda market: ftm.write_market(market, path))(FLAT)


def test_a_file_too_large_to_read_is_not_written(path, monkeypatch):
    monkeypatch.setattr(toml_file, "MOST_BYTES", len(LOCAL_FILE) - 1)
    with pytest.raises(ValueError, match="at most"):
        ftm.write_market(LOCAL, path)


@pytest.mark.parametrize(
    ("name", "error", "words"),
    [
        ("absent/market.toml", FileNotFoundError, "folder does not exist"),
        (".", IsADirectoryError, "is a folder"),
        ("market.toml", PermissionError, "read-only"),
    ],
)
def test_a_refused_path_is_named(path, name, error, words):
    path.write_text("old")
    path.chmod(0o444)
    with pytest.raises(error, match=words) as caught:
        ftm.write_market(FLAT, path.parent / name)
    assert Path(caught.value.filename) == path.parent / name
    assert (list(path.parent.iterdir()), path.read_text()) == ([path], "old")


def test_a_full_disk_leaves_the_old_file(path, monkeypatch):
    def fail(descriptor):
        assert os.fstat(descriptor).st_size == len(LOCAL_FILE)
        raise OSError(errno.ENOSPC, "No space left on device")

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match=r"No space.*market\.toml"):
        ftm.write_market(LOCAL, path)
    assert (list(path.parent.iterdir()), path.read_text()) == ([path], "old")


def test_a_replaced_file_keeps_its_permissions_and_links(path):
    path.write_text("old")
    path.chmod(0o660)
    (link := path.with_name("link.toml")).symlink_to(path)
    ftm.write_market(LOCAL, link)
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == (LOCAL_FILE, 0o660)


def test_a_file_has_the_keys_of_every_law_of_jumps():
    assert {law._parameters(): law.__name__ for law in LAWS} == toml_file.LAWS
