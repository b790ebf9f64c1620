"""Calls and puts from the BSDE solver, each in a market of its own, for fits steered by NumPy.

Quotes go to the device in blocks of one size, so one compiled program serves every chain.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..engines.grid.space import MarkovChaos
from ..engines.series.space import StateChaos
from ..pricing.contracts.early import American
from ..pricing.contracts.european import European
from ..pricing.markets.black_scholes import BlackScholes
from ..pricing.markets.dividends import Dividends
from ..pricing.price import price
from ..pricing.struck import CallOrPut, Put
from ..sampling.quadrature import Quadrature
from ..solver.method import Method
from ..tracing.compiling import compiled
from .payouts import Payouts

Column = Float[np.ndarray, " quotes"]
Mask = Bool[np.ndarray, " quotes"]

_QUICK_BLOCK, _SLOW_BLOCK = 256, 8
# Quicker and less exact than the defaults of `price`. Dividends need nodes, European or American.
_EARLY = Method(StateChaos(64), 16, Quadrature(128), spacing=(0.0, 1.0))
_ON_NODES = {
    False: Method(MarkovChaos(32), 8, spacing=(0.5, 0.0)),
    True: Method(MarkovChaos(40), 12, spacing=(0.5, 1.0)),
}


@compiled
def _values(
    terms: Float[Array, "block 10"],
    american: bool,
    method: Method | None,
    dividends: Dividends | None,
) -> Float[Array, "block 2"]:
    """A row is strike, maturity, spot; vol, rate, dividend; a change of those three; and the
    sign, which only a market with `dividends` needs.
    """

    def one(row: Array) -> Array:
        payoff = Put(row[0]) if dividends is None else CallOrPut(row[0], row[9])
        contract = (American if american else European)(payoff, row[1])

        def value(x: Array) -> Array:
            market = BlackScholes(row[2], x[0], x[1], dividend=x[2], discrete_dividends=dividends)
            return price(contract, market, method)

        return jnp.stack(jax.jvp(value, (row[3:6],), (row[6:9],)))

    return jax.vmap(one)(terms)


def _in_blocks(
    terms: np.ndarray, american: bool, method: Method | None, dividends: Dividends | None = None
) -> np.ndarray:
    if not len(terms):
        return np.zeros((0, 2))
    size = _SLOW_BLOCK if american or dividends is not None else _QUICK_BLOCK
    padded = np.pad(terms, ((0, -len(terms) % size), (0, 0)), mode="edge")
    blocks = padded.astype(jnp.result_type(float)).reshape(-1, size, terms.shape[1])
    results = [_values(block, american, method, dividends) for block in blocks]
    return np.concatenate([np.asarray(result) for result in results])[: len(terms)]


@dataclasses.dataclass(frozen=True)
class Options:
    """Calls and puts, each with its own rates. Borrowing costs `rate + gap`."""

    is_call: Mask
    strike: Column
    maturity: Column
    rate: Column
    gap: Column
    dividend: Column
    spot: float
    american: bool
    method: Method | None
    dividends: Dividends | None = None

    @classmethod
    def unit(cls, strike: Column, maturity: Column) -> "Options":
        """Europeans that are out of the money, with a forward and a discount factor of 1."""
        zeros = np.zeros_like(strike)
        return cls(strike > 1, strike, maturity, zeros, zeros, zeros, 1.0, False, None)

    def __getitem__(self, rows: np.ndarray) -> "Options":
        columns = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return dataclasses.replace(self, **columns)

    @property
    def sign(self) -> Column:
        return np.where(self.is_call, 1.0, -1.0)

    @property
    def payouts(self) -> Payouts:
        return Payouts.of(self.dividends)

    @property
    def prepaid(self) -> Column:
        """What delivery of the underlying at expiry is worth today."""
        return self._delivered(self.maturity)

    def _delivered(self, time: Column) -> Column:
        left = self.payouts.carried(self.spot, self.rate - self.dividend, time)
        return np.maximum(left, 1e-9 * self.spot) * np.exp(-self.dividend * time)

    @property
    def moneyness(self) -> Column:
        """log(strike / forward)."""
        return np.log(self.strike / self.prepaid) - (self.rate + self.gap / 2) * self.maturity

    def held_to_expiry(self) -> "Options":
        return dataclasses.replace(self, american=False, method=None)

    def european(self) -> "Options":
        """The quickest of a kind with these: dividends are a part of the yield."""
        lost = np.log(self.spot / self.prepaid) / self.maturity
        dividend = self.dividend if self.dividends is None else lost
        return dataclasses.replace(self.held_to_expiry(), dividend=dividend, dividends=None)

    def funded_at(self, rate: Column, vol: Column, by: str = "vol") -> tuple[Column, Column]:
        """Prices at one rate, and their derivatives by "vol", "rate" or "dividend"."""
        ones, dated = np.ones_like(self.strike), self.payouts.due(self.maturity)
        d_vol, d_rate, d_dividend = (ones * (by == name) for name in ("vol", "rate", "dividend"))

        # A call is a put with spot and strike, and rate and dividend, swapped; also if American.
        def swapped(first: Column, second: Column) -> np.ndarray:
            return np.where(self.is_call & ~dated, (second, first), (first, second))

        strike, spot = swapped(self.strike, self.spot * ones)
        earned, paid = swapped(rate, self.dividend)
        change = (d_vol, *swapped(d_rate, d_dividend), self.sign)
        terms = np.stack([strike, self.maturity, spot, vol, earned, paid, *change], axis=1)
        early = self.american & ((earned > 0) | (paid < earned)) & ~dated
        plain, table = ~early & ~dated, np.empty((len(terms), 2))
        table[dated] = _in_blocks(
            terms[dated], self.american, self.method or _ON_NODES[self.american], self.dividends
        )
        table[early] = _in_blocks(terms[early], True, self.method or _EARLY)
        table[plain] = _in_blocks(terms[plain], False, None if self.american else self.method)
        return table[:, 0], table[:, 1]

    def mid(self, vol: Column, by: str = "vol") -> tuple[Column, Column]:
        """Halfway between the buyer's and the seller's price, one of which has each rate."""
        rates = (self.rate, self.rate + self.gap) if self.gap.any() else (self.rate,)
        value, slope = np.mean([self.funded_at(rate, vol, by) for rate in rates], axis=0)
        return value, slope

    def bounds(self) -> tuple[Column, Column]:
        """The limits of `mid` at no volatility and at infinite volatility."""
        times = [share * self.maturity for share in np.linspace(0, 1, 33)]
        for date in self.payouts.times:
            times += [np.clip(date + side, 0, self.maturity) for side in (-1e-6, 0)]
        low, high = np.zeros((2, 2, len(self.strike)))
        for side, rate in enumerate((self.rate, self.rate + self.gap)):
            for time in times if self.american else [self.maturity]:
                asset = self._delivered(time)
                cash = self.strike * np.exp(-rate * time)
                low[side] = np.maximum(low[side], self.sign * (asset - cash))
                high[side] = np.maximum(high[side], np.where(self.is_call, asset, cash))
        return low.mean(axis=0), high.mean(axis=0)


def rounding() -> float:
    """The relative rounding error of a price from the device."""
    return 4 * float(jnp.finfo(jnp.result_type(float)).eps)
