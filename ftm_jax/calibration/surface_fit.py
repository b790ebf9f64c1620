"""A local volatility with a row for each expiry, all fitted together by Gauss–Newton steps.

The parameters are the logarithms of its values. Each row acts on later expiries only through the
state that it leaves, so a step takes a time that is linear in their number.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np

from ..pricing.markets.local_vol import LocalVol
from ..pricing.markets.surface import Surface
from . import dupire
from .stages import Stage, least_squares
from .surface_rows import KNOTS, hats, rows_of
from .targets import Parameters, Targets
from .term_structure import Terms, ends_abruptly
from .vanilla import Column

_INDEPENDENT = 30  # the errors of an expiry's quotes are alike, so more of them count as this many
_OUTLIER = 2.0  # in half-spreads, where Cauchy's loss leaves the square
_NO_SPREAD = (0.002, 1e-5)  # the noise of a lone price: in volatility, and over the forward
_USUAL_SCATTER, _LEAST_NOISE = 0.2, 0.1  # of real mids, and of any, in half-spreads
_WALL, _DAMPING = 10.0, 0.05  # on a log volatility past its limits, and on its steps
_TRACE = 1e-3  # of damping, where the fit is differentiated
_ITERATIONS, _WORTH_IT = 40, 0.99  # a step that leaves more of the loss is the last


class _Point(NamedTuple):
    parameters: Parameters
    periods: list[tuple[dupire.Period, dupire.State]]  # with the state at the start of each
    values: Column


def _later_mean(
    times: Column, levels: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The root mean square of the rows in the second half of the time, with its derivatives."""
    shares = np.diff(np.maximum(times / times[-1], 0.5), prepend=0.5) / 0.5
    readings = np.array([hats(levels[-1], own) for own in levels])
    rows = np.einsum("rlk,rk->rl", readings, values)
    mean = np.sqrt(shares @ rows**2)
    return mean, (shares[:, None] * rows / mean)[..., None] * readings


class SurfaceFit:
    def __init__(self, targets: Targets):
        self._targets, self._rows = targets, rows_of(targets)
        self._limits = np.log([row.limits for row in self._rows]).T[..., None]
        self._shares = np.minimum(1, _INDEPENDENT / np.bincount(targets.expiry)[targets.expiry])
        lone = np.hypot(_NO_SPREAD[0] * targets.vega, _NO_SPREAD[1])
        self.noise: Any = np.where(targets.slack > 0, targets.slack, lone)

    def start(self) -> Parameters:
        flat = np.log([[row.vol] * KNOTS for row in self._rows])
        start = self.descend(flat, 0 * self.noise)
        # Mids that are far smoother than their spreads deserve more trust.
        scatter = np.mean(self.residuals(self.rough(start)) ** 2) ** 0.5
        self.noise *= np.clip(scatter / _USUAL_SCATTER, _LEAST_NOISE, 1)
        return start

    def _at(self, parameters: Parameters, defect: Column | float = 0.0) -> _Point:
        state, periods, values = np.zeros(0), [], []
        for row, vols in zip(self._rows, np.exp(parameters), strict=True):
            period = dupire.Period(row.nodes, row.hats @ vols, row.end - row.start)
            start = dupire.at_expiry(row.nodes, row.nodes[1:-1]) - row.taken(state)
            periods.append((period, start))
            values.append(row.read(state := period(start)))
        return _Point(parameters, periods, np.concatenate(values) + defect)

    def rough(self, parameters: Parameters) -> Column:
        return self._at(parameters).values

    def residuals(self, values: Column) -> Column:
        """In logarithms where a price is well above its noise, which makes them nearly linear."""
        quoted, model = self._targets.value / self.noise, values / self.noise
        return np.hypot(1, quoted) * (np.arcsinh(model) - np.arcsinh(quoted))

    def _penalties(self, parameters: Parameters) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each row, with their derivatives in its own parameters and the last row's."""
        excess = parameters - np.clip(parameters, *self._limits)
        for j, row in enumerate(self._rows):
            pair = parameters[max(j - 1, 0) : j + 1][::-1].ravel()
            walls = _WALL * np.eye(KNOTS, len(pair)) * (excess[j, :, None] != 0)
            yield np.append(row.penalty @ pair, _WALL * excess[j]), np.vstack([row.penalty, walls])

    def _loss(self, point: _Point) -> float:
        misses = _OUTLIER**2 * np.log1p((self.residuals(point.values) / _OUTLIER) ** 2)
        return self._shares @ misses + sum(x @ x for x, _ in self._penalties(point.parameters))

    def _roots(self, residuals: Column) -> Column:
        """Of the weights that make Cauchy's loss a square at these residuals."""
        return np.sqrt(self._shares / (1 + (residuals / _OUTLIER) ** 2))

    def _stages(self, point: _Point, damping: float = _DAMPING) -> Iterator[Stage]:
        """The state is the change of the last row's parameters, and then that of its prices."""
        residuals, noise = self.residuals(point.values), self.noise
        roots = self._roots(residuals)
        slopes = (
            roots / noise * np.hypot(noise, self._targets.value) / np.hypot(noise, point.values)
        )
        for row, vols, (period, start), (penalties, by_pair) in zip(
            self._rows,
            np.exp(point.parameters),
            point.periods,
            self._penalties(point.parameters),
            strict=True,
        ):
            own = period.by_log_vol(start) @ (row.hats * vols / (row.hats @ vols)[:, None])
            own = np.pad(own, ((0, 0), (0, by_pair.shape[1] - KNOTS)))
            moves = np.pad(np.hstack([own, period.after(row.taken.matrix)]), ((0, 0), (0, 1)))
            quoted = -slopes[row.quotes, None] * (row.read.matrix @ moves)
            smooth = np.pad(by_pair, ((0, 0), (0, moves.shape[1] - by_pair.shape[1])))
            quoted[:, -1], smooth[:, -1] = (roots * residuals)[row.quotes], penalties
            kept = np.eye(KNOTS, moves.shape[1])
            yield Stage(
                KNOTS, np.vstack([quoted, smooth, damping * kept]), np.vstack([kept, moves])
            )

    def descend(self, parameters: Parameters, defect: Column) -> Parameters:
        point = self._at(parameters, defect)
        for _ in range(_ITERATIONS):
            loss, step = self._loss(point), np.array(least_squares(list(self._stages(point)))[0])
            steps = (np.clip(share * step, -1, 1) for share in 0.5 ** np.arange(8))
            trials = (self._at(point.parameters + each, defect) for each in steps)
            point = next((trial for trial in trials if self._loss(trial) < loss), point)
            if self._loss(point) > _WORTH_IT * loss:
                break
        return point.parameters

    def market(self, parameters: Parameters, terms: Terms) -> LocalVol:
        """A row's knots stand where the forward is halfway through its period."""
        ends = self._targets.forwards[[row.expiry for row in self._rows]]
        middles = np.sqrt(ends * np.append(terms.arguments["spot"], ends[:-1]))
        levels = middles[:, None] * np.exp([row.knots for row in self._rows])
        times, values = np.array([row.end for row in self._rows]), np.exp(parameters)
        if ends_abruptly(times):
            mean = _later_mean(times, levels, values)[0]
            times, levels = np.append(times, 2 * times[-1]), np.vstack([levels, levels[-1]])
            values = np.vstack([values, mean])
        return LocalVol(vol=Surface(times, levels, values), **terms.arguments)

    def quote_risk(
        self, parameters: Parameters, defect: Column, market: LocalVol, gradient: np.ndarray
    ) -> Column:
        values, count, surface = np.exp(parameters), len(parameters), cast(Surface, market.vol)
        if len(gradient) > count:
            table = np.asarray(surface.times)[:count], np.asarray(surface.levels)[:count], values
            gradient = gradient[:count] + gradient[-1] @ _later_mean(*table)[1]
        point = self._at(parameters, defect)
        stages = list(self._stages(point, _TRACE))
        # The rows that damp a step carry the gradient: |λu − g/λ|² has the linear term −2 g·u.
        for stage, own in zip(stages, gradient * values, strict=True):
            stage.residuals[:, -1] = np.pad(-own / _TRACE, (len(stage.residuals) - KNOTS, 0))
        pairs = zip(least_squares(stages)[1], self._rows, strict=True)
        pulls = np.concatenate([found[: len(row.read.offset)] for found, row in pairs])
        return pulls * self._roots(self.residuals(point.values)) * self._targets.vega / self.noise

    def notes(self, parameters: Parameters) -> tuple[str, ...]:
        low = parameters <= self._limits[0]
        if not (count := low.any(axis=1).sum()):
            return ()
        return (
            f"Before {count} of {len(low)} expiries the local volatility is at its floor "
            "somewhere: the quotes there are at or near an arbitrage with an earlier expiry's.",
        )
