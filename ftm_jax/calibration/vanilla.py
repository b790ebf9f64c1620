"""Calls and puts from the BSDE solver, each in a market of its own, for fits steered by NumPy.

Quotes go to the device in blocks of one size, so one compiled program serves every chain.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..pricing.contracts.early import American
from ..pricing.contracts.european import European
from ..pricing.markets.black_scholes import BlackScholes
from ..pricing.payoffs import Put
from ..pricing.price import price
from ..solver.method import Method
from ..tracing.compiling import compiled

Column = Float[np.ndarray, " quotes"]
Mask = Bool[np.ndarray, " quotes"]

_EUROPEAN_BLOCK, _AMERICAN_BLOCK = 256, 8


@compiled
def _puts(
    terms: Float[Array, "block 9"], american: bool, method: Method | None
) -> Float[Array, "block 2"]:
    """A row is strike, maturity, spot; vol, rate, dividend; and a change of those three."""

    def one(row: Array) -> Array:
        contract = (American if american else European)(Put(row[0]), row[1])

        def value(x: Array) -> Array:
            return price(contract, BlackScholes(row[2], x[0], x[1], dividend=x[2]), method)

        return jnp.stack(jax.jvp(value, (row[3:6],), (row[6:],)))

    return jax.vmap(one)(terms)


def _in_blocks(terms: np.ndarray, american: bool, method: Method | None) -> np.ndarray:
    if not len(terms):
        return np.zeros((0, 2))
    size = _AMERICAN_BLOCK if american else _EUROPEAN_BLOCK
    padded = np.pad(terms, ((0, -len(terms) % size), (0, 0)), mode="edge")
    blocks = padded.astype(jnp.result_type(float)).reshape(-1, size, 9)
    results = [_puts(block, american, method) for block in blocks]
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

    def __getitem__(self, rows: np.ndarray) -> "Options":
        columns = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return dataclasses.replace(self, **columns)

    @property
    def prepaid(self) -> Column:
        """What delivery of the underlying at expiry is worth today."""
        return self.spot * np.exp(-self.dividend * self.maturity)

    @property
    def moneyness(self) -> Column:
        """log(strike / forward)."""
        return np.log(self.strike / self.prepaid) - (self.rate + self.gap / 2) * self.maturity

    def european(self) -> "Options":
        return dataclasses.replace(self, american=False, method=None)

    def funded_at(self, rate: Column, vol: Column, by: str = "vol") -> tuple[Column, Column]:
        """Prices at one rate, and their derivatives by "vol", "rate" or "dividend"."""
        call, ones = self.is_call, np.ones_like(self.strike)
        d_vol, d_rate, d_dividend = (ones * (by == name) for name in ("vol", "rate", "dividend"))

        # A call is a put with spot and strike, and rate and dividend, swapped; also if American.
        def swapped(first: Column, second: Column) -> np.ndarray:
            return np.where(call, (second, first), (first, second))

        strike, spot = swapped(self.strike, self.spot * ones)
        earned, paid = swapped(rate, self.dividend)
        change = (d_vol, *swapped(d_rate, d_dividend))
        terms = np.stack([strike, self.maturity, spot, vol, earned, paid, *change], axis=1)
        early = self.american & ((earned > 0) | (paid < earned))
        table = np.empty((len(terms), 2))
        table[early] = _in_blocks(terms[early], True, self.method)
        table[~early] = _in_blocks(terms[~early], False, None if self.american else self.method)
        return table[:, 0], table[:, 1]

    def mid(self, vol: Column, by: str = "vol") -> tuple[Column, Column]:
        """Halfway between the buyer's and the seller's price, one of which has each rate."""
        rates = (self.rate, self.rate + self.gap) if self.gap.any() else (self.rate,)
        value, slope = np.mean([self.funded_at(rate, vol, by) for rate in rates], axis=0)
        return value, slope

    def bounds(self) -> tuple[Column, Column]:
        """The limits of `mid` at no volatility and at infinite volatility."""
        sign = np.where(self.is_call, 1.0, -1.0)
        times = np.linspace(0, 1, 33) if self.american else np.ones(1)
        low, high = np.zeros((2, 2, len(sign)))
        for side, rate in enumerate((self.rate, self.rate + self.gap)):
            for time in (share * self.maturity for share in times):
                asset = self.spot * np.exp(-self.dividend * time)
                cash = self.strike * np.exp(-rate * time)
                low[side] = np.maximum(low[side], sign * (asset - cash))
                high[side] = np.maximum(high[side], np.where(self.is_call, asset, cash))
        return low.mean(axis=0), high.mean(axis=0)


def rounding() -> float:
    """The relative rounding error of a price from the device."""
    return 4 * float(jnp.finfo(jnp.result_type(float)).eps)
