"""What can be shown about accelerators without one: the program that they would be given."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from ftm_jax.sampling.sparse import Sparse
from tests.devices.problems import two_rates
from tests.devices.processes import outputs, start
from tests.markets import cases

pytestmark = pytest.mark.usefixtures("single")

LARGEST_CONSTANT = 4096  # numbers
METHODS = {
    "path": lambda: ftm.Method(ftm.PathChaos(3), 4, ftm.Sobol(10**6), ftm.ImplicitEuler()),
    "state": lambda: None,
    "feature": lambda: ftm.Method(ftm.FeatureChaos(3), 4, ftm.Sobol(10**6), ftm.ImplicitEuler()),
}
FUNCTIONS = {
    "solve": lambda c, m, method: ftm.solve(ftm.hedging_bsde(c, m), method).coefficients,
    "price": ftm.price,
    "greeks": lambda c, m, method: jax.tree.leaves(ftm.greeks(c, m, method)),
}


def exported(fn, method, platforms):
    def of_numbers(spot, vol):
        return fn(ftm.European(ftm.Straddle(100), 2), two_rates(spot, vol), method)

    number = jax.ShapeDtypeStruct((), "float32")
    return jax.export.export(jax.jit(of_numbers), platforms=platforms)(number, number)


@pytest.mark.parametrize("space", METHODS)
@pytest.mark.parametrize("function", FUNCTIONS)
def test_the_program_suits_an_accelerator(function, space):
    assert_suitable(exported(FUNCTIONS[function], METHODS[space](), ("cuda", "tpu")).mlir_module())


def test_so_does_a_gradient_with_an_exit_and_a_move():
    def value(start):
        forward = ftm.SDE(start, lambda t, x: 1 - x, lambda t, x: jax.numpy.sqrt(x), lower=0)
        events, exit = [ftm.Move(lambda t, x: x / 2, [0.5])], ftm.Exit(lambda t, x: t, upper=3)
        driver = lambda t, x, y, z: z**2  # noqa: E731
        return ftm.solve(ftm.BSDE(forward, driver, ftm.Call(1), 1, events=events, exit=exit)).y0

    export = jax.export.export(jax.jit(jax.grad(value)), platforms=("cuda", "tpu"))
    program = export(jax.ShapeDtypeStruct((), "float32")).mlir_module()
    called = set(re.findall(r"custom_call @(\w+)", program))
    assert all("gtsv" in name for name in called)  # CUDA's own tridiagonal solver
    assert_suitable(program, has_products=False)


@pytest.mark.slow
def test_so_does_the_gradient_of_a_book_that_shares_a_sweep():
    book = ftm.European(ftm.Call(jax.numpy.array([90, 110], "float32")), 1)

    def value(v0):
        return ftm.price(book, ftm.Heston(100, v0, 1.5, 0.04, 0.5, -0.7, 0.03)).sum()

    export = jax.export.export(jax.jit(jax.grad(value)), platforms=("cuda", "tpu"))
    assert_suitable(export(jax.ShapeDtypeStruct((), "float32")).mlir_module())


@pytest.mark.slow
def test_so_do_a_book_that_is_read_from_leaders_and_a_sparse_grid():
    strikes = jax.numpy.linspace(90, 110, 20, dtype="float32")
    method = ftm.Method(sampler=Sparse(64, smooth=True))

    def value(vol):
        straddles = ftm.price(ftm.European(ftm.Straddle(strikes), 1), two_rates(100, vol))
        asian = ftm.Asian(ftm.Call(100), jax.numpy.linspace(0.1, 1, 12, dtype="float32"))
        return straddles.sum() + ftm.price(asian, ftm.BlackScholes(100, vol, 0.03), method)

    export = jax.export.export(jax.jit(value), platforms=("cuda", "tpu"))
    assert_suitable(export(jax.ShapeDtypeStruct((), "float32")).mlir_module())


@pytest.mark.slow
@pytest.mark.parametrize("make", [cases.curves, cases.local, cases.calm_heston])
def test_so_does_early_exercise_on_a_market_with_curves_and_dividends(make):
    def value(strike):
        return ftm.price(ftm.American(ftm.Put(strike), 1), make(drops=cases.DROPS[:2])[0])

    export = jax.export.export(jax.jit(value), platforms=("cuda", "tpu"))
    assert_suitable(export(jax.ShapeDtypeStruct((), "float32")).mlir_module())


def _digital(vol):
    return ftm.price(ftm.European(ftm.DigitalCall(100), 1), ftm.BlackScholes(100, vol, 0.03))


def _hidden_jump(vol):
    forward, driver = ftm.GeometricBrownian(1.0, 0.0, vol), lambda t, x, y, z: y**2
    method = ftm.Method(ftm.StateChaos(16), 2)
    return ftm.solve(ftm.BSDE(forward, driver, lambda x: (x > 1).astype(x.dtype), 0.1), method).y0


def _calibrated(quoted):
    call, market = ftm.European(ftm.Call(100), 1), ftm.BlackScholes(100, 0.2, 0.03)
    return ftm.calibrate(market, call, quoted).market.vol + ftm.implied_vol(quoted, call, market)


@pytest.mark.parametrize(
    "value", [_digital, _hidden_jump, pytest.param(_calibrated, marks=pytest.mark.slow)]
)
def test_a_users_own_gradient_keeps_the_precision_of_products(value):
    lowered = jax.jit(jax.grad(value)).lower(jax.ShapeDtypeStruct((), "float32")).as_text()
    products = [line for line in lowered.splitlines() if "stablehlo.dot" in line]
    assert products and not [line for line in products if "[HIGHEST, HIGHEST]" not in line]


def assert_suitable(program, has_products=True):
    lines = [line for line in program.splitlines() if not line.startswith("#loc")]

    def having(pattern):
        return [line for line in lines if re.search(pattern, line)]

    assert not having(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)")
    assert not having(r"[<x]f64>")
    products = having(r"stablehlo\.(dot|convolution)")
    assert products or not has_products
    assert not [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]
    for line in having(r'stablehlo\.constant dense<["\[]'):
        shape = re.findall(r"(\d+)x", line.rpartition(": tensor<")[2].partition(">")[0])
        assert np.prod([int(n) for n in shape]) <= LARGEST_CONSTANT, line[-200:]


LOADER = """
import pathlib, sys
import jax, numpy
pricer = jax.export.deserialize(bytearray(pathlib.Path(sys.argv[1]).read_bytes()))
print(float(pricer.call(numpy.float32(105), numpy.float32(0.25))))
assert "ftm_jax" not in sys.modules
"""


@pytest.mark.slow
def test_a_serialised_pricer_runs_in_a_fresh_process(tmp_path, compile_quickly):
    file = tmp_path / "pricer"
    file.write_bytes(exported(ftm.price, None, ("cpu", "cuda", "tpu")).serialize())
    (printed,) = outputs(start("-c", LOADER, file, x64=False))
    expected = ftm.price(ftm.European(ftm.Straddle(100), 2), two_rates(105, 0.25))
    assert_allclose(float(printed), expected, rtol=1e-5)  # two compilers, in single precision
