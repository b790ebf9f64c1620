"""Payoffs with a strike."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from .._inputs import real
from .payoffs import Payoff, alike


def _ramp(u: Array) -> Array:
    return jnp.where(u <= 0, 0, u)


def _step(u: Array) -> Array:
    return (u > 0).astype(u.dtype)


class Struck(Payoff):
    strike: Array

    _never_negative: ClassVar[bool] = True

    def __init__(self, strike: Any):
        self.strike = real("strike", strike)

    def _excess(self, spot: Array) -> Array:
        return jnp.subtract(*alike(spot, self.strike))

    def kinks(self, spot: Array) -> Array:
        return self._excess(spot).ravel()

    def _terms(self) -> list[tuple[Array, int]]:
        return [(self.strike, 0)]

    def _has_one_index(self, assets: int) -> bool:
        return assets == 1

    def _curvatures(self, factor: Array) -> list[Array] | None:
        return [factor] if self._convex else None


class Call(Struck):
    """max(spot − strike, 0)."""

    _convex: ClassVar[bool] = True
    __init__ = Struck.__init__  # or type checkers would demand an Array

    def __call__(self, spot: Array) -> Array:
        return _ramp(self._excess(spot))

    def _cash(self) -> tuple[Array, Array]:
        return self.strike < 0, self.strike >= 0

    def _keeps_cash_sign(self) -> bool:
        return True


class Put(Struck):
    """max(strike − spot, 0)."""

    _convex: ClassVar[bool] = True
    __init__ = Struck.__init__

    def __call__(self, spot: Array) -> Array:
        return _ramp(-self._excess(spot))

    def _cash(self) -> tuple[Array, Array]:
        return self.strike > 0, self.strike < 0

    def _keeps_cash_sign(self) -> bool:
        return True


class CallOrPut(Struck):
    """A call where the sign is 1 and a put where it is −1, so that one book can hold both."""

    sign: Array
    _convex: ClassVar[bool] = True

    def __init__(self, strike: Any, sign: Any):
        self.strike, self.sign = real("strike", strike), real("sign", sign)

    def __call__(self, spot: Array) -> Array:
        return _ramp(jnp.multiply(*alike(self._excess(spot), self.sign)))

    def _terms(self) -> list[tuple[Array, int]]:
        return [(self.strike, 0), (self.sign, 0)]


class Straddle(Struck):
    """|spot − strike|."""

    _convex: ClassVar[bool] = True
    __init__ = Struck.__init__

    def __call__(self, spot: Array) -> Array:
        excess = self._excess(spot)
        return 2 * _ramp(excess) - excess


class Digital(Struck):
    @property
    def jumps(self) -> bool:
        return True


class DigitalCall(Digital):
    """1 if spot > strike."""

    __init__ = Struck.__init__

    def __call__(self, spot: Array) -> Array:
        return _step(self._excess(spot))


class DigitalPut(Digital):
    """1 if spot < strike."""

    __init__ = Struck.__init__

    def __call__(self, spot: Array) -> Array:
        return _step(-self._excess(spot))
