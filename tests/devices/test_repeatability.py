"""The same key gives the same result, and new numbers run the same program."""

import jax
import numpy as np
import pytest

import ftm_jax as ftm
from tests.devices.problems import equation, method, numbers

pytestmark = pytest.mark.usefixtures("compile_quickly")


@pytest.mark.parametrize("sampler", [ftm.MonteCarlo, ftm.Sobol])
def test_the_key_decides_the_result(sampler):
    small = method(ftm.PathChaos(2), sampler, 64, 64)

    def solved(seed):
        return numbers(ftm.solve(equation(), small, key=jax.random.key(seed)).coefficients)

    assert np.array_equal(solved(1), solved(1))
    assert not np.array_equal(solved(1), solved(2))


def _solve(n):
    return ftm.solve(equation(n), method(ftm.StateChaos(2), points=64), key=jax.random.key(int(n)))


def _two_rate_book(n):
    book = ftm.European(ftm.Straddle([90 * n, 100]), n)
    market = ftm.BlackScholes(100 + n, n / 5, n / 100, borrow_rate=0.06, dividend=n - 1 and 0.01)
    return ftm.price(book, market, ftm.Method(ftm.StateChaos(8), 4))


def _basket_with_dates(n):
    asian = ftm.Asian(ftm.Basket(ftm.Call(100 * n), [n, 1]), [n / 3, n])
    market = ftm.BlackScholes([50, 50 + n], 0.2, 0.01, correlation=n / 4)
    return ftm.price(asian, market, ftm.Method(sampler=ftm.MonteCarlo(64)))


def _greeks(n):
    return ftm.greeks(ftm.European(ftm.Put(100 + n), n), ftm.BlackScholes(100, n / 5, 0), order=1)


@pytest.mark.parametrize("job", [_solve, _two_rate_book, _basket_with_dates, _greeks])
def test_changed_numbers_do_not_compile(job, compilations):
    first = numbers(job(1))
    assert compilations
    compilations.clear()
    for number in (1.5, np.float64(2)):
        assert not np.array_equal(numbers(job(number)), first)
    assert not compilations
