"""Payoffs whose structure is shared, so that one compiled program serves many tests."""

import jax
import numpy as np

import ftm_jax as ftm

KINDS = {
    "call": ftm.Call,
    "put": ftm.Put,
    "straddle": ftm.Straddle,
    "digital_call": ftm.DigitalCall,
    "digital_put": ftm.DigitalPut,
}
QUARTERS = np.array([0.25, 0.5, 0.75, 1.0])
SECOND_ORDER = ("gamma", "vanna", "volga")


def vanilla(kind, strike):
    """One of KINDS, as a sum of them all in which the others have no weight."""
    first, *rest = (float(name == kind) * payoff(strike) for name, payoff in KINDS.items())
    return sum(rest, first)


class Legs:
    """Two calls and a put, each as (quantity, strike). Calling it gives the payoff in NumPy."""

    def __init__(self, call=(0, 100), other=(0, 100), put=(0, 100)):
        self.call, self.other, self.put = call, other, put
        self.payoff = (
            call[0] * ftm.Call(call[1]) + other[0] * ftm.Call(other[1]) + put[0] * ftm.Put(put[1])
        )

    def __call__(self, spot):
        calls = sum(n * np.maximum(spot - strike, 0) for n, strike in (self.call, self.other))
        return calls + self.put[0] * np.maximum(self.put[1] - spot, 0)


LEGS = {
    "straddle": Legs(call=(1, 100), put=(1, 100)),
    "short_straddle": Legs(call=(-1, 100), put=(-1, 100)),
    "call_spread": Legs((1, 95), (-2, 105)),
    "bull_spread": Legs((1, 95), (-1, 110)),
    "strangle": Legs(call=(1, 115), put=(1, 90)),
    "risk_reversal": Legs(call=(1, 110), put=(-1, 90)),
    "call": Legs(call=(1, 100)),
    "put": Legs(put=(1, 100)),
}


def market(spot=100, vol=0.2, rate=0.05, dividend=0.02, **others):
    return ftm.BlackScholes(spot, vol, rate, dividend=dividend, **others)


def error(got, expected, floor=0.0):
    """The largest error, relative to the expected value or to `floor` where that is larger."""
    assert np.shape(got) == np.shape(expected)
    scale = np.maximum(np.maximum(np.abs(expected), np.abs(floor)), 1e-300)
    return float(np.max(np.abs(np.asarray(got) - expected) / scale))


def assert_within(errors, limits):
    """Reports every figure, so that one failure does not hide another."""
    print("errors:", *(f"{name}={value:.1e}" for name, value in errors.items()))
    missed = {name: value for name, value in errors.items() if not value <= limits[name]}
    assert not missed, f"errors {missed} are past the limits {limits}"


def assert_close(got, expected, tolerance, floor=0.0):
    assert_within({"value": error(got, expected, floor)}, {"value": tolerance})


def assert_greeks(got, expected, tolerances, at_the_money=None, *, order=2, **looser):
    """`tolerances` are for the price, the first order and the second order.

    `order` is the one that `greeks` was asked for. At 1, second-order greeks must be absent.
    """
    floors = (at_the_money or {}) | {"price": 0.0}
    errors, limits = {}, {}
    for name, value in expected.items():
        if order == 1 and name in SECOND_ORDER:
            assert getattr(got, name) is None, f"{name} is given at order 1"
            continue
        assert getattr(got, name) is not None, f"{name} is missing"
        errors[name] = error(getattr(got, name), value, floors.get(name, 0.0))
        limits[name] = tolerances[0 if name == "price" else 2 if name in SECOND_ORDER else 1]
    assert_within(errors, limits | looser)


def assert_limit(got, tolerance=1e-9, **expected):
    """All greeks are finite, and the named ones have these values."""
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(got)), vars(got)
    errors = {name: error(getattr(got, name), value, 1.0) for name, value in expected.items()}
    assert_within(errors, dict.fromkeys(errors, tolerance))
