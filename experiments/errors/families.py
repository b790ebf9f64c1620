"""Families of cases. Those of one family differ in numbers alone, and so share their programs."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import ftm_jax as ftm
from ftm_jax import FeatureChaos, MarkovChaos, Method, MonteCarlo, PathChaos, Sobol, StateChaos

from . import contracts as c
from . import equations as e


class Family(NamedTuple):
    draw: Callable
    method: Method | None = None
    finest: float | None = None  # the least relative tolerance to ask for, if any
    group: str = "others"


def early(*fields, **named):
    return Family(*fields, **named, group="early exercise")


def barrier(*fields, **named):
    return Family(*fields, **named, group="barriers")


_HEAVY, _LOW_VOL = partial(c.vanilla, spread=(2, 5)), partial(e.own_driver, vols=(0.005, 0.05))
_EULER, _PICARD = ftm.ImplicitEuler(), ftm.Picard(3)
_ORDER_2 = Method(StateChaos(2), 32, scheme=_EULER)
_SEVERAL = partial(c.on_the_mean, assets=5, kind=ftm.Bermudan)

FAMILIES = {
    "call, default": Family(c.vanilla, finest=1e-6),
    "call, 8 nodes": Family(c.vanilla, Method(sampler=ftm.Quadrature(8))),
    "call, Monte Carlo": Family(c.vanilla, Method(sampler=MonteCarlo(4096))),
    "call, Monte Carlo, heavy tail": Family(_HEAVY, Method(sampler=MonteCarlo(4096))),
    "call, Sobol": Family(c.vanilla, Method(sampler=Sobol(4096))),
    "call, Sobol, heavy tail": Family(_HEAVY, Method(sampler=Sobol(4096))),
    "call, Sobol, rarely paid": Family(
        partial(c.vanilla, moneyness=(3.5, 5)), Method(sampler=Sobol(4096))
    ),
    "digital, Sobol": Family(partial(c.vanilla, kind="digital_call"), Method(sampler=Sobol(1024))),
    "best of two": Family(c.best_of, finest=1e-5),
    "basket": Family(c.basket, finest=1e-4),
    "digital spread": Family(
        partial(c.basket, kind="digital_call", least_weight=-0.4), finest=1e-4
    ),
    "sum of ten, heavy tail": Family(e.heavy_sum, Method(sampler=Sobol(2**14))),
    "Asian": Family(c.asian, finest=1e-4),
    "Asian, two rates": Family(c.two_rate_asian),
    "exotic": Family(c.exotic, finest=1e-4),
    "dividends": Family(c.with_dividends, finest=1e-6),
    "local vol": Family(c.local_vol, finest=1e-6),
    "local vol, book": Family(partial(c.local_vol, strikes=(-1, 1))),
    "Heston": Family(c.heston, finest=1e-5),
    "two rates, straddle": Family(c.two_rates, finest=1e-6),
    "two rates, digital": Family(
        partial(c.two_rates, kind="digital_call"), Method(MarkovChaos(48), 24)
    ),
    "American": early(c.american, finest=1e-5),
    "American, book": early(c.american_book, finest=1e-3),
    "American, dividends": early(partial(c.with_dividends, kind=ftm.American), finest=1e-5),
    "American, two assets": early(partial(c.on_the_mean, assets=2, kind=ftm.American)),
    "Bermudan": early(c.bermudan, finest=1e-5),
    "Bermudan, order 32": early(c.bermudan, Method(StateChaos(32), 8)),
    "Bermudan, paths": early(c.bermudan, Method(PathChaos(2), 8, Sobol(2**13))),
    "Bermudan, five assets": early(_SEVERAL),
    "Bermudan, poor features": early(_SEVERAL, Method(FeatureChaos(3, lambda t, x: x[0]))),
    "knock-out, monthly": barrier(c.knock_out, finest=1e-6),
    "knock-out, 100 dates": barrier(partial(c.knock_out, number=100)),
    "knock-out, three assets": barrier(c.knock_out_of_several),
    "barrier, out": barrier(c.barrier, finest=1e-6),
    "barrier, in": barrier(partial(c.barrier, knock="in"), finest=1e-6),
    "CEV, 4 steps": Family(e.cev, Method(PathChaos(1), 4, Sobol(2**14), _EULER)),
    "CIR bond": Family(e.cir_bond, finest=1e-6),
    "vector y, Picard": Family(
        e.coupled, Method(StateChaos(3), [0, 0.1, 0.5, 0.7, 1], scheme=_PICARD)
    ),
    "own driver, default": Family(e.own_driver),
    "own driver, order 2": Family(e.own_driver, _ORDER_2),
    "own driver, low vol": Family(_LOW_VOL),
    "own driver, low vol, order 2": Family(_LOW_VOL, _ORDER_2),
    "own driver, noisy paths": Family(
        e.own_driver, Method(PathChaos(3), 12, MonteCarlo(1024), _EULER)
    ),
    "running cost, Picard": Family(e.running_cost, Method(StateChaos(1), 16, scheme=ftm.Picard(2))),
    "remote payment": Family(e.remote_payment),
    "made to order in 1": Family(partial(e.manufactured, states=1), finest=1e-6),
    "made to order in 2": Family(partial(e.manufactured, states=2), finest=1e-5),
    "Allen-Cahn in 2": Family(partial(e.allen_cahn, dimension=2), finest=1e-5),
    "Allen-Cahn in 5": Family(partial(e.allen_cahn, dimension=5), finest=1e-4),
    "HJB in 1": Family(partial(e.hjb, dimension=1, strength=3.0), finest=1e-6),
    "HJB in 100": Family(partial(e.hjb, dimension=100), finest=1e-4),
    "HJB in 20, noisy": Family(
        partial(e.hjb, dimension=20), Method(StateChaos(2), 8, MonteCarlo(2048))
    ),
    "HJB in 20, poor features": Family(
        partial(e.hjb, dimension=20, strength=3.0), Method(FeatureChaos(3, lambda t, x: x[0]))
    ),
    "max spread of 100": Family(e.max_spread),
}
