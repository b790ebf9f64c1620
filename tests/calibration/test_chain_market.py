"""The curves of the market that `calibrate_chain` gives, whatever its model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from tests.calibration import chains
from tests.calibration.chains import said
from tests.references import one_factor

TIMES = np.array([0.1, 0.5, 1.5])
STRIKE, MATURITY = chains.grid(TIMES)


def each(*values):
    return np.repeat(values, len(STRIKE) // len(TIMES))


def test_a_term_structure_is_repriced():
    quotes = chains.black(
        STRIKE, MATURITY, each(0.3, 0.24, 0.2), each(0.01, 0.03, 0.05), each(0.03, 0.0, 0.02)
    )
    fit = ftm.calibrate_chain(quotes)
    assert_allclose(chains.repriced(quotes, fit.market), quotes.mid, atol=1e-5)
    assert np.ndim(fit.overall.market.vol) == 0 and not said(fit, "raised")


def test_a_total_variance_that_falls_is_raised():
    fit = ftm.calibrate_chain(chains.black(STRIKE, MATURITY, each(0.5, 0.2, 0.2)))
    assert_allclose(fit.market.vol.values, [0.5, 0.5 * 0.2**0.5, 0.2], rtol=1e-6)
    assert_allclose(fit.atm_vol, [0.5, 0.2, 0.2], rtol=1e-6)
    assert said(fit, "At 1 of 3 expiries") and said(fit, "by up to 2.4 points")


@pytest.mark.parametrize(("quoted", "taken"), [(101.1, 100), (100.05, 100.05)])
def test_a_spot_that_the_forwards_deny_is_replaced(quoted, taken):
    fit = ftm.calibrate_chain(chains.black(*chains.grid(TIMES / 10), 0.2, spot=quoted))
    assert_allclose(fit.market.spot, taken, rtol=1e-7)
    assert said(fit, "1.1% above what their forwards imply") == (quoted != taken)
    assert_allclose(fit.overall.market.spot, quoted)


@pytest.mark.slow
@pytest.mark.parametrize("american", [False, True])
@pytest.mark.parametrize("model", ["black-scholes", "local-vol"])
def test_known_dividends_leave_no_smile_and_no_yield(model, american):
    truth = one_factor.Model(100, 0.25, 0.04, drops=((0.2, 2.0, 0.0), (0.6, 2.0, 0.0)))
    terms = np.meshgrid([85.0, 92, 100, 108, 115], [0.3, 0.8], [1, -1])
    strike, maturity, sign = (x.ravel() for x in terms)
    deals = [
        one_factor.Deal(lambda s, k=k, c=c: np.maximum(c * (s - k), 0), t, american=american)
        for k, t, c in zip(strike, maturity, sign, strict=True)
    ]
    mid = np.array([one_factor.price(truth, deal) for deal in deals])
    quotes = ftm.Quotes(strike, maturity, sign > 0, mid - 0.01, mid + 0.01, 100)
    paid = ftm.Dividends([0.2, 0.6], 2.0)
    fit = ftm.calibrate_chain(
        quotes, rate=0.04, american=american, model=model, discrete_dividends=paid
    )
    assert_allclose(fit.by_quote.implied_vol[fit.by_quote.used], 0.25, atol=3e-4)
    assert_allclose(fit.market.dividend.values, 0, atol=1e-4)
    assert_allclose(fit.by_quote.overall_price, mid, atol=0.01)
    unquoted = one_factor.Deal(lambda s: np.maximum(s - 96, 0), 0.65, american=True)
    price = ftm.price(ftm.American(ftm.Call(96), 0.65), fit.market)
    assert_allclose(price, one_factor.price(truth, unquoted), atol=0.01)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"model": "sabr"}, ValueError, "model must be one of"),
        ({"model": "heston", "fit_borrow_rate": True}, ValueError, "borrowing rate"),
        ({"discrete_dividends": [(0.2, 1)]}, TypeError, "must be Dividends"),
        ({"discrete_dividends": ftm.Dividends([0.2], 150)}, ValueError, "the whole spot"),
    ],
)
def test_refusals(options, error, words):
    with pytest.raises(error, match=words):
        ftm.calibrate_chain(chains.black(STRIKE, MATURITY, 0.2), **options)
