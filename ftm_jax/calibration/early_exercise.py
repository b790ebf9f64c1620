"""Signs of early exercise in quotes that are fitted as European.

For European options call − put is a straight line in the strike, whatever the rate, the dividends
and the smile. Early exercise adds a premium to calls at low strikes and to puts at high strikes.
Either way call − put steps down from the line, smoothly, as the strike rises. The evidence is that
step, measured against the scatter of the quotes. A negative implied rate alone is no evidence.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..quotes import Quotes

# Where a step may be, and how wide, in standard deviations of the log price from the forward.
_PLACE, _WIDTH = (x.reshape(-1, 1) for x in np.meshgrid(np.arange(-3, 3.1, 0.5), (0.15, 0.3, 0.6)))
_FARTHEST = 5.0
_FEWEST_PAIRS = 5
_CHANCE = 5e-4  # that scatter alone fits the steps as well
_TRIALS = 5  # about how many of the steps that are tried are independent
_LEAST_STEP = 1e-3  # of the forward
_ROUNDING = 2e-4  # of the strike, by which a quote may break a bound without being stale
_WIDE = 0.25  # of the ask: the spread of a token quote in the money
# Mids lean within their spreads. A bend must be a good part of a spread, or else very clean.
_LEAST_BEND, _LEAST_CLEAN_BEND, _CLEAN = 0.5, 0.1, 0.05


def early_exercise_notes(quotes: Quotes, american: bool) -> Iterator[str]:
    """A warning for quotes that look American, but neither say so nor were fitted so."""
    if american or quotes.exercise == "american":
        return
    groups = [pair for pair in _pairs(quotes) if len(pair[0]) >= _FEWEST_PAIRS]
    chances = sorted(_TRIALS * _chance(quotes, calls, puts) for calls, puts in groups)
    # One clear expiry is enough, and so are two or three that are less clear.
    if any(math.comb(len(groups), k) * p**k < _CHANCE for k, p in enumerate(chances[:3], 1)):
        yield (
            "Put-call parity bends as early exercise bends it: call less put is not a straight "
            "line in the strike. The quotes look American but were fitted as European, which "
            "distorts the rate, the dividend yield and the volatilities. If they are American, "
            "give --american (american=True)."
        )


def _pairs(quotes: Quotes) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The calls and the puts that share a strike, for each expiry of each series."""
    root = np.zeros(len(quotes)) if quotes.root is None else quotes.root
    group = np.unique(np.rec.fromarrays([root, quotes.maturity]), return_inverse=True)[1]
    order = np.lexsort((quotes.is_call, quotes.strike, group))
    puts, calls = order[:-1], order[1:]
    same = (group[puts] == group[calls]) & (quotes.strike[puts] == quotes.strike[calls])
    same &= quotes.is_call[calls] & ~quotes.is_call[puts]
    same &= np.maximum(quotes.bid[puts], quotes.bid[calls]) > 0
    ends = np.flatnonzero(np.diff(group[calls[same]])) + 1
    yield from zip(np.split(calls[same], ends), np.split(puts[same], ends), strict=True)


def _chance(quotes: Quotes, calls: np.ndarray, puts: np.ndarray) -> float:
    """How likely scatter is to give one expiry's step. No single strike may decide it."""
    strike, gap = quotes.strike[calls], quotes.mid[calls] - quotes.mid[puts]
    forward = (strike + gap)[np.argmin(np.abs(gap))]
    if forward <= 0:
        return 1.0
    # The cheapest straddle is worth about 0.8 standard deviations.
    deviation = np.min(quotes.mid[calls] + quotes.mid[puts]) / 0.8 / forward
    distance = np.log(strike / forward) / deviation
    spread = quotes.ask - quotes.bid
    slack = (spread[calls] + spread[puts]) / 2
    noise = np.hypot(slack, np.median(slack)) / forward + 1e-5
    points = np.stack([strike / forward, gap / forward, noise, distance])
    sound = _sound(quotes, calls[::-1], strike[::-1] < forward)[::-1]
    sound &= _sound(quotes, puts, strike > forward)
    points = points[:, (np.abs(distance) < _FARTHEST) & sound]
    count = points.shape[1]
    if count < _FEWEST_PAIRS or (chance := _step(points)) == 1:
        return 1.0
    return max(chance, *(_step(np.delete(points, i, axis=1)) ** 2 for i in range(count)))


def _sound(quotes: Quotes, rows: np.ndarray, in_the_money: np.ndarray) -> np.ndarray:
    """Of calls or of puts, each deeper than the last: those that are neither wide nor stale.

    With or without early exercise, a step deeper is worth at most that step of the strike, and the
    price bends upwards. From the first quote in the money that breaks either rule, none is trusted.
    """
    bid, ask, depth = (
        quotes.bid[rows],
        quotes.ask[rows],
        np.abs(quotes.strike[rows] - quotes.strike[rows[0]]),
    )
    rounding = _ROUNDING * quotes.strike[rows]
    stale = bid - depth > np.minimum.accumulate(ask - depth) + rounding
    share = np.diff(depth)[:-1] / (depth[2:] - depth[:-2])
    stale[1:-1] |= bid[1:-1] > ask[:-2] + share * (ask[2:] - ask[:-2]) + rounding[1:-1]
    wide = ask - bid > _WIDE * ask
    return ~(in_the_money & wide) & ~np.logical_or.accumulate(stale & in_the_money)


def _step(points: np.ndarray) -> float:
    """The chance that a step down improves this much on a line, or 1 if it is too small."""
    strike, gap, noise, distance = points
    line = np.linalg.qr(np.stack([1 / noise, strike / noise], axis=1))[0]
    curves = np.vstack([gap, -np.tanh((distance - _PLACE) / _WIDTH / 2) / 2]) / noise
    curves -= curves @ line @ line.T
    miss, steps = curves[0], curves[1:]
    height = steps @ miss / (np.sum(steps**2, axis=1) + 1e-12)
    bends = np.maximum(height, 0)[:, None] * steps
    left = np.sum((miss - bends) ** 2, axis=1) / (miss @ miss + 1e-12)
    best = np.argmin(left)
    least = _LEAST_CLEAN_BEND if left[best] < _CLEAN else _LEAST_BEND
    if height[best] < _LEAST_STEP or np.ptp(bends[best]) < least:
        return 1.0
    # With normal scatter, this power is about the tail probability of the height's t statistic.
    return float(left[best] ** ((len(gap) - 3) / 2))
