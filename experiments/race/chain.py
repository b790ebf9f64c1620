"""Heston's model fitted to a chain, by `calibrate_chain` and by QuantLib.

QuantLib is given the implied volatilities and the weights of our fit, and its formula judges both.
"""

import time
from collections.abc import Iterator

import jax
import numpy as np

import ftm_jax as ftm
from tests.calibration import chains
from tests.references.quantlib import heston_fit

from .measure import Job, repeated
from .problems import Rung
from .results import Point

jax.config.update("jax_enable_x64", True)


def fits(job: Job) -> Iterator[Point]:
    """Ours, and then QuantLib's, whose cold time lacks its imports. Errors are in vol points."""
    imports = time.time() - job.launched
    if job.chain is None:
        quotes = chains.heston(*chains.grid(np.array([0.05, 0.12, 0.22]), 345))
    else:
        quotes = ftm.read_quotes(job.chain)
    fit = error = None

    def ours(seed: int) -> list[float]:
        nonlocal fit
        fit = ftm.calibrate_chain(quotes, model="heston")
        return [float(getattr(fit.market, name)) for name in chains.HESTON]

    def theirs(seed: int) -> np.ndarray:
        nonlocal error
        own = fit.by_quote
        strike = quotes.strike / fit.forward[own.expiry_index]
        terms = strike, fit.maturity[own.expiry_index], own.implied_vol, own.weight
        parameters, error = heston_fit(*(x[own.used] for x in terms))
        return parameters

    rungs = (
        Rung(f"{len(quotes):,} quotes", ours, compiled=True),
        Rung("Levenberg–Marquardt", theirs),
    )
    for results, point in [repeated(rung, seeds=1) for rung in rungs]:
        first = 0 if point.compile is None else imports + point.compile
        yield point._replace(error=100 * error(results[-1]), cold=first + point.warm)
