"""American and Bermudan calls and puts at one rate, from QuantLib.

QuantLib counts whole days. A price depends on time only through rate * t, dividend * t and
vol² * t, so the clock is rescaled until every date falls exactly on a day.
"""

from fractions import Fraction
from math import lcm

import numpy as np
import QuantLib as ql

from ._differences import derivatives, one_asset_greeks
from .closed_forms import vanilla_payoff

_MAX_DAYS = 50_000


def _option(kind, spot, strike, vol, rate, dividend, years_per_day, exercise):
    """The option, and its process on a clock whose day lasts `years_per_day`."""
    today, day_count = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    scale = 365 * years_per_day

    def curve(level):
        return ql.YieldTermStructureHandle(ql.FlatForward(today, float(level * scale), day_count))

    surface = ql.BlackConstantVol(today, ql.NullCalendar(), float(vol * scale**0.5), day_count)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(float(spot))),
        curve(dividend),
        curve(rate),
        ql.BlackVolTermStructureHandle(surface),
    )
    payoff = ql.PlainVanillaPayoff({"call": ql.Option.Call, "put": ql.Option.Put}[kind], strike)
    return ql.VanillaOption(payoff, exercise(today)), process


def american_price(kind, spot, strike, vol, rate, maturity, dividend=0.0):
    """By the fixed-point engine of Andersen, Lake and Offengenden, at high precision."""

    def exercise(today):
        return ql.AmericanExercise(today, today + 365)

    option, process = _option(
        kind, spot, float(strike), vol, rate, dividend, maturity / 365, exercise
    )
    scheme = ql.QdFpAmericanEngine.highPrecisionScheme()
    option.setPricingEngine(ql.QdFpAmericanEngine(process, scheme))
    return option.NPV()


def greeks_by_differences(kind, spot, strike, vol, rate, maturity, dividend, american, size):
    """The price, delta, gamma, theta, vega, rho and dividend rho, by four solves on a grid."""

    def exercise(today):
        return (
            ql.AmericanExercise(today, today + 365)
            if american
            else ql.EuropeanExercise(today + 365)
        )

    def solved(vol=vol, rate=rate, dividend=dividend):
        terms = kind, spot, float(strike), vol, rate, dividend, maturity / 365, exercise
        option, process = _option(*terms)
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, size, size, 2))
        return option

    base, step = solved(), 1e-4
    moved = solved(vol=vol + step), solved(rate=rate + step), solved(dividend=dividend + step)
    slopes = [(option.NPV() - base.NPV()) / step for option in moved]
    return [base.NPV(), base.delta(), base.gamma(), base.theta() / maturity, *slopes]


def _greeks(profile, kind, spot, strike, vol, rate, maturity, dividend, vol_step, order):
    """Greeks from profile(vol, rate, dividend) -> [price, delta, gamma]."""

    def shifted(**shifts):
        return profile(
            vol + shifts.get("vol", 0),
            rate + shifts.get("rate", 0),
            dividend + shifts.get("dividend", 0),
        )

    rate_step = 1e-3 * vol / np.sqrt(max(maturity, 1))
    steps = {"vol": vol_step * vol, "rate": rate_step, "dividend": rate_step}
    greeks = one_asset_greeks(shifted, steps, order)
    price, delta, gamma = greeks["price"], greeks["delta"], greeks["gamma"]
    # Theta is 0 where the option is exercised at once, and follows from the equation elsewhere.
    theta = rate * price - (rate - dividend) * spot * delta - (vol * spot) ** 2 * gamma / 2
    exercised = abs(price - vanilla_payoff(kind, strike)(spot)) < 1e-10 * spot
    return greeks | {"theta": 0.0 if exercised else theta}


def american_greeks(kind, spot, strike, vol, rate, maturity, dividend=0.0):
    """By bumps, so not within 0.02 standard deviations of the exercise boundary."""
    step = 3e-3 * spot * vol * np.sqrt(maturity)

    def profile(vol, rate, dividend):
        def price(shift):
            return american_price(kind, spot + shift, strike, vol, rate, maturity, dividend)

        centre = price(0.0)
        return np.array([centre, *derivatives(price, step, 2, centre)])

    return _greeks(profile, kind, spot, strike, vol, rate, maturity, dividend, 2e-3, 2)


def _whole_days(dates):
    shares = [Fraction(float(date / dates[-1])).limit_denominator(_MAX_DAYS) for date in dates]
    total = lcm(*(share.denominator for share in shares))
    days = [int(share * total) for share in shares]
    if total > _MAX_DAYS or not np.allclose(days, total * dates / dates[-1], rtol=1e-12, atol=0):
        raise ValueError(f"dates {dates} share no common step; use barriers.bermudan_price")
    return days


def _bermudan_profile(kind, spot, strike, vol, rate, dates, dividend, nodes, steps):
    days = _whole_days(dates[dates > 0])

    def exercise(today):
        return ql.BermudanExercise([today + day for day in days])

    option, process = _option(
        kind, spot, float(strike), vol, rate, dividend, dates[-1] / days[-1], exercise
    )
    # TR-BDF2 damps the kink that each exercise date leaves; Crank-Nicolson would ring in gamma.
    scheme = ql.FdmSchemeDesc.TrBDF2()
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, steps, nodes, 0, scheme))
    now = vanilla_payoff(kind, strike)(spot)
    if dates[0] == 0 and now > option.NPV():
        return np.array([now, np.sign(spot - strike), 0.0])
    return np.array([option.NPV(), option.delta(), option.gamma()])


def bermudan_price(kind, spot, strike, vol, rate, dates, dividend=0.0, *, nodes=2000, steps=1000):
    """By QuantLib's finite differences. The dates must be multiples of a common step."""
    dates = np.unique(dates)
    return float(_bermudan_profile(kind, spot, strike, vol, rate, dates, dividend, nodes, steps)[0])


def bermudan_greeks(kind, spot, strike, vol, rate, dates, dividend=0.0, *, nodes=2000, steps=1000):
    dates = np.unique(dates)

    def profile(vol, rate, dividend):
        return _bermudan_profile(kind, spot, strike, vol, rate, dates, dividend, nodes, steps)

    return _greeks(profile, kind, spot, strike, vol, rate, dates[-1], dividend, 1e-2, 2)


def heston_put(spot, strike, rate, v0, kappa, theta, sigma, rho):
    """For one year, by a Fourier integral that copes with a variance near 0."""
    today = ql.Settings.instance().evaluationDate
    rates, nothing = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, level, ql.Actual365Fixed()))
        for level in (rate, 0)
    )
    terms = max(v0, 1e-14), max(kappa, 1e-14), theta, sigma, rho
    process = ql.HestonProcess(rates, nothing, ql.QuoteHandle(ql.SimpleQuote(spot)), *terms)
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, strike)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + 365))
    option.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-9, 10**7))
    return option.NPV()


def heston_fit(strikes, maturities, vols, weights, start=(0.04, 2.0, 0.04, 0.5, -0.5)):
    """QuantLib's least squares in the implied volatilities, for a forward of 1.

    Gives (v0, kappa, theta, sigma, rho), and the function that gives the error of any five: the
    weighted root mean square. With the intensity, mean and std of jumps in the `start` too, the
    model is Bates's.

    An hour counts as a day, so that maturities need not be whole days.
    """
    today, faster = ql.Date(1, 1, 2000), 24
    ql.Settings.instance().evaluationDate = today
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    scale = np.array([1 / faster] * 4 + [1, 1 / faster, 1, 1])[: len(start)]

    def model_of(values):
        terms = flat, flat, ql.makeQuoteHandle(1.0), *(values * scale)
        if len(values) == 5:
            engine = ql.AnalyticHestonEngine(model := ql.HestonModel(ql.HestonProcess(*terms)))
        else:
            engine = ql.BatesEngine(model := ql.BatesModel(ql.BatesProcess(*terms)), 192)
        for helper in helpers:
            helper.setPricingEngine(engine)
        return model

    helpers = [
        ql.HestonModelHelper(
            ql.Period(round(365 * faster * maturity), ql.Days),
            ql.NullCalendar(),
            1.0,
            strike,
            ql.makeQuoteHandle(vol / faster**0.5),
            flat,
            flat,
            ql.BlackCalibrationHelper.ImpliedVolError,
        )
        for strike, maturity, vol in zip(strikes, maturities, vols, strict=True)
    ]

    def error(values):
        model_of(np.array(values))
        misses = [helper.calibrationError() for helper in helpers]
        return (faster * np.average(np.square(misses), weights=weights)) ** 0.5

    model = model_of(np.array(start))
    ends = ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8)
    model.calibrate(helpers, ql.LevenbergMarquardt(), ends, ql.NoConstraint(), list(weights))
    return np.array(model.params())[[4, 1, 0, 2, 3, 7, 5, 6][: len(start)]] / scale, error
