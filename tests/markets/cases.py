"""Markets and contracts, each beside its description for the reference solvers."""

import jax.numpy as jnp
import numpy as np

import ftm_jax as ftm
from tests.references.one_factor import Deal, Model, Term

KNOTS = (0.4, 1.0, 2.0)
VOLS, RATES, YIELDS = (0.3, 0.25, 0.22), (0.02, 0.035, 0.05), (0.01, 0.02, 0.015)
BORROW_RATES = (0.06, 0.065, 0.07)
LEVELS = np.array([60.0, 80, 90, 100, 110, 120, 150])
SMILE = np.array(
    [[0.4, 0.31, 0.26, 0.22, 0.19, 0.2, 0.24], [0.33, 0.27, 0.24, 0.22, 0.2, 0.19, 0.22]]
)
DROPS = ((0.1, 2.0, 0.0), (0.5, 1.0, 0.02), (3.0, 2.0, 0.0))
HESTON = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.8, "rho": -0.7}


def call(strike):
    return lambda spot: np.maximum(spot - strike, 0)


def put(strike):
    return lambda spot: np.maximum(strike - spot, 0)


def straddle(strike):
    return lambda spot: np.abs(spot - strike)


def dividends(drops):
    return ftm.Dividends(*np.transpose(drops))


def flat(two_rates=False):
    borrow = 0.07 if two_rates else None
    market = ftm.BlackScholes(100, 0.25, 0.03, borrow_rate=borrow, dividend=0.01)
    return market, Model(100, 0.25, 0.03, borrow, 0.01)


def _terms(two_rates, drops):
    named = {"rate": RATES, "dividend": YIELDS} | (
        {"borrow_rate": BORROW_RATES} if two_rates else {}
    )
    own = {name: ftm.Curve(KNOTS, values) for name, values in named.items()}
    theirs = {name: Term(KNOTS, values) for name, values in named.items()}
    return own | {"discrete_dividends": dividends(drops) if drops else None}, theirs | {
        "drops": drops
    }


def curves(two_rates=False, drops=DROPS):
    own, theirs = _terms(two_rates, drops)
    market = ftm.BlackScholes(100, ftm.Curve(KNOTS, VOLS), **own)
    return market, Model(100, Term(KNOTS, VOLS, 2), **theirs)


def local(two_rates=False, drops=DROPS):
    def vol(t, spot):
        return np.interp(np.log(np.maximum(spot, 1)), np.log(LEVELS), SMILE[int(t > 0.6)])

    own, theirs = _terms(two_rates, drops)
    market = ftm.LocalVol(100, ftm.Surface([0.6, 1.2], LEVELS, SMILE), **own)
    return market, Model(100, vol, breaks=(0.6,), **theirs)


def calm_heston(two_rates=False, drops=()):
    """Its variance has no noise, so that a solver with one factor can check it."""
    own, theirs = _terms(two_rates, drops)
    market = ftm.Heston(100, 0.09, 2.0, 0.04, 0.0, -0.5, **own)
    return market, Model(100, lambda t, spot: (0.04 + 0.05 * np.exp(-2 * t)) ** 0.5, **theirs)


def _autocall(path):
    last = jnp.where(path[2] >= 100, 112, jnp.where(path[2] >= 75, 100, path[2]))
    alive = jnp.cumprod(jnp.where(path[:2] < 100, 1.0, 0.0))
    return jnp.stack([104 * (1 - alive[0]), 108 * (alive[0] - alive[1]), last * alive[1]])


AUTOCALL = (
    ftm.Exotic(_autocall, [0.5, 1.0, 1.5]),
    Deal(
        lambda spot: np.where(spot >= 100, 112, np.where(spot >= 75, 100, spot)),
        1.5,
        dates=(0.5, 1.0),
        on_date=lambda t, spot, value: np.where(spot >= 100, 100 + 8 * t, value),
    ),
)
