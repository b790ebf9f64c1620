"""Heston's five parameters, by weighted least squares in the implied volatilities."""

from functools import lru_cache
from itertools import compress

import numpy as np
from scipy.optimize import least_squares

from ..pricing.markets.heston import VOLATILITY, Heston
from . import repricing, smile
from .targets import Parameters, Targets
from .term_structure import Terms
from .vanilla import Column, Options, rounding

_LIMITS = np.array([[1e-5, 0.01, 1e-5, 0.01, -0.99], [25, 200, 25, 20, 0.99]])
_ROUGH_STEPS = 8  # differences of such sweeps cost less than compiling their derivatives
_FINER_STEPS = 24  # for the risk to the quotes
# Added to both time values, as a share of the quoted one and of the forward. Far out, the model's
# may be too small to have an implied volatility that the solver can tell.
_CUSHION = (0.02, 1e-7)
_UNIT = 1e-3  # of a residual, in volatility
_COLLINEAR = 1e-3


def _decoded(parameters: Parameters) -> Parameters:
    return np.append(np.exp(parameters[:4]), parameters[4])


def _encoded(values: Parameters) -> Parameters:
    return np.append(np.log(values[:4]), values[4])


def _at_limit(parameters: Parameters) -> np.ndarray:
    return np.abs([_encoded(x) - parameters for x in _LIMITS]).min(axis=0) < 0.005


class HestonFit:
    noise: Column | None = None

    def __init__(self, targets: Targets):
        self._targets, self._steps = targets, _ROUGH_STEPS
        self._options = Options.unit(targets.strike, targets.maturity)
        self._cushion = _CUSHION[0] * targets.value + _CUSHION[1]
        self._roots = np.sqrt(targets.weight / targets.weight.mean()) / _UNIT
        self._quoted = self._implied(targets.value, targets.vol)[0]
        self._rough = lru_cache(4)(self._priced)

    def start(self) -> Parameters:
        """The variance at the money at the first expiry and the last, and the sign of the skew."""
        targets = self._targets
        logs, near = np.log(targets.strike), []
        for expiry in targets.expiry[[0, -1]]:
            own = np.flatnonzero(targets.expiry == expiry)
            near.append(np.median(targets.vol[own[np.argsort(np.abs(logs[own]))[:5]]]) ** 2)
        skew = np.sum(targets.weight * logs * (targets.vol - np.median(targets.vol)))
        kappa = np.clip(1 / np.median(targets.maturity), 1, 20)
        guess = near[0], kappa, near[1], 2 * np.sqrt(kappa * near[1]), np.sign(skew) / 2
        start = _encoded(np.clip(guess, *_LIMITS))
        while not np.isfinite(self.rough(start)).all():  # a calmer variance is easier to price
            start[3] -= 1
            if start[3] < _encoded(_LIMITS[0])[3]:
                raise ValueError(
                    "the solver cannot price these quotes under Heston's model, as their "
                    "volatilities are too high for their maturities; fit local-vol"
                )
        return start

    def _priced(self, *parameters: float) -> Column:
        terms = self._targets.strike, self._targets.maturity
        return repricing.heston_values(_decoded(np.array(parameters)), *terms, self._steps)

    def _slopes(self, parameters: Parameters) -> np.ndarray:
        """Of the rough values. A step goes the other way if the solver refuses its end."""
        here, size = self.rough(parameters), max(1e-4, 10 * rounding() ** 0.5)

        def along(way: Parameters) -> Column:
            for step in np.copysign(size, -way @ parameters) * np.array([1, -1]):
                if np.isfinite(there := self._priced(*(parameters + step * way))).all():
                    return (there - here) / step
            return 0 * here

        return np.transpose([along(way) for way in np.eye(len(parameters))])

    def _implied(self, values: Column, start: Column) -> tuple[Column, Column]:
        return smile.implied(self._options, np.maximum(values, 0) + self._cushion, start)

    def rough(self, parameters: Parameters) -> Column:
        return self._rough(*parameters)

    def residuals(self, values: Column) -> Column:
        return self._misses(values)[0]

    def _misses(self, values: Column) -> tuple[Column, Column]:
        """With their slopes in the values. A quote without an implied volatility has no say."""
        vol, vega = self._implied(values, self._quoted)
        misses = np.nan_to_num(self._roots * (vol - self._quoted)) + 0 * values
        return misses, np.nan_to_num(self._roots / vega) * (values > 0)

    def descend(self, parameters: Parameters, defect: Column) -> Parameters:
        @lru_cache(1)
        def at(*parameters: float) -> tuple[Column, Column]:
            """Where the solver refuses, the misses are NaN, and SciPy takes a shorter step."""
            return self._misses(self._rough(*parameters) + defect)

        limits = [_encoded(x) for x in _LIMITS]
        found = least_squares(
            lambda x: at(*x)[0],
            parameters,
            lambda x: at(*x)[1][:, None] * self._slopes(x),
            limits,
            ftol=1e-3,
            xtol=1e-4,
            max_nfev=60,
        )
        self._jacobian = found.jac
        return found.x

    def market(self, parameters: Parameters, terms: Terms) -> Heston:
        return Heston(**dict(zip(VOLATILITY, _decoded(parameters), strict=True)), **terms.arguments)

    def quote_risk(
        self, parameters: Parameters, defect: Column, market: Heston, gradient: np.ndarray
    ) -> Column:
        """A parameter at the end of its range stays there."""
        self._steps, free = _FINER_STEPS, ~_at_limit(parameters)
        by_model = self._misses(self.rough(parameters))[1]
        jacobian = (by_model[:, None] * self._slopes(parameters))[:, free]
        gradient = gradient * np.append(_decoded(parameters)[:4], 1)
        pulls = np.linalg.lstsq(jacobian.T, gradient[free], rcond=_COLLINEAR**2)[0]
        # A quote moves its own cushioned volatility, and through the cushion the model's too.
        by_quote = self._misses(self._targets.value)[1] * (1 + _CUSHION[0]) - by_model * _CUSHION[0]
        return pulls * by_quote * self._targets.vega

    def notes(self, parameters: Parameters) -> tuple[str, ...]:
        notes = []
        if held := list(compress(VOLATILITY, _at_limit(parameters))):
            notes.append(f"Heston's fit stops at the end of the range of {' and '.join(held)}.")
        sizes = np.linalg.svd(self._jacobian, compute_uv=False)
        if len(sizes) < len(VOLATILITY) or sizes[-1] < _COLLINEAR * sizes[0]:
            notes.append(
                "The quotes hardly determine all five of Heston's parameters, so others fit as "
                "well. Do not trust the market far beyond their strikes and expiries."
            )
        return tuple(notes)
