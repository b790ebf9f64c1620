"""Unlabelled American quotes are pointed out, and European quotes are left in peace."""

import numpy as np
import pytest

import ftm_jax as ftm
from ftm_jax.calibration.early_exercise import early_exercise_notes
from tests.quotes.test_whole_files import needs_real, read_real
from tests.references.closed_forms import black_scholes
from tests.references.quantlib import american_price

STRIKES = np.arange(84, 121, 4)


def chain(price, rate, dividend, times=(0.5,), strikes=STRIKES, error=0.0, **options):
    terms = [(side, k, t) for t in times for side in ("call", "put") for k in strikes]
    mid = np.array([price(side, 100, k, 0.16, rate, t, dividend) for side, k, t in terms]) + error
    side, strike, time = zip(*terms, strict=True)
    bid, ask = np.maximum(mid - 0.03, 0).round(2), np.maximum(mid + 0.03, 0.01).round(2)
    return ftm.Quotes(strike, time, np.equal(side, "call"), bid, ask, **options)


def warns(quotes, american=False):
    return bool(list(early_exercise_notes(quotes, american)))


def test_the_fit_names_the_option():
    fit = ftm.calibrate_chain(chain(american_price, 0.045, 0.01, spot=100))
    (note,) = [note for note in fit.notes if "early exercise" in note]
    assert "--american" in note and "american=True" in note


@pytest.mark.parametrize(("rate", "dividend"), [(0.045, 0.01), (0.01, 0.07)])
def test_puts_on_a_high_rate_and_calls_on_a_high_yield(rate, dividend):
    assert warns(chain(american_price, rate, dividend))
    assert not warns(chain(black_scholes, rate, dividend))


def test_a_few_strikes_at_two_expiries():
    assert warns(chain(american_price, 0.045, 0.01, (0.5, 1), np.arange(90, 111, 5)))


def test_nothing_is_said_when_the_style_is_known():
    assert not warns(chain(american_price, 0.045, 0.01), american=True)
    assert not warns(chain(american_price, 0.045, 0.01, exercise="american"))


@pytest.mark.parametrize("rate", [-0.025, 0, 0.05])
def test_noisy_european_quotes(rate):
    errors = np.random.default_rng(0).normal(0, 0.03, (15, 4 * len(STRIKES)))
    assert not any(warns(chain(black_scholes, rate, 0.01, (0.2, 1), error=e)) for e in errors)


@pytest.mark.parametrize("stale", [0, -1])
def test_one_stale_quote_is_not_a_bend(stale):
    error = np.zeros(2 * len(STRIKES))
    error[stale] = 1
    assert not warns(chain(black_scholes, 0.045, 0.01, error=error))


def test_calls_alone():
    assert not warns(ftm.Quotes(STRIKES, 0.5, True, np.linspace(18, 1, len(STRIKES))))


@needs_real
@pytest.mark.parametrize(
    "name", ["cboe_new", "cboe_quotedata", "optionmetrics", "nse", "optionsdx"]
)
def test_real_chains(name):
    assert warns(read_real(name)) == (name == "optionsdx")
