"""Tests that need four devices. test_meshes.py runs them in a process that has that many."""

import re
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import ftm_jax as ftm
from ftm_jax.engines.series.operations import basis_of
from ftm_jax.sampling.points import numbered, total
from tests.devices.problems import BOOK, POINTS, STRADDLE, equation, method, numbers
from tests.references.finite_differences import two_rate_price

ONE_RATE = ftm.BlackScholes(100, 0.2, 0.01)
LINEAR = ftm.Method(sampler=ftm.MonteCarlo(POINTS))
MESHES = {
    "one": lambda: Mesh(np.array(jax.devices()[:1]), ("x",)),
    "three": lambda: Mesh(np.array(jax.devices()[:0:-1]), ("x",)),
    "four": lambda: jax.make_mesh((4,), ("x",), axis_types=(AxisType.Auto,)),
    "square": lambda: jax.make_mesh((2, 2), ("x", "y"), axis_types=(AxisType.Explicit,) * 2),
}


def assert_same(got, expected, within=1e-11):
    assert jax.tree.map(jnp.shape, got) == jax.tree.map(jnp.shape, expected)
    assert_allclose(numbers(got), numbers(expected), rtol=within, atol=within)


@pytest.mark.parametrize(("name", "chunks"), [("one", 2), ("three", 7), ("square", 2)])
def test_each_chunk_counts_once_in_a_sum_and_its_derivatives(name, chunks):
    def fn(x):
        return total(numbered(chunks, lambda i: (i + 1).astype(float) * x**3), MESHES[name]())

    found = jax.jit(lambda x: (fn(x), jax.jacfwd(fn)(x), jax.grad(fn)(x), jax.hessian(fn)(x)))(2.0)
    assert_allclose(numbers(found), np.array([8, 12, 12, 12]) * chunks * (chunks + 1) / 2)


@pytest.mark.filterwarnings("ignore::ftm_jax.AccuracyWarning")  # of so few paths
@pytest.mark.parametrize("name", ["three", "square"])
def test_the_paths_of_a_portfolio_are_split(name):
    held = ftm.Portfolio([(1, ftm.Asian(ftm.Call(100) - 5, [0.5, 1]))])
    small = ftm.Method(steps=3, sampler=ftm.Sobol(1024))

    def cva(hazard, mesh):
        return ftm.xva(held, ONE_RATE, ftm.Credit(hazard), small, mesh=mesh).cva

    fn = jax.value_and_grad(cva) if name == "three" else cva
    assert_same(fn(0.02, MESHES[name]()), fn(0.02, None), 1e-8)


@pytest.mark.parametrize(
    ("space", "sampler", "name"),
    [
        (ftm.PathChaos(3), ftm.Sobol, "three"),
        (ftm.StateChaos(2), ftm.MonteCarlo, "square"),
        (ftm.FeatureChaos(1), ftm.Sobol, "three"),
    ],
    ids=["path", "state", "feature"],
)
def test_a_solution_and_its_gradient(space, sampler, name):
    def solved(mesh):
        def y0(start):
            solution = ftm.solve(equation(start), method(space, sampler), mesh=mesh)
            return solution.y0, (solution.z0, solution.coefficients)

        return jax.jit(jax.value_and_grad(y0, has_aux=True))(0.3)

    # Least squares magnifies the rounding of sums that are taken in another order.
    within = 1e-8 if isinstance(space, ftm.FeatureChaos) else 1e-11
    assert_same(solved(MESHES[name]()), solved(None), within)


def test_greeks_of_one_contract():
    def greeks(mesh):
        return ftm.greeks(STRADDLE, ONE_RATE, LINEAR, order=1, mesh=mesh)

    assert_same(greeks(MESHES["four"]()), greeks(None))


def _book(name):
    def value(book, market):
        prices = ftm.price(book, market, mesh=MESHES[name]() if name else None)
        return jnp.sum(prices**2), prices

    return jax.jit(jax.value_and_grad(value, (0, 1), has_aux=True))(BOOK, ONE_RATE)


def test_a_book_and_its_gradient():
    assert_same(_book("square"), _book(None))


def test_a_book_that_shares_a_sweep():
    market = ftm.LocalVol(100, ftm.Surface([1.0], [80, 120], [[0.3, 0.2]]), 0.01)
    assert_same(ftm.price(BOOK, market, mesh=MESHES["three"]()), ftm.price(BOOK, market))


def test_nodes_are_not_split_and_give_the_same():
    nodes = ftm.Method(ftm.MarkovChaos(16), 4)
    split, whole = (ftm.solve(equation(), nodes, mesh=m) for m in (MESHES["square"](), None))
    assert_same((split.y0, split.coefficients), (whole.y0, whole.coefficients))


def test_a_book_of_several_rounds():
    book = ftm.European(ftm.Put(np.linspace(80, 120, 31)), 1)
    sampled = ftm.Method(sampler=ftm.MonteCarlo(64))
    prices = ftm.price(book, ONE_RATE, sampled, mesh=MESHES["three"]())
    assert_same(prices, ftm.price(book, ONE_RATE, sampled))


@pytest.mark.parametrize("name", ["four", "square"])
def test_inside_the_callers_own_mesh_with_inputs_placed_on_it(name):
    mesh, strikes = MESHES[name](), np.linspace(80, 120, 8)
    book, one = _unsplit(tuple(strikes))
    with jax.set_mesh(mesh):
        placed = jax.device_put(strikes, NamedSharding(mesh, PartitionSpec("x")))
        assert_same(ftm.price(ftm.European(ftm.Call(placed), 1), ONE_RATE, mesh=mesh), book)
        assert_same(ftm.price(STRADDLE, ONE_RATE, LINEAR, mesh=mesh), one)


def test_a_book_that_is_read_from_one_solve_may_be_placed_on_the_callers_mesh():
    mesh, strikes = MESHES["square"](), np.linspace(80, 120, 16)
    market = ftm.BlackScholes(100, 0.2, 0.01, borrow_rate=0.06)
    with jax.set_mesh(mesh):
        placed = jax.device_put(strikes, NamedSharding(mesh, PartitionSpec("x")))
        prices = ftm.price(ftm.European(ftm.Straddle(placed), 1), market, mesh=mesh)
    expected = two_rate_price(lambda s: abs(s - 120), 100, 0.2, 0.01, 1, 0.06)
    assert_allclose(np.asarray(prices)[-1], expected, 2e-5)


@cache
def _unsplit(strikes):
    book = ftm.price(ftm.European(ftm.Call(strikes), 1), ONE_RATE)
    return book, ftm.price(STRADDLE, ONE_RATE, LINEAR)


def test_only_coefficients_cross_between_devices():
    space = ftm.PathChaos(2)
    solve = jax.jit(lambda bsde: ftm.solve(bsde, method(space), mesh=MESHES["four"]()).y0)
    program = solve.lower(equation()).compile().as_text()
    pattern = r"= (.+?) (all-reduce|all-gather|all-to-all|collective-permute)(?:-start)?\("
    exchanges = re.findall(pattern, program)
    assert {kind for _, kind in exchanges} == {"all-reduce"}
    for shape in re.findall(r"\[([\d,]+)\]", " ".join(shapes for shapes, _ in exchanges)):
        assert np.prod([int(n) for n in shape.split(",")]) <= 2 * basis_of(space, 2, 1).size


@pytest.mark.parametrize("contract", [STRADDLE, BOOK], ids=["one", "book"])
def test_anything_but_a_mesh_is_refused(contract):
    with pytest.raises(TypeError, match="mesh must be a jax.sharding.Mesh"):
        ftm.price(contract, ONE_RATE, mesh=4)
