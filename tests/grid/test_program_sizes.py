"""Every operation that is traced is compiled by every user, so their number must not creep up."""

import jax
import jax.numpy as jnp
import pytest

import ftm_jax as ftm
from tests.markov.equations import cir_bond

TWO_RATES = ftm.BlackScholes(100, 0.2, 0.01, borrow_rate=0.06)


def price(contract, market):
    return jax.jit(ftm.price).lower(contract, market.specialised(contract))


# Each with a tenth more operations than it has on JAX 0.10.
PROGRAMS = {
    "two rates": (lambda: price(ftm.European(ftm.Straddle(100), 2), TWO_RATES), 1520),
    "barrier": (
        lambda: price(ftm.Barrier(ftm.Call(100), 1, lower=90), ftm.BlackScholes(100, 0.2, 0.03)),
        1380,
    ),
    "American with dividends": (
        lambda: price(
            ftm.American(ftm.Put(100), 1),
            ftm.BlackScholes(100, 0.2, 0.03, discrete_dividends=ftm.Dividends([0.3, 0.8], 2)),
        ),
        3200,
    ),
    "local volatility": (
        lambda: price(
            ftm.European(ftm.Put(100), 1), ftm.LocalVol(100, lambda t, s: 2 / jnp.sqrt(s), 0.03)
        ),
        1380,
    ),
    "bond": (
        lambda: jax.jit(lambda vol: ftm.solve(cir_bond(0.03, 0.5, 0.04, vol, 5.0)).y0).lower(0.1),
        1330,
    ),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_standard_program_stays_small(name):
    lowered, most = PROGRAMS[name]
    lines = lowered().as_text().splitlines()
    only_name = ("stablehlo.constant", "stablehlo.broadcast_in_dim", "stablehlo.reshape")
    operations = sum("= stablehlo." in x and not any(n in x for n in only_name) for x in lines)
    assert most / 2 < operations <= most
