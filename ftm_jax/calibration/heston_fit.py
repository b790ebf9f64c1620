"""Heston's five parameters, by weighted least squares in the implied volatilities."""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import least_squares

from ..engines.grid.space import MarkovChaos
from ..pricing import europeans
from ..pricing.contracts.european import European
from ..pricing.markets.heston import VOLATILITY, Heston
from ..pricing.struck import CallOrPut
from ..solver.method import Method
from ..tracing.compiling import compiled
from . import smile
from .targets import Parameters, Targets
from .term_structure import Terms
from .vanilla import Column, Options

_LIMITS = np.array([[1e-5, 0.01, 1e-5, 0.01, -0.99], [25, 200, 25, 20, 0.99]])
_ROUGH = Method(MarkovChaos((56, 24)), 16)
_BLOCK = 256  # of quotes, so that chains of a like size share a program
# Added to both time values, as a share of the quoted one and of the forward. Far out, the model's
# may be too small to have an implied volatility that the solver can tell.
_CUSHION = (0.02, 1e-7)
_UNIT = 1e-3  # of a residual, in volatility
_COLLINEAR = 1e-3


def _decoded(parameters: Parameters) -> Parameters:
    return np.append(np.exp(parameters[:4]), parameters[4])


def _encoded(values: Parameters) -> Parameters:
    return np.append(np.log(values[:4]), values[4])


@compiled
def _rough(values: Float[Array, " 5"], strike: Array, maturity: Array) -> tuple[Array, Array]:
    """The time values for a forward of 1, and their derivatives."""

    spot = jnp.ones((), values.dtype)
    book = European(CallOrPut(strike, jnp.where(strike > 1, spot, -spot)), maturity)

    def prices(values: Array) -> tuple[Array, Array]:
        market = Heston(spot, rate=0 * spot, **dict(zip(VOLATILITY, values, strict=True)))
        swept = europeans.swept(market, maturity, _ROUGH)
        return (swept.prices(book)[0],) * 2

    return jax.jacfwd(prices, has_aux=True)(values)[::-1]


class HestonFit:
    american_method: Method | None = Method(MarkovChaos((56, 24)), 32, spacing=(0.5, 1.0))

    def __init__(self, targets: Targets, terms: Terms):
        self._targets, self._terms = targets, terms
        self._options = Options.unit(targets.strike, targets.maturity)
        self._cushion = _CUSHION[0] * targets.value + _CUSHION[1]
        self._roots = np.sqrt(targets.weight / targets.weight.mean()) / _UNIT
        self._quoted = self._implied(targets.value, targets.vol)[0]
        self._linearised = lru_cache(1)(self._priced)
        self.start = self._guess()

    def _guess(self) -> Parameters:
        """The variance at the money at the first expiry and the last, and the sign of the skew."""
        targets = self._targets
        logs, near = np.log(targets.strike), []
        for expiry in targets.expiry[[0, -1]]:
            own = np.flatnonzero(targets.expiry == expiry)
            near.append(np.median(targets.vol[own[np.argsort(np.abs(logs[own]))[:5]]]) ** 2)
        skew = np.sum(targets.weight * logs * (targets.vol - np.median(targets.vol)))
        kappa = np.clip(1 / np.median(targets.maturity), 1, 20)
        guess = near[0], kappa, near[1], 2 * np.sqrt(kappa * near[1]), np.sign(skew) / 2
        return _encoded(np.clip(guess, *_LIMITS))

    def _priced(self, *parameters: float) -> tuple[Column, Float[np.ndarray, "quotes 5"]]:
        values, count = _decoded(np.array(parameters)), len(self._targets.value)
        terms = (self._targets.strike, self._targets.maturity)
        padded = (np.pad(x, (0, -count % _BLOCK), mode="edge") for x in terms)
        arrays: list[Any] = [x.astype(jnp.result_type(float)) for x in (values, *padded)]
        found = _rough(*arrays)
        prices, slopes = (np.asarray(x, float)[:count] for x in found)
        return prices, slopes * np.append(values[:4], 1)

    def _implied(self, values: Column, start: Column) -> tuple[Column, Column]:
        return smile.implied(self._options, np.maximum(values, 0) + self._cushion, start)

    def rough(self, parameters: Parameters) -> Column:
        return self._linearised(*parameters)[0]

    def residuals(self, values: Column) -> Column:
        return self._misses(values)[0]

    def _misses(self, values: Column) -> tuple[Column, Column]:
        """With their slopes in the values. A quote without an implied volatility has no say."""
        vol, vega = self._implied(values, self._quoted)
        misses = np.nan_to_num(self._roots * (vol - self._quoted)) + 0 * values
        return misses, np.nan_to_num(self._roots / vega) * (values > 0)

    def descend(self, parameters: Parameters, defect: Column) -> Parameters:
        @lru_cache(1)
        def at(*parameters: float) -> tuple[Column, np.ndarray]:
            prices, slopes = self._linearised(*parameters)
            misses, by_price = self._misses(prices + defect)
            return misses, by_price[:, None] * slopes

        limits = [_encoded(x) for x in _LIMITS]
        found = least_squares(
            lambda x: at(*x)[0],
            parameters,
            lambda x: at(*x)[1],
            limits,
            ftol=1e-3,
            xtol=1e-4,
            max_nfev=60,
        )
        self._jacobian = found.jac
        return found.x

    def market(self, parameters: Parameters) -> Heston:
        return Heston(
            **dict(zip(VOLATILITY, _decoded(parameters), strict=True)), **self._terms.arguments
        )

    def notes(self, parameters: Parameters) -> tuple[str, ...]:
        notes = []
        gaps = np.abs([_encoded(x) - parameters for x in _LIMITS]).min(axis=0)
        if held := [name for name, gap in zip(VOLATILITY, gaps, strict=True) if gap < 0.005]:
            notes.append(f"Heston's fit stops at the end of the range of {' and '.join(held)}.")
        sizes = np.linalg.svd(self._jacobian, compute_uv=False)
        if len(sizes) < len(VOLATILITY) or sizes[-1] < _COLLINEAR * sizes[0]:
            notes.append(
                "The quotes hardly determine all five of Heston's parameters, so others fit as "
                "well. Do not trust the market far beyond their strikes and expiries."
            )
        return tuple(notes)
