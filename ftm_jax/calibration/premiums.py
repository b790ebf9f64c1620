"""What early exercise adds to the quotes of one expiry, in a smile model.

Each American takes a sweep of its own. The premium is small and smooth beside the price, so it is
solved at some strikes only, in a market with a few even periods.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._inputs import updated
from ..engines.grid.space import MarkovChaos
from ..pricing.contracts.early import American
from ..pricing.markets.curves import Curve, integral
from ..pricing.markets.funded import Funded
from ..pricing.markets.surface import Surface
from ..pricing.price import price
from ..pricing.struck import CallOrPut
from ..solver.method import Method
from ..tracing.compiling import compiled
from .repricing import as_floats, european_prices
from .vanilla import Column, Options

# With these, a real chain of AAPL is within 4e-4 of the spot of one that is solved in full.
_STRIKES, _PERIODS = 12, 6
_METHODS = {  # by the shape of the state
    (): Method(MarkovChaos(32), 16, spacing=(0.5, 1.0)),
    (2,): Method(MarkovChaos((56, 24)), 32, spacing=(0.5, 1.0)),
}


def american_prices(options: Options, market: Funded, europeans: Column) -> Column:
    """From the prices without early exercise. NaN is a refusal."""
    simple, premiums = _resampled(market, options.maturity[0]), np.zeros_like(europeans)
    sides = [rows for rows in map(np.flatnonzero, (options.is_call, ~options.is_call)) if rows.size]
    solved = options[np.concatenate([_spread_out(options.strike, rows) for rows in sides])]
    terms = as_floats([solved.strike, solved.sign, solved.maturity]).reshape(3, -1, _STRIKES)
    held = european_prices(solved, simple).reshape(-1, _STRIKES)
    for i, rows in enumerate(sides):
        found = np.asarray(_american(simple, _METHODS[market.shape], terms[:, i])) - held[i]
        depths = (
            -x.sign * x.strike for x in (solved[_STRIKES * i + np.arange(_STRIKES)], options[rows])
        )
        premiums[rows] = _between(np.maximum(found, 0), *depths)
    return np.maximum(europeans + premiums, options.sign * (float(market.spot) - options.strike))


def _spread_out(strike: Column, rows: np.ndarray) -> np.ndarray:
    """Evenly among those that are quoted, which are densest near the money."""
    places = np.round(np.linspace(0, len(rows) - 1, _STRIKES)).astype(int)
    return rows[np.argsort(strike[rows])][places]


def _between(premium: Column, depth: Column, wanted: Column) -> Column:
    """By the depth in the money. The solver may refuse what is worth nothing, and so has none."""
    from scipy.interpolate import PchipInterpolator

    known, first = np.unique(depth[np.isfinite(premium)], return_index=True)
    values = premium[np.isfinite(premium)][first]
    if len(known) < 2:
        return np.where(np.isin(wanted, known), values.sum(), np.nan)
    if depth.min() < known[0]:
        known, values = np.append(depth.min(), known), np.append(0, values)
    return PchipInterpolator(known, values, extrapolate=False)(wanted)


def _resampled(market: Any, maturity: float) -> Funded:
    """With even periods up to a maturity, each with the mean rates and variance of its own."""
    ends = np.linspace(0, maturity, _PERIODS + 1)
    changed: dict[str, Any] = {
        name: Curve(ends[1:], integral(getattr(market, name), ends[1:]) / ends[1:])
        for name in ("rate", "dividend")
    }
    if isinstance(vol := getattr(market, "vol", None), Surface):
        levels, values = np.log(np.asarray(vol.levels, float)), np.asarray(vol.values, float)
        edges = np.concatenate([[0], vol.times[:-1], [np.inf]])
        shares = np.diff(np.clip(edges, ends[:-1, None], ends[1:, None])) * _PERIODS / maturity
        own = shares @ levels
        rows = [[np.interp(x, *row) ** 2 for row in zip(levels, values, strict=True)] for x in own]
        means = np.sqrt(np.einsum("pr,prk->pk", shares, np.array(rows)))
        changed["vol"] = Surface(ends[1:], np.exp(own), means)
    return updated(market, **changed)


@compiled
def _american(market: Funded, method: Method, terms: Float[Array, "3 block"]) -> Array:
    def one(strike: Array, sign: Array, maturity: Array) -> Array:
        return price(American(CallOrPut(strike, sign), maturity), market, method)

    return jax.vmap(one)(*terms)
