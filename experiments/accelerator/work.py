"""The work that suits an accelerator: large books, many dimensions, and exposure on paths."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import ftm_jax as ftm

from .checks import HESTON, hjb


class Work(NamedTuple):
    """The full sizes keep a call on one CPU core within some ten seconds."""

    title: str  # with a place for the size
    run: Callable[[int], Any]
    small: int
    full: int


def strikes(count: int) -> np.ndarray:
    return np.linspace(80, 120, count)


def europeans(count: int) -> jax.Array:
    return ftm.price(ftm.European(ftm.Put(strikes(count)), 1), ftm.Heston(100, **HESTON, rate=0.03))


def americans(count: int) -> jax.Array:
    smile = ftm.LocalVol(100, ftm.Surface([1.0], [80, 100, 120], [[0.3, 0.2, 0.17]]), 0.03)
    return ftm.price(ftm.American(ftm.Put(strikes(count)), 1), smile)


def many_states(points: int) -> jax.Array:
    return ftm.solve(hjb(100), ftm.Method(sampler=ftm.Sobol(points))).y0


def many_assets(assets: int, method: ftm.Method | None = None) -> jax.Array:
    call = ftm.Bermudan(ftm.BestOf(ftm.Call(100)), np.arange(1, 10) / 3)
    return ftm.price(call, ftm.BlackScholes(np.full(assets, 100), 0.2, 0.05, dividend=0.1), method)


def exposure(paths: int, positions: int = 4) -> jax.Array:
    held = ftm.Portfolio([(1, ftm.American(ftm.Put(strikes(positions)), 1))])
    times, method = np.arange(1, 12) / 12, ftm.Method(sampler=ftm.Sobol(paths))
    return ftm.exposure(held, ftm.BlackScholes(100, 0.2, 0.03), times, method).positive


WORK = [
    Work("{:,} Europeans under Heston", europeans, 200, 100_000),
    Work("{:,} Americans in a surface", americans, 20, 1_000),
    Work("HJB on 100 states, {:,} points", many_states, 2**13, 2**18),
    Work("A Bermudan on {} assets", many_assets, 5, 50),
    Work("Exposure of 4 Americans, {:,} paths", exposure, 2**10, 2**17),
]
