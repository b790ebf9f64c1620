"""A chain's quotes as a smile model sees them: European, and with a forward of 1."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from ..pricing.markets.funded import Funded
from .chain_fit import ByExpiry, ChainFit
from .layout import Rows
from .term_structure import Terms
from .vanilla import Column, Options

Parameters = Float[np.ndarray, "*shape"]


class Targets(NamedTuple):
    """The quotes that a fit uses, by rising expiry. Prices are over discount · forward."""

    rows: Rows  # among all the quotes
    expiry: Rows
    maturity: Column
    strike: Column  # over the forward
    value: Column  # the time value, which is the price of the option that is out of the money
    slack: Column  # half the spread
    vol: Column
    vega: Column
    weight: Column  # of the implied volatility
    forwards: ByExpiry

    @classmethod
    def of(cls, options: Options, bid: Column, ask: Column, fit: ChainFit) -> "Targets":
        """An American quote stands for the European of its implied volatility."""
        each = fit.by_quote
        rows = np.flatnonzero(each.used)
        rows = rows[np.argsort(each.expiry_index[rows], kind="stable")]
        expiry, vol, used = each.expiry_index[rows], each.implied_vol[rows], options[rows]
        unit, strike = (fit.discount * fit.forward)[expiry], used.strike / fit.forward[expiry]
        price, vega = used.held_to_expiry().mid(vol)
        price = price if used.american else (bid + ask)[rows] / 2
        value = price / unit - np.maximum(used.sign * (1 - strike), 0)
        slack = (ask - bid)[rows] / 2
        terms = np.maximum(value, 0), slack / unit, vol, vega / unit, each.weight[rows]
        return cls(rows, expiry, used.maturity, strike, *terms, fit.forward)


class Smiles(Protocol):
    """A model under a fit. Its own prices are rough and quick, and serve only to steer."""

    noise: Column | None  # of the quotes, if `start` measures it

    def start(self) -> Parameters: ...

    def rough(self, parameters: Parameters) -> Column:
        """The time values."""

    def residuals(self, values: Column) -> Column:
        """Of such time values. One of size 1 matters."""

    def descend(self, parameters: Parameters, defect: Column) -> Parameters:
        """The best fit near `parameters`, if the true time values are `rough` + `defect`."""

    def market(self, parameters: Parameters, terms: Terms) -> Funded: ...

    def quote_risk(
        self, parameters: Parameters, defect: Column, market: Any, gradient: np.ndarray
    ) -> Column:
        """To each implied volatility, given the gradient in the numbers of its `market`."""

    def notes(self, parameters: Parameters) -> tuple[str, ...]: ...
