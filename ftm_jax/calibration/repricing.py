"""The solver's prices of a chain in a smile model, by programs that serve chains of any size.

The maturities are put in bands on the host, the quotes are read in blocks, and a market's tables
are padded to a fixed length.
"""

from collections.abc import Iterator
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs import updated
from ..engines.grid.space import MarkovChaos
from ..engines.grid.transposed import IDLE, StatePrices
from ..pricing import europeans
from ..pricing.contracts.european import European
from ..pricing.markets.curves import Curve, integral, times_of
from ..pricing.markets.funded import Funded
from ..pricing.markets.heston import Heston
from ..pricing.markets.surface import Surface
from ..pricing.struck import CallOrPut
from ..solver.method import Method
from ..tracing.compiling import compiled
from . import parametric
from .payouts import Payouts
from .vanilla import Column, Options

# Heston's takes all of its steps for a price, which is then within 0.005 volatility points, and a
# few of them to steer by. Tables that are padded add over a hundred steps to the others.
_HESTON, _HESTON_STEPS, _BESIDE_TABLES = MarkovChaos((64, 40)), 96, 8
_BATES = MarkovChaos((96, 40))
_LOCAL, _MERTON = Method(MarkovChaos(64), _BESIDE_TABLES), Method(MarkovChaos(64), 48)
_ROWS = 64  # of a padded table, or a power of two times that. SPX lists about 55 expiries
_BLOCK = 128


def as_floats(values: Any) -> Any:
    """In the working precision, and still on the host."""
    return np.asarray(values, jnp.result_type(float))


def _padded(times: np.ndarray) -> np.ndarray:
    """With more times after the last. Those that are equal in the working precision are one."""
    times = np.unique(as_floats(times))
    spare = max(_ROWS, 2 ** (len(times) - 1).bit_length()) - len(times)
    return np.append(times, times[-1] * np.arange(2, 2 + spare))


def _undiscounted(market: Any, horizon: float) -> Funded:
    """With the same forwards, a rate of 0, and padded tables."""
    times = _padded(np.concatenate([times_of(market.rate), times_of(market.dividend), [horizon]]))
    yields = (integral(market.dividend, times) - integral(market.rate, times)) / times
    changed: dict[str, Any] = {"rate": as_floats(0.0), "dividend": Curve(times, yields)}
    if isinstance(vol := getattr(market, "vol", None), Surface):
        times = _padded(np.asarray(vol.times))
        rows = np.minimum(np.arange(len(times)), len(vol.times) - 1)
        changed["vol"] = Surface(times, np.asarray(vol.levels)[rows], np.asarray(vol.values)[rows])
    return updated(market, **changed)


def _bands(maturity: Column, ratio: float) -> Iterator[np.ndarray]:
    """The rows of each, from the longest maturity down."""
    left = np.ones(len(maturity), bool)
    while left.any():
        yield np.flatnonzero(taken := left & (maturity > maturity[left].max() / ratio))
        left &= ~taken


@compiled
def _read(market: Funded, swept: StatePrices, terms: Float[Array, "3 block"]) -> Array:
    passes = jax.tree.map(lambda x: x[None], swept)
    whole = europeans.Europeans(
        market, *europeans.equation(market, swept.marginals.times[-1]), passes
    )
    return whole.prices(European(CallOrPut(terms[0], terms[1]), terms[2]))[0]


def _time_values(
    market: Funded, method: Method, terms: Float[np.ndarray, "3 quotes"], steps: int | None = None
) -> Column:
    """Of options with these strikes, forwards and maturities, if the rate is 0. NaN is a refusal.

    With `steps`, the sweep takes only so many of the method's. If that is not all of them, the
    result only steers a fit, and is not refused for being rough.
    """
    (strike, forward, maturity), found = terms, np.empty(terms.shape[1])
    for rows in _bands(maturity, europeans.BANDS[int(np.prod(market.shape))]):
        last = maturity[rows].max() * (1 if steps is None else 1 + IDLE * cast(int, method.steps))
        band, used = (
            as_floats([maturity[rows].min(), last]),
            None if steps is None else as_floats(steps),
        )
        swept = europeans.one_pass(market, method, band, used)
        if steps not in (None, method.steps):
            swept = swept._replace(status=jax.device_put(np.zeros_like(swept.status)))
        sign = np.where(strike[rows] > forward[rows], 1.0, -1.0)
        found[rows] = _in_blocks(market, swept, np.stack([strike[rows], sign, maturity[rows]]))
        # A call's value may lie in too heavy a tail, but then parity gives it from the put's.
        if (calls := rows[np.isnan(found[rows]) & (sign > 0)]).size:
            puts = np.stack([strike[calls], -np.ones(len(calls)), maturity[calls]])
            found[calls] = _in_blocks(market, swept, puts) - (strike - forward)[calls]
    return np.maximum(found, 0)


def _in_blocks(market: Funded, swept: StatePrices, terms: np.ndarray) -> Column:
    padded = np.pad(terms, ((0, 0), (0, -terms.shape[1] % _BLOCK)), mode="edge")
    blocks = np.split(padded, padded.shape[1] // _BLOCK, axis=1)
    return np.concatenate([_read(market, swept, as_floats(block)) for block in blocks])[
        : terms.shape[1]
    ]


def forwards(market: Any, maturity: Column) -> Column:
    """Between two dividends, the spot grows with the rate less the yield."""
    paid, spot = Payouts.of(market.discrete_dividends), np.full(len(maturity), float(market.spot))

    def growth(times: Any) -> Any:
        return np.exp(integral(market.rate, times) - integral(market.dividend, times))

    for time, cash, proportion in zip(*paid, strict=True):
        due = Payouts(np.array([time]), *paid[1:]).due(maturity)
        spot -= due * (proportion * spot + cash / growth(time))
    return spot * growth(maturity)


def unit_values(
    model: str, numbers: Column, strike: Column, maturity: Column, steps: int
) -> Column:
    """The time values in a parametric model with a forward of 1. One state is quick in full."""
    market = parametric.market_of(model, numbers, spot=1.0, rate=0.0)
    terms = np.stack([strike, np.ones_like(strike), maturity])
    if not isinstance(market, Heston):
        return _time_values(market, _MERTON, terms)
    return _time_values(market, Method(_space(market), _HESTON_STEPS), terms, steps)


def _space(market: Heston) -> MarkovChaos:
    return _BATES if market.has_jumps else _HESTON


def european_prices(options: Options, market: Funded) -> Column:
    strike, maturity = options.strike, options.maturity
    forward = forwards(market, maturity)
    if (model := parametric.model_of(market)) and market.discrete_dividends is None:
        numbers = np.array(list(parametric.numbers_of(market).values()))
        time_value = forward * unit_values(
            model, numbers, strike / forward, maturity, _HESTON_STEPS
        )
    else:
        method = Method(_space(market), _BESIDE_TABLES) if isinstance(market, Heston) else _LOCAL
        terms = np.stack([strike, forward, maturity])
        time_value = _time_values(_undiscounted(market, maturity.max()), method, terms)
    intrinsic = np.maximum(options.sign * (forward - strike), 0)
    return np.exp(-integral(market.rate, maturity)) * (intrinsic + time_value)
