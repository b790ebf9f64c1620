"""A space, a market and a contract, each added with no edit to the library."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import ftm_jax as ftm
from ftm_jax.engines.space import Space
from ftm_jax.engines.stepwise.operations import Operations
from ftm_jax.engines.stepwise.solve import solve_in_steps
from ftm_jax.pricing.contracts.base import Dated
from ftm_jax.pricing.markets.base import Dynamics, Market
from ftm_jax.pricing.payoffs import as_payoff
from tests.references.closed_forms import black_scholes, black_scholes_greeks

pytestmark = pytest.mark.usefixtures("compile_quickly")


class Fourier(Space):
    """Functions of one Brownian motion with period 2π, held by their values at 2·order nodes."""

    def terms(self, problem, steps):
        return 2 * self.order, 2 * self.order

    def solve(self, job):
        return solve_in_steps(self, job, lambda setting: Waves(self, setting))


class Waves(Operations):
    @property
    def order(self):
        return self.space.order

    def _at_nodes(self, fn, time, shift, *values):
        w = np.pi * np.arange(2 * self.order)[:, None] / self.order - shift[None]
        x = jax.vmap(self.setting.process.state, (None, 0))(time, w)
        return jax.vmap(fn, (0, *[-1] * len(values)), 1)(x, *values)

    def _filtered(self, y, length, derivative):
        waves = np.arange(self.order + 1.0)[None]
        damping = jnp.exp(-(waves**2) * length / 2).astype(complex)
        return jnp.fft.irfft(jnp.fft.rfft(y) * damping * (1j * waves) ** derivative)

    def terminal(self, mean_only):
        setting = self.setting
        final = lambda x: setting.problem.final(x, x, [h[-1] for h in setting.happens])  # noqa: E731
        return self._at_nodes(final, setting.times[-1], setting.reached[-1])

    def expect(self, y, step, start, end):
        return self._filtered(y, end - start, 0)

    def slope(self, y, step, start, end):
        return self._filtered(y, end - start, 1)[:, None]

    def project(self, fn, now, y, z=None):
        return self._at_nodes(fn, now.time, now.shift, y, *([] if z is None else [z[:, 0]]))

    def recentred(self, y, centre):
        return y + centre[..., None] - y[..., :1]

    def evaluate(self, y, z, times, increments, states):
        w = jnp.pad(increments[:, 0], ((1, 0), (0, 0))).cumsum(axis=0)
        nodes = np.pi * np.arange(2 * self.order) / self.order
        read = jax.vmap(lambda w, values: jnp.interp(w, nodes, values, period=2 * np.pi))
        return read(w, y[:, 0])[:, None], read(w, z[:, 0])[:, None]


class Bachelier(Market):
    """A normal spot. The rate is 0 until a date, and on that date a fee is taken from the hedge."""

    spot: jax.Array
    vol: jax.Array
    rate: jax.Array

    def dynamics(self, contract, sign, any_drift):
        date = jnp.minimum(jnp.array([0.4]), contract.maturity)
        return Dynamics(
            ftm.Brownian(self.spot, self.vol),
            ftm.AffineDriver(lambda t: jnp.where(t > 0.3, self.rate, 0), 0.0),
            breaks=jnp.array([0.3]),
            events=(ftm.Event(lambda t, x, y: 1.01 * y, date),),
        )

    def shifts(self):
        return dict.fromkeys(("delta", "vega", "rho"), 0 * self.spot)

    def shifted(self, by):
        return Bachelier(self.spot + by["delta"], self.vol + by["vega"], self.rate + by["rho"])


class Strip(Dated):
    """Pays payoff(spot) on each date."""

    scales: ClassVar[bool] = True

    def __init__(self, payoff, dates):
        self.payoff, self.dates = as_payoff(payoff), jnp.asarray(dates)

    def terminal(self, underlying):
        return underlying.paid(self.payoff)

    def events(self, underlying):
        paid = underlying.paid(self.payoff)
        return (ftm.Event(lambda t, x, y: y + ftm.positive_part(paid(x)), self.dates[:-1]),)

    def floor(self, underlying):
        return None


@pytest.mark.parametrize(
    ("scheme", "tolerance"), [(ftm.SecondOrder(), 1e-5), (ftm.ImplicitEuler(), 3e-3)]
)
def test_a_new_space_solves_a_nonlinear_equation(scheme, tolerance):
    # By Cole and Hopf, y = −ln(2 + exp(−(T − t)/2) cos(x − b (T − t))).
    def exact(t, x):
        return -jnp.log(2 + jnp.exp((t - 1) / 2) * jnp.cos(x + 0.3 * (t - 1)))

    driver = ftm.AffineDriver(0.0, 0.3, lambda t, x, y, z: z**2 / 2)
    bsde = ftm.BSDE(ftm.Brownian(0.7), driver, lambda x: exact(1.0, x), 1.0)
    method = ftm.Method(Fourier(64), 100, scheme=scheme)
    solution = ftm.solve(bsde, method)
    assert_allclose(
        [solution.y0, solution.z0], jax.value_and_grad(exact, 1)(0.0, 0.7), atol=tolerance
    )
    x, y, _ = solution.along(np.random.default_rng(0).normal(0, 0.1, (5, 100)))
    assert_allclose(y, exact(solution.times[None], x), atol=1e-3 + 3 * tolerance)


def bachelier_call(strike, maturity):
    reduced = (100 - strike) / (20 * maturity**0.5)
    value = (100 - strike) * norm.cdf(reduced) + 20 * maturity**0.5 * norm.pdf(reduced)
    return 1.01 * np.exp(-0.05 * (maturity - 0.3)) * value, norm.cdf(reduced) / value


def test_a_new_market_prices_a_book_and_its_greeks():
    market, strikes = Bachelier(*jnp.array([100.0, 20.0, 0.05])), np.array([95.0, 110.0])
    greeks = ftm.greeks(ftm.European(ftm.Call(strikes), 1), market, order=1)
    price, delta_per_price = bachelier_call(strikes, 1)
    assert_allclose(greeks.price, price, rtol=1e-8)
    assert_allclose(greeks.delta, delta_per_price * price, rtol=1e-8)
    assert_allclose(greeks.rho, -0.7 * price, rtol=1e-8)


def test_a_new_contract_has_its_price_and_greeks():
    dates, market = [0.5, 1.0, 1.5], ftm.BlackScholes(100, 0.2, 0.03)
    greeks = ftm.greeks(Strip(ftm.Call(105), dates), market, order=1)
    each = [black_scholes_greeks("call", 100, 105, 0.2, 0.03, date) for date in dates]
    for name in ("price", "delta", "vega", "theta", "rho"):
        assert getattr(greeks, name) == pytest.approx(sum(g[name] for g in each), rel=2e-3), name


def test_a_new_contract_is_funded_at_two_rates():
    market = ftm.BlackScholes(100, 0.2, 0.01, borrow_rate=0.06)
    expected = black_scholes("call", 100, 105, 0.2, 0.06, np.array([0.5, 1.0])).sum()
    assert ftm.price(Strip(ftm.Call(105), [0.5, 1.0]), market) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("lacking", ["terminal", "events", "floor"])
def test_a_contract_that_lacks_a_method_cannot_be_made(lacking):
    names = {"__init__", "terminal", "events", "floor"} - {lacking}
    partial = type(Dated)("Partial", (Dated,), {name: vars(Strip)[name] for name in names})
    with pytest.raises(TypeError, match=f"abstract.*{lacking}"):
        partial(ftm.Call(100), [1.0])
