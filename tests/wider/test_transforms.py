"""Each class has derivatives, meets a tolerance, and is exported in single precision."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from tests.devices.test_export import assert_suitable
from tests.wider import equations

slow, longest = pytest.mark.slow, pytest.mark.longest
# Of the states and one number: the equation and its y0. Then a value for that number.
CLASSES = {
    "jumps": (equations.entropic, equations.entropic_y0, 1.0),
    "hessian": (equations.heated, equations.heated_y0, 0.2),
    "coupled": (equations.pulled, equations.pulled_y0, 0.5),
}
each_class = pytest.mark.parametrize(("make", "exact", "at"), CLASSES.values(), ids=list(CLASSES))


@each_class
@pytest.mark.parametrize(
    "states", [pytest.param(1, marks=slow), pytest.param(2, marks=[slow, longest])]
)
def test_both_modes_to_second_order(make, exact, at, states, compile_quickly):
    slope = jax.grad(lambda number: ftm.solve(make(states, number)).y0)
    low, middle, high = (exact(states, at + step) for step in (-1e-3, 0, 1e-3))
    first, second = jax.jit(lambda x: jax.jvp(slope, (x,), (1.0,)))(at)
    assert_allclose(first, (high - low) / 2e-3, rtol=1e-3)
    assert_allclose(second, (high - 2 * middle + low) / 1e-6, rtol=1e-3 if states == 1 else 2e-2)


@each_class
@slow
def test_a_tolerance_is_met(make, exact, at, compile_quickly):
    assert_allclose(ftm.solve(make(1, at), tolerance=1e-6).y0, exact(1, at), rtol=0, atol=1e-6)


@each_class
@pytest.mark.parametrize("states", [1, *(pytest.param(n, marks=[slow, longest]) for n in (2, 4))])
def test_the_program_suits_an_accelerator(make, exact, at, states):
    if states > 3 and make is equations.heated:
        pytest.skip("no space takes a HessianDriver there")
    with jax.enable_x64(False):
        method = ftm.Method(steps=8) if states > 3 else None  # each step adds to Sobol's table
        y0 = jax.jit(lambda number: ftm.solve(make(states, number), method).y0)
        exported = jax.export.export(y0, platforms=("cpu", "cuda", "tpu"))(np.float32(at))
        assert_suitable(exported.mlir_module(), has_products=False)
        got = exported.call(np.float32(at))
    assert_allclose(got, exact(states, at), rtol=1e-3 if states < 3 else 1e-2)
