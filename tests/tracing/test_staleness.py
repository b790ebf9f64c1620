"""A changed number never gives a stale result, and compiles again only if it is not a leaf."""

import sys
import types

import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import ftm_jax as ftm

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


@pytest.mark.parametrize("make", [from_a_global, from_a_class, from_a_module, from_another_method])
def test_a_driver_that_reads_a_changed_variable_is_not_stale(make, monkeypatch):
    driver, holder = make()
    for income in (2.0, 3.0):
        monkeypatch.setattr(holder, "INCOME", income, raising=False)
        assert_allclose(value(driver), income)


def test_changed_leaves_are_not_traced_again(capsys):
    def driver(income, t, x, y, z):
        print("traced")
        return -income

    assert_allclose(value(Partial(driver, 2.0), 1), 2)
    assert capsys.readouterr().out
    assert_allclose(value(Partial(driver, 3.0), 0.5), 1.5)
    assert not capsys.readouterr().out
