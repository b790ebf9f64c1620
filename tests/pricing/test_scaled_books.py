"""Books in a flat market that are read from a few sweeps."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from ftm_jax.pricing import books, request, scaled
from ftm_jax.pricing.equation import sign_of
from ftm_jax.pricing.request import Request, checked
from ftm_jax.pricing.routing import shared
from ftm_jax.pricing.struck import CallOrPut
from tests.references import quantlib
from tests.references.closed_forms import black_scholes, black_scholes_greeks
from tests.references.finite_differences import two_rate_price

pytestmark = pytest.mark.usefixtures("compile_quickly")

STRIKES, MATURITIES = (
    x.ravel() for x in np.meshgrid([60.0, 85, 100, 115, 150], [0.1, 0.5, 1, 1.5])
)


def picked(order, steps):
    """As a search for a tolerance returns it."""
    return ftm.Method(ftm.MarkovChaos(order), steps, scheme=ftm.SecondOrder(), spacing=(0, 1))


PICKED = picked(112, 64)


def shares(book, market, method):
    book, asked = checked(book, Request(market, method, sign_of("seller"), None))
    return shared(book, None, asked) is not None


def test_which_books_share_sweeps():
    flat = ftm.BlackScholes(100, 0.2, 0.05)
    funded = ftm.BlackScholes(100, 0.2, 0.01, borrow_rate=0.06)
    local = ftm.LocalVol(100, ftm.Surface(1, 100, [[0.2]]), 0.03)
    puts, calls = ftm.American(ftm.Put(STRIKES), MATURITIES), ftm.European(ftm.Call(STRIKES), 1)
    assert shares(puts, flat, PICKED)
    assert not shares(puts, flat, None)  # under a transformation
    assert not shares(puts, flat, ftm.Method(ftm.StateChaos(64), 64))
    assert not shares(puts, local, PICKED)
    assert shares(ftm.European(ftm.Straddle(STRIKES), 1), funded, None)
    assert not shares(ftm.European(ftm.Straddle(STRIKES[:15]), 1), funded, None)
    assert not shares(calls, flat, None)
    assert shares(calls, local, None)
    assert not shares(calls, local, ftm.Method(sampler=ftm.Sobol(2**12)))


def sweeps(payoff, maturities, vol=0.2):
    rows = books.flattened(ftm.American(payoff, maturities))
    return int(scaled._grouped(rows, ftm.BlackScholes(100, vol, 0.05)).number)


def test_one_sweep_serves_the_contracts_that_are_alike():
    strikes, maturities = np.linspace(80, 120, 40), np.linspace(0.5, 1.9, 25)[:, None]
    assert sweeps(ftm.Put(strikes), maturities) == 1
    assert sweeps(ftm.Put(strikes), np.array([[0.2], [2]])) == 2
    assert sweeps(CallOrPut(strikes, np.sign(strikes - 100)), maturities) == 2
    assert sweeps(ftm.Put(strikes), 1.0, vol=0.01) == 40  # the drift is five deviations


def test_americans_in_any_market_and_with_odd_terms_among_them():
    strikes, maturities = np.append(STRIKES, [0, -5, 120, 90]), np.append(MATURITIES, [1, 1, 0, -1])

    @jax.jit
    def prices(maturities, vol):
        market = ftm.BlackScholes(100, vol, 0.05, dividend=0.01)
        return ftm.price(ftm.American(ftm.Put(strikes), maturities), market, PICKED)

    for vol in (0.03, 0.25, 0.6):
        pairs = zip(STRIKES, MATURITIES, strict=True)
        expected = [quantlib.american_price("put", 100, k, vol, 0.05, t, 0.01) for k, t in pairs]
        got = prices(maturities, vol)
        assert_allclose(got[:-1], [*expected, 0, 0, 20], rtol=3e-4, atol=3e-4)
        assert np.isnan(got[-1])


def straddles(strikes, maturities, spot, borrow_rate):
    market = ftm.BlackScholes(spot, 0.3, 0.02, borrow_rate=borrow_rate)
    return ftm.price(ftm.European(ftm.Straddle(strikes), maturities), market)


def test_two_rate_straddles_and_their_derivatives():
    """With equal rates the equation is still the nonlinear one, and has a closed form."""
    zero, one = 0 * STRIKES, 1 + 0 * STRIKES

    @jax.jit
    def along(direction, borrow_rate):
        return jax.jvp(
            lambda *x: straddles(*x, borrow_rate), (STRIKES, MATURITIES, 100.0), direction
        )

    got = along((zero, zero, 1.0), 0.07)[0]
    for k in (2, 6, 13, 15, 19):
        paid = lambda s, k=k: abs(s - STRIKES[k])  # noqa: E731
        assert_allclose(got[k], two_rate_price(paid, 100, 0.3, 0.02, MATURITIES[k], 0.07), 2e-5)

    terms = 100, STRIKES, 0.3, 0.02, MATURITIES
    call, put = (black_scholes_greeks(kind, *terms) for kind in ("call", "put"))
    price, delta, theta = (call[name] + put[name] for name in ("price", "delta", "theta"))
    assert_allclose(along((zero, zero, 1.0), 0.02)[1], delta, atol=1e-4)
    assert_allclose(along((zero, one, 0.0), 0.02)[1], -theta, rtol=2e-3, atol=2e-3)
    assert_allclose(along((one, zero, 0.0), 0.02)[1], (price - 100 * delta) / STRIKES, atol=1e-4)
    only_the_longest = 1.0 * (np.arange(20) == 17)
    assert np.count_nonzero(along((only_the_longest, only_the_longest, 0.0), 0.02)[1]) == 1


@pytest.mark.slow
def test_a_remote_strike_does_not_lead_nearer_ones_for_the_buyer_in_single_precision():
    with jax.enable_x64(False):
        market = ftm.BlackScholes([100], 0.2, 0.01, borrow_rate=0.06)
        for far in (-6, 5, 7):
            strikes = 100 * np.exp(
                0.2 * np.append(np.sign(far) * np.linspace(-3.4, -2, 16) + far, far)
            )
            book = ftm.European(ftm.Straddle(strikes), np.append(np.full(16, 0.99), 1))
            got = float(ftm.price(book, market, side="buyer")[0])
            sold = lambda s, strike=strikes[0]: -abs(s - strike)  # noqa: E731
            assert_allclose(got, -two_rate_price(sold, 100, 0.2, 0.01, 0.99, 0.06), 1e-4)


@pytest.mark.slow
def test_the_gradient_of_the_books_value_in_a_batch_of_markets():
    """Without dividends an American call is a European one."""

    def value(vol):
        book = ftm.American(ftm.Call(STRIKES), MATURITIES)
        return ftm.price(book, ftm.BlackScholes(100, vol, 0.05), PICKED).sum()

    vols = np.array([0.04, 0.3])
    for vol, total, vega in zip(vols, *jax.vmap(jax.value_and_grad(value))(vols), strict=True):
        terms = "call", 100, STRIKES, vol, 0.05, MATURITIES
        assert_allclose(total, black_scholes(*terms).sum(), 1e-5)
        assert_allclose(vega, black_scholes_greeks(*terms)["vega"].sum(), 1e-3)


@pytest.mark.slow
def test_the_shortest_contracts_of_a_leader_get_short_steps():
    """With the spacing of an American that is solved alone, they are 9e-4 off."""
    strikes = np.linspace(94, 109, 16)
    book = ftm.American(ftm.Put(strikes), np.array([[0.5], [1.7]]))
    got = ftm.price(book, ftm.BlackScholes(100, 0.2, 0.05), picked(176, 48))[0]
    expected = [quantlib.american_price("put", 100, k, 0.2, 0.05, 0.5) for k in strikes]
    assert_allclose(got, expected, 0, 5e-4)


@pytest.mark.slow
def test_a_tolerance_holds_for_each_american():
    pairs = zip(STRIKES, MATURITIES, strict=True)
    expected = [quantlib.american_price("put", 100, k, 0.25, 0.05, t) for k, t in pairs]
    book, market = ftm.American(ftm.Put(STRIKES), MATURITIES), ftm.BlackScholes(100, 0.25, 0.05)
    method = ftm.pick_method(book, market, 0.01)
    assert shares(book, market, method)
    assert_allclose(ftm.price(book, market, method), expected, 0, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("vol", "years", "atol"), [(0.2, 1, 1e-4), (0.9, 4, 1e-4), (0.03, 4, 3e-4)]
)
def test_many_americans_by_default_also_beside_their_boundary(vol, years, atol):
    """In the last market the drift lets none share, and each has the error that it has alone."""
    strikes, ends = 100 * np.exp(vol * np.linspace(-1, 2, 32)), years * np.array([[0.25], [1]])
    got = ftm.price(ftm.American(ftm.Put(strikes), ends), ftm.BlackScholes(100, vol, 0.05))
    expected = np.vectorize(quantlib.american_price)("put", 100, strikes, vol, 0.05, ends)
    assert_allclose(got, expected, 3e-4, atol)


def sizes_solved(monkeypatch):
    sizes, real = [], request.over_book

    def counted(fn, book, given, *rest):
        sizes.append((book.payoff.strike.size, given.tentative))
        return real(fn, book, given, *rest)

    monkeypatch.setattr(request, "over_book", counted)
    return sizes


@pytest.mark.slow
def test_a_put_that_is_exercised_has_no_time_value_and_few_are_solved_again(monkeypatch):
    """The boundary is at a strike of 123.7."""
    sizes, strikes = sizes_solved(monkeypatch), np.linspace(100, 131.5, 64)
    got = ftm.price(ftm.American(ftm.Put(strikes), 1), ftm.BlackScholes(100, 0.2, 0.05))
    assert_allclose(got[strikes > 124.4], strikes[strikes > 124.4] - 100, 1e-12)
    assert sizes[0] == (64, True) and all(size <= 16 for size, _ in sizes[1:])


@pytest.mark.slow
def test_many_calls_without_dividends_are_european():
    strikes = np.linspace(70, 130, 64)
    got = ftm.price(ftm.American(ftm.Call(strikes), 0.26), ftm.BlackScholes(100, 0.1, 0.08))
    assert_allclose(got, black_scholes("call", 100, strikes, 0.1, 0.08, 0.26), 1e-7, 1e-9)


@pytest.mark.slow
def test_the_vegas_of_many_americans_beside_their_boundary():
    strikes = np.resize([122, 122.5, 123], 64)

    def prices(vol):
        return ftm.price(ftm.American(ftm.Put(strikes), 1), ftm.BlackScholes(100, vol, 0.05))

    up, down = (
        np.vectorize(quantlib.american_price)("put", 100, strikes[:3], vol, 0.05, 1)
        for vol in (0.2001, 0.1999)
    )
    assert_allclose(jax.jvp(prices, (0.2,), (1.0,))[1][:3], (up - down) / 2e-4, atol=0.2)
