"""Whatever a function reads is read on every call, and only new operations compile."""

import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import ftm_jax as ftm
from tests.references.closed_forms import black_scholes

pytestmark = pytest.mark.usefixtures("compile_quickly")

METHOD = ftm.Method(ftm.StateChaos(1), 1, ftm.MonteCarlo(2), ftm.Picard(1))
INCOME = 1.0
settings = types.ModuleType("settings")


def zero(x):
    return 0.0


def value(driver, horizon=1.0):
    return ftm.solve(ftm.BSDE(ftm.Brownian(0.0), driver, zero, horizon), METHOD).y0


def from_a_global():
    def income():
        return INCOME

    return (lambda t, x, y, z: -income()), sys.modules[__name__]


def from_a_class():
    class Settings:
        INCOME = 1.0

    return (lambda t, x, y, z: -Settings.INCOME), Settings


def from_a_module():
    return (lambda t, x, y, z: -settings.INCOME), settings


def from_another_method():
    class Model:
        def income(self):
            return INCOME

        def driver(self, t, x, y, z):
            return -self.income()

    return Model().driver, sys.modules[__name__]


def from_a_modules_call():
    class Driver(eqx.Module):
        def __call__(self, t, x, y, z):
            return -INCOME

    return Driver(), sys.modules[__name__]


@pytest.mark.parametrize(
    "make", [from_a_global, from_a_class, from_a_module, from_another_method, from_a_modules_call]
)
def test_a_driver_that_reads_a_changed_variable_is_not_stale(make, monkeypatch):
    driver, holder = make()
    for income in (2.0, 3.0):
        monkeypatch.setattr(holder, "INCOME", income, raising=False)
        assert_allclose(value(driver), income)


def layer(income):
    made = eqx.nn.Linear("scalar", "scalar", use_bias=False, key=jax.random.key(0))
    return eqx.tree_at(lambda made: made.weight, made, jnp.full((1, 1), income))


HOLDERS = {  # how to hold an income, and how to read it
    "market": (lambda income: ftm.BlackScholes(100, 0.2, income), lambda held: held.rate),
    "layer": (layer, lambda held: held(jnp.ones(()))),
    "payoff": (lambda income: ftm.Call(10 - income), lambda held: held(jnp.asarray(10.0))),
    "jitted": (lambda income: jax.jit(lambda x: income * x), lambda held: held(1.0)),
    "jitted array": (
        lambda income: jax.jit(lambda x: jnp.sum(np.array([income, 0]) * x)),
        lambda held: held(1.0),
    ),
    "whole number": (int, lambda held: held * 1.0),
    "exponent": (np.log2, lambda held: jnp.asarray(2.0) ** float(held)),
    "index": (int, lambda held: jnp.arange(5.0)[held]),
    "loop": (float, lambda held: jax.lax.fori_loop(0, 2, lambda _, s: s + held / 2, 0.0)),
    "text": (str, float),
}


@pytest.mark.parametrize("kind", HOLDERS)
def test_a_rebound_object_is_not_stale(kind):
    (hold, read), held = HOLDERS[kind], None

    def driver(t, x, y, z):
        return -read(held)

    for income in (2.0, 3.0):
        held = hold(income)
        assert_allclose(value(driver), income)


def test_an_array_that_changes_in_place_is_not_stale():
    incomes = np.array([2.0, 0.0])
    bsde = ftm.BSDE(ftm.Brownian(0.0), lambda t, x, y, z: -jnp.sum(incomes + 0 * y), zero, 1.0)
    before = ftm.solve(bsde, METHOD).y0
    incomes[1] = 1
    assert_allclose([before, ftm.solve(bsde, METHOD).y0], [2, 3])


def test_every_function_of_an_equation_is_read_anew():
    now = {}
    bsde = ftm.BSDE(
        ftm.SDE(0.0, lambda t, x: now.get("drift", 0.0), lambda t, x: 0.0),
        ftm.AffineDriver(lambda t: now.get("a", 0.0), 0.0),
        ftm.PathDependent(lambda path: path[0] + now.get("terminal", 0.0), [1.0]),
        1.0,
        events=[ftm.Event(lambda t, x, y: y + now.get("event", 0.0), [0.0])],
    )
    method, found = ftm.Method(ftm.PathChaos(1), 1, ftm.MonteCarlo(8)), []
    for name in ("drift", "terminal", "event", "a"):
        now[name] = 1.0
        found.append(ftm.solve(bsde, method).y0)
    assert_allclose(found, [1, 2, 3, 2 / np.e + 1])


def test_a_payoff_and_its_kinks_are_read_anew(compilations):
    class Digital:
        def __call__(self, spot):
            return jnp.where(spot > strike, 1.0, 0.0)

        def kinks(self, spot):
            return spot - strike

    contract, market = ftm.European(Digital(), 1), ftm.BlackScholes(100, 0.2, 0.03)
    for strike in (95.0, 110.0):
        compilations.clear()
        found = ftm.price(contract, market)
        assert_allclose(found, black_scholes("digital_call", 100, strike, 0.2, 0.03, 1), rtol=1e-9)
    assert not compilations


def test_a_subclass_of_a_payoff_is_read_anew_and_makes_books():
    class Geared(ftm.Call):
        def __call__(self, spot):
            return gearing * super().__call__(spot)

    strikes, market = np.array([90.0, 110.0]), ftm.BlackScholes(100, 0.2, 0.03)
    assert_allclose(ftm.European(Geared(strikes), 1).payoff.strike, strikes)
    contract = ftm.European(2 * Geared(strikes) - ftm.Call(strikes), 1)
    for gearing in (1.0, 3.0):
        expected = (2 * gearing - 1) * black_scholes("call", 100, strikes, 0.2, 0.03, 1)
        assert_allclose(ftm.price(contract, market), expected, rtol=1e-8)


@pytest.mark.parametrize(
    "driver",
    [
        lambda income: Partial(lambda income, t, x, y, z: -income, income),
        lambda income: lambda t, x, y, z: -income + 0 * jnp.maximum(y, 0),
        lambda income: lambda t, x, y, z: -jnp.sum(np.full(2, income / 2) + 0 * y),
        lambda income: lambda t, x, y, z: -income + 0 * jax.nn.relu(y) * jax.nn.softplus(y),
        lambda income: lambda t, x, y, z: -jnp.where(t < 9, income, 0.0) + 0 * jnp.clip(y, 0, 1),
    ],
)
def test_an_equal_function_made_anew_compiles_nothing(driver, compilations):
    assert_allclose(value(driver(2.0), 1), 2)
    compilations.clear()
    assert_allclose([value(driver(2.0), 1), value(driver(3.0), 0.5)], [2, 1.5])
    assert not compilations


def with_jvp(slope):
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda primals, tangents: (primals[0], slope() * tangents[0]))
    return same


def with_vjp(slope):
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, pulled: (slope() * pulled,))
    return same


@pytest.mark.parametrize("make", [with_jvp, with_vjp])
def test_a_changed_derivative_rule_is_not_stale(make):
    slope = None
    same = make(lambda: slope)

    def income(amount):
        return value(lambda t, x, y, z: -same(amount))

    for slope in (2.0, 3.0):
        assert_allclose(jax.grad(income)(1.0), slope)
