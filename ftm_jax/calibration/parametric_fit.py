"""A model's few parameters, by weighted least squares in the implied volatilities."""

from functools import lru_cache
from itertools import compress

import numpy as np
from scipy.optimize import least_squares

from ..pricing.markets.funded import Funded
from . import parametric, repricing, smile
from .targets import Parameters, Targets
from .term_structure import Terms
from .vanilla import Column, Options, rounding

# A parameter whose limits are positive is fitted by its logarithm.
_LIMITS = {
    "v0": (1e-5, 25),
    "kappa": (0.01, 200),
    "theta": (1e-5, 25),
    "sigma": (0.01, 20),
    "rho": (-0.99, 0.99),
    "vol": (0.003, 5),
    "intensity": (1e-3, 20),
    "mean": (-2, 1),
    "std": (0.005, 1.5),
}
_JUMPS_SHARE = 0.25  # of the variance, at the start of a fit
_ROUGH_STEPS = 8  # differences of such sweeps cost less than compiling their derivatives
_FINER_STEPS = 24  # for the risk to the quotes
# Added to both time values, as a share of the quoted one and of the forward. Far out, the model's
# may be too small to have an implied volatility that the solver can tell.
_CUSHION = (0.02, 1e-7)
_UNIT = 1e-3  # of a residual, in volatility
_COLLINEAR = 1e-3


class ParametricFit:
    noise: Column | None = None

    def __init__(self, targets: Targets, model: str):
        self._targets, self._steps = targets, _ROUGH_STEPS
        self._model, self._names = model, parametric.NAMES[model]
        self._limits = np.transpose([_LIMITS[name] for name in self._names])
        self._logged = self._limits[0] > 0
        self._options = Options.unit(targets.strike, targets.maturity)
        self._cushion = _CUSHION[0] * targets.value + _CUSHION[1]
        self._roots = np.sqrt(targets.weight / targets.weight.mean()) / _UNIT
        self._quoted = self._implied(targets.value, targets.vol)[0]
        self._rough = lru_cache(4)(self._priced)

    def _decoded(self, parameters: Parameters) -> Parameters:
        return np.where(self._logged, np.exp(parameters), parameters)

    def _encoded(self, values: Parameters) -> Parameters:
        return np.where(self._logged, np.log(np.where(self._logged, values, 1)), values)

    def _at_limit(self, parameters: Parameters) -> np.ndarray:
        return np.abs([self._encoded(x) - parameters for x in self._limits]).min(axis=0) < 0.005

    def start(self) -> Parameters:
        """The variance at the money at the first expiry and the last, and the sign of the skew."""
        targets = self._targets
        logs, near = np.log(targets.strike), []
        for expiry in targets.expiry[[0, -1]]:
            own = np.flatnonzero(targets.expiry == expiry)
            near.append(np.median(targets.vol[own[np.argsort(np.abs(logs[own]))[:5]]]) ** 2)
        skew = np.sum(targets.weight * logs * (targets.vol - np.median(targets.vol)))
        kappa = np.clip(1 / np.median(targets.maturity), 1, 20)
        size = np.sqrt(_JUMPS_SHARE * near[1])
        first, last = np.multiply(near, 1 - _JUMPS_SHARE * ("intensity" in self._names))
        guess = {"v0": first, "kappa": kappa, "theta": last, "sigma": 2 * np.sqrt(kappa * last)}
        guess |= {"rho": np.sign(skew) / 2, "vol": np.sqrt(first)}
        guess |= {"intensity": 0.5, "mean": np.sign(skew) * size, "std": size}
        start = self._encoded(np.clip([guess[name] for name in self._names], *self._limits))
        wild = np.isin(self._names, ("sigma", "std"))
        while not np.isfinite(self.rough(start)).all():  # a calmer market is easier to price
            start[wild] -= 1
            if np.any(start < self._encoded(self._limits[0])):
                raise ValueError(
                    f"the solver cannot price these quotes under {self._model.title()}'s model, as "
                    "their volatilities are too high for their maturities; fit local-vol"
                )
        return start

    def _priced(self, *parameters: float) -> Column:
        terms = self._targets.strike, self._targets.maturity
        numbers = self._decoded(np.array(parameters))
        return repricing.unit_values(self._model, numbers, *terms, self._steps)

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

        limits = [self._encoded(x) for x in self._limits]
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

    def market(self, parameters: Parameters, terms: Terms) -> Funded:
        return parametric.market_of(self._model, self._decoded(parameters), **terms.arguments)

    def quote_risk(
        self, parameters: Parameters, defect: Column, market: Funded, gradient: np.ndarray
    ) -> Column:
        """A parameter at the end of its range stays there."""
        self._steps, free = _FINER_STEPS, ~self._at_limit(parameters)
        by_model = self._misses(self.rough(parameters))[1]
        jacobian = (by_model[:, None] * self._slopes(parameters))[:, free]
        gradient = gradient * np.where(self._logged, self._decoded(parameters), 1)
        pulls = np.linalg.lstsq(jacobian.T, gradient[free], rcond=_COLLINEAR**2)[0]
        # A quote moves its own cushioned volatility, and through the cushion the model's too.
        by_quote = self._misses(self._targets.value)[1] * (1 + _CUSHION[0]) - by_model * _CUSHION[0]
        return pulls * by_quote * self._targets.vega

    def notes(self, parameters: Parameters) -> tuple[str, ...]:
        notes, title = [], self._model.title()
        if held := list(compress(self._names, self._at_limit(parameters))):
            notes.append(f"{title}'s fit stops at the end of the range of {' and '.join(held)}.")
        sizes = np.linalg.svd(self._jacobian, compute_uv=False)
        if len(sizes) < len(self._names) or sizes[-1] < _COLLINEAR * sizes[0]:
            notes.append(
                f"The quotes hardly determine all of {title}'s parameters, so others fit as "
                "well. Do not trust the market far beyond their strikes and expiries."
            )
        return tuple(notes)
