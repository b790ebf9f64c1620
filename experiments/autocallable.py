"""The second tutorial's note by finite differences, in the market that the tutorial fits.

python -m experiments.autocallable
"""

from pathlib import Path

import jax
import numpy as np

import ftm_jax as ftm
from tests.references import one_factor
from tests.references.one_factor import Deal, Model, Term

NOTE = Deal(
    lambda spot: np.where(spot >= 100, 108, np.where(spot >= 80, 100, spot)),
    1.0,
    dates=(0.25, 0.5, 0.75),
    on_date=lambda t, spot, value: np.where(spot >= 100, 100 + 8 * t, value),
)


def main():
    jax.config.update("jax_enable_x64", True)
    quotes = ftm.read_quotes(Path(__file__).parents[1] / "examples" / "synthetic_chain.csv")
    market = jax.device_get(ftm.calibrate_chain(quotes, model="local-vol").market)
    times, levels, values = market.vol.times, np.log(market.vol.levels), market.vol.values

    def vol(t, spot):
        row = np.searchsorted(times[:-1], t)
        return np.interp(np.log(np.maximum(spot, 1e-9)), levels[row], values[row])

    rate, dividend = (Term(curve.times, curve.values) for curve in (market.rate, market.dividend))
    model = Model(100, vol, rate, dividend=dividend, breaks=tuple(times))
    for density in (80, 160):
        greeks = one_factor.greeks(model, NOTE, density=density, steps=5 * density, anchor=100)
        print(f"{density} nodes for each deviation:", end=" ")
        print(*(f"{name} {greeks[name]:.4f}" for name in ("price", "delta", "vega", "rho")))


if __name__ == "__main__":
    main()
