"""The way to a portfolio's adjustments: the grid if its contracts allow that, or else paths."""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from ..._inputs import concrete, nan_unless
from ...engines.grid.space import MAX_STATES, MarkovChaos
from ...engines.status import Status
from ...sampling.points import check_mesh, on_every_device
from ...sampling.samplers import RandomSampler, Sobol
from ...solver.grade import FAIR, warning_text
from ...solver.method import Method, check_method
from ...solver.run import checked_key
from ...tracing.cautions import cautioned, warn_caller
from ...tracing.compiling import compiled, is_transformed
from ...tracing.inlining import inlined
from ..groups import Group, Grouped
from ..markets.base import Market
from ..markets.funded import Funded
from ..portfolio import Portfolio
from ..request import judged
from ..routing import price_book, price_one
from . import grid, profile, simulated
from .adjustment import Adjusted, Adjustment, Exposure
from .positions import Positions, spanning

_MANY_NOISES = 16  # past which the paths take half the points and cells, or they would fill 2 GB
_POINTS, _CELLS = 2**15, 40
_MANY_DATES, _MOST_HALVINGS = 100, 3  # each doubling of the dates past these halves the points too
_LEAST_POINTS = 256  # several for each term of a regression
_ROUNDINGS = 0.1  # times the root of the precision, for a price that has no estimate of its own
_UNRESOLVED = (
    "vol is too low, or correlation too near singular, to net this portfolio with two rates. The "
    "seller's price is at least, and the buyer's at most, that at either rate alone"
)
_SECOND_ORDER = (
    "these second derivatives may be wrong: on paths, a portfolio's adjustments and exposure have "
    "only first ones. Take differences of those, as risk does"
)


class Netted(NamedTuple):
    """A portfolio in its market, and how its equation is to be solved."""

    positions: Positions
    market: Market
    method: Method | None
    key: PRNGKeyArray | None
    mesh: Mesh | None

    @classmethod
    def of(
        cls,
        portfolio: Portfolio,
        market: Market,
        method: Method | None = None,
        key: PRNGKeyArray | None = None,
        mesh: Mesh | None = None,
    ) -> "Netted":
        check_method(method)
        check_mesh(mesh)
        return cls(*Positions.of(portfolio, market), method, checked_key(key), mesh)

    def in_market(self, market: Market) -> "Netted":
        return self._replace(market=market.specialised(spanning(self.positions.horizon)))

    def on_grid(self, most_states: int = MAX_STATES) -> bool:
        method, market = self.method or Method(), self.market
        allowed = isinstance(market, Funded) and prod(market.shape) <= most_states
        allowed &= all(holding.contract.is_final for holding in self.positions.holdings)
        if isinstance(method.space, MarkovChaos) and not allowed:
            raise ValueError(
                f"MarkovChaos takes only Europeans here, on up to {most_states} states and not in "
                "a Joint; leave the space out"
            )
        drawn = isinstance(method.sampler, RandomSampler)
        wanted = isinstance(method.space, MarkovChaos) or (method.space is None and not drawn)
        return allowed and wanted

    def _sizes(self) -> simulated.Sizes:
        method, fewer = self.method or Method(), 1 + (self.market.spot.size > _MANY_NOISES)
        dates = len(self.positions.marks) + len(self.positions.others) // 4
        halvings = min((dates // _MANY_DATES).bit_length(), _MOST_HALVINGS)
        sampler = method.sampler or Sobol(_POINTS // fewer >> halvings)
        steps = _CELLS // fewer if method.steps is None else method.steps
        if not isinstance(sampler, RandomSampler) or sampler.points < _LEAST_POINTS:
            raise ValueError(
                f"on paths, a portfolio needs {_LEAST_POINTS} or more Sobol or MonteCarlo points"
            )
        if not isinstance(steps, int):
            raise ValueError("on paths, a portfolio takes steps as a count, and not as times")
        return simulated.Sizes(sampler, steps, jax.random.key(0) if self.key is None else self.key)

    def solve_adjustments(
        self, equation: Callable[[Market, Any], Adjustment], terms: Any, clean: Array
    ) -> Adjusted:
        """It raises on a failure that it can see, and is otherwise NaN after one.

        `clean` is the portfolio's value with no adjustment, by which the paths are checked.
        """
        if not self.positions.holdings:
            nothing = jnp.zeros(jax.eval_shape(equation, self.market, terms).count, clean.dtype)
            return Adjusted(nothing, nothing, jnp.array(0), jnp.array(True))
        if self.on_grid():
            found = _on_grid(self, equation, terms, 1)
            if self.method is None and not is_transformed() and _wants_finer(found, clean):
                found = _on_grid(self, equation, terms, 2)
        else:
            found = _on_paths(*_first_order((self, equation, terms, clean)))
        if (resolved := concrete(found.resolved)) is not None and not resolved:
            raise ValueError(_UNRESOLVED)
        _raise_on_failure(found.status)
        return found._replace(parts=nan_unless(found.resolved, found.parts))

    def exposure(self, times: Array, quantile: Array) -> Exposure:
        if not self.positions.holdings:
            return Exposure(*[jnp.zeros_like(times)] * 3)
        arguments = self, times, quantile
        found, status = _exposure(*(arguments if self.on_grid(1) else _first_order(arguments)))
        _raise_on_failure(status)
        return found


def clean_value(
    grouped: Grouped, key: PRNGKeyArray | None, mesh: Mesh | None
) -> tuple[Array, Array]:
    """The sum of the positions' prices at the lending rate, and a bound on its error."""

    def of_group(group: Group) -> tuple[Array, Array]:
        request = group.request(grouped.market)._replace(key=key)
        # A forward that is worth about 0 has a large relative error, which is no cause to warn.
        terms = group.contract, request, mesh, 0, price_book, is_transformed(), group.names
        price, verdict = judged(price_one, *terms)
        if not is_transformed() and verdict.refused.any():
            what = f"position {group.names[verdict.share.argmax()]}"
            warn_caller(warning_text(what, float(verdict.share.max()), "price_error", False))
        share = 2 * verdict.share + _ROUNDINGS * np.finfo(price.dtype).eps ** 0.5
        return price, share * abs(price)

    prices, errors = grouped.by_position(of_group, (0.0, 0.0))
    return jax.device_put((prices.sum(), abs(errors).sum()))


def _first_order(arguments: Any) -> Any:
    return cautioned(arguments, [(_SECOND_ORDER, 2, arguments)])


def _wants_finer(found: Adjusted, clean: Array) -> bool:
    parts, errors, status, resolved = jax.device_get(found)
    size = np.abs(parts).sum() + FAIR * np.abs(clean)
    return bool(resolved and (status == Status.STEP_TOO_LONG.value or errors.sum() > FAIR * size))


def _raise_on_failure(status: Array) -> None:
    if (known := concrete(status)) is not None and known:
        raise ValueError(f"the portfolio's equation failed: {Status(int(known)).message}")


@compiled
@inlined
def _on_grid(netted: Netted, equation: Callable, terms: Any, finer: int) -> Adjusted:
    positions, market, method, *_ = netted
    return grid.solve_adjustments(positions, market, equation(market, terms), method, finer)


@compiled
@inlined
def _on_paths(netted: Netted, equation: Callable, terms: Any, clean: Array) -> Adjusted:
    arguments = *netted[:2], equation(netted.market, terms), clean, netted._sizes()
    return on_every_device(simulated.solve_adjustments, netted.mesh, *arguments)


@compiled
@inlined
def _exposure(netted: Netted, times: Array, quantile: Array) -> tuple[Exposure, Array]:
    if netted.on_grid(1):
        return profile.exposure(*netted[:2], times, quantile, netted.method)
    arguments = *netted[:2], times, quantile, netted._sizes()
    return on_every_device(simulated.exposure, netted.mesh, *arguments)
