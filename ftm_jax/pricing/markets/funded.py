"""What the library's markets share: two rates, a yield, dividends on dates, and a clock."""

import abc
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._days import as_date
from ..._inputs import nan_unless, positive, updated
from ...equation.driver import AffineDriver
from ...equation.laws import Jumps
from ...equation.processes.base import Forward
from ...equation.stepwise import Stepwise
from ..contracts.base import Contract, nearer
from ..dates import counted_from
from . import curves
from .base import Dynamics, Market
from .curves import Forwards, Level
from .dividends import Dividends
from .funding import Funding, funding, most_shift, shift_of
from .jumps import compensate_drift, draw_jumps
from .processes import Diffusing, Leverage

_GREEKS = {"delta": "spot", "dividend_rho": "dividend", "rho": "rate", "borrow_rho": "borrow_rate"}


def _one_rate(name: str, value: Any) -> Level:
    wanted = f"{name} must be one number, or a Curve with one for each time, got"
    try:
        level = curves.level(name, value)
    except TypeError:
        raise TypeError(f"{wanted} {value!r}") from None
    if curves.shape_of(level):
        shape = curves.values_of(level).shape
        raise ValueError(f"{wanted} shape {shape}; to batch markets, use jax.vmap")
    return level


class Funded(Market):
    rate: eqx.AbstractVar[Level]
    borrow_rate: eqx.AbstractVar[Level | None]
    dividend: eqx.AbstractVar[Level]
    discrete_dividends: eqx.AbstractVar[Dividends | None]
    jumps: eqx.AbstractVar[Jumps | None]
    _age: Array | None = eqx.field(default=None, init=False, repr=False)  # which only theta sets

    def _set_terms(
        self, rate: Any, borrow_rate: Any, dividend: Any, on_dates: Any, date: Any
    ) -> None:
        """For `__init__`, once the spot is set."""
        self.date = None if date is None else as_date("date", date)
        self.rate, self.dividend = _one_rate("rate", rate), curves.level("dividend", dividend)
        self.borrow_rate = None if borrow_rate is None else _one_rate("borrow_rate", borrow_rate)
        parts = self.borrow_rate, self.rate, self.dividend, on_dates
        borrow, lend, *_ = [counted_from(self.date, part) for part in parts]
        if borrow is not None:
            curves.require_dearer(borrow, lend)
        if on_dates is not None and not isinstance(on_dates, Dividends):
            raise TypeError(f"discrete_dividends must be Dividends(times, cash), got {on_dates!r}")
        if on_dates is not None and self.spot.size > 1:
            raise ValueError(
                f"discrete_dividends are for one asset, and the market has {self.spot.size}; give "
                "yields as dividend"
            )
        self.discrete_dividends = on_dates

    def check(self, contract: Contract) -> None:
        if curves.shape_of(self.rate):
            raise ValueError(
                f"market is a batch, with rate of shape {curves.values_of(self.rate).shape}; use "
                "jax.vmap"
            )
        super().check(contract)
        if self.has_two_rates and contract.reads_path and not self.funds_paths:
            raise ValueError(
                f"with a borrow_rate, {type(contract).__name__} contracts have an equation of "
                "their own under BlackScholes only, without jumps, and not in this "
                f"{type(self).__name__}; use price, with no tolerance, or greeks"
            )

    @property
    def funds_paths(self) -> bool:
        """Whether a contract that reads a path has an equation of its own under two rates."""
        return False

    def on_paths(self, contract: Contract, sign: Array) -> Dynamics:
        found = super().on_paths(contract, sign)
        if (law := getattr(found.forward, "jumps", None)) is None:
            return found
        return found._replace(forward=draw_jumps(updated(found.forward, jumps=None), law))

    def refusal(self, contract: Contract) -> str:
        limit = most_shift(contract, self.spot.size)
        return (
            "vol is too low, or correlation too near singular, for this contract with two rates: "
            f"(borrow_rate − rate) · √maturity / vol is past {limit:g}, where the price cannot be "
            "resolved. The seller's price is at least, and the buyer's at most, that at either "
            "rate alone"
        )

    def shifts(self) -> dict[str, Array]:
        names = ("rho",) if self.borrow_rate is None else ("rho", "borrow_rho")
        of_assets = dict.fromkeys(("delta", "vega", "dividend_rho"), jnp.zeros_like(self.spot))
        return of_assets | dict.fromkeys(names, jnp.zeros((), self.spot.dtype))

    def shifted(self, shifts: dict[str, Array]) -> Self:
        fields = {field: shifts[name] for name, field in _GREEKS.items() if name in shifts}
        return updated(self, **{f: curves.raised(getattr(self, f), x) for f, x in fields.items()})

    def aged(self, elapsed: Array) -> Self:
        paid = self.discrete_dividends
        paid = paid and updated(paid, times=nearer(paid.times, elapsed))
        return updated(self, _age=elapsed, discrete_dividends=paid)

    @property
    def _elapsed(self) -> Array:
        return jnp.zeros((), self.spot.dtype) if self._age is None else self._age

    def _forwards(self, **others: Level) -> Forwards:
        levels = {name: getattr(self, name) for name in ("rate", "borrow_rate", "dividend")}
        table = Forwards({k: x for k, x in levels.items() if x is not None} | others, self.spot)
        valid = table.valid & (self.discrete_dividends is None or self.discrete_dividends._valid)
        return updated(table, knots=self._ahead(table.knots), valid=valid)

    def _ahead(self, times: Array) -> Array:
        """How far some of its own times still are."""
        return times if self._age is None else nearer(times, self._age)

    def _dynamics(
        self,
        contract: Contract,
        forward: Forward,
        table: Forwards,
        funded: Funding,
        vol: Array,
        risk_price: Stepwise | None = None,
    ) -> Dynamics:
        rate, paid = Stepwise(table.knots, funded.rate), self.discrete_dividends
        if self.jumps is not None:
            forward = compensate_drift(forward, self.jumps)
            jumping = updated(forward, jumps=self.jumps)
            forward = draw_jumps(forward, self.jumps) if contract.reads_path else jumping
        driver = AffineDriver(rate.simplest(), rate.simplest(), funded.spread)
        one_rate, flat = funded.spread is None, paid is None and not len(table.knots)
        return Dynamics(
            updated(forward, x0=nan_unless(table.valid & funded.resolved, forward.x0)),
            updated(driver, b=risk_price and risk_price.simplest()),
            breaks=table.knots if len(table.knots) else None,
            events=() if paid is None else (paid._move(contract.maturity),),
            carry=(funded.rate[0], table.values["dividend"][0]) if one_rate and flat else None,
            resolved=funded.resolved,
            slack=funded.slack,
            rate=rate if one_rate else None,
            vol=vol,
        )


class OneAsset(Funded):
    """A market whose volatility moves with its state."""

    def _set_asset(self, spot: Any, *terms: Any) -> None:
        self.spot = positive("spot", spot)
        self._set_terms(*terms)
        for name, shape in (
            ("spot", self.spot.shape),
            ("dividend", curves.shape_of(self.dividend)),
        ):
            if shape:
                raise ValueError(
                    f"{type(self).__name__} has one asset, so {name} must be one number, got shape "
                    f"{shape}; to batch markets, use jax.vmap"
                )

    def _require_numbers(self, *names: str) -> None:
        for name in names:
            if shape := getattr(self, name).shape:
                raise ValueError(
                    f"{name} must be one number, got shape {shape}; to batch markets, use jax.vmap"
                )

    @property
    def transposes(self) -> bool:
        return self.is_linear

    @abc.abstractmethod
    def _paths(self, growth_rate: Stepwise) -> Diffusing: ...

    @abc.abstractmethod
    def _typical_vol(self, maturity: Array) -> Array:
        """About the implied volatility at the money."""

    def dynamics(self, contract: Contract, sign: Array, any_drift: bool) -> Dynamics:
        table, vol = self._forwards(), self._typical_vol(contract.maturity)
        paths = self._paths(Stepwise(table.knots, table.values["rate"]))
        shift = shift_of(table, contract.maturity, vol)
        funded = funding(contract, table, sign, Leverage(paths), shift, 1)
        growth = Stepwise(table.knots, funded.rate - table.values["dividend"])
        return self._dynamics(contract, updated(paths, growth_rate=growth), table, funded, vol)
