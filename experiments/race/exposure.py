"""A CVA by simulation: Sobol points, and Black and Scholes's price of each call on each date."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from .problems import RECOVERY, Row, Rung, Terms


def cva(terms: Terms, dates: int, paths: int, seed: int) -> float:
    """By the midpoint rule, on dates that divide the periods between the maturities."""
    vol, rate, step = terms.vol, terms.rate, terms.maturity.max() / dates
    times = step * (np.arange(dates) + 0.5)
    # Each date needs only its own law, so one dimension serves all.
    motion = np.sqrt(times)[:, None] * ndtri(qmc.Sobol(1, seed=seed).random(paths)).T
    total = 0.0
    for time, log_spot in zip(times, np.log(terms.spot) + vol * motion, strict=True):
        alive = terms.maturity > time
        end, strike = terms.maturity[alive, None], terms.strike[alive, None]
        log_forward = log_spot[None] - vol**2 / 2 * time + rate * end
        deviation = vol * np.sqrt(end - time)
        upper = (log_forward - np.log(strike)) / deviation + deviation / 2
        calls = np.exp(log_forward) * ndtr(upper) - strike * ndtr(upper - deviation)
        discounted = (terms.quantity[alive] * np.exp(-rate * end[:, 0])) @ calls
        total += np.exp(-terms.hazard * time) * discounted.clip(0).mean()
    return (1 - RECOVERY) * terms.hazard * step * total


def ladder(row: Row, contestant: str) -> Iterator[Rung]:
    for number, dates in enumerate((8, 16, 32, 64)):
        for paths in (2**n for n in range(7, 18)):
            run = partial(cva, row.terms, dates, paths)
            yield Rung(f"{dates} dates, {paths:,} paths", run, random=True, ladder=number)
