"""Fitting a market's parameters to the prices of any contracts."""

from collections.abc import Iterable, Sequence
from math import prod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._inputs import concrete, count, nonnegative, real, require, updated
from ..pricing.contracts.base import Contract, book_shape
from ..pricing.dates import is_dated
from ..pricing.equation import in_years, prepared, prepared_method, sign_of
from ..pricing.markets.base import Market
from ..pricing.markets.dividends import Dividends
from ..pricing.price import price
from ..solver.method import Method
from ..solver.run import checked_key
from ..tracing.compiling import compiled
from ..tracing.fingerprint import Keyed
from .coordinates import Chart, checked_names
from .descent import keyed, minimise
from .instruments import Instruments, stacked
from .least_squares import Objective, directions

_ITERATIONS, _OTHERS_ITERATIONS = 100, 2000


class Calibration(eqx.Module):
    """The result of `calibrate`. `market`, `parameters` and `residuals` carry derivatives.

    Attributes:
        market: the fitted market. An undetermined parameter holds one of many equally good values.
        parameters: the fitted values by name, NaN where the prices do not determine them.
        stderr: their standard errors by name, from the scatter of the residuals. Infinite where
            undetermined, and NaN if there are no more quotes than parameters.
        residuals: model less quoted prices, not weighted, in the shape of the book or flat.
        converged: whether the fit is at a minimum, and that determines every parameter.
        stationary: the first half of that.
        at_limit: whether the fit is stopped by borrow_rate = rate or by a correlation's range.
        loss_history: ½ Σ weight · residual² at the start and after each iteration, with weights
            scaled to a mean of 1. Under a trace it is padded to its greatest length with NaN.
    """

    market: Market
    parameters: dict[str, Array]
    stderr: dict[str, Array]
    residuals: Array
    converged: Bool[Array, ""]
    stationary: Bool[Array, ""]
    at_limit: Bool[Array, ""]
    iterations: Int[Array, ""]
    loss_history: Float[Array, " iterations+1"]

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The names of the parameters that the prices do not determine. Not under a trace."""
        return tuple(name for name, error in self.stderr.items() if np.isinf(error).any())

    @property
    def message(self) -> str:
        """How the fit ended, in words. Not under a trace."""
        parts = []
        if not np.all(self.stationary):
            parts.append(
                f"no minimum was reached by iteration {self.iterations}; check that the prices "
                "are within the no-arbitrage bounds, start nearer, or raise max_iterations"
            )
        if self.undetermined:
            parts.append(
                f"the prices do not determine {', '.join(self.undetermined)}: other values fit as "
                "well; fit fewer parameters, or add contracts that depend on them"
            )
        if np.any(self.at_limit):
            parts.append("the fit stops at the limit of borrow_rate = rate, or of a correlation")
        return "; ".join(["converged"] * bool(np.all(self.converged)) + parts)


def calibrate(
    market: Market,
    contracts: Contract | Sequence[Contract],
    prices: Any,
    parameters: str | Iterable[str] = ("vol",),
    *,
    weights: Any = None,
    optimiser: optax.GradientTransformation | None = None,
    max_iterations: int | None = None,
    method: Method | None = None,
    side: str = "seller",
    key: PRNGKeyArray | None = None,
) -> Calibration:
    """Fits parameters of a market to prices by least squares, with gradients from the solver.

    Works under jit, vmap and grad. Derivatives with respect to the prices, and to every other
    input, come from the implicit function theorem, and are NaN if no minimum was reached.

    Args:
        market: the start, and the parameters that stay. One that has an entry for each asset is
            fitted for each asset, and a correlation matrix for each pair.
        contracts: a book, or a list of contracts and books.
        prices: in the shape of the book; for a list, one for each contract, in order.
        parameters: some of "vol", "rate", "borrow_rate", "dividend" and "correlation". A `Curve`
            or a `Surface` is fitted at each of its knots. `Heston` has "v0", "kappa", "theta",
            "sigma" and "rho", and "vol" names all five. The parameters of a law of jumps go by
            their own names, such as "intensity", and "jumps" names them all.
        weights: of the squared residuals, in the shape of the prices; best 1 / variance.
        optimiser: any from optax. By default L-BFGS, preconditioned by the Jacobian.
        max_iterations: by default 100, or 2000 with an optimiser of your own.
        method, side, key: as for `price`. The one key fixes the random numbers throughout.

    Example:
        >>> book = ftm.European(ftm.Call([90, 100, 110]), 1)
        >>> fit = ftm.calibrate(ftm.BlackScholes(100, 0.5, 0.03), book, [15.4, 9.4, 5.3])
        >>> fit.market.vol, fit.stderr["vol"], fit.converged
    """
    listed = isinstance(contracts, list | tuple)
    members: list[Any] = list(contracts) if isinstance(contracts, list | tuple) else [contracts]
    if not members:
        raise ValueError("contracts is empty; give at least one")
    sign_of(side)
    given, members = market, [in_years(contract, market) for contract in members]
    for place, contract in enumerate(members):
        members[place], market = prepared(contract, market, beside=(prices, weights, method))
        method = prepared_method(method, contract, market)
    chart = Chart(market, checked_names(parameters, market))
    if optimiser is not None and not isinstance(optimiser, optax.GradientTransformation):
        raise TypeError(f"optimiser must be from optax, as optax.adam(0.05), got {optimiser!r}")
    if max_iterations is None:
        max_iterations = _ITERATIONS if optimiser is None else _OTHERS_ITERATIONS

    shapes = [book_shape(contract) for contract in members]
    shape = (sum(map(prod, shapes)),) if listed else shapes[0]
    prices = _one_each("prices", prices, shape)
    if weights is None or (not isinstance(weights, list | tuple) and jnp.ndim(weights) == 0):
        weights = np.ones(shape) if weights is None else jnp.full(shape, weights)
    weights = nonnegative("weights", _one_each("weights", weights, shape))
    require("the greatest of the weights", weights.max(), lambda x: x > 0, "positive")

    stacks, order = stacked(members) if listed else (tuple(members), None)
    instruments = Instruments(stacks, order, method, checked_key(key), side)
    limit = count("max_iterations", max_iterations, 10**6, least=0)
    fit = _fit(chart, instruments, prices, weights, keyed(optimiser, chart), limit)
    fit = updated(fit, market=_dated_like(given, fit.market))
    history = concrete(fit.loss_history)
    if history is None:
        return fit
    if np.isnan(history[0]):
        for contract in members:  # raises with the solver's own account of the failure
            price(contract, market, method, side=side, key=key)
    return eqx.tree_at(
        lambda f: f.loss_history, fit, jax.device_put(history[: int(fit.iterations) + 1])
    )


def _dated_like(given: Market, fitted: Market) -> Market:
    """With the dates again that were counted in years. Knots that had passed stay out."""

    def restored(own: Any, part: Any) -> Any:
        if isinstance(own, Dividends):
            return own
        return updated(part, times=own.times[-len(part.times) :])

    parts = {name: own for name, own in vars(given).items() if is_dated(own)}
    parts = {name: restored(own, getattr(fitted, name)) for name, own in parts.items()}
    return updated(fitted, date=given.date, **parts)


def _one_each(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    """Takes the book's shape, or for a list, a flat array or an array for each member."""
    nested = isinstance(values, list | tuple) and any(map(np.shape, values))
    if nested and len(shape) == 1:
        values = jnp.concatenate([real(name, value).ravel() for value in values])
    array = real(name, values)
    if array.shape != shape and not array.size == prod(shape) == 1:
        raise ValueError(
            f"{name} must have one entry for each contract, shape {shape}, got shape {array.shape}"
        )
    return array.reshape(shape)


@compiled
def _fit(
    chart: Chart,
    instruments: Instruments,
    prices: Array,
    weights: Array,
    optimiser: Keyed,
    limit: int,
) -> Calibration:
    weights = weights.ravel() / weights.max()
    objective = Objective(chart, instruments, prices.ravel(), weights / weights.mean())
    found = minimise(objective, optimiser=optimiser.value, limit=limit)
    values = chart.values(found.point)

    point, residuals, jacobian, weights, noise, fixed = jax.lax.stop_gradient(
        (found.point, found.residuals, found.jacobian, objective.weights, objective.noise, chart)
    )
    seen = directions(jacobian, noise)
    gradients = jax.jacfwd(lambda u: ravel_pytree(fixed.values(u))[0])(point)
    spare = (jnp.count_nonzero(weights).astype("int32") - seen.rank).astype(point.dtype)
    scatter = jnp.sqrt(jnp.sum(weights * residuals**2) / jnp.where(spare > 0, spare, jnp.nan))
    determined = seen.determines(gradients)
    errors = scatter * jnp.linalg.norm(gradients @ seen.whitening, axis=1)
    # Short of a minimum, it may be the point that is to blame and not the prices.
    unknown = jnp.where(found.stationary, jnp.inf, jnp.nan).astype(errors.dtype)
    flat, by_name = ravel_pytree(values)
    return Calibration(
        market=chart.market_at(found.point),
        parameters=by_name(jnp.where(determined, flat, jnp.nan)),
        stderr=by_name(jnp.where(determined, errors, unknown)),
        residuals=found.residuals.reshape(prices.shape),
        converged=found.stationary & determined.all(),
        stationary=found.stationary,
        at_limit=found.held.any(),
        iterations=found.iterations,
        loss_history=found.history,
    )
