"""Where the knots of a fitted surface go, and what keeps their values smooth.

A row's knots are even in its place, asinh(log-moneyness / deviation), so they are densest at the
money, on the scale of their own expiry.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from . import dupire
from .targets import Targets

KNOTS = 33
Knots = Float[np.ndarray, " knots"]

_NODE_GAP, _NODE_MARGIN = 0.06, 1.0  # in places
_LEAST_REACH, _MOST_REACH = 3.0, 12.0  # in deviations, and in log-moneyness
_RANGE = (0.2, 3.0)  # of local volatilities, beside the least and the greatest implied one
# Of the log volatility's second and first derivative in the place, and of its change in log time.
_BEND, _TILT, _DRIFT = 0.6, 0.4, 1.0


class Row(NamedTuple):
    """Of one expiry that has quotes."""

    expiry: int
    quotes: slice  # among the targets
    start: float
    end: float
    knots: Knots  # in log-moneyness
    vol: float  # a first guess
    limits: Float[np.ndarray, " 2"]
    nodes: Float[np.ndarray, " nodes"]
    hats: Float[np.ndarray, "inner knots"]  # gives the volatility at the nodes
    taken: dupire.StrikeReader  # of the last row's state, at this one's nodes
    read: dupire.StrikeReader  # of its own state, at its quotes
    penalty: Float[np.ndarray, "terms knots"]  # on its log volatilities, and then on the last row's


def rows_of(targets: Targets) -> list[Row]:
    expiries, firsts = np.unique(targets.expiry, return_index=True)
    groups = [slice(*ends) for ends in zip(firsts, [*firsts[1:], len(targets.expiry)], strict=True)]
    times, logs = np.append(0, targets.maturity[firsts]), np.log(targets.strike)
    vols = np.array([np.median(targets.vol[g][np.argsort(np.abs(logs[g]))[:5]]) for g in groups])
    deviations = np.maximum.accumulate(vols * np.sqrt(times[1:]))
    forward_vols = np.sqrt(np.diff(deviations**2, prepend=0) / np.diff(times))
    least, most_vol = np.quantile(targets.vol, [0.02, 0.98])
    # A row reaches as many deviations as its own quotes do, or those of any later expiry.
    reaches = np.array([[-logs[g].min(), logs[g].max()] for g in groups]) / deviations[:, None]
    reaches = np.maximum(np.maximum.accumulate(reaches[::-1])[::-1], _LEAST_REACH)

    rows: list[Row] = []
    for j, (quotes, deviation) in enumerate(zip(groups, deviations, strict=True)):
        ends, most = np.arcsinh(reaches[j]) * [-1, 1], np.arcsinh(_MOST_REACH / deviation)
        places = np.linspace(max(ends[0], -most), min(ends[1], most), KNOTS)
        first, last = np.clip(ends + [-_NODE_MARGIN, _NODE_MARGIN], -most, most) // _NODE_GAP
        nodes = np.exp(deviation * np.sinh(_NODE_GAP * np.arange(first, last + 1)))
        knots, penalty = deviation * np.sinh(places), _roughness(places)
        taken = dupire.StrikeReader(np.zeros((len(nodes) - 2, 0)), np.zeros(len(nodes) - 2))
        if rows:
            taken = dupire.reading(rows[-1].nodes, nodes[1:-1])
            before = hats(places, np.arcsinh(rows[-1].knots / deviations[j - 1]))
            tie = _DRIFT * np.sqrt((places[1] - places[0]) / np.log(times[j + 1] / times[j]))
            penalty = np.block([[penalty, 0 * penalty], [tie * np.eye(KNOTS), -tie * before]])
        limits = np.multiply(_RANGE, [min(least, vols[j]), max(most_vol, forward_vols[j])])
        at_nodes, read = (
            hats(np.log(nodes[1:-1]), knots),
            dupire.reading(nodes, targets.strike[quotes]),
        )
        span = expiries[j], quotes, times[j], times[j + 1]
        rows.append(Row(*span, knots, vols[j], limits, nodes, at_nodes, taken, read, penalty))
    return rows


def hats(x: np.ndarray, knots: Knots) -> Float[np.ndarray, "x knots"]:
    return np.stack([np.interp(x, knots, unit) for unit in np.eye(len(knots))], axis=1)


def _roughness(places: Knots) -> Float[np.ndarray, "terms knots"]:
    gap, one = places[1] - places[0], np.eye(KNOTS)
    return np.vstack([_BEND * np.diff(one, 2, 0) / gap**1.5, _TILT * np.diff(one, 1, 0) / gap**0.5])
